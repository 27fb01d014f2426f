/* From a chunk's log densities to its log-likelihood and each component's share of each row. */
#ifndef MSDBFA_MEMBERSHIPS_H
#define MSDBFA_MEMBERSHIPS_H

#include "../dispatch.h"

/* The first three arrays are G x stride. n is a multiple of MAX_LANES, and a row of no weight may
 * hold anything. A pair more than `cutoff` below its row's best gets no share. */
KERNEL_TABLE(double, share_rows,
             (const double *log_prior, const double *log_density, double *share,
              const double *weights, ptrdiff_t n, ptrdiff_t G, ptrdiff_t stride, double cutoff));

#endif
