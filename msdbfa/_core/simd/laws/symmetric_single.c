#define MSDBFA_SINGLE
#include "symmetric_single.h"

#include "../factor_algebra.h"

/* Two vectors of rows are done together, since their sums do not wait for each other. */
#define SIDE_BY_SIDE (LANES < SINGLE_TILE ? 2 : 1)
/* Quantity i of a tile, from a pointer to the first lane being worked on. */
#define AT(tile, i) (*(vec *)((tile) + (i) * SINGLE_TILE))
/* The short formula for a distance subtracts terms as large as the trace of the inverse of Cov(z).
 * Up to this trace, its rounding error is about 1e-4. */
#define MAX_WEAK_TRACE 1e3
#define SINGLE_NORMAL_DF 1e8 /* a larger df acts as infinity */

#define WITH_SINGLE_Q(body, q, work, ...)             \
    switch (q) {                                      \
        FIXED_Q(1, body, __VA_ARGS__)                 \
        FIXED_Q(2, body, __VA_ARGS__)                 \
        FIXED_Q(3, body, __VA_ARGS__)                 \
        FIXED_Q(4, body, __VA_ARGS__)                 \
        FIXED_Q(5, body, __VA_ARGS__)                 \
        FIXED_Q(6, body, __VA_ARGS__)                 \
        default: body(q, (vec *)(work), __VA_ARGS__); \
    }

int KERNEL(make_single_tiles)(const double *rows, ptrdiff_t n, ptrdiff_t p, float *x) {
    vec total = v_set(0);
    for (ptrdiff_t first = 0; first < n; first += SINGLE_TILE, x += p * SINGLE_TILE) {
        for (int lane = 0; lane < SINGLE_TILE; lane++) {
            const double *row = rows + (first + lane < n ? first + lane : n - 1) * p;
            for (ptrdiff_t j = 0; j < p; j++) x[j * SINGLE_TILE + lane] = (float)row[j];
        }
        for (ptrdiff_t i = 0; i < p * SINGLE_TILE; i += LANES) total += v_load(x + i);
    }
    return isnan(v_sum(total)) != 0;
}
DEFINE_TABLE(make_single_tiles);

INLINE void fill_terms(const ptrdiff_t q, vec *unused, single_component_t *c,
                       const double *tangents, double *inverse) {
    const component_t *exact = c->exact;
    float *terms = c->terms;
    double trace = 0;
    (void)unused;
    for (ptrdiff_t a = 0; a < q; a++)
        for (ptrdiff_t b = 0; b < q; b++) inverse[a * q + b] = a == b;
    for (ptrdiff_t j = 0; j < exact->p; j++, terms += SINGLE_TERMS(q)) {
        const double *lambda = exact->loadings + j * q, precision = exact->precision[j];
        const double slope = tangents ? tangents[2 * j] : 0;
        terms[SINGLE_LOC] = (float)exact->loc[j];
        terms[SINGLE_PRECISION] = (float)precision;
        terms[SINGLE_SLOPE] = (float)slope;
        terms[SINGLE_TANGENT] = tangents ? (float)tangents[2 * j + 1] : 0;
        for (ptrdiff_t a = 0; a < q; a++) {
            double coefficient = 0;
            for (ptrdiff_t b = 0; b < q; b++) {
                coefficient += exact->complete[(a * q + b) * MAX_LANES] * lambda[b];
                inverse[a * q + b] += precision * lambda[a] * lambda[b];
            }
            terms[SINGLE_HEAD + a] = (float)lambda[a];
            terms[SINGLE_HEAD + q + a] = (float)(precision * coefficient);
            terms[SINGLE_HEAD + 2 * q + a] = (float)(slope * lambda[a]);
        }
    }
    for (ptrdiff_t i = 0; i < q * q; i++) {
        terms[i] = (float)inverse[i];
        terms[q * q + i] = (float)exact->complete[i * MAX_LANES];
    }
    for (ptrdiff_t a = 0; a < q; a++) trace += inverse[a * q + a];
    c->has_strong_factors = trace > MAX_WEAK_TRACE;
}

