#include "symmetric.h"

#include "../factor_algebra.h"
#include "../tiles.h"

#define SIDE_BY_SIDE (LANES < MAX_LANES ? 2 : 1)
/* These kernels keep few vectors for each factor, so four factors still fit in the registers. */
#define WITH_SYMMETRIC_Q(body, q, work, ...)            \
    switch (q) {                                        \
        FIXED_Q(4, body, __VA_ARGS__)                   \
        default: WITH_ANY_Q(body, q, work, __VA_ARGS__) \
    }

int KERNEL(make_tiles)(const double *rows, ptrdiff_t n, ptrdiff_t p, double *x,
                       double *n_observed) {
    int holes = 0;
    for (ptrdiff_t first = 0; first < n; first += MAX_LANES, x += p * MAX_LANES) {
        const double *row[MAX_LANES];
        for (int lane = 0; lane < MAX_LANES; lane++)
            row[lane] = rows + (first + lane < n ? first + lane : n - 1) * p;
        for (ptrdiff_t j = 0; j < p; j++)
            UNROLL for (int lane = 0; lane < MAX_LANES; lane++)
                x[j * MAX_LANES + lane] = row[lane][j];
        EACH_PART(lane) {
            vec seen = v_set(0);
            for (ptrdiff_t j = 0; j < p; j++)
                seen += v_or_zero(is_observed(AT(x + lane, j)), v_set(1));
            v_store(n_observed + first + lane, seen);
            holes |= v_any(v_less(seen, v_set((double)p)));
        }
    }
    return holes;
}
DEFINE_TABLE(make_tiles);

/* Write Cov(z) and its log determinant for the holes in x, or for none if x is NULL. */
static void find_covariance(const component_t *c, const double *x, double *out, vec *work) {
    const ptrdiff_t q = c->q;
    vec *matrix = work, *inverse = work + q * q;
    set_identity(q, matrix);
    for (ptrdiff_t j = 0; j < c->p; j++) {
        vec precision = v_set(c->precision[j]);
        if (x) precision = v_or_zero(is_observed(AT(x, j)), precision);
        add_outer(q, matrix, precision, c->loadings + j * q);
    }
    AT(out, q * q) = invert(q, matrix, inverse);
    for (ptrdiff_t i = 0; i < q * q; i++) AT(out, i) = inverse[i];
}

void KERNEL(prepare_component)(const component_t *c, double *work) {
    find_covariance(c, NULL, c->complete, (vec *)work);
}
DEFINE_TABLE(prepare_component);

/* Do SIDE_BY_SIDE vectors of rows, whose sums do not wait for each other. */
INLINE void find_posterior(const ptrdiff_t q, vec *crosses, const component_t *c, const double *x,
                           const double *covariance, double *posterior,
                           double *log_mass) {
    vec distances[SIDE_BY_SIDE];
    for (int k = 0; k < SIDE_BY_SIDE; k++) distances[k] = v_set(0);
    for (ptrdiff_t a = 0; a < SIDE_BY_SIDE * q; a++) crosses[a] = v_set(0);
    for (ptrdiff_t j = 0; j < c->p; j++)
        UNROLL for (int k = 0; k < SIDE_BY_SIDE; k++) {
            vec value = AT(x + k * LANES, j);
            vec residual = v_or_zero(is_observed(value), value - c->loc[j]);
            vec scaled = residual * c->precision[j];
            distances[k] += scaled * residual;
            for (ptrdiff_t a = 0; a < q; a++) crosses[k * q + a] += scaled * c->loadings[j * q + a];
        }
    UNROLL for (int k = 0; k < SIDE_BY_SIDE; k++) {
        const vec *cross = crosses + k * q;
        const double *own = covariance == c->complete ? covariance : covariance + k * LANES;
        for (ptrdiff_t a = 0; a < q; a++) {
            vec score = v_set(0);
            for (ptrdiff_t b = 0; b < q; b++) score += AT(own, a * q + b) * cross[b];
            distances[k] -= score * cross[a];
            AT(posterior + k * LANES, SCORES + a) = score;
        }
        AT(posterior + k * LANES, T_SQUARE) = v_max(v_set(0), distances[k]);
        v_store(log_mass + k * LANES, -0.5 * AT(own, q * q));
    }
}

/* Replace the squared distance by the sum of the squares of the scores, and of what they leave
 * unexplained. The error of find_posterior's difference grows as the square of the condition
 * number, and has either sign. An error in the scores can only raise this sum, and only slightly. */
static void sum_distance(const component_t *c, const double *x, double *posterior) {
    const ptrdiff_t q = c->q;
    vec distance = v_set(0);
    for (ptrdiff_t a = 0; a < q; a++)
        distance += AT(posterior, SCORES + a) * AT(posterior, SCORES + a);
    for (ptrdiff_t j = 0; j < c->p; j++) {
        vec residual = AT(x, j) - c->loc[j];
        for (ptrdiff_t a = 0; a < q; a++)
            residual -= AT(posterior, SCORES + a) * c->loadings[j * q + a];
        distance += v_or_zero(is_observed(AT(x, j)), residual * c->precision[j] * residual);
    }
    AT(posterior, T_SQUARE) = distance;
}

