/* Kernels for normal and t factor components.
 *
 * They work on tiles: MAX_LANES rows side by side, so that a vector holds one quantity of several
 * rows. A tile of the data has p quantities, with NaN where a value is missing.
 */
#ifndef MSDBFA_SYMMETRIC_H
#define MSDBFA_SYMMETRIC_H

#include "sums.h"

typedef struct {
    ptrdiff_t p, q;
    double df; /* 0 stands for infinity */
    const double *loc, *loadings, *precision;
    double *complete; /* COVARIANCE_SIZE quantities, for a row with no NaN */
    int is_ill_conditioned; /* whether the short formula for the distance would lose its digits */
} component_t;

/* The rows of a chunk. */
typedef struct {
    ptrdiff_t n_tiles;
    int holes; /* whether any value is missing */
    const double *x, *n_observed;
} tiles_t;

/* A tile of posteriors: E[t^2], E[log t - (t^2 - 1) / 2] less its constant, and the q scores
 * E[z / t]. With holes, Cov(z) and the log of its inverse's determinant follow. */
enum { T_SQUARE, T_SCORE, SCORES };
#define COVARIANCE_SIZE(q) ((q) * (q) + 1)
#define POSTERIOR_SIZE(q, holes) (SCORES + (q) + ((holes) ? COVARIANCE_SIZE(q) : 0))

/* Lay n rows out as tiles, repeating the last to fill them, and count what each has observed.
 * Return whether there are holes. */
KERNEL_TABLE(int, make_tiles,
             (const double *rows, ptrdiff_t n, ptrdiff_t p, double *x, double *n_observed));

/* Fill c->complete. */
KERNEL_TABLE(void, prepare_component, (const component_t *c, double *work));

/* Write the posteriors, and each row's log density less the terms that depend only on which
 * variables it has. */
KERNEL_TABLE(void, symmetric_posteriors,
             (const component_t *c, const tiles_t *rows, double *posteriors, double *log_mass,
              double *work));

/* Add to each row's log density a bound on the log of E[product of Phi(slope_j y_j)] under its
 * posterior, which is what the SDB law multiplies it by. `terms` is p x 2: each slope, and
 * 1 / (TANGENT_CURVATURE + the variance of slope_j y_j). */
KERNEL_TABLE(void, add_skewness_bound,
             (const component_t *c, const tiles_t *rows, const double *posteriors,
              const double *terms, double *log_density, double *work));

/* For all a and h >= 0, log Phi(a) <= h (a - TANGENT_REACH) + TANGENT_CURVATURE h^2 / 2. */
#define TANGENT_REACH 1.7374
#define TANGENT_CURVATURE 2.1776

/* Write the sums of variables `first` to `end` - 1, over the n tiles that are `active`. */
KERNEL_TABLE(void, symmetric_sums,
             (const component_t *c, const tiles_t *rows, const double *posteriors,
              const double *share, const ptrdiff_t *active, ptrdiff_t n, ptrdiff_t first,
              ptrdiff_t end, double *sums, double *work));

#endif
