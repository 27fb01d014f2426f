#include "kronecker_sdb.h"

#include "sites.h"

/* Lower triangles are packed, and V_ik is unknown number k a + i. */
#define TRIANGLE(n) ((n) * ((n) + 1) / 2)
#define PACKED(i, k) ((i) > (k) ? TRIANGLE(i) + (k) : TRIANGLE(k) + (i))

typedef struct {
    vec t_mean, t_variance, t_score;
    vec *spread;  /* b x a x a: the covariance that each u_j gives its column, given V */
    vec *z0, *z1; /* V | t has the mean z0 + t z1, */
    vec *covariance, *blocks; /* and this covariance; also as symmetrised a x a blocks */
    vec *tz, *z_linear, *zz;
    /* Of one column: its cells' Gaussian factors, and the posterior of y, which is y0 + t y1. */
    vec *precision, *linear, *residual, *y0, *y1, *mean, *variance, *spare;
    vec *packed, *square, *product, *small;
} state_t;

static ptrdiff_t lay_out(const matrix_sdb_t *c, double *work, state_t *s) {
    const ptrdiff_t a = c->a, n = a * c->qb;
    vec **arrays[] = {&s->spread, &s->z0, &s->z1, &s->covariance, &s->blocks, &s->tz, &s->z_linear,
                      &s->zz, &s->precision, &s->linear, &s->residual, &s->y0, &s->y1, &s->mean,
                      &s->variance, &s->spare, &s->packed, &s->square, &s->product, &s->small};
    const ptrdiff_t sizes[] = {c->b * a * a, n, n, n * n, TRIANGLE(c->qb) * TRIANGLE(a), n, n,
                               n * n, a, a, a, a, a, a,
                               a, a, TRIANGLE(a), a * a, a * a, 2 * c->qa * c->qa + c->qb};
    ptrdiff_t used = 0;
    for (size_t k = 0; k < sizeof sizes / sizeof *sizes; used += sizes[k++])
        if (work) *arrays[k] = (vec *)work + used;
    return used * LANES;
}

static ptrdiff_t work_size(const matrix_sdb_t *c) {
    state_t unused;
    return lay_out(c, NULL, &unused);
}

static void prepare(const matrix_sdb_t *c) {
    for (ptrdiff_t k = 0; k < c->a * c->b; k++)
        set_terms(c->noise[k], c->skewness[k], c->terms + k * TERMS_HEAD);
}

static vec dot(const vec *x, const vec *y, ptrdiff_t n) {
    vec sum = v_set(0);
    for (ptrdiff_t i = 0; i < n; i++) sum += x[i] * y[i];
    return sum;
}

INLINE void add_scaled(vec *to, double scale, const vec *x, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) to[i] += scale * x[i];
}

static void read_column(const matrix_sdb_t *c, const vec *cells, ptrdiff_t j, state_t *s) {
    for (ptrdiff_t i = 0; i < c->a; i++) {
        const ptrdiff_t k = j * c->a + i;
        const vec *cell = cells + k * CELL_SIZE;
        vmask observed = is_observed(cell[RESIDUAL]);
        s->residual[i] = v_or_zero(observed, cell[RESIDUAL]);
        s->linear[i] = cell[SITE_LINEAR];
        s->precision[i] =
            v_or_zero(observed, cell[SITE_PRECISION] + c->terms[k * TERMS_HEAD + PRECISION]);
    }
}

static void set_site(vec *cell, vec precision, vec linear) {
    vmask observed = is_observed(cell[RESIDUAL]);
    cell[SITE_PRECISION] = v_or_zero(observed, precision);
    cell[SITE_LINEAR] = v_or_zero(observed, linear);
}

/* Write the precision that is left of a column's factors, once u_j is integrated out. */
static void pack_precision(ptrdiff_t a, const vec *spread, state_t *s) {
    for (ptrdiff_t i = 0; i < a; i++) {
        for (ptrdiff_t l = 0; l <= i; l++)
            s->packed[TRIANGLE(i) + l] = -s->precision[i] * spread[i * a + l] * s->precision[l];
        s->packed[TRIANGLE(i) + i] += s->precision[i];
    }
}

