/* Kernels for normal and t factor components in single precision, for rows with no missing value.
 *
 * They do what those of symmetric.h do, with twice the lanes and with no test for NaN. A tile here
 * holds SINGLE_TILE rows of floats, so it takes as much room as a tile of doubles.
 */
#ifndef MSDBFA_SYMMETRIC_SINGLE_H
#define MSDBFA_SYMMETRIC_SINGLE_H

#include <stdint.h>

#include "symmetric.h"

#define SINGLE_TILE 16

/* The terms of one variable. After these come three sets of q terms: the loadings, the
 * coefficients of the variable in the factor scores, and the loadings times the tangent's slope. */
enum { SINGLE_LOC, SINGLE_PRECISION, SINGLE_SLOPE, SINGLE_TANGENT, SINGLE_HEAD };
#define SINGLE_TERMS(q) (SINGLE_HEAD + 3 * (q))

/* The floats that a component takes: the variables' terms, and two q x q matrices. Those are the
 * inverse of Cov(z), and Cov(z). */
#define SINGLE_SIZE(p, q) ((p) * SINGLE_TERMS(q) + 2 * (q) * (q))

typedef struct {
    const component_t *exact;
    float *terms;
    double log_constant; /* all the terms of the log density that do not depend on the row */
    int has_bound;       /* whether the bound on the SDB law's skewness is added */
    int has_strong_factors; /* whether the short formula for the distance would lose its digits */
} single_component_t;

/* Lay n rows out as tiles, repeating the last to fill them. Return whether any value is missing. */
KERNEL_TABLE(int, make_single_tiles, (const double *rows, ptrdiff_t n, ptrdiff_t p, float *x));

/* Fill a component from c->exact, which has been prepared. `log_constant` is what the kernels of
 * symmetric.h leave out of the log density. `tangents` are the terms of add_skewness_bound, or
 * NULL. `work` has q * q doubles. */
KERNEL_TABLE(void, prepare_single,
             (single_component_t *c, double log_constant, const double *tangents, double *work));

/* Write the posteriors of some tiles, laid out as in symmetric.h, and the rows' log densities. */
KERNEL_TABLE(void, single_posteriors,
             (const single_component_t *c, const float *x, ptrdiff_t n_tiles, float *posteriors,
              double *log_density, void *work));

/* Write the sums of variables `first` to `end` - 1, and return the sum of T_SCORE. All are means
 * over the rows, whose memberships add up to `size`. `weights` has room for a float for each row,
 * and `active` for two offsets for each. */
KERNEL_TABLE(double, single_sums,
             (const single_component_t *c, const float *x, ptrdiff_t n_tiles,
              const float *posteriors, const double *memberships, double size, ptrdiff_t first,
              ptrdiff_t end, double *sums, float *weights, int32_t *active, void *work));

#endif
