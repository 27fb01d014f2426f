/* One block of points of the sequential sampler, which sequential.pyx explains. */
#ifndef MSDBFA_SEQUENTIAL_H
#define MSDBFA_SEQUENTIAL_H

#include <stddef.h>

#include "../dispatch.h"

#define SEQUENCE_COPIES 8
#define POINTS_PER_COPY 8 /* in one block */

/* What one site does to a point. Its `slope` and its `gain`, q values each, come after it. */
typedef struct {
    double limit, precision, pull; /* the latter two are those of its Gaussian stand-in */
    double variance, unit;         /* of its cavity, and 1 / sqrt(1 + variance) */
    double generator, shift[SEQUENCE_COPIES];
} step_t;

/* Add each copy's weights of the points from `first` on, times exp(log_factor), to `masses`.
 * `means` is scratch space for q blocks. */
KERNEL_TABLE(void, weigh_sequences,
             (const double *steps, ptrdiff_t n_steps, ptrdiff_t q, int first, double log_factor,
              double *means, double *masses));

#endif
