/* The distribution function of skewness * |V| + E, where V is standard normal and E normal.
 *
 * It is Phi(z) - 2 T(z, alpha) with Owen's T, but that difference cancels in the short tail. So it
 * is made from the probability of a wedge under two standard normals, which is positive throughout.
 */
#ifndef MSDBFA_SKEW_NORMAL_H
#define MSDBFA_SKEW_NORMAL_H

#include "half_normal.h"
#include "normal.h"

/* The positive half of a Gauss-Legendre rule. The integrand is even, with poles at +i and -i, so
 * each node gains a factor of 34. */
#ifdef MSDBFA_SINGLE
#define WEDGE_NODES 4
#define MIN_LOG_DENSITY -36.0 /* a product of two such densities is still a normal number */
static const real WEDGE_POINTS[WEDGE_NODES] = {
    0.183434642f, 0.525532410f, 0.796666477f, 0.960289856f};
static const real WEDGE_WEIGHTS[WEDGE_NODES] = {
    0.362683783f, 0.313706646f, 0.222381034f, 0.101228536f};
#else
#define WEDGE_NODES 8
#define MIN_LOG_DENSITY -300.0
static const real WEDGE_POINTS[WEDGE_NODES] = {
    0.09501250983763744, 0.2816035507792589, 0.45801677765722737, 0.6178762444026438,
    0.755404408355003, 0.8656312023878318, 0.9445750230732326, 0.9894009349916499};
static const real WEDGE_WEIGHTS[WEDGE_NODES] = {
    0.18945061045506864, 0.18260341504492364, 0.16915651939500265, 0.1495959888165767,
    0.12462897125553407, 0.0951585116824926, 0.062253523938647456, 0.027152459411754176};
#endif

typedef struct {
    vec scaled, exponent; /* the probability is scaled * exp(-exponent / 2) */
    vec slope, bend;      /* the first derivative of its log by the limit, and minus the second */
    vec edge;             /* the density of |V| at 0 times that of E at the limit, over it */
    vec unscale;          /* exp(-limit^2 / (2 noise)) over it, where the limit is negative */
} skew_normal_t;

/* The integral of r exp(-r^2 / 2 - c r) over r > 0, for c >= 0. */
INLINE vec v_radial(vec c) {
    vec top, bottom;
    c = v_min(v_set(1e6), c);
#ifdef MSDBFA_SINGLE
    v_gap(c, &top, &bottom);
    return top * v_reciprocal(top + c * bottom);
#else
    v_mills(c, &top, &bottom);
    return v_max(v_reciprocal(c * c + 3), 1 - c * top * v_reciprocal(bottom));
#endif
}

/* exp(r^2 / 2) times the probability of a wedge whose tip is r from the origin. One side points
 * straight outward, and the tangent of the angle is at most 1. */
INLINE vec v_narrow_wedge(vec r, vec tangent) {
    vec total = v_set(0);
    UNROLL for (int k = 0; k < WEDGE_NODES; k++) {
        vec along = tangent * WEDGE_POINTS[k], cosine = v_rsqrt(1 + along * along);
        total += WEDGE_WEIGHTS[k] * cosine * cosine * v_radial(r * cosine);
    }
    return R(INV_SQRT_2PI * INV_SQRT_2PI) * tangent * total;
}

INLINE vec v_bell(vec x) { return v_exp_within(v_max(v_set(MIN_LOG_DENSITY), R(-0.5) * x * x)); }

static skew_normal_t v_skew_normal(vec limit, vec skewness, vec noise) {
    const vec zero = v_set(0), one = v_set(1);
    vec by_noise = v_rsqrt(noise), by_total = v_rsqrt(noise + skewness * skewness);
    vec h = v_abs(limit) * by_total, r = v_abs(limit) * by_noise;
    vec alpha = v_abs(skewness) * by_noise, bent = alpha * h;
    vec first = v_normal(-h).scaled, second = v_normal(-bent).scaled;
    vmask is_sharp = v_less(one, alpha), is_left = v_less(limit, zero);
    vmask is_short = is_left & v_less(zero, skewness);
    /* A wide wedge is a quadrant less a narrow one. Twice the wedge is the short tail. */
    vec wedge = v_narrow_wedge(r, v_select(is_sharp, v_reciprocal(v_max(one, alpha)), alpha));
    vec tail = 2 * v_select(is_sharp, wedge, first * second - wedge);
    vec bent_bell = v_bell(bent);
    vec of_h = v_select(is_left, one, v_bell(h)), of_bent = v_select(is_short, one, bent_bell);
    vec long_tail = 2 * first - tail * bent_bell;
    vec right = 1 - of_h * v_select(v_less(zero, skewness), long_tail, tail * bent_bell);
    skew_normal_t out;
    out.scaled = v_max(v_set(1e-30), v_select(is_left, v_select(is_short, tail, long_tail), right));
    out.exponent = v_or_zero(is_left, v_select(is_short, r * r, h * h));
    vec front = of_h * v_reciprocal(out.scaled);
    vec factor = v_select(v_less(limit * skewness, zero), of_bent * second, 1 - bent_bell * second);
    out.slope = R(HALF_NORMAL_MEAN) * front * factor * by_total;
    out.unscale = front * of_bent;
    out.edge = R(HALF_NORMAL_MEAN * INV_SQRT_2PI) * out.unscale * by_noise;
    vec precision = by_total * by_total;
    vec bend = out.slope * out.slope + (limit * out.slope - skewness * out.edge) * precision;
    /* Far on the left that cancels, but it is known to lie between these two. */
    vec least = v_or_zero(v_less(limit * by_total, v_set(-5)), R(0.9) * precision);
    out.bend = v_min(by_noise * by_noise, v_max(least, bend));
    return out;
}

#endif
