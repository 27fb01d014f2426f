/* `vec`, a vector of LANES reals, for the instruction set being compiled. A `real` is a double,
 * or a float where MSDBFA_SINGLE is defined.
 *
 * Kernels use + - * / (a scalar may stand on either side) and the v_ functions here. With
 * a compiler that lacks vector extensions, a vec is one real. A `vec *` needs no alignment.
 */
#ifndef MSDBFA_LANES_H
#define MSDBFA_LANES_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "dispatch.h"

#ifdef MSDBFA_SINGLE
typedef float real;
typedef uint32_t real_bits;
#define REAL_BYTES 4
#define REAL_SQRT sqrtf
#define X86(name) name##_ps
#define NEON(name) name##_f32
#define COMPARE_512 _mm512_cmp_ps_mask
#else
typedef double real;
typedef uint64_t real_bits;
#define REAL_BYTES 8
#define REAL_SQRT sqrt
#define X86(name) name##_pd
#define NEON(name) name##_f64
#define COMPARE_512 _mm512_cmp_pd_mask
#endif

/* A constant in a kernel that is compiled in both precisions. */
#define R(x) ((real)(x))

#if HAS_VECTORS
#if defined(MSDBFA_ISA_AVX512)
#define VECTOR_BYTES 64
#elif defined(MSDBFA_ISA_AVX2)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
typedef real vec __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES), may_alias));
typedef real_bits vbits __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES)));
#else
#define VECTOR_BYTES REAL_BYTES
#define INLINE static inline
#define UNROLL
typedef real vec;
typedef real_bits vbits;
#endif
#define LANES (VECTOR_BYTES / REAL_BYTES)

#if VECTOR_BYTES > 16
#include <immintrin.h>
#elif VECTOR_BYTES == 16 && defined(__SSE2__)
#include <emmintrin.h>
#elif VECTOR_BYTES == 16 && defined(__aarch64__)
#include <arm_neon.h>
#endif

INLINE vec v_set(double x) { vec zero = {0}; return (real)x - zero; }
INLINE vec v_load(const real *from) { return *(const vec *)from; }
INLINE void v_store(real *to, vec x) { *(vec *)to = x; }
INLINE vbits v_bits(vec x) { vbits bits; memcpy(&bits, &x, sizeof x); return bits; }
INLINE vec v_from_bits(vbits bits) { vec x; memcpy(&x, &bits, sizeof x); return x; }
INLINE vec v_abs(vec x) { return v_from_bits(v_bits(x) & ((real_bits)-1 >> 1)); }

INLINE double v_sum(vec x) {
    real lane[LANES];
    v_store(lane, x);
    UNROLL for (int half = LANES / 2; half > 0; half /= 2)
        UNROLL for (int i = 0; i < half; i++) lane[i] += lane[i + half];
    return lane[0];
}

INLINE vec v_from_doubles(const double *from) {
    real lane[LANES];
    UNROLL for (int i = 0; i < LANES; i++) lane[i] = (real)from[i];
    return v_load(lane);
}

INLINE void v_to_doubles(double *to, vec x) {
    real lane[LANES];
    v_store(lane, x);
    UNROLL for (int i = 0; i < LANES; i++) to[i] = lane[i];
}

/* Comparisons give a `vmask`, which also takes & and |. They are false for NaN, and v_min and
 * v_max return their second argument if either is NaN. */
#if VECTOR_BYTES == 64
#ifdef MSDBFA_SINGLE
typedef __mmask16 vmask;
#else
typedef __mmask8 vmask;
#endif
INLINE vmask v_less(vec a, vec b) { return COMPARE_512(a, b, _CMP_LT_OQ); }
INLINE vmask v_equal(vec a, vec b) { return COMPARE_512(a, b, _CMP_EQ_OQ); }
INLINE vec v_select(vmask mask, vec yes, vec no) { return X86(_mm512_mask_blend)(mask, no, yes); }
INLINE vec v_or_zero(vmask keep, vec x) { return X86(_mm512_maskz_mov)(keep, x); }
INLINE int v_any(vmask mask) { return mask != 0; }
INLINE vec v_min(vec a, vec b) { return X86(_mm512_min)(a, b); }
INLINE vec v_max(vec a, vec b) { return X86(_mm512_max)(a, b); }
INLINE vec v_sqrt(vec x) { return X86(_mm512_sqrt)(x); }
#elif VECTOR_BYTES == 32
typedef vbits vmask;
INLINE vmask v_less(vec a, vec b) { return (vmask)(a < b); }
INLINE vmask v_equal(vec a, vec b) { return (vmask)(a == b); }
INLINE vec v_select(vmask mask, vec yes, vec no) { return X86(_mm256_blendv)(no, yes, (vec)mask); }
INLINE vec v_or_zero(vmask keep, vec x) { return v_from_bits(keep & v_bits(x)); }
INLINE int v_any(vmask mask) { return X86(_mm256_movemask)((vec)mask) != 0; }
INLINE vec v_min(vec a, vec b) { return X86(_mm256_min)(a, b); }
INLINE vec v_max(vec a, vec b) { return X86(_mm256_max)(a, b); }
INLINE vec v_sqrt(vec x) { return X86(_mm256_sqrt)(x); }
#elif VECTOR_BYTES == 16 && defined(__aarch64__)
#ifdef MSDBFA_SINGLE
typedef uint32x4_t vmask;
#else
typedef uint64x2_t vmask;
#endif
INLINE vmask v_less(vec a, vec b) { return NEON(vcltq)(a, b); }
INLINE vmask v_equal(vec a, vec b) { return NEON(vceqq)(a, b); }
INLINE vec v_select(vmask mask, vec yes, vec no) { return NEON(vbslq)(mask, yes, no); }
INLINE vec v_or_zero(vmask keep, vec x) { return v_from_bits((vbits)keep & v_bits(x)); }
INLINE int v_any(vmask mask) { return vmaxvq_u32((uint32x4_t)mask) != 0; }
/* NEON's minimum and maximum are NaN if either argument is. That follows the rule above only if
 * the first argument is a number, so they serve where it is a constant, as it is in most calls. */
