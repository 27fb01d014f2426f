#include "neighbours.h"

#define MSDBFA_SINGLE
#include "lanes.h"

#define PARTS 2 /* vectors of points at a time */

/* Put a point into a sorted list of k, in place of the last. */
INLINE void insert(ptrdiff_t number, double distance, ptrdiff_t k, ptrdiff_t *numbers,
                   double *distances) {
    for (k--; k > 0 && distance < distances[k - 1]; k--) {
        numbers[k] = numbers[k - 1];
        distances[k] = distances[k - 1];
    }
    numbers[k] = number;
    distances[k] = distance;
}

INLINE const float *point_at(const float *tiles, ptrdiff_t p, ptrdiff_t i) {
    return tiles + i / POINT_TILE * p * POINT_TILE + i % POINT_TILE;
}

void KERNEL(find_neighbours)(const float *tiles, ptrdiff_t n, ptrdiff_t p, ptrdiff_t first,
                             ptrdiff_t k, ptrdiff_t *numbers, double *distances) {
    const float *queries = point_at(tiles, p, first);
    for (ptrdiff_t i = 0; i < QUERIES * k; i++) {
        numbers[i] = 0;
        distances[i] = INFINITY;
    }
    /* The points may be sorted. The search then begins among the likely neighbours, so that few
     * later points enter the lists. */
    const ptrdiff_t size = PARTS * LANES, n_groups = (n + size - 1) / size;
    for (ptrdiff_t group = 0; group < n_groups; group++) {
        const ptrdiff_t away = group % 2 ? n_groups - (group + 1) / 2 : group / 2;
        const ptrdiff_t start = (first / size + away) % n_groups * size;
        const float *points = point_at(tiles, p, start);
        vec sums[QUERIES][PARTS];
        UNROLL for (int a = 0; a < QUERIES * PARTS; a++) sums[a / PARTS][a % PARTS] = v_set(0);
        for (ptrdiff_t j = 0; j < p; j++)
            UNROLL for (int a = 0; a < QUERIES * PARTS; a++) {
                vec gap = v_load(points + j * POINT_TILE + a % PARTS * LANES) -
                          queries[j * POINT_TILE + a / PARTS];
                sums[a / PARTS][a % PARTS] += gap * gap;
            }
        UNROLL for (int a = 0; a < QUERIES * PARTS; a++) {
            const int query = a / PARTS, part = a % PARTS;
            double *own = distances + query * k;
            if (!v_any(v_less(sums[query][part], v_set(own[k - 1])))) continue;
            float found[LANES];
            v_store(found, sums[query][part]);
            for (ptrdiff_t lane = 0, i = start + part * LANES; lane < LANES; lane++, i++)
                if (found[lane] < own[k - 1] && i < n && i != first + query)
                    insert(i, found[lane], k, numbers + query * k, own);
        }
    }
}
DEFINE_TABLE(find_neighbours);
