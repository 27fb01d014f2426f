#include "normal.h"

#include "normal_lanes.h"

INLINE void evaluate(const int count, const double *a, double *scaled, double *ratio) {
    normal_t value[INTERLEAVE];
    UNROLL for (int k = 0; k < count; k++) value[k] = v_normal(v_load(a + k * LANES));
    UNROLL for (int k = 0; k < count; k++) {
        v_store(scaled + k * LANES, value[k].scaled);
        v_store(ratio + k * LANES, value[k].ratio);
    }
}

void KERNEL(normal_array)(const double *a, ptrdiff_t n, double *scaled, double *ratio) {
    ptrdiff_t i = 0;
    for (; i + INTERLEAVE * LANES <= n; i += INTERLEAVE * LANES)
        evaluate(INTERLEAVE, a + i, scaled + i, ratio + i);
    for (; i < n; i += LANES) evaluate(1, a + i, scaled + i, ratio + i);
}
