/* Tile kernels for normal and t factor components. Arguments are tiles unless they say not. */
#ifndef MSDBFA_SYMMETRIC_H
#define MSDBFA_SYMMETRIC_H

#include "tile.h"

/* Write C and LOG_DETERMINANT for the pattern of missing values in x. */
KERNEL_TABLE(void, factor_covariance,
             (const component_t *c, const double *x, double *posterior, double *work));

/* Write the posterior. Only E[t^2] matters, so T_MEAN is its root. LOG_MASS and LOG_T_MEAN lack
 * the terms that depend only on which variables are observed. `n_observed` is p for all lanes
 * if `complete`. */
KERNEL_TABLE(void, symmetric_posterior,
             (const component_t *c, const double *x, const double *n_observed, int complete,
              double *posterior, double *work));

/* Add share * (the terms of the gradient) to p x (SUMS_HEAD + q) sums. `sites` may be NULL. */
KERNEL_TABLE(void, add_gradient,
             (const component_t *c, const double *x, const double *sites, const double *posterior,
              const double *share, double *sums, double *work));

/* Add up the lanes of each of n vectors, into n plain doubles. */
KERNEL_TABLE(void, add_lanes, (const double *tile, ptrdiff_t n, double *out));

#endif
