/* The sites of half-lines and of intervals: matching their moments, and adding them. */
#ifndef MSDBFA_INTERVAL_SITES_H
#define MSDBFA_INTERVAL_SITES_H

#include "../skew_normal.h"
#include "intervals.h"
#include "posterior.h"

/* A half-width under this many deviations of the noise would lose its probability to rounding. It
 * is widened to that, and the probability is scaled back. The error is a sixth of the square. */
#define MIN_HALF (REAL_BYTES == 4 ? 0.01 : 1e-4)

/* A cavity is unusable if the square of t's mean at the midpoint is under this many variances, and
 * the far end has more than these odds. */
#define MIN_T_SQUARE 1.5
#define MIN_ODDS 0.01

INLINE vec *intervals_of(const ptrdiff_t q, const interval_law_t *c, vec *slot) {
    return slot + FIRST_INTERVAL(c->points.p, q);
}

/* The variable that is the k-th with intervals. */
INLINE ptrdiff_t variable_of(const interval_law_t *c, ptrdiff_t k) {
    return c->points.p - c->n_censored + k;
}

INLINE const real *loadings_of(const ptrdiff_t q, const interval_law_t *c, ptrdiff_t j) {
    return (const real *)c->points.terms + j * (TERMS_HEAD + q) + TERMS_HEAD;
}

INLINE void add_interval(const ptrdiff_t q, gaussian_t *form, const real *lambda, const vec *cell) {
    vec residual = v_or_zero(is_observed(cell[REFERENCE]), cell[REFERENCE]);
    add_site(q, form, lambda, residual, cell[SITE_YY], cell[SITE_Y]);
    form->tt += cell[SITE_TT] + 2 * cell[SITE_YT] * residual;
    form->t_linear += cell[SITE_T];
    for (ptrdiff_t a = 0; a < q; a++) form->tz[a] += cell[SITE_YT] * lambda[a];
}

/* A symmetric matrix, and a vector, over y and t. */
typedef struct {
    vec yy, yt, tt;
} square_t;
typedef struct {
    vec y, t;
} pair_t;

/* A first site for a cell whose midpoint or end is `residual` from the component, at some t. It is
 * a normal factor at the cell's nearest point. If it `has_power`, a narrow interval also has a
 * factor t, whose logarithm is taken as a parabola. A half-line that holds the component has no
 * site. */
INLINE square_t rough_site(const vec *cell, vec residual, vec t, real noise, int has_power,
                           vec *linear_t) {
    const vec half = cell[HALF], by_t = v_reciprocal(t);
    vmask is_closed = v_less(v_set(0), half);
    vec nearest = v_min(half, v_max(-half, residual));
    vec precision = v_reciprocal(noise + t * t * (half - nearest) * (half + nearest) * R(1.0 / 3));
    precision = v_or_zero(is_closed | v_less(cell[SIDE] * residual, v_set(0)), precision);
    vec power = v_set(0);
    if (has_power) power = v_or_zero(is_closed, noise * v_reciprocal(noise + t * t * half * half));
    square_t site = {precision, -precision * nearest,
                     precision * nearest * nearest + power * by_t * by_t};
    *linear_t = 2 * power * by_t;
    return site;
}

INLINE void start_site(real noise, int has_power, vec *cell) {
    square_t site = rough_site(cell, cell[REFERENCE], v_set(1), noise, has_power, cell + SITE_T);
    cell[SITE_YY] = site.yy;
    cell[SITE_YT] = v_or_zero(is_observed(cell[REFERENCE]), site.yt);
    cell[SITE_TT] = v_or_zero(is_observed(cell[REFERENCE]), site.tt);
    cell[SITE_Y] = v_set(0);
}

INLINE void move_site(vec *site, vec target, vmask is_active, real share) {
    *site = v_or_zero(is_active, *site + share * (target - *site));
}

/* Multiply the active lanes of a product by the probability scaled * exp(-exponent / 2). */
INLINE void multiply(correction_t *product, vmask is_active, vec scaled, vec exponent) {
    product->cdf = v_split(product->cdf * v_select(is_active, scaled, v_set(1)), &product->power);
    product->exponent += v_or_zero(is_active, exponent);
}

/* The probability of a half-line, where y has been mirrored so that the line ends at 0 above. */
INLINE skew_normal_t half_line(vec y, vec skewness, vec noise, int is_skewed) {
    if (is_skewed) return v_skew_normal(y, skewness, noise);
    vec root = v_rsqrt(noise);
    normal_t normal = v_normal(y * root);
    skew_normal_t out = {normal.scaled, normal.tail * normal.tail, normal.ratio * root,
                         normal.bend * root * root, v_set(0), v_set(0)};
    return out;
}