/* Integrate over t, given the squared distance in the place of E[t^2]. */
INLINE void mix(double df, vec n_observed, double *posterior, double *log_mass) {
    vec distance = AT(posterior, T_SQUARE), exponent = distance;
    AT(posterior, T_SQUARE) = v_set(1);
    if (df != 0) {
        vec shape = df + n_observed, excess = distance * (1 / df);
        vec t_square = shape * v_reciprocal(1 + excess) * (1 / df);
        vec log_growth = v_log1p(excess); /* df may be huge */
        exponent = shape * log_growth;
        AT(posterior, T_SQUARE) = t_square;
        AT(posterior, T_SCORE) = -0.5 * (log_growth + t_square - 1.0);
    }
    v_store(log_mass, v_load(log_mass) - 0.5 * exponent);
}

INLINE void find_posteriors(const ptrdiff_t q, vec *work, const component_t *c,
                            const tiles_t *rows, double *posteriors, double *log_mass) {
    const ptrdiff_t size = POSTERIOR_SIZE(q, rows->holes) * MAX_LANES;
    for (ptrdiff_t k = 0; k < rows->n_tiles; k++)
        for (int lane = 0; lane < MAX_LANES; lane += SIDE_BY_SIDE * LANES) {
            double *posterior = posteriors + k * size + lane;
            find_posterior(q, work, c, rows->x + k * c->p * MAX_LANES + lane,
                           rows->holes ? posterior + (SCORES + q) * MAX_LANES : c->complete,
                           posterior, log_mass + k * MAX_LANES + lane);
        }
}

void KERNEL(symmetric_posteriors)(const component_t *c, const tiles_t *rows, double *posteriors,
                                  double *log_mass, double *work) {
    const ptrdiff_t size = POSTERIOR_SIZE(c->q, rows->holes) * MAX_LANES;
    for (ptrdiff_t k = 0; rows->holes && k < rows->n_tiles; k++)
        EACH_PART(lane)
            find_covariance(c, rows->x + k * c->p * MAX_LANES + lane,
                            posteriors + k * size + (SCORES + c->q) * MAX_LANES + lane,
                            (vec *)work);
    WITH_SYMMETRIC_Q(find_posteriors, c->q, work, c, rows, posteriors, log_mass)
    for (ptrdiff_t k = 0; c->is_ill_conditioned && k < rows->n_tiles; k++)
        EACH_PART(lane)
            sum_distance(c, rows->x + k * c->p * MAX_LANES + lane, posteriors + k * size + lane);
    for (ptrdiff_t k = 0; k < rows->n_tiles; k++)
        EACH_PART(lane)
            mix(c->df, v_load(rows->n_observed + k * MAX_LANES + lane),
                posteriors + k * size + lane, log_mass + k * MAX_LANES + lane);
}
DEFINE_TABLE(symmetric_posteriors);

/* Tangents make the product log-linear in z and t, whose laws are normal and narrower than a normal.
 * The bound is quadratic in a factor on all the tangents' slopes, so the best one is taken. */
INLINE void bound_part(const ptrdiff_t q, vec *pull, const component_t *c, const double *x,
                       const double *posterior, const double *covariance, vec n_observed,
                       const double *terms, double *log_density) {
    const vec zero = v_set(0), t = v_sqrt(AT(posterior, T_SQUARE));
    vec by_t = zero, total = zero, square = zero;
    for (ptrdiff_t a = 0; a < q; a++) pull[a] = zero;
    for (ptrdiff_t j = 0; j < c->p; j++, terms += 2) {
        const double *lambda = c->loadings + j * q;
        vec y = AT(x, j) - c->loc[j];
        for (ptrdiff_t a = 0; a < q; a++) y -= AT(posterior, SCORES + a) * lambda[a];
        y *= t * terms[0];
        vec h = v_max((TANGENT_REACH - y) * terms[1], zero); /* which is 0 for a hole */
        by_t += h * v_min(y, v_set(TANGENT_REACH));
        total += h;
        square += h * h;
        h *= terms[0];
        for (ptrdiff_t a = 0; a < q; a++) pull[a] += h * lambda[a];
    }
    vec slope = by_t - TANGENT_REACH * total, curvature = TANGENT_CURVATURE * square + 1e-300;
    for (ptrdiff_t a = 0; a < q; a++)
        for (ptrdiff_t b = 0; b < q; b++) curvature += pull[a] * pull[b] * AT(covariance, a * q + b);
    if (c->df != 0) {
        vec spread = v_reciprocal(v_max(v_set(1), c->df + n_observed));
        slope += v_abs(by_t) * spread;
        curvature += by_t * by_t * spread;
    }
    slope = v_min(slope, zero);
    v_store(log_density, v_load(log_density) - v_max(0.5 * slope * slope / curvature, zero));
}