/* Find the spread of the column that was read. Return the log determinant of u_j's precision. */
static vec find_spread(const matrix_sdb_t *c, ptrdiff_t j, vec *spread, state_t *s) {
    const ptrdiff_t a = c->a, q = c->qa;
    vec *matrix = s->small, *inverse = matrix + q * q;
    set_identity(q, matrix);
    for (ptrdiff_t i = 0; i < a; i++) add_outer(q, matrix, c->T[j] * s->precision[i], c->A + i * q);
    vec log_determinant = invert(q, matrix, inverse);
    for (ptrdiff_t i = 0; i < a; i++) {
        for (ptrdiff_t k = 0; k < q; k++) matrix[k] = v_set(0);
        for (ptrdiff_t k = 0; k < q; k++)
            add_scaled(matrix, c->T[j] * c->A[i * q + k], inverse + k * q, q);
        for (ptrdiff_t l = 0; l <= i; l++) {
            vec sum = v_set(0);
            for (ptrdiff_t k = 0; k < q; k++) sum += matrix[k] * c->A[l * q + k];
            spread[i * a + l] = spread[l * a + i] = sum;
        }
    }
    return log_determinant;
}

/* Invert the precision of V, whose blocks have been summed, and leave the covariance's there. */
static vec invert_blocks(const matrix_sdb_t *c, state_t *s) {
    const ptrdiff_t a = c->a, q = c->qb, n = a * q;
    for (ptrdiff_t k = 0; k < q; k++)
        for (ptrdiff_t m = 0; m <= k; m++)
            for (ptrdiff_t i = 0; i < a; i++)
                for (ptrdiff_t l = 0; l < a; l++)
                    s->zz[(k * a + i) * n + m * a + l] =
                        s->blocks[PACKED(k, m) * TRIANGLE(a) + PACKED(i, l)] +
                        (k == m ? c->prior[i * a + l] : 0);
    vec log_determinant = invert(n, s->zz, s->covariance), *block = s->blocks;
    for (ptrdiff_t k = 0; k < q; k++)
        for (ptrdiff_t m = 0; m <= k; m++)
            for (ptrdiff_t i = 0; i < a; i++)
                for (ptrdiff_t l = 0; l <= i; l++)
                    *block++ = (s->covariance[(k * a + i) * n + m * a + l] +
                                s->covariance[(m * a + i) * n + k * a + l]) * (k == m ? 0.5 : 1);
    return log_determinant;
}

