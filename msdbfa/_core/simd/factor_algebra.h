/* Algebra on q x q matrices of vectors, whose lanes are rows of the data. */
#ifndef MSDBFA_FACTOR_ALGEBRA_H
#define MSDBFA_FACTOR_ALGEBRA_H

#include "elementary.h"

/* Call body(q, work, ...). For a small q the loops unroll, and `work` lives in registers. The
 * caller defines WORK_SIZE. */
#define FIXED_Q(Q, body, ...)            \
    case Q: {                            \
        vec registers[WORK_SIZE(Q)];     \
        body(Q, registers, __VA_ARGS__); \
        break;                           \
    }
#define WITH_ANY_Q(body, q, work, ...)                  \
    switch (q) {                                        \
        FIXED_Q(1, body, __VA_ARGS__)                   \
        FIXED_Q(2, body, __VA_ARGS__)                   \
        FIXED_Q(3, body, __VA_ARGS__)                   \
        default: body(q, (vec *)(work), __VA_ARGS__);   \
    }

INLINE vmask is_observed(vec x) { return v_equal(x, x); }

INLINE void set_identity(const ptrdiff_t q, vec *matrix) {
    for (ptrdiff_t a = 0; a < q; a++)
        for (ptrdiff_t b = 0; b <= a; b++) matrix[a * q + b] = v_set(a == b);
}

/* Add precision * lambda lambda' to the lower triangle. */
INLINE void add_outer(const ptrdiff_t q, vec *matrix, vec precision, const real *lambda) {
    for (ptrdiff_t a = 0; a < q; a++) {
        vec scaled = precision * lambda[a];
        for (ptrdiff_t b = 0; b <= a; b++) matrix[a * q + b] += scaled * lambda[b];
    }
}

/* Write the whole inverse of `matrix` (a lower triangle, destroyed; its eigenvalues are at least
 * 1) and return the log of its determinant. */
INLINE vec invert(const ptrdiff_t q, vec *matrix, vec *inverse) {
    vec determinant = v_set(1), power = v_set(0);
    for (ptrdiff_t a = 0; a < q; a++) { /* the Cholesky factor, with its diagonal inverted */
        for (ptrdiff_t b = 0; b <= a; b++) {
            vec sum = matrix[a * q + b];
            for (ptrdiff_t k = 0; k < b; k++) sum -= matrix[a * q + k] * matrix[b * q + k];
            if (b < a) {
                matrix[a * q + b] = sum * matrix[b * q + b];
            } else {
                sum = v_max(v_set(1), sum);
                determinant = v_split(determinant * sum, &power);
                matrix[a * q + a] = v_rsqrt(sum);
            }
        }
    }
    for (ptrdiff_t a = 1; a < q; a++) /* the factor's inverse, in place */
        for (ptrdiff_t b = 0; b < a; b++) {
            vec sum = v_set(0);
            for (ptrdiff_t k = b; k < a; k++) sum -= matrix[a * q + k] * matrix[k * q + b];
            matrix[a * q + b] = sum * matrix[a * q + a];
        }
    for (ptrdiff_t a = 0; a < q; a++)
        for (ptrdiff_t b = 0; b <= a; b++) {
            vec sum = v_set(0);
            for (ptrdiff_t k = a; k < q; k++) sum += matrix[k * q + a] * matrix[k * q + b];
            inverse[a * q + b] = inverse[b * q + a] = sum;
        }
    return v_log(determinant) + power * R(LOG_2);
}

#endif
