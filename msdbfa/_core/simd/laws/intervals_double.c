/* For tight tolerances and extreme values. No q earns a copy of its own. */
#define INTERVAL_KERNELS KERNEL(intervals_double)
#define WITH_INTERVAL_Q(body, q, work, ...) body(q, (vec *)(work), __VA_ARGS__);
#include "interval_kernels.h"
DEFINE_TABLE(intervals_double);