void KERNEL(prepare_single)(single_component_t *c, double log_constant, const double *tangents,
                            double *work) {
    const ptrdiff_t q = c->exact->q;
    c->log_constant = log_constant - 0.5 * c->exact->complete[q * q * MAX_LANES];
    c->has_bound = tangents != NULL;
    WITH_SINGLE_Q(fill_terms, q, work, c, tangents, work)
}
DEFINE_TABLE(prepare_single);

/* Write the factor scores of SIDE_BY_SIDE vectors of rows, and their squared distances. */
INLINE void find_scores(const ptrdiff_t q, const single_component_t *c, const float *x,
                        vec *scores, vec *distances) {
    const ptrdiff_t p = c->exact->p;
    const float *terms = c->terms, *inverse = terms + p * SINGLE_TERMS(q);
    for (int k = 0; k < SIDE_BY_SIDE; k++) distances[k] = v_set(0);
    for (ptrdiff_t a = 0; a < SIDE_BY_SIDE * q; a++) scores[a] = v_set(0);
    for (ptrdiff_t j = 0; j < p; j++, terms += SINGLE_TERMS(q))
        UNROLL for (int k = 0; k < SIDE_BY_SIDE; k++) {
            vec residual = AT(x + k * LANES, j) - terms[SINGLE_LOC];
            distances[k] += residual * terms[SINGLE_PRECISION] * residual;
            for (ptrdiff_t a = 0; a < q; a++)
                scores[k * q + a] += residual * terms[SINGLE_HEAD + q + a];
        }
    if (!c->has_strong_factors) {
        UNROLL for (int k = 0; k < SIDE_BY_SIDE; k++)
            for (ptrdiff_t a = 0; a < q; a++) {
                vec cross = v_set(0);
                for (ptrdiff_t b = 0; b < q; b++) cross += scores[k * q + b] * inverse[a * q + b];
                distances[k] -= cross * scores[k * q + a];
            }
        return;
    }
    /* The long formula adds the squares of the scores and of what they leave unexplained. */
    UNROLL for (int k = 0; k < SIDE_BY_SIDE; k++) {
        distances[k] = v_set(0);
        for (ptrdiff_t a = 0; a < q; a++) distances[k] += scores[k * q + a] * scores[k * q + a];
    }
    terms = c->terms;
    for (ptrdiff_t j = 0; j < p; j++, terms += SINGLE_TERMS(q))
        UNROLL for (int k = 0; k < SIDE_BY_SIDE; k++) {
            vec residual = AT(x + k * LANES, j) - terms[SINGLE_LOC];
            for (ptrdiff_t a = 0; a < q; a++)
                residual -= scores[k * q + a] * terms[SINGLE_HEAD + a];
            distances[k] += residual * terms[SINGLE_PRECISION] * residual;
        }
}

/* Return the bound that add_skewness_bound adds, for one vector of rows. */
INLINE vec skewness_bound(const ptrdiff_t q, vec *pull, const single_component_t *c, float df,
                          const float *x, const float *posterior) {
    const ptrdiff_t p = c->exact->p;
    const float *terms = c->terms, *covariance = terms + p * SINGLE_TERMS(q) + q * q;
    const vec zero = v_set(0), t = v_sqrt(AT(posterior, T_SQUARE));
    vec by_t = zero, total = zero, square = zero, *scores = pull + q;
    for (ptrdiff_t a = 0; a < q; a++) {
        pull[a] = zero;
        scores[a] = t * AT(posterior, SCORES + a);
    }
    for (ptrdiff_t j = 0; j < p; j++, terms += SINGLE_TERMS(q)) {
        const float *sloped_loadings = terms + SINGLE_HEAD + 2 * q;
        vec y = (AT(x, j) - terms[SINGLE_LOC]) * (t * terms[SINGLE_SLOPE]);
        for (ptrdiff_t a = 0; a < q; a++) y -= scores[a] * sloped_loadings[a];
        vec h = v_max((R(TANGENT_REACH) - y) * terms[SINGLE_TANGENT], zero);
        by_t += h * y;
        total += h;
        square += h * h;
        for (ptrdiff_t a = 0; a < q; a++) pull[a] += h * sloped_loadings[a];
    }
    vec slope = by_t - R(TANGENT_REACH) * total, from_factors = zero;
    for (ptrdiff_t a = 0; a < q; a++)
        for (ptrdiff_t b = 0; b < q; b++) from_factors += pull[a] * pull[b] * covariance[a * q + b];
    vec curvature = R(TANGENT_CURVATURE) * square + v_max(from_factors, v_set(1e-30));
    if (df != 0) {
        const float spread = 1 / (df + (float)p);
        slope += v_abs(by_t) * spread;
        curvature += by_t * by_t * spread;
    }
    slope = v_min(slope, zero);
    return -v_max(R(0.5) * slope * (slope / curvature), zero);
}

