/* The nearest neighbours of some points, by brute force in single precision. */
#ifndef MSDBFA_NEIGHBOURS_H
#define MSDBFA_NEIGHBOURS_H

#include "nearest.h"

#define QUERIES 4 /* points that share each load of a tile */

/* Find the k nearest others of the QUERIES points from `first` on, among n points in tiles. Write
 * their numbers and squared distances, k for each point, the nearest first. */
KERNEL_TABLE(void, find_neighbours,
             (const float *tiles, ptrdiff_t n, ptrdiff_t p, ptrdiff_t first, ptrdiff_t k,
              ptrdiff_t *numbers, double *distances));

#endif
