/* A standard normal variable on the interval (near - width, near).
 *
 * Callers mirror the interval so that `near` is the end closer to 0. Each quantity is formed
 * without cancellation in far tails and in narrow intervals.
 */
#ifndef MSDBFA_FACTOR_INTERVAL_H
#define MSDBFA_FACTOR_INTERVAL_H

#include "../normal.h"

/* Limits beyond this are as good as infinite, and their squares stay finite. */
#define FAR 1e30

typedef struct {
    vec scaled, tail;        /* probability = scaled * exp(-tail^2 / 2) */
    vec ratio, gap;          /* -mean, and near - mean */
    vec variance, curvature; /* these add up to 1 */
    vec edge;                /* width * density at the far end */
} interval_t;

INLINE interval_t v_half_line(vec near) {
    normal_t normal = v_normal(near);
    interval_t out = {normal.scaled, normal.tail, normal.ratio};
    out.gap = near + normal.ratio;
    out.curvature = normal.ratio * out.gap;
    out.variance = 1.0 - out.curvature;
    out.edge = v_set(0.0);
    vmask remote = v_less(near, v_set(-25.0));
    if (v_any(remote)) {
        vec inverse = v_reciprocal(v_max(v_set(25.0), v_min(v_set(1e150), -near)));
        vec y = inverse * inverse;
        vec gap = inverse * (1.0 + y * (-2.0 + y * (10.0 + y * (-74.0 + y * 706.0))));
        vec variance = y * (1.0 + y * (-6.0 + y * (50.0 + y * (-518.0 + y * 6354.0))));
        out.gap = v_select(remote, gap, out.gap);
        out.variance = v_select(remote, variance, out.variance);
        out.curvature = v_select(remote, 1.0 - variance, out.curvature);
    }
    return out;
}

/* Integrate the Taylor series of the density about the midpoint, in the lanes marked narrow. */
INLINE void v_mend_narrow(interval_t *out, vmask narrow, vec near, vec width) {
    vec half = v_select(narrow, 0.5 * width, v_set(0.0)), middle = near - half;
    vec slope = -middle * half, bend = half * half, term = v_set(1.0), last = v_set(0.0);
    vec mass = term, first = last, second = v_set(1.0 / 3), at_far_end = term;
    UNROLL for (int n = 1; n <= 11; n++) {
        vec next = (slope * term - bend * last) * (1.0 / n);
        last = term;
        term = next;
        if (n % 2) {
            first += term * (1.0 / (n + 2));
            at_far_end -= term;
        } else {
            mass += term * (1.0 / (n + 1));
            second += term * (1.0 / (n + 3));
            at_far_end += term;
        }
    }
    vec inverse = v_reciprocal(mass), shift = first * inverse;
    vec variance = bend * (second * inverse - shift * shift);
    out->scaled = v_select(narrow, v_max(v_set(1e-300), INV_SQRT_2PI * width * mass), out->scaled);
    out->tail = v_select(narrow, middle, out->tail);
    out->ratio = v_select(narrow, -middle - half * shift, out->ratio);
    out->gap = v_select(narrow, half * (1.0 - shift), out->gap);
    out->variance = v_select(narrow, variance, out->variance);
    out->curvature = v_select(narrow, 1.0 - variance, out->curvature);
    out->edge = v_select(narrow, at_far_end * inverse, out->edge);
}

/* The half line below `near`, less the half line below the far end. */
INLINE interval_t v_interval(vec near, vec width) {
    interval_t out = v_half_line(near), cut = v_half_line(near - width);
    vmask narrow = v_less(width * v_max(v_set(1.0), 0.5 * width - near), v_set(0.5));
    vec fall = v_select(v_less(near, v_set(0.0)), width * (width - 2.0 * near), cut.tail * cut.tail);
    vec share = cut.scaled * v_reciprocal(out.scaled) * v_exp(-0.5 * v_min(v_set(600.0), fall));
    share = v_select(narrow | v_less(v_set(600.0), fall), v_set(0.0), share);
    vec odds = share * v_reciprocal(1.0 - share), apart = width + cut.gap - out.gap;
    vec change = odds * (cut.curvature - out.curvature), spread = odds * (1.0 + odds) * apart * apart;
    out.scaled *= 1.0 - share;
    out.ratio -= odds * apart;
    out.gap -= odds * apart;
    out.variance += odds * (out.variance - cut.variance) - spread;
    out.curvature += spread - change;
    out.edge = odds * width * cut.ratio;
    if (v_any(narrow)) v_mend_narrow(&out, narrow, near, width);
    return out;
}

#endif
