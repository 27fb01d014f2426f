/* The body of the kernels that intervals_single.c and intervals_double.c each compile. */
#include "interval_quadrature.h"

/* The errors of two rough sites can cancel in the posterior, so a small first step proves
 * nothing. */
#define MIN_FIRST_STEP 0.1
#define INTERVALS_TOGETHER 8

/* The rows rise, but the last may be repeated. Adjacent ones load as a whole. */
INLINE void gather_column(const double *column, const ptrdiff_t *rows, double origin, vec *out) {
    real *lanes = (real *)out;
    if (rows[LANES - 1] - rows[0] == LANES - 1 &&
        rows[LANES - 1] != rows[LANES > 1 ? LANES - 2 : 0])
        UNROLL for (int i = 0; i < LANES; i++) lanes[i] = (real)(column[rows[0] + i] - origin);
    else
        UNROLL for (int i = 0; i < LANES; i++) lanes[i] = (real)(column[rows[i]] - origin);
}

/* Bring some rows into a slot, and count their exact values. All the lanes are stored first, since
 * a vector that is loaded just after its lanes were stored has to wait for them. */
static void gather(const interval_law_t *c, const cells_t *from, const ptrdiff_t *rows,
                   int with_levels, vec *slot) {
    const ptrdiff_t q = c->points.q;
    vec *cell = slot + FIRST_CELL(q), count = v_set(0), log_constant = count;
    for (ptrdiff_t j = 0; j < c->points.p; j++, cell += CELL_SIZE)
        gather_column(from->values + j * from->stride, rows, c->points.loc[j], cell + RESIDUAL);
    cell = intervals_of(q, c, slot);
    for (ptrdiff_t k = 0; k < c->n_intervals; k++, cell += INTERVAL_SIZE) {
        const ptrdiff_t first = k * from->stride;
        const double loc = c->points.loc[variable_of(c, k)];
        gather_column(from->halves + first, rows, 0, cell + HALF);
        gather_column(from->references + first, rows, loc, cell + REFERENCE);
        cell[LEVEL] = v_set(0);
        if (with_levels && k >= c->n_censored)
            gather_column(from->levels + first, rows, 0, cell + LEVEL);
    }
    cell = slot + FIRST_CELL(q);
    for (ptrdiff_t j = 0; j < c->points.p; j++, cell += CELL_SIZE) {
        cell[SITE_PRECISION] = cell[SITE_LINEAR] = v_set(0);
        count += v_or_zero(is_observed(cell[RESIDUAL]), v_set(1));
        log_constant += v_or_zero(is_observed(cell[RESIDUAL]), v_set(c->log_constants[j]));
    }
    vec *points = cell;
    cell = intervals_of(q, c, slot);
    for (ptrdiff_t k = 0; k < c->n_intervals; k++, cell += INTERVAL_SIZE) {
        const vec least = v_set(MIN_HALF * sqrt(c->points.noise[variable_of(c, k)]));
        const vec half = cell[HALF];
        vmask is_closed = v_less(v_abs(half), v_set(INFINITY));
        cell[SIDE] = v_select(is_closed, v_set(0), v_max(v_set(-1), v_min(half, v_set(1))));
        cell[HALF] = v_or_zero(is_closed, v_max(half, least));
        if (v_any(is_closed & v_less(half, least)))
            log_constant += v_or_zero(is_closed & v_less(half, least),
                                      v_log(v_max(v_set(1e-30), v_min(half, least) / least)));
    }
    points[COUNT_OF_POINTS] = count;
    points[LOG_CONSTANT] = log_constant;
}

/* Measure the factors from their mean given the exact values, so that no sum cancels. Store the
 * Gaussian part that those values give. */
