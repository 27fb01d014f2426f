/* Pieces that the tile kernels share. */
#ifndef MSDBFA_TILE_LANES_H
#define MSDBFA_TILE_LANES_H

#include "lanes.h"
#include "tile.h"

/* Vector i of a tile, from a pointer to the first lane being worked on. */
#define AT(tile, i) (*(vd *)((tile) + (i) * MAX_LANES))
#define Z0(a) (POSTERIOR_HEAD + (a))
#define Z1(a) (POSTERIOR_HEAD + q + (a))
#define COVARIANCE(a, b) (POSTERIOR_HEAD + (2 + (a)) * q + (b))

/* Call body(q, work, ...) for each part of a tile that one vector covers; `lane` is the part's
 * offset. For a small q the loops unroll and `work` lives in registers. */
#define FIXED_Q(Q, body, ...)                \
    case Q: {                                \
        vd registers[WORK_SIZE(Q)];          \
        body(Q, registers, __VA_ARGS__);     \
        break;                               \
    }
#define FOR_EACH_PART(body, q, scratch, ...)                   \
    for (int lane = 0; lane < MAX_LANES; lane += LANES)        \
        switch (q) {                                           \
            FIXED_Q(1, body, __VA_ARGS__)                      \
            FIXED_Q(2, body, __VA_ARGS__)                      \
            FIXED_Q(3, body, __VA_ARGS__)                      \
            default: body(q, (vd *)(scratch), __VA_ARGS__);    \
        }

INLINE vmask is_observed(vd x) { return v_equal(x, x); }
INLINE vd or_zero(vmask keep, vd x) { return v_select(keep, x, v_set(0.0)); }

INLINE void set_identity(const ptrdiff_t q, vd *matrix) {
    for (ptrdiff_t a = 0; a < q; a++)
        for (ptrdiff_t b = 0; b <= a; b++) matrix[a * q + b] = v_set(a == b);
}

/* Add precision * lambda lambda' to the lower triangle. */
INLINE void add_outer(const ptrdiff_t q, vd *matrix, vd precision, const double *lambda) {
    for (ptrdiff_t a = 0; a < q; a++) {
        vd scaled = precision * lambda[a];
        for (ptrdiff_t b = 0; b <= a; b++) matrix[a * q + b] += scaled * lambda[b];
    }
}

/* Write the whole inverse of `matrix` (a lower triangle, destroyed; its eigenvalues are at least
 * 1) and return the log of its determinant. */
INLINE vd invert(const ptrdiff_t q, vd *matrix, vd *inverse) {
    vd determinant = v_set(1.0), power = v_set(0.0);
    for (ptrdiff_t a = 0; a < q; a++) { /* the Cholesky factor, with its diagonal inverted */
        for (ptrdiff_t b = 0; b <= a; b++) {
            vd sum = matrix[a * q + b];
            for (ptrdiff_t k = 0; k < b; k++) sum -= matrix[a * q + k] * matrix[b * q + k];
            if (b < a) {
                matrix[a * q + b] = sum * matrix[b * q + b];
            } else {
                sum = v_max(v_set(1.0), sum);
                determinant = v_split(determinant * sum, &power);
                matrix[a * q + a] = v_rsqrt(sum);
            }
        }
    }
    for (ptrdiff_t a = 1; a < q; a++) /* the factor's inverse, in place */
        for (ptrdiff_t b = 0; b < a; b++) {
            vd sum = v_set(0.0);
            for (ptrdiff_t k = b; k < a; k++) sum -= matrix[a * q + k] * matrix[k * q + b];
            matrix[a * q + b] = sum * matrix[a * q + a];
        }
    for (ptrdiff_t a = 0; a < q; a++)
        for (ptrdiff_t b = 0; b <= a; b++) {
            vd sum = v_set(0.0);
            for (ptrdiff_t k = a; k < q; k++) sum += matrix[k * q + a] * matrix[k * q + b];
            inverse[a * q + b] = inverse[b * q + a] = sum;
        }
    return v_log(determinant) + power * LOG_2;
}

/* A posterior, as the loops over variables read it. */
typedef struct {
    vd t_mean, t_variance, *z0, *z1, *covariance;
} posterior_t;

INLINE posterior_t posterior_in(const ptrdiff_t q, vd *work) {
    posterior_t u = {v_set(1.0), v_set(0.0), work, work + q, work + 2 * q};
    return u;
}

INLINE posterior_t load_posterior(const ptrdiff_t q, vd *work, const double *tile) {
    posterior_t u = posterior_in(q, work);
    u.t_mean = AT(tile, T_MEAN);
    u.t_variance = AT(tile, T_VARIANCE);
    for (ptrdiff_t i = 0; i < 2 * q + q * q; i++) work[i] = AT(tile, POSTERIOR_HEAD + i);
    return u;
}

/* The posterior of y_j: its mean, its variance, and its slope in t. */
typedef struct {
    vd mean, variance, t_slope;
} marginal_t;

INLINE marginal_t marginal(const ptrdiff_t q, const posterior_t *u, vd residual,
                           const double *lambda) {
    vd offset = v_set(0.0), spread = v_set(0.0);
    for (ptrdiff_t a = 0; a < q; a++) {
        vd half_row = u->covariance[a * q + a] * (0.5 * lambda[a]);
        for (ptrdiff_t b = 0; b < a; b++) half_row += u->covariance[a * q + b] * lambda[b];
        spread += half_row * lambda[a];
        residual -= u->z1[a] * lambda[a];
        offset += u->z0[a] * lambda[a];
    }
    marginal_t y = {u->t_mean * residual - offset,
                    u->t_variance * residual * residual + 2.0 * spread, residual};
    return y;
}

#endif
