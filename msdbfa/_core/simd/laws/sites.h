/* The steps of expectation propagation that do not depend on the form of the scale. */
#ifndef MSDBFA_LAW_SITES_H
#define MSDBFA_LAW_SITES_H

#include "../half_normal.h"
#include "../normal.h"
#include "../factor_algebra.h"
#include "sdb.h"

#define UNDAMPED_SWEEPS 6 /* parallel updates can cycle, so later ones go half way */
#define MAX_SWEEPS 40
#define MATCHED_TOGETHER 16 /* sites; a short loop for each step overlaps their latencies */
#define SITES_PER_SPLIT 4 /* a product of more could underflow */
/* The least share of a marginal's precision that a cavity keeps; rounding hides anything less. */
#define MIN_KEPT (REAL_BYTES == 4 ? 1e-6 : 1e-12)

/* Write a variable's terms. Its site starts from the normal law with the half-normal's mean and
 * variance. */
INLINE void set_terms(double noise, double skewness, real *terms) {
    double precision = 1 / (noise + skewness * skewness), mean = HALF_NORMAL_MEAN * skewness;
    double matched = 1 / (noise + HALF_NORMAL_VARIANCE * skewness * skewness);
    terms[PRECISION] = (real)precision;
    terms[SLOPE] = (real)(skewness * sqrt(precision / noise));
    terms[START_PRECISION] = (real)(mean * mean * matched * precision);
    terms[START_LINEAR] = (real)(mean * matched);
}

typedef struct {
    vec log_mass, mean, variance, score;
} mixing_t;

/* Integrate t^(df + n - 1) exp(-(df (t^2 - 1) + curvature t^2) / 2 + linear t) over t > 0, by
 * Laplace's series in log t. The log of the result is good to 0.03 / (df + n)^3, and the moments
 * are its derivatives. No term grows with df. */
static mixing_t integrate_t(real df, vec n, vec curvature, vec linear) {
    vec shape = df + n, unit = v_rsqrt(df + curvature), y = linear * unit;
    vec root = v_sqrt(y * y + 4 * shape) + v_abs(y);
    vec mode = v_select(v_less(y, v_set(0)), 2 * shape * v_reciprocal(root), R(0.5) * root);
    vec hessian = mode * mode + shape, h = v_reciprocal(hessian), w = mode * mode * h;
    vec t = mode * unit, log_t = v_log(t), hw = h * w;
    vec at_mode = log_t - R(0.5) * (t - 1) * (t + 1);
    vec fall = t * hw * (1 + hw * (5 * w - 3 + hw * (15 + w * (60 * w - 65))));
    vec log_fall = h * (w + R(0.5) + h * (R(1.0 / 12) + w * (R(1.0 / 6) + w * (5 * w - R(0.5))) +
                                          hw * w * w * (R(2.5) + w * (60 * w - 35))));
    mixing_t out;
    out.mean = t - fall;
    out.variance = unit * unit * w * v_max(v_set(0.5),
        1 + hw * (4 * w - 3 + hw * (15 + w * (50 * w - 59) +
                                    hw * (w * (765 + w * (960 * w - 1570)) - 105))));
    /* By parts, (df + curvature) E[t^2] = df + n + linear E[t], as at the mode. */
    out.score = at_mode - log_fall + R(0.5) * y * unit * fall;
    out.log_mass = df * at_mode + n * log_t + t * (linear - R(0.5) * curvature * t) +
                   R(0.5) * (R(LOG_2PI) - v_log(hessian)) +
                   h * (R(1.0 / 12) + w * (R(1.0 / 12) + w * R(5.0 / 6)) +
                        hw * w * w * (5 * w - R(2.5)));
    return out;
}

/* The sum over sites of log(true factor's mass / site's mass), kept as products and sums. */
typedef struct {
    vec cdf, kept, power, kept_power, exponent;
} correction_t;

INLINE correction_t no_correction(void) {
    correction_t sum = {v_set(1), v_set(1), v_set(0), v_set(0), v_set(0)};
    return sum;
}

INLINE vec log_correction(const correction_t *sum) {
    return v_log(sum->cdf * v_rsqrt(sum->kept)) - R(0.5) * sum->exponent +
           (sum->power - R(0.5) * sum->kept_power) * R(LOG_2);
}

