/* The trapezoid rule over the factors, in single precision, with SIMD across rows that share their
 * slopes. sites.pxd gives the standard form; here every site has an upper limit alone. */
#ifndef MSDBFA_GRID_H
#define MSDBFA_GRID_H

#include "../dispatch.h"

#define GRID_ROWS 16 /* in one call; a multiple of any vector's lanes */

/* The rule at one t. `nodes` holds, for each node measured from a row's peak: -|node|^2 / 2, the
 * node, and slopes . node. */
typedef struct {
    double log_t, weight; /* as they would be if the peak were that of t alone */
    ptrdiff_t n_nodes;
    const float *nodes;
} section_t;

typedef struct {
    ptrdiff_t p, q, n_sections;
    double df;           /* 0 stands for infinity */
    const float *slopes; /* p x q */
    const section_t *sections;
} grid_t;

/* Integrate the first `count` rows. `limits` and `work` are p x GRID_ROWS. A row's
 * integral is exp(level) times the sum of its n_sections masses. Its
 * level is NaN if it lies too far in a tail for this precision. */
KERNEL_TABLE(void, integrate_grid,
             (const grid_t *grid, const float *limits, ptrdiff_t count, double *masses,
              double *levels, float *work));

#endif
