/* The posterior of t and the factors under Gaussian sites, and the sums that come from it. The SDB
 * kernels and the kernels for intervals share it. */
#ifndef MSDBFA_POSTERIOR_H
#define MSDBFA_POSTERIOR_H

#include "sites.h"

#define BLOCK 16 /* sites whose marginals wait on the stack */

/* The Gaussian part, exp(-(tt t^2 - 2 t tz'z + z'zz z) / 2 + t_linear t + z_linear'z). */
typedef struct {
    vec tt, t_linear, *tz, *z_linear, *zz;
} gaussian_t;

/* A posterior, as the loops over variables read it. */
typedef struct {
    vec t_mean, t_variance, *z0, *z1, *covariance;
    vec t_curvature, t_linear; /* the Gaussian part of t, once the factors are integrated out */
} posterior_t;

/* The posterior of one y. */
typedef struct {
    vec mean, variance, with_t; /* the last is its covariance with t */
} marginal_t;

static void prepare(const sdb_t *c) {
    real *terms = (real *)c->terms;
    for (ptrdiff_t j = 0; j < c->p; j++, terms += TERMS_HEAD + c->q) {
        set_terms(c->noise[j], c->skewness[j], terms);
        for (ptrdiff_t a = 0; a < c->q; a++)
            terms[TERMS_HEAD + a] = (real)c->loadings[j * c->q + a];
    }
}

INLINE posterior_t posterior_of(const ptrdiff_t q, vec *slot) {
    vec *z = slot + SLOT_HEAD;
    posterior_t u = {slot[SLOT_T_MEAN], slot[SLOT_T_VARIANCE], z, z + q, z + 3 * q};
    return u;
}

INLINE marginal_t marginal(const ptrdiff_t q, const posterior_t *u, vec residual,
                           const real *lambda) {
    vec offset = v_set(0), spread = v_set(0);
    residual = v_or_zero(is_observed(residual), residual);
    for (ptrdiff_t a = 0; a < q; a++) {
        vec half_row = u->covariance[a * q + a] * (R(0.5) * lambda[a]);
        for (ptrdiff_t b = 0; b < a; b++) half_row += u->covariance[a * q + b] * lambda[b];
        spread += half_row * lambda[a];
        residual -= u->z1[a] * lambda[a];
        offset += u->z0[a] * lambda[a];
    }
    marginal_t y = {u->t_mean * residual - offset,
                    u->t_variance * residual * residual + 2 * spread, u->t_variance * residual};
    return y;
}

/* Start the Gaussian part from the factors' prior, measured from the centre. */
INLINE void clear(const ptrdiff_t q, gaussian_t *form, const vec *centre) {
    form->tt = form->t_linear = v_set(0);
    for (ptrdiff_t a = 0; a < q; a++) {
        form->tt += centre[a] * centre[a];
        form->tz[a] = -centre[a];
        form->z_linear[a] = v_set(0);
    }
    set_identity(q, form->zz);
}

/* Multiply the Gaussian part by exp(-precision y^2 / 2 + linear y). */
INLINE void add_site(const ptrdiff_t q, gaussian_t *form, const real *lambda, vec residual,
                     vec precision, vec linear) {
    vec scaled = precision * residual;
    form->tt += scaled * residual;
    form->t_linear += linear * residual;
    for (ptrdiff_t a = 0; a < q; a++) {
        form->tz[a] += scaled * lambda[a];
        form->z_linear[a] -= linear * lambda[a];
    }
    add_outer(q, form->zz, precision, lambda);
}

/* Store a variable's site, and add it along with a normal factor of the precision `own`. */
INLINE void set_site(const ptrdiff_t q, gaussian_t *form, const real *terms, real own, vec *cell,
                     vec precision, vec linear) {
    vmask observed = is_observed(cell[RESIDUAL]);
    cell[SITE_PRECISION] = v_or_zero(observed, precision);
    cell[SITE_LINEAR] = v_or_zero(observed, linear);
    add_site(q, form, terms + TERMS_HEAD, v_or_zero(observed, cell[RESIDUAL]),
             v_or_zero(observed, precision + own), cell[SITE_LINEAR]);
}

/* Match the sites of all the skewed variables, and add them. Their normal factors go with them
 * unless the Gaussian part `has_normal_factors`. */