/* Match the site of a censored cell. It moves by `share` of the way. */
INLINE void match_half_line(marginal_t y, real noise, real skewness, int is_skewed, real share,
                            vec *cell, correction_t *sum) {
    const vec side = cell[SIDE], precision = cell[SITE_YY], linear = cell[SITE_Y];
    vmask is_active = is_observed(cell[REFERENCE]);
    vec kept = v_max(v_set(MIN_KEPT), 1 - precision * y.variance);
    marginal_t cavity = without_site(y, precision, linear);
    skew_normal_t law =
        half_line(side * cavity.mean, side * skewness, noise + cavity.variance, is_skewed);
    vec pull = precision * y.mean - linear, slope = side * law.slope;
    sum->kept = v_split(sum->kept * kept, &sum->kept_power);
    multiply(sum, is_active, law.scaled,
             law.exponent + y.mean * (linear - pull) - pull * pull * cavity.variance);
    vec matched = law.bend * v_reciprocal(v_max(v_set(MIN_KEPT), 1 - law.bend * cavity.variance));
    move_site(cell + SITE_YY, matched, is_active, share);
    move_site(cell + SITE_Y, slope + matched * (cavity.mean + cavity.variance * slope), is_active,
              share);
    cell[BY_OWN] = -side * law.edge;
}

INLINE pair_t times(square_t m, pair_t x) {
    pair_t out = {m.yy * x.y + m.yt * x.t, m.yt * x.y + m.tt * x.t};
    return out;
}

/* inverse(I - a b) a, which needs no inverse of a. *kept gets the determinant of I - a b. */
INLINE square_t widened(square_t a, square_t b, vec *kept) {
    vec of_a = a.yy * a.tt - a.yt * a.yt, of_b = b.yy * b.tt - b.yt * b.yt;
    *kept = v_max(v_set(MIN_KEPT), 1 - a.yy * b.yy - 2 * a.yt * b.yt - a.tt * b.tt + of_a * of_b);
    vec unit = v_reciprocal(*kept);
    square_t out = {(a.yy - of_a * b.tt) * unit, (a.yt + of_a * b.yt) * unit,
                    (a.tt - of_a * b.yy) * unit};
    return out;
}

/* One end of an interval: the chance that the noise is below along.y y + along.t t, under a normal
 * law of y and t, is Phi(argument). */
typedef struct {
    vec argument;
    pair_t unit; /* the argument's gradient by the mean */
    vec by_half; /* and its derivative by along.t */
    normal_t normal;
} end_t;

INLINE void set_end(end_t *end, pair_t along, pair_t mean, square_t covariance, real noise) {
    pair_t with = times(covariance, along);
    vec root = v_rsqrt(noise + v_max(v_set(0), along.y * with.y + along.t * with.t));
    end->argument = (along.y * mean.y + along.t * mean.t) * root;
    end->unit.y = along.y * root;
    end->unit.t = along.t * root;
    end->by_half = (mean.t - end->argument * with.t * root) * root;
}

/* The side to which y is mirrored, so that an interval's far end has the smaller probability. */
INLINE vec mirror_of(const vec *cell, vec y) {
    vec by_sign = v_select(v_less(v_set(0), y), v_set(-1), v_set(1));
    return v_select(v_equal(cell[SIDE], v_set(0)), by_sign, cell[SIDE]);
}

/* The share of the near end's probability that the far end leaves. */
INLINE vec left_by(normal_t far, normal_t near, vmask is_closed) {
    vec fall = R(0.5) * (near.tail - far.tail) * (near.tail + far.tail);
    vec share = far.scaled * v_reciprocal(near.scaled) *
                v_exp_within(v_max(v_set(MIN_LOG_DENSITY / 2), v_min(v_set(20), fall)));
    return v_max(v_set(MIN_KEPT), 1 - v_or_zero(is_closed, share));
}

/* The work on a cell of an ordinal or a count variable. It goes in short steps, each taken for
 * several cells in turn, so that their latencies overlap. */
typedef struct {
    vec y_mean; /* under the posterior */
    pair_t mean;
    square_t cavity;
    vec kept, exponent;
    end_t near, far;
    vec odds;     /* of the far end's half-line, against the interval */
    pair_t slope; /* the first derivative of the log probability by the cavity's mean */
    square_t bend; /* and minus the second */
} matching_t;

