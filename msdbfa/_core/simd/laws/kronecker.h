/* Algebra with a scale that is the Kronecker product of two factor scales, its sides.
 *
 * An item is an a x b matrix, and the lanes of a vector are items. No ab x ab matrix is made.
 */
#ifndef MSDBFA_KRONECKER_H
#define MSDBFA_KRONECKER_H

#include "../dispatch.h"

typedef struct {
    ptrdiff_t n, q, step; /* `step` is the distance in an item from one index to the next */
    const double *noise, *loadings;
    double *precision, *pulled; /* 1 / noise, and the inverse scale times the loadings */
    double log_determinant;
} side_t;

#define LINES 4 /* rows or columns that are worked on together, so that their sums overlap */

/* The vectors of scratch that these need, for p cells and sides of `size` parameters in all. */
#define KRONECKER_WORK(p, size) (2 * (p) + (1 + LINES) * (size))

/* Write the inverse scale times each of n items. */
KERNEL_TABLE(void, kronecker_solve,
             (const side_t *sides, const double *items, ptrdiff_t n, double *out, double *work));

/* Add to the gradient by each side's noise and loadings, where that by the scale is the sum of
 * mixed (inverse(scale) item)' / 2 over n pairs. That sum, over all calls, must be symmetric. */
KERNEL_TABLE(void, kronecker_gradient,
             (const side_t *sides, const double *items, const double *mixed, ptrdiff_t n,
              double *gradient, double *work));

#endif