INLINE vec v_min(vec a, vec b) {
    if (__builtin_constant_p(a[0])) return NEON(vminq)(a, b);
    return v_select(v_less(a, b), a, b);
}
INLINE vec v_max(vec a, vec b) {
    if (__builtin_constant_p(a[0])) return NEON(vmaxq)(a, b);
    return v_select(v_less(b, a), a, b);
}
INLINE vec v_sqrt(vec x) { return NEON(vsqrtq)(x); }
#elif VECTOR_BYTES == 16
typedef vbits vmask;
INLINE vmask v_less(vec a, vec b) { return (vmask)(a < b); }
INLINE vmask v_equal(vec a, vec b) { return (vmask)(a == b); }
INLINE vec v_select(vmask mask, vec yes, vec no) {
    return v_from_bits((mask & v_bits(yes)) | (~mask & v_bits(no)));
}
INLINE vec v_or_zero(vmask keep, vec x) { return v_from_bits(keep & v_bits(x)); }
INLINE int v_any(vmask mask) {
    uint64_t halves[2];
    memcpy(halves, &mask, sizeof mask);
    return (halves[0] | halves[1]) != 0;
}
#if defined(__SSE2__)
INLINE vec v_min(vec a, vec b) { return X86(_mm_min)(a, b); }
INLINE vec v_max(vec a, vec b) { return X86(_mm_max)(a, b); }
#else
INLINE vec v_min(vec a, vec b) { return v_select(v_less(a, b), a, b); }
INLINE vec v_max(vec a, vec b) { return v_select(v_less(b, a), a, b); }
#endif
INLINE vec v_sqrt(vec x) {
    UNROLL for (int i = 0; i < LANES; i++) x[i] = REAL_SQRT(x[i]);
    return x;
}
#else
typedef int vmask;
INLINE vmask v_less(vec a, vec b) { return a < b; }
INLINE vmask v_equal(vec a, vec b) { return a == b; }
INLINE vec v_select(vmask mask, vec yes, vec no) { return mask ? yes : no; }
INLINE vec v_or_zero(vmask keep, vec x) { return keep ? x : 0; }
INLINE int v_any(vmask mask) { return mask; }
INLINE vec v_min(vec a, vec b) { return a < b ? a : b; }
INLINE vec v_max(vec a, vec b) { return b < a ? a : b; }
INLINE vec v_sqrt(vec x) { return REAL_SQRT(x); }
#endif

/* 1 / x and 1 / sqrt(x), for finite x > 0. AVX-512 refines its 14-bit estimates, which is
 * several times quicker than its divider. */
#if VECTOR_BYTES == 64
INLINE vec v_reciprocal(vec x) {
    vec guess = X86(_mm512_rcp14)(x), error = 1 - x * guess;
    guess += guess * error;
    if (REAL_BYTES == 4) return guess;
    return guess + guess * (error * error);
}
INLINE vec v_rsqrt(vec x) {
    vec guess = X86(_mm512_rsqrt14)(x), error = 1 - (x * guess) * guess;
    if (REAL_BYTES == 4) return guess + (guess * error) * R(0.5);
    return guess + (guess * error) * (R(0.5) + error * (R(0.375) + error * R(0.3125)));
}
/* top / bottom. It is exactly 1 where they are equal, which top times a reciprocal need not be. */
INLINE vec v_quotient(vec top, vec bottom) {
    return v_select(v_equal(top, bottom), v_set(1), top * v_reciprocal(bottom));
}
#else
INLINE vec v_quotient(vec top, vec bottom) { return top / bottom; }
INLINE vec v_reciprocal(vec x) { return 1 / x; }
INLINE vec v_rsqrt(vec x) { return 1 / v_sqrt(x); }
#endif

#endif