INLINE void find_cavity(marginal_t y, const posterior_t *u, real noise, const vec *cell,
                        matching_t *m) {
    const square_t site = {cell[SITE_YY], cell[SITE_YT], cell[SITE_TT]};
    const square_t posterior = {y.variance, y.with_t, u->t_variance};
    pair_t mean = {y.mean, u->t_mean}, pull = times(site, mean);
    m->cavity = widened(posterior, site, &m->kept);
    pull.y -= cell[SITE_Y];
    pull.t -= cell[SITE_T];
    pair_t shift = times(m->cavity, pull);
    m->exponent = mean.y * (cell[SITE_Y] - pull.y) + mean.t * (cell[SITE_T] - pull.t) -
                  pull.y * shift.y - pull.t * shift.t;
    m->y_mean = y.mean;
    m->mean.y = mean.y + shift.y;
    m->mean.t = mean.t + shift.t;
    vec mirror = mirror_of(cell, m->mean.y);
    pair_t to_near = {mirror, cell[HALF]}, to_far = {mirror, -cell[HALF]};
    set_end(&m->near, to_near, m->mean, m->cavity, noise);
    set_end(&m->far, to_far, m->mean, m->cavity, noise);
}

/* The interval is a mixture of the two half-lines, with the weights 1 + odds and -odds. */
INLINE void join_ends(matching_t *m, vec *cell, correction_t *sum) {
    const end_t *near = &m->near, *far = &m->far;
    vec left = left_by(far->normal, near->normal, v_less(v_set(0), cell[HALF]));
    sum->kept = v_split(sum->kept * m->kept, &sum->kept_power);
    multiply(sum, is_observed(cell[REFERENCE]), near->normal.scaled * left,
             m->exponent + near->normal.tail * near->normal.tail);
    vec of_near = v_reciprocal(left), odds = (1 - left) * of_near, spread = odds * of_near;
    pair_t a = near->unit, b = far->unit;
    pair_t apart = {near->normal.ratio * a.y - far->normal.ratio * b.y,
                    near->normal.ratio * a.t - far->normal.ratio * b.t};
    vec near_bend = of_near * near->normal.bend, far_bend = odds * far->normal.bend;
    m->odds = odds;
    m->slope.y = near->normal.ratio * a.y + odds * apart.y;
    m->slope.t = near->normal.ratio * a.t + odds * apart.t;
    m->bend.yy = near_bend * a.y * a.y - far_bend * b.y * b.y + spread * apart.y * apart.y;
    m->bend.yt = near_bend * a.y * a.t - far_bend * b.y * b.t + spread * apart.y * apart.t;
    m->bend.tt = near_bend * a.t * a.t - far_bend * b.t * b.t + spread * apart.t * apart.t;
    cell[BY_OWN] = cell[HALF] * (of_near * near->normal.ratio * near->by_half +
                                 odds * far->normal.ratio * far->by_half);
}

/* Mark the lanes whose cavity is still so far off that it puts t below 0. The difference of the two
 * half-lines is then no probability. */
INLINE vmask is_off(const matching_t *m, real noise) {
    vec along_y = m->cavity.yy + noise;
    vec t_given_y = m->mean.t * along_y - m->cavity.yt * m->mean.y;
    vec t_variance = (m->cavity.tt * along_y - m->cavity.yt * m->cavity.yt) * along_y;
    return v_less(t_given_y * v_abs(t_given_y), R(MIN_T_SQUARE) * t_variance) &
           v_less(v_set(MIN_ODDS), m->odds);
}

/* Move a cell's site by `share` of the way to the matching one. */
INLINE void match_interval(const matching_t *m, const posterior_t *u, real noise, real share,
                           vec *cell) {
    vec kept;
    /* No interval tells more of y than a point would, and none makes the posterior wider. */
    square_t site = widened(m->bend, m->cavity, &kept);
    site.yy = v_min(v_set(1 / noise), v_max(v_set(0), site.yy));
    site.tt = v_max(v_set(0), site.tt);
    vec most = v_sqrt(site.yy * site.tt);
    site.yt = v_min(most, v_max(-most, site.yt));
    pair_t shift = times(m->cavity, m->slope), mean = {m->mean.y + shift.y, m->mean.t + shift.t};
    pair_t pull = times(site, mean), linear = {m->slope.y + pull.y, m->slope.t + pull.t};
    vmask is_rough = is_off(m, noise), is_active = is_observed(cell[REFERENCE]);
    if (v_any(is_rough)) {
        vec linear_t;
        square_t rough = rough_site(cell, m->y_mean / u->t_mean, u->t_mean, noise, 1, &linear_t);
        site.yy = v_select(is_rough, rough.yy, site.yy);
        site.yt = v_select(is_rough, rough.yt, site.yt);
        site.tt = v_select(is_rough, rough.tt, site.tt);
        linear.y = v_select(is_rough, v_set(0), linear.y);
        linear.t = v_select(is_rough, linear_t, linear.t);
    }
    move_site(cell + SITE_YY, site.yy, is_active, share);
    move_site(cell + SITE_YT, site.yt, is_active, share);
    move_site(cell + SITE_TT, site.tt, is_active, share);
    move_site(cell + SITE_Y, linear.y, is_active, share);
    move_site(cell + SITE_T, linear.t, is_active, share);
}

#endif
