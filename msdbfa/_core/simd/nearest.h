/* Each point's nearest centre, in single precision. */
#ifndef MSDBFA_NEAREST_H
#define MSDBFA_NEAREST_H

#include "dispatch.h"

/* A tile is p x POINT_TILE floats: that many points, side by side. */
#define POINT_TILE 32

/* Write each point's squared distance to the nearest of G x p centres, and that one's number. */
KERNEL_TABLE(void, find_nearest,
             (const float *tiles, ptrdiff_t n_tiles, ptrdiff_t p, const double *centres,
              ptrdiff_t G, double *distance, double *nearest));

#endif
