/* Tiles: MAX_LANES rows side by side, so that one vector holds one quantity of several rows.
 *
 * Given u = (t, z), variable j enters the likelihood through y_j = t (x_j - loc_j) - lambda_j'z.
 * Its normal factor is exp(-precision_j y_j^2 / 2), and under the SDB law it also has the factor
 * Phi(slope_j y_j), which expectation propagation replaces by a site,
 * exp(-site_precision_j y_j^2 / 2 + site_linear_j y_j).
 */
#ifndef MSDBFA_TILE_H
#define MSDBFA_TILE_H

#include "dispatch.h"

typedef struct {
    ptrdiff_t p, q;
    double df; /* 0 stands for infinity */
    const double *loc, *loadings, *precision, *slope;
    const double *start_precision, *start_linear; /* the sites before the first sweep */
    const double *complete;                       /* the posterior of a row with no NaN */
} component_t;

/* The vectors of a posterior tile. The last are z0 (q), z1 (q) and C (q x q), in
 * z | t ~ N(z0 + t z1, C). */
enum { LOG_MASS, T_MEAN, T_VARIANCE, LOG_T_MEAN, LOG_DETERMINANT, POSTERIOR_HEAD };
#define POSTERIOR_SIZE(q) (POSTERIOR_HEAD + 2 * (q) + (q) * (q))

/* The sums over rows for one variable. The last q are the gradient of its loadings. */
enum { SUM_LOC, SUM_OBSERVED, SUM_SQUARE, SUM_SLOPE, SUMS_HEAD };

/* The vectors of scratch that a kernel needs. */
#define WORK_SIZE(q) (6 * (q) + 2 * (q) * (q) + 1)

/* The doubles that describe one trial skewness of one variable: shift, noise, skewness. */
#define TRIAL_SIZE 3

#endif
