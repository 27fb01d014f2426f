/* The integral of a row's true factors, on nodes that are laid over its approximate posterior. */
#ifndef MSDBFA_INTERVAL_QUADRATURE_H
#define MSDBFA_INTERVAL_QUADRATURE_H

#include "interval_sites.h"

#define NODES_PER_SUM 64 /* a longer sum of floats would lose digits */
#define MIN_LOG_T -30.0

typedef struct {
    vec t, log_weight; /* the latter has t's density, and its power from the exact values */
} scale_node_t;

/* Take a standard point to t. The map is nearly that from a normal to a chi variable: it is
 * straight far on the right, and log t is a parabola far on the left. */
static scale_node_t scale_node(real df, const posterior_t *u, vec n_points, real point) {
    vec relative = u->t_variance * v_reciprocal(u->t_mean * u->t_mean), unit = v_sqrt(relative);
    vec x = unit * point, root = v_sqrt(x * x + 4), falling = root - x;
    vec log_t = v_log(2 * u->t_mean * v_sqrt(1 + relative) * v_reciprocal(falling)) +
                R(0.25) * x * falling;
    vec slope = unit * (1 + R(0.25) * falling * falling) * v_reciprocal(root);
    scale_node_t out = {v_exp(v_max(v_set(MIN_LOG_T), log_t))};
    /* log t - (t^2 - 1) / 2 cancels near t = 1, where a large df magnifies the error. */
    vec s = log_t, series = R(2.0 / 45) + s * (R(4.0 / 315) + s * R(1.0 / 315));
    series = -s * s * (1 + s * (R(2.0 / 3) + s * (R(1.0 / 3) + s * (R(2.0 / 15) + s * series))));
    vec kernel = v_select(v_less(v_abs(s), v_set(0.25)), series, s - R(0.5) * (out.t * out.t - 1));
    out.log_weight = df * kernel + n_points * log_t + v_log(slope);
    return out;
}

/* Write the Cholesky factor of the factors' covariance, and return the log of its determinant. */
INLINE vec root_of(const ptrdiff_t q, const vec *covariance, vec *root) {
    vec log_volume = v_set(0);
    for (ptrdiff_t a = 0; a < q; a++) {
        for (ptrdiff_t b = 0; b <= a; b++) {
            vec sum = covariance[a * q + b];
            for (ptrdiff_t k = 0; k < b; k++) sum -= root[a * q + k] * root[b * q + k];
            if (b < a) root[a * q + b] = sum / root[b * q + b];
            else root[a * q + a] = v_sqrt(v_max(R(MIN_KEPT) * covariance[a * q + a], sum));
        }
        for (ptrdiff_t b = a + 1; b < q; b++) root[a * q + b] = v_set(0);
        log_volume += v_log(root[a * q + a]);
    }
    return log_volume;
}

/* A factor Phi(y / sqrt(blur)) is an edge in the integrand, and an interval has two. This is the
 * sharpest so far: its variable's loadings, and its sharpness, discounted by its distance. */
typedef struct {
    vec sharpness, *loadings;
} edge_t;

static void keep_sharper(ptrdiff_t q, const posterior_t *u, vec residual, vec half,
                         const real *lambda, real inverse_blur, edge_t *edge) {
    const marginal_t y = marginal(q, u, residual, lambda);
    vec gap = v_abs(y.mean) - u->t_mean * half, variance = v_set(0); /* given t */
    for (ptrdiff_t a = 0; a < q; a++)
        for (ptrdiff_t b = 0; b < q; b++)
            variance += u->covariance[a * q + b] * (lambda[a] * lambda[b]);
    /* The discount is the root of the density, since a slight weight still needs fine nodes. */
    vec square = gap * gap * inverse_blur / (1 + y.variance * inverse_blur);
    vec sharpness = variance * inverse_blur * v_exp(v_max(v_set(-30), R(-0.25) * square));
    vmask is_sharper = is_observed(residual) & v_less(edge->sharpness, sharpness);
    edge->sharpness = v_select(is_sharper, sharpness, edge->sharpness);
    for (ptrdiff_t a = 0; a < q; a++)
        edge->loadings[a] = v_select(is_sharper, v_set(lambda[a]), edge->loadings[a]);
}

/* Reflect the root of the covariance, so that only its first column crosses the sharpest edge.
 * `work` has 2 q vectors. */