/* Find the posterior of t and V under the present sites, and return the log of its mass. */
static vec solve(const matrix_sdb_t *c, const vec *cells, state_t *s) {
    const ptrdiff_t a = c->a, q = c->qb, n = a * q;
    vec log_mass = v_set(0), curvature = log_mass, linear = log_mass, n_observed = log_mass;
    memset(s->blocks, 0, TRIANGLE(q) * TRIANGLE(a) * sizeof(vec));
    for (ptrdiff_t k = 0; k < n; k++) s->tz[k] = s->z_linear[k] = v_set(0);
    for (ptrdiff_t j = 0; j < c->b; j++) {
        const double *B = c->B + j * q;
        vec *spread = s->spread + j * a * a, *scaled = s->spare;
        read_column(c, cells, j, s);
        log_mass -= 0.5 * find_spread(c, j, spread, s);
        for (ptrdiff_t i = 0; i < a; i++) scaled[i] = s->precision[i] * s->residual[i];
        for (ptrdiff_t i = 0; i < a; i++) {
            vec shift = dot(spread + i * a, s->linear, a);
            vec pull = scaled[i] - s->precision[i] * dot(spread + i * a, scaled, a);
            vec own = s->linear[i] - s->precision[i] * shift;
            log_mass += 0.5 * s->linear[i] * shift;
            curvature += pull * s->residual[i];
            linear += own * s->residual[i];
            n_observed += v_or_zero(v_less(v_set(0), s->precision[i]), v_set(1));
            for (ptrdiff_t k = 0; k < q; k++) {
                s->tz[k * a + i] += pull * B[k];
                s->z_linear[k * a + i] -= own * B[k];
            }
        }
        pack_precision(a, spread, s);
        for (ptrdiff_t k = 0; k < q; k++)
            for (ptrdiff_t m = 0; m <= k; m++)
                add_scaled(s->blocks + PACKED(k, m) * TRIANGLE(a), B[k] * B[m], s->packed,
                           TRIANGLE(a));
    }
    log_mass -= 0.5 * invert_blocks(c, s);
    for (ptrdiff_t k = 0; k < n; k++) {
        s->z0[k] = dot(s->covariance + k * n, s->z_linear, n);
        s->z1[k] = dot(s->covariance + k * n, s->tz, n);
    }
    curvature = v_max(v_set(0), curvature - dot(s->tz, s->z1, n));
    linear += dot(s->tz, s->z0, n);
    log_mass += 0.5 * dot(s->z_linear, s->z0, n);
    s->t_mean = v_set(1);
    s->t_variance = s->t_score = v_set(0);
    if (c->df == 0) return log_mass + linear - 0.5 * curvature;
    mixing_t t = integrate_t(c->df, n_observed, curvature, linear);
    s->t_mean = t.mean;
    s->t_variance = t.variance;
    s->t_score = t.score;
    return log_mass + t.log_mass;
}

/* The covariance of y_i and y_l given t, after `find_marginals`. */
INLINE vec y_covariance(ptrdiff_t a, const vec *spread, const state_t *s, ptrdiff_t i,
                        ptrdiff_t l) {
    return dot(s->product + i * a, s->square + l * a, a) + spread[i * a + l];
}

/* With e = t residual - V B_j and F = I - spread diag(precision), y is F e + spread linear. */
static void find_marginals(const matrix_sdb_t *c, const vec *cells, ptrdiff_t j, state_t *s) {
    const ptrdiff_t a = c->a, q = c->qb;
    const double *B = c->B + j * q;
    const vec *spread = s->spread + j * a * a;
    vec *e0 = s->mean, *e1 = s->variance, *F = s->square, *line = s->spare;
    read_column(c, cells, j, s);
    memset(s->packed, 0, TRIANGLE(a) * sizeof(vec));
    for (ptrdiff_t i = 0; i < a; i++) {
        e0[i] = v_set(0);
        e1[i] = s->residual[i];
        for (ptrdiff_t l = 0; l < a; l++)
            F[i * a + l] = (double)(i == l) - spread[i * a + l] * s->precision[l];
    }
    for (ptrdiff_t k = 0; k < q; k++) {
        add_scaled(e0, -B[k], s->z0 + k * a, a);
        add_scaled(e1, -B[k], s->z1 + k * a, a);
        for (ptrdiff_t m = 0; m <= k; m++)
            add_scaled(s->packed, B[k] * B[m], s->blocks + PACKED(k, m) * TRIANGLE(a), TRIANGLE(a));
    }
    for (ptrdiff_t l = 0; l < a; l++) {
        for (ptrdiff_t i = 0; i < a; i++) line[i] = s->packed[PACKED(i, l)];
        for (ptrdiff_t i = 0; i < a; i++) s->product[i * a + l] = dot(F + i * a, line, a);
        s->y0[l] = dot(F + l * a, e0, a) + dot(spread + l * a, s->linear, a);
        s->y1[l] = dot(F + l * a, e1, a);
    }
    for (ptrdiff_t i = 0; i < a; i++) {
        s->mean[i] = s->y0[i] + s->t_mean * s->y1[i];
        s->variance[i] = y_covariance(a, spread, s, i, i) + s->t_variance * s->y1[i] * s->y1[i];
    }
}

