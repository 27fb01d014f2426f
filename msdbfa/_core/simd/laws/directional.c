#include "directional.h"

#include "../factor_algebra.h"
#include "../tiles.h"

/* Call body(q, m, work, ...). The loops unroll for one direction and a few factors. */
#define FIXED_SIZES(Q, body, ...)                \
    case Q: {                                    \
        vec registers[DIRECTIONAL_WORK(Q, 2)];   \
        body(Q, 2, registers, __VA_ARGS__);      \
        break;                                   \
    }
#define WITH_ANY_SIZES(body, c, work, ...)                          \
    switch (c->m == 2 ? c->q : 0) {                                 \
        FIXED_SIZES(1, body, c, __VA_ARGS__)                        \
        FIXED_SIZES(2, body, c, __VA_ARGS__)                        \
        FIXED_SIZES(3, body, c, __VA_ARGS__)                        \
        default: body(c->q, c->m, (vec *)(work), c, __VA_ARGS__);   \
    }

/* Variable j's entry in column b of B, or 0 where it is missing. NULL stands for complete rows. */
INLINE vec entry(const directional_t *c, const double *x, ptrdiff_t j, ptrdiff_t b) {
    if (b == 0) return v_or_zero(is_observed(AT(x, j)), AT(x, j) - c->loc[j]);
    vec value = v_set(-c->skewness[j * (c->m - 1) + b - 1]);
    if (x) value = v_or_zero(is_observed(AT(x, j)), value);
    return value;
}

INLINE vec precision_of(const directional_t *c, const double *x, ptrdiff_t j) {
    vec precision = v_set(c->precision[j]);
    if (x) precision = v_or_zero(is_observed(AT(x, j)), precision);
    return precision;
}

/* Find column b's factor scores, and its products with itself and with the later columns, which
 * must be solved already. Each product is that of two columns' scores plus that of their residuals.
 * A shorter form would lose its digits where the loadings are huge beside the noise. */
INLINE void solve_column(const ptrdiff_t q, const ptrdiff_t m, vec *work, const directional_t *c,
                         const double *x, const ptrdiff_t b, double *pair) {
    vec *cross = work, *scores = work + q, *products = work + 2 * q;
    const double *all_scores = pair + PAIR_SCORES(q) * MAX_LANES;
    for (ptrdiff_t a = 0; a < q; a++) cross[a] = v_set(0);
    for (ptrdiff_t k = b; k < m; k++) products[k] = v_set(0);
    for (ptrdiff_t j = 0; j < c->p; j++) {
        vec scaled = entry(c, x, j, b) * c->precision[j];
        for (ptrdiff_t a = 0; a < q; a++) cross[a] += scaled * c->loadings[j * q + a];
    }
    for (ptrdiff_t a = 0; a < q; a++) {
        scores[a] = v_set(0);
        for (ptrdiff_t k = 0; k < q; k++)
            scores[a] += AT(pair, PAIR_COVARIANCE + a * q + k) * cross[k];
        AT(pair, PAIR_SCORES(q) + b * q + a) = scores[a];
        for (ptrdiff_t k = b; k < m; k++) products[k] += scores[a] * AT(all_scores, k * q + a);
    }
    for (ptrdiff_t j = 0; j < c->p; j++) {
        vec residual = entry(c, x, j, b);
        for (ptrdiff_t a = 0; a < q; a++) residual -= scores[a] * c->loadings[j * q + a];
        vec solved = residual * precision_of(c, x, j);
        products[b] += solved * residual;
        for (ptrdiff_t k = b + 1; k < m; k++) {
            vec other = entry(c, NULL, j, k);
            for (ptrdiff_t a = 0; a < q; a++)
                other -= AT(all_scores, k * q + a) * c->loadings[j * q + a];
            products[k] += solved * other;
        }
    }
    for (ptrdiff_t k = b; k < m; k++)
        AT(pair, PAIR_GRAM(q, m) + b * m + k) = AT(pair, PAIR_GRAM(q, m) + k * m + b) = products[k];
}

