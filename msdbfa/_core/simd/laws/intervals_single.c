/* What most passes and integrals use. */
#define MSDBFA_SINGLE
#define INTERVAL_KERNELS KERNEL(intervals_single)
#define WITH_INTERVAL_Q WITH_ANY_Q
#include "interval_kernels.h"
DEFINE_TABLE(intervals_single);
