/* The exponential and the logarithm of a vector, to about the last digit of a real. */
#ifndef MSDBFA_ELEMENTARY_H
#define MSDBFA_ELEMENTARY_H

#include "lanes.h"

#define LOG_2 0.6931471805599453

#ifdef MSDBFA_SINGLE
#define MANTISSA_BITS 23
#define EXPONENT_BIAS 127
#define MIN_EXPONENT -87.0
#define LOG_TERMS 5
#else
#define MANTISSA_BITS 52
#define EXPONENT_BIAS 1023
#define MIN_EXPONENT -708.0
#define LOG_TERMS 10
#endif
#define MANTISSA_UNIT ((real_bits)1 << MANTISSA_BITS)

#ifdef MSDBFA_SINGLE

/* 2^(y + bias), which must be a normal float. The polynomial has equal ripples of 1e-7. */
INLINE vec v_biased_exp2(vec y, const int bias) {
    const real round_to_integer = R(1.5 * MANTISSA_UNIT + bias);
    vec shifted = y + round_to_integer, r = y - (shifted - round_to_integer);
    vec mantissa = 1 + r * (0.69314698f + r * (0.24022242f + r * (0.05550734f +
                   r * (0.00967152f + r * 0.00132647f))));
    return v_from_bits(v_bits(mantissa) + (v_bits(shifted) << MANTISSA_BITS));
}

#endif

/* exp(x), for x from MIN_EXPONENT to minus that. */
INLINE vec v_exp_within(vec x) {
    const real round_to_integer = R(1.5 * MANTISSA_UNIT);
    vec shifted = x * R(1.0 / LOG_2) + round_to_integer, power = shifted - round_to_integer;
#ifdef MSDBFA_SINGLE
    vec r = x - power * R(LOG_2), square = r * r;
    vec even = 1 + square * (R(0.5) + square * (R(1.0 / 24) + square * R(1.0 / 720)));
    vec odd = 1 + square * (R(1.0 / 6) + square * R(1.0 / 120));
#else
    vec r = x - power * 0.693145751953125 - power * 1.4286068203094173e-06, square = r * r;
    vec even = 1.0 / 3628800 + square * (1.0 / 479001600);
    vec odd = 1.0 / 362880 + square * (1.0 / 39916800);
    even = 1.0 + square * (0.5 + square * (1.0 / 24 + square * (1.0 / 720 +
           square * (1.0 / 40320 + square * even))));
    odd = 1.0 + square * (1.0 / 6 + square * (1.0 / 120 + square * (1.0 / 5040 + square * odd)));
#endif
#if VECTOR_BYTES == 64
    return X86(_mm512_scalef)(even + r * odd, power);
#else
    return (even + r * odd) * v_from_bits((v_bits(shifted) + EXPONENT_BIAS) << MANTISSA_BITS);
#endif
}

/* The same for any lower x. It stops falling there, so it is never denormal. */
INLINE vec v_exp(vec x) { return v_exp_within(v_max(v_set(MIN_EXPONENT), x)); }

/* Split a normal x > 0 into a mantissa in [1, 2), returned, and a power of 2, added to *power.
 * Long products call it now and then, and take one logarithm at the end. */
INLINE vec v_split(vec x, vec *power) {
    vbits bits = v_bits(x);
    *power += v_from_bits((bits >> MANTISSA_BITS) | v_bits(v_set(MANTISSA_UNIT))) -
              R(MANTISSA_UNIT + EXPONENT_BIAS);
    return v_from_bits((bits & (MANTISSA_UNIT - 1)) | v_bits(v_set(1)));
}

/* log(x) for normal, finite x > 0. */
INLINE vec v_log(vec x) {
    vec power = v_set(0), mantissa = v_split(x, &power);
    vmask high = v_less(v_set(1.4142135623730951), mantissa);
    mantissa = v_select(high, R(0.5) * mantissa, mantissa);
    power += v_or_zero(high, v_set(1));
    vec s = (mantissa - 1) / (mantissa + 1), square = s * s;
    vec series = v_set(2.0 / (2 * LOG_TERMS - 1));
    UNROLL for (int odd = 2 * LOG_TERMS - 3; odd > 0; odd -= 2)
        series = series * square + R(2.0 / odd);
    return power * R(LOG_2) + s * series;
}

/* log(1 + x) for finite x > -1, by adding back what rounding the sum lost. */
INLINE vec v_log1p(vec x) {
    vec sum = 1 + x;
    return v_log(sum) + (x - (sum - 1)) * v_reciprocal(sum);
}

#endif
