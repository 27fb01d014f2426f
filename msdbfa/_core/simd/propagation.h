/* Tile kernels for SDB factor components. Arguments are tiles unless they say not. */
#ifndef MSDBFA_PROPAGATION_H
#define MSDBFA_PROPAGATION_H

#include "tile.h"

/* Run expectation propagation; write the 2p sites and the posterior, and return the number of
 * sweeps. LOG_MASS lacks the terms that depend only on which variables are observed. A lane is
 * done when its last step, squared and in standard deviations, times its share of the row, is
 * below `tolerance`. `rival` is the LOG_MASS at which that share would be a half. */
KERNEL_TABLE(int, propagate,
             (const component_t *c, const double *x, const double *n_observed, const double *rival,
              double tolerance, double *sites, double *posterior, double *work));

/* Add share * (the log density of x_j given the other variables) under each trial skewness to
 * p x n_trials sums. `trials` is p x n_trials x TRIAL_SIZE plain doubles. */
KERNEL_TABLE(void, scan_skewness,
             (const component_t *c, const double *x, const double *sites, const double *posterior,
              const double *share, const double *trials, ptrdiff_t n_trials, double *sums,
              double *work));

#endif
