/* A vector of LANES doubles, `vd`, for the instruction set being compiled.
 *
 * Kernels use + - * / (a scalar may stand on either side) and the v_ functions here. With
 * a compiler that lacks vector extensions, a vd is one double. A `vd *` needs no alignment.
 */
#ifndef MSDBFA_LANES_H
#define MSDBFA_LANES_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "dispatch.h"

#if defined(__GNUC__) && !defined(MSDBFA_SCALAR)
#if defined(MSDBFA_ISA_AVX512)
#define LANES 8
#elif defined(MSDBFA_ISA_AVX2)
#define LANES 4
#else
#define LANES 2
#endif
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
typedef double vd __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t vbits __attribute__((vector_size(8 * LANES), aligned(8)));
#else
#define LANES 1
#define INLINE static inline
#define UNROLL
typedef double vd;
typedef uint64_t vbits;
#endif

#if LANES >= 4 || (LANES == 2 && defined(__SSE2__))
#include <immintrin.h>
#endif

INLINE vd v_set(double x) { vd zero = {0}; return x - zero; }
INLINE vd v_load(const double *from) { return *(const vd *)from; }
INLINE void v_store(double *to, vd x) { *(vd *)to = x; }
INLINE vbits v_bits(vd x) { vbits bits; memcpy(&bits, &x, sizeof x); return bits; }
INLINE vd v_from_bits(vbits bits) { vd x; memcpy(&x, &bits, sizeof x); return x; }
INLINE vd v_abs(vd x) { return v_from_bits(v_bits(x) & 0x7fffffffffffffffULL); }

INLINE double v_sum(vd x) {
    double lane[LANES];
    v_store(lane, x);
    UNROLL for (int half = LANES / 2; half > 0; half /= 2)
        UNROLL for (int i = 0; i < half; i++) lane[i] += lane[i + half];
    return lane[0];
}

/* Comparisons give a `vmask`, which also takes & and |. They are false for NaN, and v_min and
 * v_max return their second argument if either is NaN. */
#if LANES == 8
typedef __mmask8 vmask;
INLINE vmask v_less(vd a, vd b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
INLINE vmask v_equal(vd a, vd b) { return _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ); }
INLINE vd v_select(vmask mask, vd yes, vd no) { return _mm512_mask_blend_pd(mask, no, yes); }
INLINE int v_any(vmask mask) { return mask != 0; }
INLINE vd v_min(vd a, vd b) { return _mm512_min_pd(a, b); }
INLINE vd v_max(vd a, vd b) { return _mm512_max_pd(a, b); }
INLINE vd v_sqrt(vd x) { return _mm512_sqrt_pd(x); }
#elif LANES == 4
typedef vbits vmask;
INLINE vmask v_less(vd a, vd b) { return (vmask)(a < b); }
INLINE vmask v_equal(vd a, vd b) { return (vmask)(a == b); }
INLINE vd v_select(vmask mask, vd yes, vd no) { return _mm256_blendv_pd(no, yes, (vd)mask); }
INLINE int v_any(vmask mask) { return _mm256_movemask_pd((vd)mask) != 0; }
INLINE vd v_min(vd a, vd b) { return _mm256_min_pd(a, b); }
INLINE vd v_max(vd a, vd b) { return _mm256_max_pd(a, b); }
INLINE vd v_sqrt(vd x) { return _mm256_sqrt_pd(x); }
#elif LANES == 2
typedef vbits vmask;
INLINE vmask v_less(vd a, vd b) { return (vmask)(a < b); }
INLINE vmask v_equal(vd a, vd b) { return (vmask)(a == b); }
INLINE vd v_select(vmask mask, vd yes, vd no) {
    return v_from_bits((mask & v_bits(yes)) | (~mask & v_bits(no)));
}
INLINE int v_any(vmask mask) { return (mask[0] | mask[1]) != 0; }
#if defined(__SSE2__)
INLINE vd v_min(vd a, vd b) { return _mm_min_pd(a, b); }
INLINE vd v_max(vd a, vd b) { return _mm_max_pd(a, b); }
#else
INLINE vd v_min(vd a, vd b) { return v_select(v_less(a, b), a, b); }
INLINE vd v_max(vd a, vd b) { return v_select(v_less(b, a), a, b); }
#endif
INLINE vd v_sqrt(vd x) { vd root = {sqrt(x[0]), sqrt(x[1])}; return root; }
#else
typedef int vmask;
INLINE vmask v_less(vd a, vd b) { return a < b; }
INLINE vmask v_equal(vd a, vd b) { return a == b; }
INLINE vd v_select(vmask mask, vd yes, vd no) { return mask ? yes : no; }
INLINE int v_any(vmask mask) { return mask; }
INLINE vd v_min(vd a, vd b) { return a < b ? a : b; }
INLINE vd v_max(vd a, vd b) { return b < a ? a : b; }
INLINE vd v_sqrt(vd x) { return sqrt(x); }
#endif

