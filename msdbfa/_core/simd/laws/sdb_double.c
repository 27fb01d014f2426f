/* For tight tolerances, extreme values and AECM. Only the commonest q earns a copy of its own. */
#define SDB_KERNELS KERNEL(sdb_double)
#define WITH_SDB_Q(body, q, work, ...)                \
    switch (q) {                                      \
        FIXED_Q(1, body, __VA_ARGS__)                 \
        default: body(q, (vec *)(work), __VA_ARGS__); \
    }
#include "sdb_kernels.h"
