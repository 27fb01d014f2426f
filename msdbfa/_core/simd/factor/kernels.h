/* The kernels for each instruction set. Only the sites extension links them. */
#ifndef MSDBFA_FACTOR_KERNELS_H
#define MSDBFA_FACTOR_KERNELS_H

#include "../dispatch.h"
#include "sites.h"

typedef const Kernels *KernelsPointer;
KERNEL_TABLE(KernelsPointer, factor_kernels, (void));

#endif