INLINE void find_posteriors(const ptrdiff_t q, vec *work, const single_component_t *c,
                            const float *x, ptrdiff_t n_tiles, float *posteriors,
                            double *log_density) {
    const ptrdiff_t p = c->exact->p, size = POSTERIOR_SIZE(q, 0) * SINGLE_TILE;
    const float df = c->exact->df > SINGLE_NORMAL_DF ? 0 : (float)c->exact->df;
    const float shape = df + (float)p, inverse_df = df != 0 ? 1 / df : 0;
    for (ptrdiff_t tile = 0; tile < n_tiles; tile++)
        for (int lane = 0; lane < SINGLE_TILE; lane += SIDE_BY_SIDE * LANES) {
            vec distances[SIDE_BY_SIDE];
            find_scores(q, c, x + tile * p * SINGLE_TILE + lane, work, distances);
            UNROLL for (int k = 0; k < SIDE_BY_SIDE; k++) {
                float *posterior = posteriors + tile * size + lane + k * LANES;
                AT(posterior, T_SQUARE) = v_max(v_set(0), distances[k]);
                for (ptrdiff_t a = 0; a < q; a++) AT(posterior, SCORES + a) = work[k * q + a];
            }
        }
    /* The integrals over t have a loop of their own, in which their latencies overlap. */
    for (ptrdiff_t tile = 0; tile < n_tiles; tile++)
        for (int lane = 0; lane < SINGLE_TILE; lane += LANES) {
            float *posterior = posteriors + tile * size + lane;
            vec exponent = AT(posterior, T_SQUARE), t_square = v_set(1), t_score = v_set(0);
            if (df != 0) {
                vec excess = exponent * inverse_df, log_growth = v_log1p(excess);
                t_square = (shape * inverse_df) * v_reciprocal(1 + excess);
                t_score = R(-0.5) * (log_growth + t_square - 1);
                exponent = shape * log_growth;
            }
            AT(posterior, T_SQUARE) = t_square;
            AT(posterior, T_SCORE) = t_score;
            v_to_doubles(log_density + tile * SINGLE_TILE + lane, R(-0.5) * exponent);
        }
    for (ptrdiff_t tile = 0; c->has_bound && tile < n_tiles; tile++)
        for (int lane = 0; lane < SINGLE_TILE; lane += LANES) {
            double *out = log_density + tile * SINGLE_TILE + lane;
            vec bound = skewness_bound(q, work, c, df, x + tile * p * SINGLE_TILE + lane,
                                       posteriors + tile * size + lane);
            v_to_doubles(out, v_from_doubles(out) + bound);
        }
    const double log_constant = c->log_constant;
    for (ptrdiff_t i = 0; i < n_tiles * SINGLE_TILE; i++) log_density[i] += log_constant;
}

void KERNEL(single_posteriors)(const single_component_t *c, const float *x, ptrdiff_t n_tiles,
                               float *posteriors, double *log_density, void *work) {
    WITH_SINGLE_Q(find_posteriors, c->exact->q, work, c, x, n_tiles, posteriors, log_density)
}
DEFINE_TABLE(single_posteriors);

