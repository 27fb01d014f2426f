/* What the kernels of the factor laws share with their callers.
 *
 * Given the mixing variable t and the factors z, variable j enters the likelihood through
 * y_j = t (x_j - loc_j) - lambda_j'z. Its normal factor is exp(-precision_j y_j^2 / 2), and under
 * the SDB law it also has the factor Phi(slope_j y_j).
 */
#ifndef MSDBFA_SUMS_H
#define MSDBFA_SUMS_H

#include "../dispatch.h"

/* The sums over rows for one variable: the derivative by its location, the rows that have it,
 * E[y^2], the derivative by log(slope), and then the derivatives by its q loadings. */
enum { SUM_LOC, SUM_OBSERVED, SUM_SQUARE, SUM_SLOPE, SUMS_HEAD };

/* The vectors of scratch that a kernel needs. */
#define WORK_SIZE(q) (9 * (q) + 2 * (q) * (q) + 2)

#endif