/* 1 / x and 1 / sqrt(x), for finite x > 0. AVX-512 refines its 14-bit estimates, which is
 * several times quicker than its divider. */
#if LANES == 8
INLINE vd v_reciprocal(vd x) {
    vd guess = _mm512_rcp14_pd(x), error = 1.0 - x * guess;
    guess += guess * error;
    return guess + guess * (error * error);
}
INLINE vd v_rsqrt(vd x) {
    vd guess = _mm512_rsqrt14_pd(x), error = 1.0 - (x * guess) * guess;
    return guess + (guess * error) * (0.5 + error * (0.375 + error * 0.3125));
}
#else
INLINE vd v_reciprocal(vd x) { return 1.0 / x; }
INLINE vd v_rsqrt(vd x) { return 1.0 / v_sqrt(x); }
#endif

#define LOG_2 0.6931471805599453

/* exp(x) for x < 709, to 1e-15. It stops falling at exp(-708), so it is never denormal. */
INLINE vd v_exp(vd x) {
    const double round_to_integer = 6755399441055744.0; /* 1.5 * 2^52 */
    x = v_max(v_set(-708.0), x);
    vd shifted = x * (1.0 / LOG_2) + round_to_integer, power = shifted - round_to_integer;
    vd r = x - power * 0.693145751953125 - power * 1.4286068203094173e-06;
    vd square = r * r;
    vd even = 1.0 / 3628800 + square * (1.0 / 479001600);
    vd odd = 1.0 / 362880 + square * (1.0 / 39916800);
    even = 1.0 + square * (0.5 + square * (1.0 / 24 + square * (1.0 / 720 +
           square * (1.0 / 40320 + square * even))));
    odd = 1.0 + square * (1.0 / 6 + square * (1.0 / 120 + square * (1.0 / 5040 + square * odd)));
#if LANES == 8
    return _mm512_scalef_pd(even + r * odd, power);
#else
    return (even + r * odd) * v_from_bits((v_bits(shifted) + 1023) << 52);
#endif
}

/* Split a normal x > 0 into a mantissa in [1, 2), returned, and a power of 2, added to *power.
 * Long products call it now and then, and take one logarithm at the end. */
INLINE vd v_split(vd x, vd *power) {
    vbits bits = v_bits(x);
    *power += v_from_bits((bits >> 52) | 0x4330000000000000ULL) - (4503599627370496.0 + 1023);
    return v_from_bits((bits & 0x000fffffffffffffULL) | 0x3ff0000000000000ULL);
}

/* log(x) for normal, finite x > 0. */
INLINE vd v_log(vd x) {
    vd power = v_set(0.0), mantissa = v_split(x, &power);
    vmask high = v_less(v_set(1.4142135623730951), mantissa);
    mantissa = v_select(high, 0.5 * mantissa, mantissa);
    power = v_select(high, power + 1.0, power);
    vd s = (mantissa - 1.0) / (mantissa + 1.0), square = s * s, series = v_set(2.0 / 19);
    UNROLL for (int odd = 17; odd > 0; odd -= 2) series = series * square + 2.0 / odd;
    return power * LOG_2 + s * series;
}

#endif
