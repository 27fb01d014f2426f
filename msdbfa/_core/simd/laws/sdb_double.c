/* For tight tolerances, extreme values and AECM. Only the commonest q earns a copy of its own. */
#define SDB_KERNELS KERNEL(sdb_double)
#define WITH_SDB_Q(body, q, work, ...)                \
    switch (q) {                                      \
        FIXED_Q(1, body, __VA_ARGS__)                 \
        default: body(q, (vec *)(work), __VA_ARGS__); \
    }
#include "sdb_kernels.h"
DEFINE_TABLE(sdb_double);

void KERNEL(choose_leading)(const double *log_prior, double *bound, const double *n_observed,
                            ptrdiff_t n, ptrdiff_t G, ptrdiff_t stride, double *best,
                            double *highest) {
    for (ptrdiff_t i = 0; i < n; i += LANES) {
        vec doubling = LOG_2 * v_load(n_observed + i), leader = v_set(0), most = v_set(-INFINITY);
        for (ptrdiff_t g = 0; g < G; g++) {
            vec own = v_load(bound + g * stride + i) + doubling;
            v_store(bound + g * stride + i, own);
            own += v_load(log_prior + g * stride + i);
            leader = v_select(v_less(most, own), v_set((double)g), leader);
            most = v_max(own, most);
        }
        v_store(best + i, leader);
        v_store(highest + i, most);
    }
}
DEFINE_TABLE(choose_leading);
