/* One-sided truncated normal draws in single precision, which doubles the lanes and shortens the
 * polynomials. The loops are plain C that compilers vectorise. A draw is good to about 1e-6. */
#ifndef MSDBFA_LATTICE_SINGLE_H
#define MSDBFA_LATTICE_SINGLE_H

#include "../elementary.h"
#include "lattice.h"

/* The upper limit must be above -SINGLE_REACH, and is taken as SINGLE_REACH at most. */
#define SINGLE_REACH 6.0

INLINE int32_t float_bits(float x) { int32_t bits; memcpy(&bits, &x, sizeof x); return bits; }
INLINE float bits_float(int32_t bits) { float x; memcpy(&x, &bits, sizeof x); return x; }

/* `yes` where `test` has its sign bit set. Compilers do not vectorise a comparison of floats. */
INLINE float if_negative(float test, float yes, float no) {
    int32_t mask = -(int32_t)((uint32_t)float_bits(test) >> 31);
    return bits_float((mask & float_bits(yes)) | (~mask & float_bits(no)));
}

INLINE float single_ratio(const float *top, const float *bottom, float x) {
    float p = top[SINGLE_DEGREE], q = 1.0f;
    UNROLL for (int k = SINGLE_DEGREE - 1; k >= 0; k--) {
        p = p * x + top[k];
        q = q * x + bottom[k];
    }
    return p / q;
}

/* exp(x) for -80 < x <= 0 */
INLINE float single_exp(float x) {
    int32_t power = (int32_t)(x * 1.44269504f - 0.5f);
    float r = x - (float)power * 0.693147181f;
    float series = 1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720));
    series = 1.0f + r * (1.0f + r * (0.5f + r * (1.0f / 6 + r * series)));
    return series * bits_float((power + 127) << 23);
}

/* log(x) for normal x > 0 */
INLINE float single_log(float x) {
    int32_t shifted = float_bits(x) + (0x3f800000 - 0x3f3504f3); /* the mantissa turns at sqrt(2) */
    float mantissa = bits_float((shifted & 0x007fffff) + 0x3f3504f3);
    float s = (mantissa - 1.0f) / (mantissa + 1.0f), square = s * s;
    float series = 2.0f + square * (2.0f / 3 + square * (2.0f / 5 + square * (2.0f / 7)));
    return (float)((shifted >> 23) - 127) * 0.693147181f + s * series;
}

/* mass = Phi(upper) exp(min(upper, 0)^2 / 2), and z = Phi^-1(u Phi(upper)). */
INLINE void single_draws(const double *upper, const double *u, int place, double *mass, double *z) {
    float limit[BLOCK], tail[BLOCK], density[BLOCK], share[BLOCK], side[BLOCK], r[BLOCK];
    for (int i = 0; i < BLOCK; i++) {
        limit[i] = (float)upper[i];
        tail[i] = single_ratio(SINGLE_TAIL_TOP, SINGLE_TAIL_BOTTOM, fabsf(limit[i]));
        density[i] = single_exp(-0.5f * limit[i] * limit[i]);
    }
    for (int i = 0; i < BLOCK; i++) {
        float beyond = tail[i] * density[i], inside = 1.0f - beyond;
        mass[i] = if_negative(limit[i], tail[i], inside);
        float below = (float)u[i] * if_negative(limit[i], beyond, inside);
        float above = beyond + (float)(1.0 - u[i]) * inside;
        side[i] = if_negative(limit[i], -1.0f, below - 0.5f);
        share[i] = if_negative(side[i], below, above);
    }
    if (!place) return;
    for (int i = 0; i < BLOCK; i++) r[i] = sqrtf(-2.0f * single_log(share[i]));
    for (int i = 0; i < BLOCK; i++) {
        float size = r[i] - single_ratio(SINGLE_QUANTILE_TOP, SINGLE_QUANTILE_BOTTOM, r[i]);
        z[i] = if_negative(side[i], -size, size);
    }
}

#endif