INLINE void set_points(const ptrdiff_t q, const interval_law_t *c, vec *slot, gaussian_t *form,
                       vec *centre, vec *inverse) {
    vec *cells = slot + FIRST_CELL(q), *points = slot + SLOT_SIZE(c->points.p, q);
    for (ptrdiff_t a = 0; a < q; a++) centre[a] = v_set(0);
    clear(q, form, centre);
    for (ptrdiff_t j = 0; j < c->points.p; j++) {
        const real *lambda = loadings_of(q, c, j);
        vec residual = cells[j * CELL_SIZE + RESIDUAL];
        vec precision = v_or_zero(is_observed(residual), v_set(lambda[PRECISION - TERMS_HEAD]));
        vec scaled = v_or_zero(is_observed(residual), precision * residual);
        for (ptrdiff_t a = 0; a < q; a++) form->tz[a] += scaled * lambda[a];
        add_outer(q, form->zz, precision, lambda);
    }
    for (ptrdiff_t a = 0; a < q; a++)
        for (ptrdiff_t b = 0; b <= a; b++) points[POINTS_TZ + q + a * q + b] = form->zz[a * q + b];
    invert(q, form->zz, inverse);
    for (ptrdiff_t a = 0; a < q; a++)
        for (ptrdiff_t b = 0; b < q; b++) centre[a] += inverse[a * q + b] * form->tz[b];
    clear(q, form, centre);
    for (ptrdiff_t j = 0; j < c->points.p; j++) {
        const real *lambda = loadings_of(q, c, j);
        vec residual = cells[j * CELL_SIZE + RESIDUAL];
        for (ptrdiff_t a = 0; a < q; a++) residual -= centre[a] * lambda[a];
        cells[j * CELL_SIZE + RESIDUAL] = residual;
        residual = v_or_zero(is_observed(residual), residual);
        vec scaled = residual * lambda[PRECISION - TERMS_HEAD];
        form->tt += scaled * residual;
        for (ptrdiff_t a = 0; a < q; a++) form->tz[a] += scaled * lambda[a];
    }
    points[POINTS_TT] = form->tt;
    for (ptrdiff_t a = 0; a < q; a++) points[POINTS_TZ + a] = form->tz[a];
    cells = intervals_of(q, c, slot);
    for (ptrdiff_t k = 0; k < c->n_intervals; k++, cells += INTERVAL_SIZE)
        for (ptrdiff_t a = 0; a < q; a++)
            cells[REFERENCE] -= centre[a] * loadings_of(q, c, variable_of(c, k))[a];
}

INLINE void start_from_points(const ptrdiff_t q, const vec *points, gaussian_t *form) {
    form->tt = points[POINTS_TT];
    form->t_linear = v_set(0);
    for (ptrdiff_t a = 0; a < q; a++) {
        form->tz[a] = points[POINTS_TZ + a];
        form->z_linear[a] = v_set(0);
        for (ptrdiff_t b = 0; b <= a; b++) form->zz[a * q + b] = points[POINTS_TZ + q + a * q + b];
    }
}

/* Do `solve`, and add the change in the spread to the step: answers at opposite ends leave the mean
 * where it was. `last` holds the factors' last precision, and has room for two more matrices. */
INLINE vec solve_with_spread(const ptrdiff_t q, const sdb_t *c, gaussian_t *form, vec n_points,
                             posterior_t *u, vec *moved, vec *last, vec *step, vec *t_score) {
    vec *covariance = last + q * q, *rise = covariance + q * q;
    vec t_variance = u->t_variance, change = v_set(0);
    for (ptrdiff_t a = 0; a < q; a++)
        for (ptrdiff_t i = a * q; i <= a * q + a; i++) {
            covariance[i] = u->covariance[i];
            rise[i] = form->zz[i] - last[i];
            last[i] = form->zz[i];
        }
    vec log_mass = solve(q, c, form, n_points, u, moved, step, t_score);
    for (ptrdiff_t a = 0; a < q; a++)
        for (ptrdiff_t i = a * q; i <= a * q + a; i++)
            change += (real)(i < a * q + a ? 2 : 1) * rise[i] * (covariance[i] - u->covariance[i]);
    if (c->df != 0) {
        vec relative = 1 - t_variance * v_reciprocal(u->t_variance);
        change += relative * relative;
    }
    *step += R(0.5) * v_abs(change);
    return log_mass;
}