static void propagate(const matrix_sdb_t *c, const double **rows, const double *rivals,
                      double tolerance, double *slot, double *log_mass, double *last_step,
                      double *work) {
    const ptrdiff_t a = c->a;
    const vec rival = v_from_doubles(rivals);
    vec *cells = (vec *)slot, step;
    progress_t lanes = {v_set(1), v_set(0)};
    state_t s;
    lay_out(c, work, &s);
    for (ptrdiff_t k = 0; k < a * c->b; k++) {
        const ptrdiff_t place = k % a * c->a_step + k / a * c->b_step;
        const double *terms = c->terms + k * TERMS_HEAD;
        for (int lane = 0; lane < LANES; lane++)
            slot[(k * CELL_SIZE + RESIDUAL) * LANES + lane] = rows[lane][place] - c->loc[place];
        set_site(cells + k * CELL_SIZE, v_set(terms[START_PRECISION]), v_set(terms[START_LINEAR]));
    }
    for (int sweep = 0;; sweep++) {
        vec gaussian = solve(c, cells, &s);
        correction_t sum = no_correction();
        step = v_set(0);
        for (ptrdiff_t j = 0; j < c->b; j++) {
            vec *column = cells + j * a * CELL_SIZE, *linear = s.y0, *precision = s.y1;
            find_marginals(c, cells, j, &s);
            memcpy(linear, s.mean, a * sizeof(vec));
            memcpy(precision, s.variance, a * sizeof(vec));
            match_sites(a, c->terms + j * a * TERMS_HEAD, TERMS_HEAD, column,
                        sweep >= UNDAMPED_SWEEPS, linear, precision, &sum);
            for (ptrdiff_t i = 0; i < a; i++) { /* how far each new site alone moves its y */
                vec *cell = column + i * CELL_SIZE;
                vec push = cell[SITE_LINEAR] - cell[SITE_PRECISION] * s.mean[i];
                set_site(cell, precision[i], linear[i]);
                push -= cell[SITE_LINEAR] - cell[SITE_PRECISION] * s.mean[i];
                step += push * push * s.variance[i];
            }
        }
        if (!needs_sweep(&lanes, gaussian + log_correction(&sum), step, rival, tolerance) ||
            sweep == MAX_SWEEPS)
            break;
    }
    v_to_doubles(log_mass, lanes.log_mass);
    v_to_doubles(last_step, step);
}

/* With h = d log(factor) / dy, the derivative by the covariance that u_j gives its column is
 * (E[hh'] - diag(precision)) / 2, which is Price's theorem. That by B is -E[h V]. */