INLINE void add_bounds(const ptrdiff_t q, vec *work, const component_t *c, const tiles_t *rows,
                       const double *posteriors, const double *terms, double *log_density) {
    const ptrdiff_t size = POSTERIOR_SIZE(q, rows->holes) * MAX_LANES;
    for (ptrdiff_t k = 0; k < rows->n_tiles; k++)
        EACH_PART(lane) {
            const double *posterior = posteriors + k * size + lane;
            bound_part(q, work, c, rows->x + k * c->p * MAX_LANES + lane, posterior,
                       rows->holes ? posterior + (SCORES + q) * MAX_LANES : c->complete,
                       v_load(rows->n_observed + k * MAX_LANES + lane), terms,
                       log_density + k * MAX_LANES + lane);
        }
}

void KERNEL(add_skewness_bound)(const component_t *c, const tiles_t *rows, const double *posteriors,
                                const double *terms, double *log_density, double *work) {
    WITH_SYMMETRIC_Q(add_bounds, c->q, work, c, rows, posteriors, terms, log_density)
}
DEFINE_TABLE(add_skewness_bound);

/* The part of one variable's sums that comes from the factors' means. */
INLINE void sum_means(const ptrdiff_t q, vec *by_loadings, const component_t *c,
                      const tiles_t *rows, const double *posteriors, const double *share,
                      const ptrdiff_t *active, ptrdiff_t n, ptrdiff_t j, double *sums) {
    const ptrdiff_t size = POSTERIOR_SIZE(q, rows->holes) * MAX_LANES;
    const double *lambda = c->loadings + j * q, loc = c->loc[j];
    vec by_loc = v_set(0), square = by_loc;
    for (ptrdiff_t a = 0; a < q; a++) by_loadings[a] = v_set(0);
    for (ptrdiff_t i = 0; i < n; i++)
        EACH_PART(lane) {
            const double *posterior = posteriors + active[i] * size + lane;
            vec residual = AT(rows->x + active[i] * c->p * MAX_LANES + lane, j) - loc;
            for (ptrdiff_t a = 0; a < q; a++) residual -= AT(posterior, SCORES + a) * lambda[a];
            residual = v_or_zero(is_observed(residual), residual);
            vec weighted = AT(share + lane, active[i]) * AT(posterior, T_SQUARE) * residual;
            by_loc += weighted;
            square += weighted * residual;
            for (ptrdiff_t a = 0; a < q; a++)
                by_loadings[a] += weighted * AT(posterior, SCORES + a);
        }
    sums[SUM_LOC] = c->precision[j] * v_sum(by_loc);
    sums[SUM_SQUARE] = v_sum(square);
    for (ptrdiff_t a = 0; a < q; a++) sums[SUMS_HEAD + a] = c->precision[j] * v_sum(by_loadings[a]);
}

/* Write the summed share * Cov(z) of the rows that have variable j, and then their size. */
static void sum_covariances(const component_t *c, const tiles_t *rows, const double *posteriors,
                            const double *share, const ptrdiff_t *active, ptrdiff_t n, ptrdiff_t j,
                            vec *total, double *out) {
    const ptrdiff_t q = c->q, size = POSTERIOR_SIZE(q, 1) * MAX_LANES;
    for (ptrdiff_t a = 0; a <= q * q; a++) total[a] = v_set(0);
    for (ptrdiff_t i = 0; i < n; i++)
        EACH_PART(lane) {
            vec weight = v_or_zero(is_observed(AT(rows->x + active[i] * c->p * MAX_LANES + lane, j)),
                                   AT(share + lane, active[i]));
            total[q * q] += weight;
            for (ptrdiff_t a = 0; rows->holes && a < q * q; a++)
                total[a] += weight * AT(posteriors + active[i] * size + lane, SCORES + q + a);
        }
    out[q * q] = v_sum(total[q * q]);
    for (ptrdiff_t a = 0; a < q * q; a++)
        out[a] = rows->holes ? v_sum(total[a]) : out[q * q] * c->complete[a * MAX_LANES];
}

void KERNEL(symmetric_sums)(const component_t *c, const tiles_t *rows, const double *posteriors,
                            const double *share, const ptrdiff_t *active, ptrdiff_t n,
                            ptrdiff_t first, ptrdiff_t end, double *sums, double *work) {
    const ptrdiff_t q = c->q;
    double *covariance = work + (q * q + 1) * MAX_LANES;
    for (ptrdiff_t j = first; j < end; j++, sums += SUMS_HEAD + q) {
        const double *lambda = c->loadings + j * q;
        WITH_SYMMETRIC_Q(sum_means, q, work, c, rows, posteriors, share, active, n, j, sums)
        if (rows->holes || j == first)
            sum_covariances(c, rows, posteriors, share, active, n, j, (vec *)work, covariance);
        sums[SUM_OBSERVED] = covariance[q * q];
        for (ptrdiff_t a = 0; a < q; a++) {
            double pull = 0;
            for (ptrdiff_t b = 0; b < q; b++) pull += covariance[a * q + b] * lambda[b];
            sums[SUM_SQUARE] += pull * lambda[a];
            sums[SUMS_HEAD + a] -= c->precision[j] * pull;
        }
    }
}
DEFINE_TABLE(symmetric_sums);