INLINE void sweep_intervals(const ptrdiff_t q, const interval_law_t *c, const posterior_t *u,
                            vec *cells, int damped, gaussian_t *form, correction_t *sum) {
    const real share = damped ? R(0.5) : 1;
    const double *noise = c->points.noise + variable_of(c, 0);
    const real *loadings = loadings_of(q, c, variable_of(c, 0));
    const ptrdiff_t step = TERMS_HEAD + q;
    for (ptrdiff_t k = 0; k < c->n_censored; k++) {
        vec *cell = cells + k * INTERVAL_SIZE;
        if (v_any(is_observed(cell[REFERENCE])))
            match_half_line(marginal(q, u, cell[REFERENCE], loadings + k * step), (real)noise[k],
                            (real)c->points.skewness[variable_of(c, k)], c->is_skewed, share, cell,
                            sum);
    }
    for (ptrdiff_t first = c->n_censored; first < c->n_intervals; first += INTERVALS_TOGETHER) {
        const ptrdiff_t left = c->n_intervals - first;
        const ptrdiff_t end = first + (left < INTERVALS_TOGETHER ? left : INTERVALS_TOGETHER);
        matching_t work[INTERVALS_TOGETHER];
        for (ptrdiff_t k = first; k < end; k++) {
            const vec *cell = cells + k * INTERVAL_SIZE;
            find_cavity(marginal(q, u, cell[REFERENCE], loadings + k * step), u, (real)noise[k],
                        cell, work + (k - first));
        }
        for (matching_t *m = work; m < work + (end - first); m++) {
            m->near.normal = v_normal(m->near.argument);
            m->far.normal = v_normal(m->far.argument);
        }
        for (ptrdiff_t k = first; k < end; k++)
            join_ends(work + (k - first), cells + k * INTERVAL_SIZE, sum);
        for (ptrdiff_t k = first; k < end; k++)
            match_interval(work + (k - first), u, (real)noise[k], share, cells + k * INTERVAL_SIZE);
    }
    for (ptrdiff_t k = 0; k < c->n_intervals; k++)
        add_interval(q, form, loadings + k * step, cells + k * INTERVAL_SIZE);
}

INLINE void sweep_slot(const ptrdiff_t q, vec *work, const interval_law_t *c, const double *rivals,
                       double tolerance, vec *slot, double *log_mass) {
    const vec zero = v_set(0);
    vec *cells = slot + FIRST_CELL(q), *intervals = intervals_of(q, c, slot);
    vec *points = slot + SLOT_SIZE(c->points.p, q), *last = points + POINTS_TZ + q + q * q;
    vec *centre = work + 2 * q, *rest = work + 3 * q + q * q, *moved = rest + 2 * q + q * q;
    vec step, estimate = zero, rival = rivals ? v_from_doubles(rivals) : zero;
    posterior_t u = {v_set(1), zero, work, work + q, work + 3 * q};
    gaussian_t form = {zero, zero, rest, rest + q, rest + 2 * q};
    progress_t lanes = {v_set(1), zero};

    slot[SLOT_T_SCORE] = zero;
    for (ptrdiff_t a = 0; a < q; a++) u.z0[a] = u.z1[a] = zero;
    set_points(q, c, slot, &form, centre, u.covariance);
    start_from_points(q, points, &form);
    for (ptrdiff_t j = 0; c->is_skewed && rivals && j < c->points.p; j++) {
        const real *own = loadings_of(q, c, j) - TERMS_HEAD;
        set_site(q, &form, own, 0, cells + j * CELL_SIZE, v_set(own[START_PRECISION]),
                 v_set(own[START_LINEAR]));
    }
    for (ptrdiff_t k = 0; k < c->n_intervals; k++) {
        const ptrdiff_t j = variable_of(c, k);
        const double variance = c->points.noise[j] + c->points.skewness[j] * c->points.skewness[j];
        start_site((real)variance, rivals != NULL, intervals + k * INTERVAL_SIZE);
        add_interval(q, &form, loadings_of(q, c, j), intervals + k * INTERVAL_SIZE);
    }
    const real df = (real)c->points.df;
    const real min_shape = c->n_intervals > c->n_censored ? MIN_SHAPE : MIN_CENSORED_SHAPE;
    const vec power = v_max(v_set(df != 0 ? min_shape - df : 0), points[COUNT_OF_POINTS]);
    for (int sweep = 0;; sweep++) {
        vec gaussian = solve_with_spread(q, &c->points, &form, power, &u, moved, last, &step,
                                         slot + SLOT_T_SCORE);
        if (sweep == 1) step = v_max(step, v_set(MIN_FIRST_STEP));
        if (!rivals) { /* the rough sites are near the most that the true factors can be */
            lanes.log_mass = points[LOG_CONSTANT] + gaussian;
            break;
        }
        if (sweep && (!needs_sweep(&lanes, estimate, step, rival, tolerance) ||
                      sweep == MAX_SWEEPS))
            break;
        correction_t sum = no_correction();
        start_from_points(q, points, &form);
        if (c->is_skewed)
            sweep_skewness(q, &c->points, &u, cells, sweep >= UNDAMPED_SWEEPS, 1, &form, &sum);
        sweep_intervals(q, c, &u, intervals, sweep >= UNDAMPED_SWEEPS, &form, &sum);
        estimate = points[LOG_CONSTANT] + gaussian + log_correction(&sum);
    }
    if (v_any(v_less(points[COUNT_OF_POINTS], power))) {
        mixing_t own = integrate_t(df, points[COUNT_OF_POINTS], u.t_curvature, u.t_linear);
        lanes.log_mass += own.log_mass - integrate_t(df, power, u.t_curvature, u.t_linear).log_mass;
        u.t_mean = own.mean;
        u.t_variance = own.variance;
        slot[SLOT_T_SCORE] = own.score;
    }
    v_to_doubles(log_mass, lanes.log_mass);
    slot[SLOT_T_MEAN] = u.t_mean;
    slot[SLOT_T_VARIANCE] = u.t_variance;
    for (ptrdiff_t a = 0; a < q; a++) centre[a] += u.z1[a];
    for (ptrdiff_t i = 0; i < 3 * q + q * q; i++) slot[SLOT_HEAD + i] = work[i];
}