static void align_root(ptrdiff_t q, const interval_law_t *c, vec *slot, vec *root, vec *work) {
    const posterior_t u = posterior_of(q, slot);
    edge_t edge = {v_set(0), work};
    vec *mirror = work + q, square = v_set(0);
    for (ptrdiff_t a = 0; a < q; a++) edge.loadings[a] = v_set(a == 0);
    const vec *cell = slot + FIRST_CELL(q);
    for (ptrdiff_t j = 0; c->is_skewed && j < c->points.p; j++, cell += CELL_SIZE) {
        const real *lambda = loadings_of(q, c, j), slope = lambda[SLOPE - TERMS_HEAD];
        keep_sharper(q, &u, cell[RESIDUAL], v_set(0), lambda, slope * slope, &edge);
    }
    cell = intervals_of(q, c, slot);
    for (ptrdiff_t k = 0; k < c->n_intervals; k++, cell += INTERVAL_SIZE) {
        const ptrdiff_t j = variable_of(c, k);
        keep_sharper(q, &u, cell[REFERENCE], cell[HALF], loadings_of(q, c, j),
                     (real)(1 / c->points.noise[j]), &edge);
    }
    for (ptrdiff_t b = 0; b < q; b++) {
        mirror[b] = v_set(0);
        for (ptrdiff_t a = b; a < q; a++) mirror[b] += edge.loadings[a] * root[a * q + b];
        square += mirror[b] * mirror[b];
    }
    /* Householder's vector. The sign avoids cancellation. */
    vec length = v_select(v_less(mirror[0], v_set(0)), -v_sqrt(square), v_sqrt(square));
    mirror[0] += length;
    vec scale = v_or_zero(v_less(v_set(1e-30), square), 1 / (length * mirror[0]));
    for (ptrdiff_t a = 0; a < q; a++) {
        vec along = v_set(0);
        for (ptrdiff_t b = 0; b < q; b++) along += root[a * q + b] * mirror[b];
        for (ptrdiff_t b = 0; b < q; b++) root[a * q + b] -= along * scale * mirror[b];
    }
}

INLINE vec y_at(const ptrdiff_t q, vec t, const vec *z, vec residual, const real *lambda) {
    vec y = t * v_or_zero(is_observed(residual), residual);
    for (ptrdiff_t a = 0; a < q; a++) y -= z[a] * lambda[a];
    return y;
}

/* The mean distance of the noise below the end y of a half-line. */
INLINE vec mean_beyond(vec y, vec skewness, real noise, const skew_normal_t *law) {
    normal_t normal = v_normal(y * R(1 / sqrt(noise)));
    vec below = normal.scaled * v_select(v_less(y, v_set(0)), law->unscale, 1 / law->scaled);
    vec mean = y + (noise + skewness * skewness) * law->slope -
               R(HALF_NORMAL_MEAN) * skewness * below;
    return v_max(v_set(0), mean);
}

/* The factors of the skewness and of the intervals at one node. If `beyond` is given, it gets each
 * censored cell's mean_beyond. */
INLINE correction_t true_factors(const ptrdiff_t q, const interval_law_t *c, vec *slot, vec t,
                                 const vec *z, vec *beyond) {
    correction_t product = no_correction();
    const vec *cell = slot + FIRST_CELL(q);
    for (ptrdiff_t j = 0; c->is_skewed && j < c->points.p; j++, cell += CELL_SIZE) {
        const real *lambda = loadings_of(q, c, j);
        normal_t normal =
            v_normal(lambda[SLOPE - TERMS_HEAD] * y_at(q, t, z, cell[RESIDUAL], lambda));
        multiply(&product, is_observed(cell[RESIDUAL]), normal.scaled, normal.tail * normal.tail);
    }
    cell = intervals_of(q, c, slot);
    for (ptrdiff_t k = 0; k < c->n_intervals; k++, cell += INTERVAL_SIZE) {
        const ptrdiff_t j = variable_of(c, k);
        const real noise = (real)c->points.noise[j];
        vmask is_active = is_observed(cell[REFERENCE]);
        if (!v_any(is_active)) continue;
        vec y = y_at(q, t, z, cell[REFERENCE], loadings_of(q, c, j));
        y *= mirror_of(cell, y);
        if (k < c->n_censored) {
            vec skewness = cell[SIDE] * (real)c->points.skewness[j];
            skew_normal_t law = half_line(y, skewness, v_set(noise), c->is_skewed);
            multiply(&product, is_active, law.scaled, law.exponent);
            if (beyond) beyond[k] = v_or_zero(is_active, mean_beyond(y, skewness, noise, &law));
            continue;
        }
        const real unit = REAL_SQRT(loadings_of(q, c, j)[PRECISION - TERMS_HEAD]);
        const vmask is_closed = v_less(v_set(0), cell[HALF]);
        normal_t near = v_normal((y + t * cell[HALF]) * unit);
        vec scaled = near.scaled;
        if (v_any(is_closed))
            scaled *= left_by(v_normal((y - t * cell[HALF]) * unit), near, is_closed);
        multiply(&product, is_active, scaled, near.tail * near.tail);
    }
    return product;
}