/* Match each site's moments to those of its true factor under its cavity. On entry `mean` and
 * `variance` are those of y; on return they hold the new site's linear term and precision. */
INLINE void match(int count, const real *terms, ptrdiff_t term_size, const vec *cells,
                  vec *mean, vec *variance, correction_t *sum) {
    vec kept[MATCHED_TOGETHER], gain[MATCHED_TOGETHER];
    vec argument[MATCHED_TOGETHER], exponent[MATCHED_TOGETHER];
    normal_t normal[MATCHED_TOGETHER];
    for (int k = 0; k < count; k++) {
        /* The cavity has mean (m - v linear) / kept and variance v / kept. */
        vec m = mean[k], v = variance[k], precision = cells[k * CELL_SIZE + SITE_PRECISION];
        vec linear = cells[k * CELL_SIZE + SITE_LINEAR], centre = m - v * linear;
        real slope = terms[k * term_size + SLOPE];
        kept[k] = v_max(v_set(MIN_KEPT), 1 - precision * v);
        vec widened = kept[k] + slope * slope * v, root = v_rsqrt(kept[k] * widened);
        exponent[k] = (linear * (m + centre) - precision * m * m) * (root * root * widened);
        root *= slope;
        argument[k] = centre * root;
        gain[k] = kept[k] * root;
    }
    for (int k = 0; k < count; k++) normal[k] = v_normal(argument[k]);
    for (int k = 0; k < count; k++) {
        vec curvature = gain[k] * gain[k] * normal[k].bend;
        vec scale = kept[k] * v_reciprocal(v_max(R(0.1 * MIN_KEPT) * kept[k],
                                                 kept[k] - curvature * variance[k]));
        variance[k] = curvature * scale;
        mean[k] = gain[k] * (normal[k].ratio + normal[k].bend * argument[k]) * scale;
        vmask observed = is_observed(cells[k * CELL_SIZE + RESIDUAL]);
        sum->cdf *= v_select(observed, normal[k].scaled, v_set(1));
        sum->kept *= kept[k];
        sum->exponent += v_or_zero(observed, exponent[k] + normal[k].tail * normal[k].tail);
        if (k % SITES_PER_SPLIT == SITES_PER_SPLIT - 1 || k == count - 1) {
            sum->cdf = v_split(sum->cdf, &sum->power);
            sum->kept = v_split(sum->kept, &sum->kept_power);
        }
    }
}

/* The same for any number of sites. */
static void match_sites(ptrdiff_t count, const real *terms, ptrdiff_t term_size, const vec *cells,
                        int damped, vec *mean, vec *variance, correction_t *total) {
    correction_t sum = *total;
    for (ptrdiff_t k = 0; k < count; k += MATCHED_TOGETHER)
        match((int)(count - k < MATCHED_TOGETHER ? count - k : MATCHED_TOGETHER),
              terms + k * term_size, term_size, cells + k * CELL_SIZE, mean + k, variance + k,
              &sum);
    *total = sum;
    for (ptrdiff_t k = 0; damped && k < count; k++) {
        variance[k] = R(0.5) * (variance[k] + cells[k * CELL_SIZE + SITE_PRECISION]);
        mean[k] = R(0.5) * (mean[k] + cells[k * CELL_SIZE + SITE_LINEAR]);
    }
}

/* Which lanes go on sweeping, and the log mass of those that have stopped. */
typedef struct {
    vec open, log_mass;
} progress_t;

/* Take note of a sweep, and tell whether any lane needs another. Stale sites fall short of the
 * fixed point's mass by half the squared step. A lane keeps the value at which it finished,
 * whatever its neighbours go on to need. */
INLINE int needs_sweep(progress_t *lanes, vec estimate, vec step, vec rival, double tolerance) {
    const vec zero = v_set(0);
    vec share = v_exp(v_min(zero, estimate + 2 * step - rival));
    lanes->log_mass = v_select(v_less(zero, lanes->open),
                               estimate + R(0.5) * v_min(v_set(1), step), lanes->log_mass);
    lanes->open = v_or_zero(v_less(v_set(tolerance), step * share), lanes->open);
    return v_any(v_less(zero, lanes->open));
}

#endif