static void propagate(const interval_law_t *c, const cells_t *cells, const ptrdiff_t *rows,
                      const double *rivals, double tolerance, void *slot, double *log_mass,
                      void *work) {
    gather(c, cells, rows, rivals != NULL, (vec *)slot);
    WITH_INTERVAL_Q(sweep_slot, c->points.q, work, c, rivals, tolerance, (vec *)slot, log_mass)
}

static void sum_points(const interval_law_t *c, void **slots, ptrdiff_t n, ptrdiff_t j,
                       double *sums, void *work) {
    WITH_INTERVAL_Q(sum_variable, c->points.q, work, &c->points, slots, n, j, sums)
}

/* Moving both ends of an interval moves its midpoint, and moving them apart changes its width. */
static void add_to_ends(const vec *cell, vec by_reference, vec by_log_width, double *by_ends) {
    vmask is_closed = v_less(v_set(0), cell[HALF]);
    vec by_width =
        v_or_zero(is_closed, by_log_width / v_select(is_closed, 2 * cell[HALF], v_set(1)));
    vec upper = R(0.5) * (1 + cell[SIDE]) * by_reference + by_width;
    real levels[LANES], uppers[LANES], lowers[LANES];
    v_store(levels, cell[LEVEL]);
    v_store(uppers, upper);
    v_store(lowers, by_reference - upper);
    for (int lane = 0; lane < LANES; lane++) {
        by_ends[(int)levels[lane]] += lowers[lane];
        by_ends[(int)levels[lane] + 1] += uppers[lane];
    }
}

/* With h = d log(site) / dy, the gradient is -E[t h] for loc and -E[z h] for lambda. By the heat
 * equation, that for the noise is half of E[h^2] + dh / dy. */
