/* The kernels for each instruction set. Only the sites extension links them. */
#ifndef MSDBFA_FACTOR_KERNELS_H
#define MSDBFA_FACTOR_KERNELS_H

#include "../dispatch.h"
#include "sites.h"

typedef const Kernels *KernelsPointer;
KERNEL_TABLE(KernelsPointer, factor_kernels, (void));

#ifdef KERNEL
/* At each node, the sites' probabilities multiply to product 2^power exp(-square / 2). */
void KERNEL(single_products)(const Sites *sites, ptrdiff_t n, const double *nodes, double *products,
                             double *powers, double *squares);
#endif

#endif
