/* Kernels for factor components with a dense p x r skewness, on the tiles of symmetric.h.
 *
 * B = (x - loc, -skewness) has m = 1 + r columns; mixing.pyx explains its Gram matrix.
 */
#ifndef MSDBFA_DIRECTIONAL_H
#define MSDBFA_DIRECTIONAL_H

#include "../dispatch.h"

typedef struct {
    ptrdiff_t p, q, m;
    const double *loc, *loadings, *skewness;
    const double *precision, *log_variance; /* 1 / noise, and log(2 pi noise) */
    double *complete;                       /* a tile of pairs, for rows with no NaN */
} directional_t;

/* A tile of pairs of a row and a component: the log of the normal constants, Cov(z | x, w), the
 * m x q factor scores of B's columns, their Gram matrix, and then the mixing law's E[ww']. */
#define PAIR_COVARIANCE 1
#define PAIR_SCORES(q) (1 + (q) * (q))
#define PAIR_GRAM(q, m) (PAIR_SCORES(q) + (m) * (q))
#define PAIR_SECOND(q, m) (PAIR_GRAM(q, m) + (m) * (m))
#define PAIR_SIZE(q, m) (PAIR_SECOND(q, m) + (m) * (m))

/* The vectors of scratch that a kernel needs. */
#define DIRECTIONAL_WORK(q, m) (2 * (q) * (q) + 2 * (q) + 2 * (m))

/* Fill a tile of pairs up to the Gram matrix, for the rows in the tile x. If x is NULL, fill what
 * all complete rows share. */
KERNEL_TABLE(void, fill_pairs,
             (const directional_t *c, const double *x, int holes, double *pairs, double *work));

/* Write the gradient by variable j's location, noise, q loadings and r skewnesses, summed over the
 * n tiles that are `active`. The tiles of pairs lie `size` doubles apart. */
KERNEL_TABLE(void, directional_sums,
             (const directional_t *c, const double *x, const double *pairs, ptrdiff_t size,
              const double *share, const ptrdiff_t *active, ptrdiff_t n, ptrdiff_t j, double *sums,
              double *work));

#endif
