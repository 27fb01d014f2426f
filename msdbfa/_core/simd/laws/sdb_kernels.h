/* The body of the SDB kernels, which sdb_single.c and sdb_double.c each compile. */
#include "sites.h"

#define BLOCK 16 /* sites whose marginals wait on the stack */

/* The Gaussian part, exp(-(tt t^2 - 2 t tz'z + z'zz z) / 2 + t_linear t + z_linear'z). */
typedef struct {
    vec tt, t_linear, *tz, *z_linear, *zz;
} gaussian_t;

/* A posterior, as the loops over variables read it. */
typedef struct {
    vec t_mean, t_variance, *z0, *z1, *covariance;
} posterior_t;

/* The posterior of one y. */
typedef struct {
    vec mean, variance;
} marginal_t;

static void prepare(const sdb_t *c) {
    real *terms = (real *)c->terms;
    for (ptrdiff_t j = 0; j < c->p; j++, terms += TERMS_HEAD + c->q) {
        set_terms(c->noise[j], c->skewness[j], terms);
        for (ptrdiff_t a = 0; a < c->q; a++) terms[TERMS_HEAD + a] = (real)c->loadings[j * c->q + a];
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
                    u->t_variance * residual * residual + 2 * spread};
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

INLINE void set_site(const ptrdiff_t q, gaussian_t *form, const real *terms, vec *cell,
                     vec precision, vec linear) {
    const real *lambda = terms + TERMS_HEAD;
    vmask observed = is_observed(cell[RESIDUAL]);
    vec residual = v_or_zero(observed, cell[RESIDUAL]);
    cell[SITE_PRECISION] = v_or_zero(observed, precision);
    cell[SITE_LINEAR] = linear = v_or_zero(observed, linear);
    precision = v_or_zero(observed, precision + terms[PRECISION]);
    vec scaled = precision * residual;
    form->tt += scaled * residual;
    form->t_linear += linear * residual;
    for (ptrdiff_t a = 0; a < q; a++) {
        form->tz[a] += scaled * lambda[a];
        form->z_linear[a] -= linear * lambda[a];
    }
    add_outer(q, form->zz, precision, lambda);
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
    u->t_mean = t.mean;
    u->t_variance = t.variance;
    *t_score = t.score;
    *step += (t.mean - old_t) * (t.mean - old_t) * v_reciprocal(t.variance);
    return log_mass + t.log_mass;
}

INLINE void sweep_slot(const ptrdiff_t q, vec *work, const sdb_t *c, const double *inputs,
                       double tolerance, vec *slot, double *log_mass, int *n_sweeps) {
    const ptrdiff_t term_size = TERMS_HEAD + q;
    const real *terms = (const real *)c->terms;
    const vec zero = v_set(0), n_observed = v_from_doubles(inputs + N_OBSERVED * MAX_SLOT_ROWS);
    const vec rival = v_from_doubles(inputs + RIVAL * MAX_SLOT_ROWS);
    vec *cells = slot + FIRST_CELL(q), *centre = work + 2 * q, *rest = work + 3 * q + q * q;
    vec mean[BLOCK], variance[BLOCK], step, estimate = zero, *moved = rest + 2 * q + q * q;
    posterior_t u = {v_set(1), zero, work, work + q, work + 3 * q};
    gaussian_t form = {zero, zero, rest, rest + q, rest + 2 * q};
    progress_t lanes = {v_set(1), zero};

    slot[SLOT_T_SCORE] = zero;
    for (ptrdiff_t a = 0; a < q; a++) {
        u.z0[a] = u.z1[a] = zero;
        centre[a] = v_from_doubles(inputs + (CENTRE + a) * MAX_SLOT_ROWS);
    }
    clear(q, &form, centre);
    for (ptrdiff_t j = 0; j < c->p; j++) {
        const real *own = terms + j * term_size;
        vec *cell = cells + j * CELL_SIZE;
        for (ptrdiff_t a = 0; a < q; a++) cell[RESIDUAL] -= centre[a] * own[TERMS_HEAD + a];
        set_site(q, &form, own, cell, v_set(own[START_PRECISION]), v_set(own[START_LINEAR]));
    }
    for (int sweep = 0;; sweep++) {
        vec gaussian = solve(q, c, &form, n_observed, &u, moved, &step, slot + SLOT_T_SCORE);
        *n_sweeps = sweep;
        if (sweep && (!needs_sweep(&lanes, estimate, step, rival, tolerance) || sweep == MAX_SWEEPS))
            break;
        correction_t sum = no_correction();
        clear(q, &form, centre);
        for (ptrdiff_t first = 0; first < c->p; first += BLOCK) {
            const ptrdiff_t count = c->p - first < BLOCK ? c->p - first : BLOCK;
            const real *own = terms + first * term_size;
            vec *block = cells + first * CELL_SIZE;
            for (ptrdiff_t k = 0; k < count; k++) {
                marginal_t y = marginal(q, &u, block[k * CELL_SIZE + RESIDUAL],
                                        own + k * term_size + TERMS_HEAD);
                mean[k] = y.mean;
                variance[k] = y.variance;
            }
            match_sites(count, own, term_size, block, sweep >= UNDAMPED_SWEEPS, mean, variance, &sum);
            for (ptrdiff_t k = 0; k < count; k++)
                set_site(q, &form, own + k * term_size, block + k * CELL_SIZE, variance[k], mean[k]);
        }
        estimate = gaussian + log_correction(&sum);
    }
    v_to_doubles(log_mass, lanes.log_mass);
    slot[SLOT_T_MEAN] = u.t_mean;
    slot[SLOT_T_VARIANCE] = u.t_variance;
    for (ptrdiff_t a = 0; a < q; a++) centre[a] += u.z1[a];
    for (ptrdiff_t i = 0; i < 3 * q + q * q; i++) slot[SLOT_HEAD + i] = work[i];
}

static int propagate(const sdb_t *c, const double **rows, const double *inputs, double tolerance,
                     void *slot, double *log_mass, void *work) {
    real *residuals = (real *)((vec *)slot + FIRST_CELL(c->q) + RESIDUAL);
    int n_sweeps;
    for (ptrdiff_t j = 0; j < c->p; j++, residuals += CELL_SIZE * LANES)
        UNROLL for (int lane = 0; lane < LANES; lane++)
            residuals[lane] = (real)(rows[lane][j] - c->loc[j]);
    WITH_SDB_Q(sweep_slot, c->q, work, c, inputs, tolerance, (vec *)slot, log_mass, &n_sweeps)
    return n_sweeps;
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

static void sum_variables(const sdb_t *c, void **slots, ptrdiff_t n, ptrdiff_t first,
                          ptrdiff_t end, double *sums, void *work) {
    for (ptrdiff_t j = first; j < end; j++, sums += SUMS_HEAD + c->q)
        WITH_SDB_Q(sum_variable, c->q, work, c, slots, n, j, sums)
}

/* Without variable j, y_j is nearly normal, so x_j given the others is nearly skew-normal. */
static void scan(const sdb_t *c, void **slots, ptrdiff_t n, ptrdiff_t first, ptrdiff_t end,
                 const double *alphas, ptrdiff_t n_alphas, double *scores) {
    const ptrdiff_t q = c->q;
    for (ptrdiff_t j = first; j < end; j++, scores += n_alphas + 1) {
        const real *terms = (const real *)c->terms + j * (TERMS_HEAD + q);
        const double specific = c->noise[j] + HALF_NORMAL_VARIANCE * c->skewness[j] * c->skewness[j];
        real noise[MAX_TRIALS], skewness[MAX_TRIALS], shift[MAX_TRIALS];
        vec total[MAX_TRIALS];
        for (ptrdiff_t k = 0; k <= n_alphas; k++) {
            double alpha = k < n_alphas ? alphas[k] : c->skewness[j] / sqrt(c->noise[j]);
            double rest = specific / (1 + HALF_NORMAL_VARIANCE * alpha * alpha);
            noise[k] = (real)rest;
            skewness[k] = (real)(alpha * sqrt(rest));
            shift[k] = (real)(HALF_NORMAL_MEAN * (alpha * sqrt(rest) - c->skewness[j]));
            total[k] = v_set(0);
        }
        for (ptrdiff_t i = 0; i < n; i++) {
            vec *slot = (vec *)slots[i], *cell = slot + FIRST_CELL(q) + j * CELL_SIZE;
            posterior_t u = posterior_of(q, slot);
            vmask observed = is_observed(cell[RESIDUAL]);
            marginal_t y = marginal(q, &u, cell[RESIDUAL], terms + TERMS_HEAD);
            vec precision = v_or_zero(observed, cell[SITE_PRECISION] + terms[PRECISION]);
            vec widen = v_reciprocal(v_max(v_set(LEAST_KEPT), 1 - precision * y.variance));
            vec mean = (y.mean - y.variance * cell[SITE_LINEAR]) * widen;
            vec variance = y.variance * widen, weight = v_or_zero(observed, slot[SLOT_SHARE]);
            for (ptrdiff_t k = 0; k <= n_alphas; k++) {
                vec blur = variance + noise[k], root = v_rsqrt(blur + skewness[k] * skewness[k]);
                vec standard = (mean + u.t_mean * shift[k]) * root;
                normal_t normal = v_normal(standard * skewness[k] * v_rsqrt(blur));
                total[k] += weight * (v_log(normal.scaled * root) -
                                      R(0.5) * (standard * standard + normal.tail * normal.tail));
            }
        }
        for (ptrdiff_t k = 0; k <= n_alphas; k++) scores[k] = v_sum(total[k]);
    }
}

sdb_kernels_pointer SDB_KERNELS(void) {
    static const sdb_kernels_t table = {
        LANES, (VECTOR_BYTES + 7) / 8, prepare, propagate, weigh, sum_variables, scan};
    return &table;
}