INLINE void sweep_skewness(const ptrdiff_t q, const sdb_t *c, const posterior_t *u, vec *cells,
                           int damped, const int has_normal_factors, gaussian_t *form,
                           correction_t *sum) {
    const ptrdiff_t term_size = TERMS_HEAD + q;
    vec mean[BLOCK], variance[BLOCK];
    for (ptrdiff_t first = 0; first < c->p; first += BLOCK) {
        const ptrdiff_t count = c->p - first < BLOCK ? c->p - first : BLOCK;
        const real *own = (const real *)c->terms + first * term_size;
        vec *block = cells + first * CELL_SIZE;
        for (ptrdiff_t k = 0; k < count; k++) {
            marginal_t y = marginal(q, u, block[k * CELL_SIZE + RESIDUAL],
                                    own + k * term_size + TERMS_HEAD);
            mean[k] = y.mean;
            variance[k] = y.variance;
        }
        match_sites(count, own, term_size, block, damped, mean, variance, sum);
        for (ptrdiff_t k = 0; k < count; k++, own += term_size)
            set_site(q, form, own, has_normal_factors ? 0 : own[PRECISION], block + k * CELL_SIZE,
                     variance[k], mean[k]);
    }
}

/* Turn the Gaussian part into the posterior u, and return the log of its mass. *step gets the
 * squared distance, in standard deviations, that the posterior mean moved. */
INLINE vec solve(const ptrdiff_t q, const sdb_t *c, gaussian_t *form, vec n_observed,
                 posterior_t *u, vec *moved, vec *step, vec *t_score) {
    vec *pull = moved + q, old_t = u->t_mean;
    /* zz (new - old) is the new linear term at the old point, less zz times the old point. */
    for (ptrdiff_t a = 0; a < q; a++) moved[a] = u->z0[a] + old_t * u->z1[a];
    for (ptrdiff_t a = 0; a < q; a++) {
        pull[a] = form->z_linear[a] + old_t * form->tz[a];
        for (ptrdiff_t b = 0; b < q; b++)
            pull[a] -= form->zz[a > b ? a * q + b : b * q + a] * moved[b];
    }
    vec log_mass = R(-0.5) * invert(q, form->zz, u->covariance);
    vec curvature = form->tt, linear = form->t_linear, distance = v_set(0);
    for (ptrdiff_t a = 0; a < q; a++) {
        vec z0 = v_set(0), z1 = v_set(0);
        for (ptrdiff_t b = 0; b < q; b++) {
            z0 += u->covariance[a * q + b] * form->z_linear[b];
            z1 += u->covariance[a * q + b] * form->tz[b];
        }
        u->z0[a] = z0;
        u->z1[a] = z1;
        curvature -= form->tz[a] * z1;
        linear += form->tz[a] * z0;
        log_mass += R(0.5) * form->z_linear[a] * z0;
        distance += pull[a] * (z0 + old_t * z1 - moved[a]);
    }
    curvature = v_max(v_set(0), curvature);
    *step = v_abs(distance);
    if (c->df == 0) return log_mass + linear - R(0.5) * curvature;
    mixing_t t = integrate_t((real)c->df, n_observed, curvature, linear);
    u->t_curvature = curvature;
    u->t_linear = linear;
    u->t_mean = t.mean;
    u->t_variance = t.variance;
    *t_score = t.score;
    *step += (t.mean - old_t) * (t.mean - old_t) * v_reciprocal(t.variance);
    return log_mass + t.log_mass;
}

static double weigh(void *memory, const double *shares) {
    vec *slot = (vec *)memory;
    slot[SLOT_SHARE] = v_from_doubles(shares);
    return v_sum(slot[SLOT_SHARE] * slot[SLOT_T_SCORE]);
}

/* With h = d log(factor of j) / dy, the gradient is -E[t h] for loc and -E[z h] for lambda. */
INLINE void sum_variable(const ptrdiff_t q, vec *work, const sdb_t *c, void **slots, ptrdiff_t n,
                         ptrdiff_t j, double *sums) {
    const real *terms = (const real *)c->terms + j * (TERMS_HEAD + q), *lambda = terms + TERMS_HEAD;
    vec *by_loadings = work, *pull = work + q; /* C lambda */
    vec by_loc = v_set(0), size = by_loc, squares = by_loc, by_slope = by_loc;
    for (ptrdiff_t a = 0; a < q; a++) by_loadings[a] = v_set(0);
    for (ptrdiff_t i = 0; i < n; i++) {
        vec *slot = (vec *)slots[i], *cell = slot + FIRST_CELL(q) + j * CELL_SIZE;
        posterior_t u = posterior_of(q, slot);
        vmask observed = is_observed(cell[RESIDUAL]);
        vec weight = v_or_zero(observed, slot[SLOT_SHARE]);
        vec t_slope = v_or_zero(observed, cell[RESIDUAL]), offset = v_set(0), variance = offset;
        for (ptrdiff_t a = 0; a < q; a++) {
            pull[a] = u.covariance[a * q] * lambda[0];
            for (ptrdiff_t b = 1; b < q; b++) pull[a] += u.covariance[a * q + b] * lambda[b];
            variance += pull[a] * lambda[a];
            t_slope -= u.z1[a] * lambda[a];
            offset += u.z0[a] * lambda[a];
        }
        vec mean = u.t_mean * t_slope - offset, by_t = u.t_variance * t_slope;
        vec square = mean * mean + variance + by_t * t_slope;
        vec site_precision = weight * cell[SITE_PRECISION], linear = weight * cell[SITE_LINEAR];
        vec precision = weight * terms[PRECISION] + site_precision;
        vec h_mean = linear - precision * mean, h_t = h_mean * u.t_mean - precision * by_t;
        by_slope += linear * mean - site_precision * square;
        by_loc -= h_t;
        size += weight;
        squares += weight * square;
        for (ptrdiff_t a = 0; a < q; a++)
            by_loadings[a] -= h_t * u.z1[q + a] + precision * pull[a] + h_mean * u.z0[a];
    }
    sums[SUM_LOC] = v_sum(by_loc);
    sums[SUM_OBSERVED] = v_sum(size);
    sums[SUM_SQUARE] = v_sum(squares);
    sums[SUM_SLOPE] = v_sum(by_slope);
    for (ptrdiff_t a = 0; a < q; a++) sums[SUMS_HEAD + a] = v_sum(by_loadings[a]);
}