static void add_column(const matrix_sdb_t *c, const vec *cells, ptrdiff_t j, vec share,
                       matrix_sums_t *sums, state_t *s) {
    const ptrdiff_t a = c->a, qa = c->qa, qb = c->qb;
    const vec *spread = s->spread + j * a * a;
    vec *h = s->y0, *h_slope = s->y1, *by_B = s->small;
    find_marginals(c, cells, j, s);
    for (ptrdiff_t i = 0; i < a; i++) {
        const ptrdiff_t k = j * a + i;
        const vec *cell = cells + k * CELL_SIZE;
        const double own = c->terms[k * TERMS_HEAD + PRECISION];
        vec square = s->mean[i] * s->mean[i] + s->variance[i];
        h[i] = s->linear[i] - s->precision[i] * s->mean[i];
        h_slope[i] *= -s->precision[i];
        sums->loc[k] -= v_sum(share * (s->t_mean * h[i] + s->t_variance * h_slope[i]));
        sums->variance[k] +=
            0.5 * own * v_sum(v_or_zero(is_observed(cell[RESIDUAL]), share * (own * square - 1)));
        sums->slope[k] +=
            v_sum(share * (s->linear[i] * s->mean[i] - cell[SITE_PRECISION] * square));
    }
    for (ptrdiff_t i = 0; i < a; i++)
        for (ptrdiff_t l = 0; l <= i; l++) {
            vec left = s->precision[l] * y_covariance(a, spread, s, i, l) - (double)(i == l);
            vec product = h[i] * h[l] + s->t_variance * h_slope[i] * h_slope[l];
            product += s->precision[i] * left;
            const double slope = v_sum(share * product) * (i == l ? 0.5 : 1);
            for (ptrdiff_t k = 0; k < qa; k++) {
                sums->A[i * qa + k] += slope * c->T[j] * c->A[l * qa + k];
                sums->A[l * qa + k] += slope * c->T[j] * c->A[i * qa + k];
                sums->T[j] += slope * c->A[i * qa + k] * c->A[l * qa + k];
            }
        }
    pack_precision(a, spread, s);
    for (ptrdiff_t i = 0; i < a; i++) s->packed[TRIANGLE(i) + i] *= 0.5;
    for (ptrdiff_t k = 0; k < qb; k++)
        by_B[k] = dot(h, s->z0 + k * a, a) + s->t_mean * dot(h, s->z1 + k * a, a) +
                  s->t_variance * dot(h_slope, s->z1 + k * a, a);
    for (ptrdiff_t k = 0; k < qb; k++)
        for (ptrdiff_t m = 0; m <= k; m++) {
            vec trace = dot(s->packed, s->blocks + PACKED(k, m) * TRIANGLE(a), TRIANGLE(a));
            by_B[k] += trace * c->B[j * qb + m];
            by_B[m] += trace * c->B[j * qb + k];
        }
    for (ptrdiff_t k = 0; k < qb; k++) sums->B[j * qb + k] -= v_sum(share * by_B[k]);
}

static void add_sums(const matrix_sdb_t *c, double *slot, const double *shares, matrix_sums_t *sums,
                     double *work) {
    const ptrdiff_t a = c->a;
    const vec share = v_from_doubles(shares);
    state_t s;
    lay_out(c, work, &s);
    solve(c, (vec *)slot, &s);
    sums->t_score += v_sum(share * s.t_score);
    for (ptrdiff_t j = 0; j < c->b; j++) add_column(c, (vec *)slot, j, share, sums, &s);
    for (ptrdiff_t i = 0; i < a; i++)
        for (ptrdiff_t l = 0; l <= i; l++) {
            vec sum = v_set(0);
            for (ptrdiff_t k = 0; k < c->qb; k++) {
                const vec *z0 = s.z0 + k * a, *z1 = s.z1 + k * a;
                sum += (z0[i] + s.t_mean * z1[i]) * (z0[l] + s.t_mean * z1[l]) +
                       s.t_variance * z1[i] * z1[l] +
                       s.blocks[PACKED(k, k) * TRIANGLE(a) + PACKED(i, l)];
            }
            sums->scatter[i * a + l] += v_sum(share * sum);
        }
}

/* Given t, the normal part has the mean -scale E[h], which is Tweedie's formula. */
static void means(const matrix_sdb_t *c, double *slot, double *solved, double *inverse_t,
                  double *work) {
    double values[LANES];
    state_t s;
    lay_out(c, work, &s);
    solve(c, (vec *)slot, &s);
    vec inverse = 1 / (s.t_mean - v_min(s.t_variance / s.t_mean, 0.5 * s.t_mean));
    v_to_doubles(inverse_t, inverse);
    for (ptrdiff_t j = 0; j < c->b; j++) {
        find_marginals(c, (vec *)slot, j, &s);
        for (ptrdiff_t i = 0; i < c->a; i++) {
            vec y_over_t = s.y0[i] * inverse + s.y1[i];
            v_to_doubles(values, s.precision[i] * y_over_t - s.linear[i] * inverse);
            for (int lane = 0; lane < LANES; lane++)
                solved[lane * c->a * c->b + i * c->a_step + j * c->b_step] = values[lane];
        }
    }
}

matrix_kernels_pointer KERNEL(matrix_sdb_kernels)(void) {
    static const matrix_kernels_t table = {LANES, work_size, prepare, propagate, add_sums, means};
    return &table;
}
DEFINE_TABLE(matrix_sdb_kernels);
