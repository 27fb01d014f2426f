/* The normal kernel on arrays. */
#ifndef MSDBFA_NORMAL_H
#define MSDBFA_NORMAL_H

#include "dispatch.h"

/* n is a multiple of MAX_LANES. See normal_t for the meaning of the outputs. */
KERNEL_TABLE(void, normal_array, (const double *a, ptrdiff_t n, double *scaled, double *ratio));

#endif