/* Trial skewnesses of one variable. Each shifts y so that the mean and the variance are held. */
typedef struct {
    real noise[MAX_TRIALS], skewness[MAX_TRIALS], shift[MAX_TRIALS];
} trials_t;

INLINE trials_t trials_of(double noise, double skewness, const double *alphas, ptrdiff_t n_alphas) {
    const double specific = noise + HALF_NORMAL_VARIANCE * skewness * skewness;
    trials_t trials = {{0}};
    for (ptrdiff_t k = 0; k <= n_alphas; k++) {
        double alpha = k < n_alphas ? alphas[k] : skewness / sqrt(noise);
        double rest = specific / (1 + HALF_NORMAL_VARIANCE * alpha * alpha);
        trials.noise[k] = (real)rest;
        trials.skewness[k] = (real)(alpha * sqrt(rest));
        trials.shift[k] = (real)(HALF_NORMAL_MEAN * (alpha * sqrt(rest) - skewness));
    }
    return trials;
}

/* The law of y without a site of its own. */
INLINE marginal_t without_site(marginal_t y, vec precision, vec linear) {
    vec widen = v_reciprocal(v_max(v_set(MIN_KEPT), 1 - precision * y.variance));
    y.mean = (y.mean - y.variance * linear) * widen;
    y.variance *= widen;
    return y;
}

/* Without variable j, y_j is nearly normal, so x_j given the others is nearly skew-normal. */
static void scan(const sdb_t *c, void **slots, ptrdiff_t n, ptrdiff_t first, ptrdiff_t end,
                 const double *alphas, ptrdiff_t n_alphas, double *scores) {
    const ptrdiff_t q = c->q;
    for (ptrdiff_t j = first; j < end; j++, scores += n_alphas + 1) {
        const real *terms = (const real *)c->terms + j * (TERMS_HEAD + q);
        const trials_t trials = trials_of(c->noise[j], c->skewness[j], alphas, n_alphas);
        vec total[MAX_TRIALS];
        for (ptrdiff_t k = 0; k <= n_alphas; k++) total[k] = v_set(0);
        for (ptrdiff_t i = 0; i < n; i++) {
            vec *slot = (vec *)slots[i], *cell = slot + FIRST_CELL(q) + j * CELL_SIZE;
            posterior_t u = posterior_of(q, slot);
            vmask observed = is_observed(cell[RESIDUAL]);
            vec precision = v_or_zero(observed, cell[SITE_PRECISION] + terms[PRECISION]);
            marginal_t y = without_site(marginal(q, &u, cell[RESIDUAL], terms + TERMS_HEAD),
                                        precision, cell[SITE_LINEAR]);
            vec weight = v_or_zero(observed, slot[SLOT_SHARE]);
            for (ptrdiff_t k = 0; k <= n_alphas; k++) {
                const real skewness = trials.skewness[k];
                vec blur = y.variance + trials.noise[k], root = v_rsqrt(blur + skewness * skewness);
                vec standard = (y.mean + u.t_mean * trials.shift[k]) * root;
                normal_t normal = v_normal(standard * skewness * v_rsqrt(blur));
                total[k] += weight * (v_log(normal.scaled * root) -
                                      R(0.5) * (standard * standard + normal.tail * normal.tail));
            }
        }
        for (ptrdiff_t k = 0; k <= n_alphas; k++) scores[k] = v_sum(total[k]);
    }
}

#endif
