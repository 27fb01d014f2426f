/* The inner loop of every integral: Phi(a) and phi(a) / Phi(a), for a vector of a. */
#ifndef MSDBFA_NORMAL_H
#define MSDBFA_NORMAL_H

#include "elementary.h"

#define INV_SQRT_2PI 0.3989422804014327
#define LOG_2PI 1.8378770664093453

/* One evaluation is bound by latency, so hot loops take this many independent ones at a time. */
#define INTERLEAVE 4

/* Phi(a) = scaled * exp(-tail^2 / 2) with tail = min(a, 0), which stays finite in far tails.
 * Four values of `scaled` multiply without underflow, and in double precision eight. Far on the
 * right it is exactly 1, so that a site without a limit changes no product. */
typedef struct {
    vec scaled, tail;
    vec ratio, bend; /* the first derivative of log Phi, and minus the second */
} normal_t;

#ifdef MSDBFA_SINGLE

/* phi(x) / Phi(-x) - x = top / bottom to 1e-7, for 0 <= x <= 1e6.
 * tools/fit_mills_ratio.py prints the coefficients. */
INLINE void v_gap(vec x, vec *top, vec *bottom) {
    static const float P[4] = {173.771786f, 130.303838f, 48.2300292f, 9.91416015f};
    static const float Q[5] = {217.790617f, 262.500848f, 150.236500f, 50.2269467f, 9.91419052f};
    vec p = x + P[3], q = (x + Q[4]) * x + Q[3];
    UNROLL for (int k = 2; k >= 0; k--) {
        p = p * x + P[k];
        q = q * x + Q[k];
    }
    *top = p;
    *bottom = q;
}

INLINE normal_t v_normal(vec a) {
    vec size = v_abs(a), x = v_min(v_set(1e6), size), top, bottom;
    v_gap(x, &top, &bottom);
    vec gap = top * v_reciprocal(bottom), hazard = x + gap;
    vmask left = v_less(a, v_set(0));
    /* The cap keeps products of the density clear of slow denormal numbers. */
    vec density = R(INV_SQRT_2PI) * v_biased_exp2(v_max(v_set(-36), R(-0.5 / LOG_2) * x * x), 0);
    vec mass = v_select(left, v_set(INV_SQRT_2PI), hazard - density);
    vec inverse = v_reciprocal(mass * hazard);
    normal_t out;
    out.scaled = v_select(v_equal(mass, hazard), v_set(1), mass * mass * inverse);
    out.tail = v_min(v_set(0), a);
    out.ratio = v_select(left, size + gap, density * hazard * hazard * inverse);
    out.bend = v_select(left, hazard * gap, out.ratio * (out.ratio + x));
    return out;
}

#else

/* Mills' ratio (1 - Phi(x)) / phi(x) = top / bottom to 2e-14, for 0 <= x <= 1e30.
 * tools/fit_mills_ratio.py prints the coefficients. */
INLINE void v_mills(vec x, vec *top, vec *bottom) {
    static const double P[8] = {45371.282486986114, 67595.45179057882,  49464.124814613504,
                                22735.078317539883, 7117.8115410767605, 1551.520193361764,
                                230.7894204464997,  21.633980961935602};
    static const double Q[9] = {36201.04580019106,  82817.62289318067,  87445.0412696146,
                                56130.29007882003,  24243.333193415943, 7346.600893211063,
                                1573.1541753727863, 231.78942043845262, 21.63398096195668};
    vec p = x + P[7], q = (x + Q[8]) * x + Q[7];
    UNROLL for (int k = 6; k >= 0; k--) {
        p = p * x + P[k];
        q = q * x + Q[k];
    }
    *top = p;
    *bottom = q;
}

INLINE normal_t v_normal(vec a) {
    vec x = v_min(v_set(1e30), v_abs(a)), top, bottom;
    v_mills(x, &top, &bottom);
    vmask left = v_less(a, v_set(0.0));
    /* The cap keeps products of the density clear of slow denormal numbers. */
    vec density = INV_SQRT_2PI * v_exp_within(v_max(v_set(-300.0), -0.5 * x * x));
    vec mass = v_select(left, INV_SQRT_2PI * top, bottom - density * top);
    density = v_select(left, v_set(INV_SQRT_2PI), density);
    normal_t out;
    out.scaled = v_quotient(mass, bottom);
    out.tail = v_min(v_set(0.0), a);
    out.ratio = v_max(-a, density * bottom * v_reciprocal(mass));
    /* Far on the left, ratio + a is lost to rounding. */
    out.bend = v_select(v_less(a, v_set(-3e3)), v_set(1.0), out.ratio * (out.ratio + a));
    return out;
}

#endif

#endif
