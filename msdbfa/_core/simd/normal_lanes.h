/* The inner loop of every integral: Phi(a) and phi(a) / Phi(a), for a vector of a. */
#ifndef MSDBFA_NORMAL_LANES_H
#define MSDBFA_NORMAL_LANES_H

#include "lanes.h"

#define INV_SQRT_2PI 0.3989422804014327
#define LOG_2PI 1.8378770664093453

/* One evaluation is bound by latency, so hot loops take this many independent ones at a time. */
#define INTERLEAVE 4

/* Mills' ratio (1 - Phi(x)) / phi(x) = top / bottom to 2e-14, for 0 <= x <= 1e30.
 * tools/fit_mills_ratio.py prints the coefficients. */
INLINE void v_mills(vd x, vd *top, vd *bottom) {
    static const double P[8] = {45371.282486986114, 67595.45179057882,  49464.124814613504,
                                22735.078317539883, 7117.8115410767605, 1551.520193361764,
                                230.7894204464997,  21.633980961935602};
    static const double Q[9] = {36201.04580019106,  82817.62289318067,  87445.0412696146,
                                56130.29007882003,  24243.333193415943, 7346.600893211063,
                                1573.1541753727863, 231.78942043845262, 21.63398096195668};
    vd p = x + P[7], q = (x + Q[8]) * x + Q[7];
    UNROLL for (int k = 6; k >= 0; k--) {
        p = p * x + P[k];
        q = q * x + Q[k];
    }
    *top = p;
    *bottom = q;
}

/* Phi(a) = scaled * exp(-tail^2 / 2) with tail = min(a, 0), which stays finite in far tails.
 * `scaled` lies in [3e-31, 1], so eight of them multiply without underflow. */
typedef struct {
    vd scaled, tail, ratio; /* ratio = phi(a) / Phi(a) */
} normal_t;

INLINE normal_t v_normal(vd a) {
    vd x = v_min(v_set(1e30), v_abs(a)), top, bottom;
    v_mills(x, &top, &bottom);
    vmask left = v_less(a, v_set(0.0));
    /* The cap keeps products of the density clear of slow denormal numbers. */
    vd density = INV_SQRT_2PI * v_exp(v_max(v_set(-300.0), -0.5 * x * x));
    vd mass = v_select(left, INV_SQRT_2PI * top, bottom - density * top);
    density = v_select(left, v_set(INV_SQRT_2PI), density);
    normal_t out;
    out.scaled = mass * v_reciprocal(bottom);
    out.tail = v_min(v_set(0.0), a);
    out.ratio = v_max(-a, density * bottom * v_reciprocal(mass));
    return out;
}

#endif
