#include "nearest.h"

#define MSDBFA_SINGLE
#include "lanes.h"

#define PARTS (POINT_TILE / LANES)

void KERNEL(find_nearest)(const float *tiles, ptrdiff_t n_tiles, ptrdiff_t p, const double *centres,
                          ptrdiff_t G, double *distance, double *nearest) {
    for (ptrdiff_t tile = 0; tile < n_tiles; tile++, tiles += p * POINT_TILE) {
        vec least[PARTS], best[PARTS], sum[PARTS];
        for (int k = 0; k < PARTS; k++) {
            least[k] = v_set(1e38);
            best[k] = v_set(0);
        }
        for (ptrdiff_t g = 0; g < G; g++) {
            UNROLL for (int k = 0; k < PARTS; k++) sum[k] = v_set(0);
            for (ptrdiff_t j = 0; j < p; j++) {
                vec centre = v_set(centres[g * p + j]);
                UNROLL for (int k = 0; k < PARTS; k++) {
                    vec gap = v_load(tiles + j * POINT_TILE + k * LANES) - centre;
                    sum[k] += gap * gap;
                }
            }
            UNROLL for (int k = 0; k < PARTS; k++) {
                best[k] = v_select(v_less(sum[k], least[k]), v_set((double)g), best[k]);
                least[k] = v_min(sum[k], least[k]);
            }
        }
        for (int k = 0; k < PARTS; k++) {
            v_to_doubles(distance + tile * POINT_TILE + k * LANES, least[k]);
            v_to_doubles(nearest + tile * POINT_TILE + k * LANES, best[k]);
        }
    }
}
DEFINE_TABLE(find_nearest);