INLINE void sum_interval(const ptrdiff_t q, vec *work, const interval_law_t *c, void **slots,
                         ptrdiff_t n, ptrdiff_t k, double *sums, double *by_ends) {
    const real *lambda = loadings_of(q, c, variable_of(c, k));
    vec *by_loadings = work, by_loc = v_set(0), by_noise = by_loc, by_own = by_loc;
    for (ptrdiff_t a = 0; a < q; a++) by_loadings[a] = v_set(0);
    for (ptrdiff_t i = 0; i < n; i++) {
        vec *slot = (vec *)slots[i];
        const vec *cell = intervals_of(q, c, slot) + k * INTERVAL_SIZE;
        const vec yy = cell[SITE_YY], yt = cell[SITE_YT], weight = slot[SLOT_SHARE];
        posterior_t u = posterior_of(q, slot);
        marginal_t y = marginal(q, &u, cell[REFERENCE], lambda);
        vec h = cell[SITE_Y] - yy * y.mean - yt * u.t_mean;
        vec with_t = yy * y.with_t + yt * u.t_variance, h_t = h * u.t_mean - with_t;
        vec own = v_or_zero(is_observed(cell[REFERENCE]), weight * cell[BY_OWN]);
        by_loc -= weight * h_t;
        by_noise += weight * (h * h + yy * (yy * y.variance + yt * y.with_t - 1) + yt * with_t);
        by_own += own;
        for (ptrdiff_t a = 0; a < q; a++) {
            vec pull = v_set(0);
            for (ptrdiff_t b = 0; b < q; b++) pull += u.covariance[a * q + b] * lambda[b];
            by_loadings[a] -= weight * (h_t * u.z1[q + a] + h * u.z0[a] + yy * pull);
        }
        if (by_ends) add_to_ends(cell, weight * h_t, own, by_ends);
    }
    sums[BY_LOC] = v_sum(by_loc);
    sums[BY_NOISE] = 0.5 * v_sum(by_noise);
    sums[BY_SKEWNESS] = v_sum(by_own) + 2 * c->points.skewness[variable_of(c, k)] * sums[BY_NOISE];
    for (ptrdiff_t a = 0; a < q; a++) sums[BY_LOADINGS + a] = v_sum(by_loadings[a]);
}

static void sum_intervals(const interval_law_t *c, void **slots, ptrdiff_t n, ptrdiff_t k,
                          double *sums, double *by_ends, void *work) {
    WITH_INTERVAL_Q(sum_interval, c->points.q, work, c, slots, n, k, sums, by_ends)
}

static void scan_with_half_lines(const interval_law_t *c, void **slots, ptrdiff_t n, ptrdiff_t j,
                                 const double *alphas, ptrdiff_t n_alphas, double *scores) {
    const ptrdiff_t q = c->points.q, k = j - variable_of(c, 0);
    const trials_t trials = trials_of(c->points.noise[j], c->points.skewness[j], alphas, n_alphas);
    scan(&c->points, slots, n, j, j + 1, alphas, n_alphas, scores);
    for (ptrdiff_t i = 0; k >= 0 && i < n; i++) {
        vec *slot = (vec *)slots[i];
        const vec *cell = intervals_of(q, c, slot) + k * INTERVAL_SIZE;
        posterior_t u = posterior_of(q, slot);
        marginal_t y = without_site(marginal(q, &u, cell[REFERENCE], loadings_of(q, c, j)),
                                    cell[SITE_YY], cell[SITE_Y]);
        for (ptrdiff_t m = 0; m <= n_alphas; m++) {
            skew_normal_t law =
                v_skew_normal(cell[SIDE] * (y.mean + u.t_mean * trials.shift[m]),
                              cell[SIDE] * trials.skewness[m], y.variance + trials.noise[m]);
            vec log_mass = v_log(law.scaled) - R(0.5) * law.exponent;
            scores[m] +=
                v_sum(v_or_zero(is_observed(cell[REFERENCE]), slot[SLOT_SHARE] * log_mass));
        }
    }
}

static void integrate(const interval_law_t *c, void *slot, const double *log_mass,
                      const double *nodes, ptrdiff_t n_nodes, int is_aligned, ptrdiff_t n_wanted,
                      double *out, void *work) {
    vec *sums = (vec *)work + WORK_SIZE(c->points.q);
    WITH_INTERVAL_Q(integrate_slot, c->points.q, work, c, (vec *)slot, log_mass, nodes, n_nodes,
                    is_aligned, n_wanted, out, sums)
}

interval_kernels_pointer INTERVAL_KERNELS(void) {
    static const interval_kernels_t table = {
        LANES, (VECTOR_BYTES + 7) / 8, prepare, propagate, weigh, sum_points, sum_intervals,
        scan_with_half_lines, integrate};
    return &table;
}