/* Fill in all that depends only on which variables the rows have. */
static void factorise(const directional_t *c, const double *x, double *pair, vec *work) {
    const ptrdiff_t q = c->q;
    vec *matrix = work, *inverse = work + q * q, total = v_set(0);
    set_identity(q, matrix);
    for (ptrdiff_t j = 0; j < c->p; j++) {
        vec precision = precision_of(c, x, j);
        add_outer(q, matrix, precision, c->loadings + j * q);
        total += v_or_zero(v_less(v_set(0), precision), v_set(c->log_variance[j]));
    }
    AT(pair, 0) = -0.5 * (total + invert(q, matrix, inverse));
    for (ptrdiff_t a = 0; a < q * q; a++) AT(pair, PAIR_COVARIANCE + a) = inverse[a];
    for (ptrdiff_t b = c->m - 1; b > 0; b--) solve_column(q, c->m, work, c, x, b, pair);
}

void KERNEL(fill_pairs)(const directional_t *c, const double *x, int holes, double *pairs,
                        double *work) {
    EACH_PART(lane) {
        if (!x || holes)
            factorise(c, x ? x + lane : NULL, pairs + lane, (vec *)work);
        else
            for (ptrdiff_t k = 0; k < PAIR_SECOND(c->q, c->m); k++)
                AT(pairs + lane, k) = AT(c->complete, k);
        if (x) WITH_ANY_SIZES(solve_column, c, work, x + lane, 0, pairs + lane)
    }
}
DEFINE_TABLE(fill_pairs);

INLINE void sum_variable(const ptrdiff_t q, const ptrdiff_t m, vec *work, const directional_t *c,
                         const double *tiles, const double *pairs, ptrdiff_t size,
                         const double *share, const ptrdiff_t *active, ptrdiff_t n, ptrdiff_t j,
                         double *sums) {
    const double *lambda = c->loadings + j * q, precision = c->precision[j];
    vec *by_loadings = work, *by_column = work + q, *solved = by_column + m, by_noise = v_set(0);
    for (ptrdiff_t k = 0; k < q + m; k++) work[k] = v_set(0);
    for (ptrdiff_t i = 0; i < n; i++)
        EACH_PART(lane) {
            const double *x = tiles + active[i] * c->p * MAX_LANES + lane;
            const double *pair = pairs + active[i] * size + lane;
            vec weight = v_or_zero(is_observed(AT(x, j)), AT(share + lane, active[i]));
            vmask counts = v_less(v_set(0), weight);
            by_noise -= weight * precision;
            for (ptrdiff_t a = 0; a < q; a++) {
                vec pull = v_set(0);
                for (ptrdiff_t k = 0; k < q; k++)
                    pull += AT(pair, PAIR_COVARIANCE + a * q + k) * lambda[k];
                pull *= weight * precision;
                by_loadings[a] -= pull;
                by_noise += pull * (precision * lambda[a]);
            }
            for (ptrdiff_t b = 0; b < m; b++) {
                solved[b] = entry(c, x, j, b);
                for (ptrdiff_t a = 0; a < q; a++)
                    solved[b] -= AT(pair, PAIR_SCORES(q) + b * q + a) * lambda[a];
                solved[b] *= precision;
            }
            for (ptrdiff_t b = 0; b < m; b++) {
                vec mixed = v_set(0);
                for (ptrdiff_t k = 0; k < m; k++)
                    mixed += AT(pair, PAIR_SECOND(q, m) + b * m + k) * solved[k];
                mixed = v_or_zero(counts, weight * mixed); /* an idle pair may have no moments */
                by_column[b] += mixed;
                by_noise += mixed * solved[b];
                for (ptrdiff_t a = 0; a < q; a++)
                    by_loadings[a] += mixed * AT(pair, PAIR_SCORES(q) + b * q + a);
            }
        }
    sums[0] = v_sum(by_column[0]);
    sums[1] = 0.5 * v_sum(by_noise);
    for (ptrdiff_t a = 0; a < q; a++) sums[2 + a] = v_sum(by_loadings[a]);
    for (ptrdiff_t b = 1; b < m; b++) sums[1 + q + b] = v_sum(by_column[b]);
}

void KERNEL(directional_sums)(const directional_t *c, const double *x, const double *pairs,
                              ptrdiff_t size, const double *share, const ptrdiff_t *active,
                              ptrdiff_t n, ptrdiff_t j, double *sums, double *work) {
    WITH_ANY_SIZES(sum_variable, c, work, x, pairs, size, share, active, n, j, sums)
}
DEFINE_TABLE(directional_sums);