/* Write the sums of some variables over n vectors of rows. `active` holds the offsets of each
 * vector in the data and in the posteriors, and `weights` its memberships times E[t^2]. */
INLINE void sum_variables(const ptrdiff_t q, vec *by_loadings, const single_component_t *c,
                          const float *x, const float *posteriors, const float *weights,
                          const int32_t *active, ptrdiff_t n, ptrdiff_t first, ptrdiff_t end,
                          double *sums) {
    const component_t *exact = c->exact;
    vec *loadings = by_loadings + q;
    for (ptrdiff_t j = first; j < end; j++, sums += SUMS_HEAD + q) {
        const float *terms = c->terms + j * SINGLE_TERMS(q), *column = x + j * SINGLE_TILE;
        const double *lambda = exact->loadings + j * q;
        const vec loc = v_set(terms[SINGLE_LOC]);
        vec by_loc = v_set(0), square = by_loc;
        for (ptrdiff_t a = 0; a < q; a++) {
            by_loadings[a] = v_set(0);
            loadings[a] = v_set(terms[SINGLE_HEAD + a]);
        }
        for (ptrdiff_t i = 0; i < n; i++) {
            const float *posterior = posteriors + active[2 * i + 1];
            vec residual = v_load(column + active[2 * i]) - loc;
            for (ptrdiff_t a = 0; a < q; a++) residual -= AT(posterior, SCORES + a) * loadings[a];
            vec weighted = v_load(weights + i * LANES) * residual;
            by_loc += weighted;
            square += weighted * residual;
            for (ptrdiff_t a = 0; a < q; a++)
                by_loadings[a] += weighted * AT(posterior, SCORES + a);
        }
        sums[SUM_LOC] = exact->precision[j] * v_sum(by_loc);
        sums[SUM_OBSERVED] = 1;
        sums[SUM_SQUARE] = v_sum(square);
        for (ptrdiff_t a = 0; a < q; a++) {
            double pull = 0; /* Cov(z) times the loadings */
            for (ptrdiff_t b = 0; b < q; b++)
                pull += exact->complete[(a * q + b) * MAX_LANES] * lambda[b];
            sums[SUM_SQUARE] += pull * lambda[a];
            sums[SUMS_HEAD + a] = exact->precision[j] * (v_sum(by_loadings[a]) - pull);
        }
    }
}

double KERNEL(single_sums)(const single_component_t *c, const float *x, ptrdiff_t n_tiles,
                           const float *posteriors, const double *memberships, double size,
                           ptrdiff_t first, ptrdiff_t end, double *sums, float *weights,
                           int32_t *active, void *work) {
    const ptrdiff_t p = c->exact->p, q = c->exact->q;
    const double inverse_size = 1 / size;
    ptrdiff_t n = 0;
    vec t_score = v_set(0);
    for (ptrdiff_t tile = 0; tile < n_tiles; tile++)
        for (int lane = 0; lane < SINGLE_TILE; lane += LANES) {
            const ptrdiff_t offset = tile * POSTERIOR_SIZE(q, 0) * SINGLE_TILE + lane;
            UNROLL for (int k = 0; k < LANES; k++)
                weights[n * LANES + k] =
                    (float)(memberships[tile * SINGLE_TILE + lane + k] * inverse_size);
            vec weight = v_load(weights + n * LANES);
            t_score += weight * AT(posteriors + offset, T_SCORE);
            v_store(weights + n * LANES, weight * AT(posteriors + offset, T_SQUARE));
            active[2 * n] = (int32_t)(tile * p * SINGLE_TILE + lane);
            active[2 * n + 1] = (int32_t)offset;
            n += v_any(v_less(v_set(0), weight));
        }
    WITH_SINGLE_Q(sum_variables, q, work, c, x, posteriors, weights, active, n, first, end, sums)
    return v_sum(t_score);
}
DEFINE_TABLE(single_sums);