INLINE void integrate_slot(const ptrdiff_t q, vec *work, const interval_law_t *c, vec *slot,
                           const double *log_mass, const double *nodes, ptrdiff_t n_nodes,
                           int is_aligned, ptrdiff_t n_wanted, double *out, vec *sums) {
    const posterior_t u = posterior_of(q, slot);
    const vec *points = slot + SLOT_SIZE(c->points.p, q), *zz = points + POINTS_TZ + q;
    vec *z = work, *root = work + q, *beyond = sums + n_wanted;
    const vec front = points[LOG_CONSTANT] + root_of(q, u.covariance, root) -
                      R(0.5 * LOG_2PI) * (real)q - v_from_doubles(log_mass);
    scale_node_t scale = {v_set(1), v_set(0)};
    double lanes[MAX_SLOT_ROWS];
    if (is_aligned && q > 1) align_root(q, c, slot, root, root + q * q);
    for (ptrdiff_t k = 0; k < n_wanted; k++) sums[k] = beyond[k] = v_set(0);
    for (ptrdiff_t i = 0; i < n_wanted * MAX_SLOT_ROWS; i++) out[i] = 0;
    for (ptrdiff_t i = 0; i < n_nodes; i++, nodes += q + 2) {
        if (c->points.df != 0 && (i == 0 || nodes[0] != nodes[-(q + 2)]))
            scale = scale_node((real)c->points.df, &u, points[COUNT_OF_POINTS], (real)nodes[0]);
        vec square = points[POINTS_TT] * scale.t * scale.t;
        for (ptrdiff_t a = 0; a < q; a++) {
            z[a] = u.z0[a] + scale.t * u.z1[a];
            for (ptrdiff_t b = 0; b < (is_aligned ? q : a + 1); b++)
                z[a] += root[a * q + b] * (real)nodes[1 + b];
            vec row = R(0.5) * zz[a * q + a] * z[a] - scale.t * points[POINTS_TZ + a];
            for (ptrdiff_t b = 0; b < a; b++) row += zz[a * q + b] * z[b];
            square += 2 * row * z[a];
        }
        correction_t product = true_factors(q, c, slot, scale.t, z, n_wanted > 1 ? beyond : NULL);
        vec log_weight = front + scale.log_weight + (real)nodes[q + 1] +
                         product.power * R(LOG_2) - R(0.5) * (square + product.exponent);
        vec weight = product.cdf * v_exp_within(v_max(v_set(2 * MIN_LOG_DENSITY),
                                                      v_min(v_set(40), log_weight)));
        sums[LOG_MASS] += weight;
        if (n_wanted > 1) {
            vec over_t = weight / scale.t;
            sums[MEAN_INVERSE_T] += over_t;
            for (ptrdiff_t a = 0; a < q; a++) /* the slot keeps z1 and then z1 + centre */
                sums[MEAN_SCORES + a] += over_t * z[a] + weight * (u.z1[q + a] - u.z1[a]);
            for (ptrdiff_t k = 0; k < c->n_censored; k++)
                sums[MEAN_SCORES + q + k] += over_t * beyond[k];
        }
        if (i % NODES_PER_SUM < NODES_PER_SUM - 1 && i < n_nodes - 1) continue;
        for (ptrdiff_t k = 0; k < n_wanted; k++) {
            v_to_doubles(lanes, sums[k]);
            for (int lane = 0; lane < LANES; lane++) out[k * MAX_SLOT_ROWS + lane] += lanes[lane];
            sums[k] = v_set(0);
        }
    }
    for (int lane = 0; lane < LANES; lane++) {
        for (ptrdiff_t k = 1; k < n_wanted; k++) out[k * MAX_SLOT_ROWS + lane] /= out[lane];
        out[lane] = log(out[lane]) + (real)log_mass[lane];
    }
}

#endif
