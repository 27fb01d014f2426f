/* The product of one-sided sites in single precision, for tolerances that allow it. */
#include "kernels.h"

#define MSDBFA_SINGLE
#include "../normal.h"

#define FLAT_BEYOND 7.5  /* Phi is 1 to the right of this */
#define DEEPEST 30.0     /* further left only the Gaussian factor falls; the rest would overflow */
#define MAX_FACTORS 3

#define VECTORS (BATCH / LANES)

typedef struct {
    vec node[MAX_FACTORS + 1][VECTORS], product[VECTORS], power[VECTORS], square[VECTORS];
} batch_t;

/* Multiply in the sites j to j + count - 1, at n vectors of nodes. */
INLINE void half_lines(const int count, const ptrdiff_t q, const Sites *sites, ptrdiff_t j,
                       ptrdiff_t n, batch_t *batch) {
    vec terms[INTERLEAVE][MAX_FACTORS + 1];
    UNROLL for (int i = 0; i < count; i++) {
        terms[i][0] = v_set(sites->upper[j + i]);
        for (ptrdiff_t k = 0; k < q; k++)
            terms[i][k + 1] = v_set(sites->slopes[k * sites->stride + j + i]);
    }
    for (ptrdiff_t m = 0; m < n; m++) {
        vec tops = v_set(1), bottoms = tops, square = batch->square[m];
        UNROLL for (int i = 0; i < count; i++) {
            vec near = terms[i][0] * batch->node[0][m], top, bottom;
            for (ptrdiff_t k = 1; k <= q; k++) near -= terms[i][k] * batch->node[k][m];
            vec a = v_min(v_set(FLAT_BEYOND), near), tail = v_min(v_set(0), a);
            vec x = v_min(v_set(DEEPEST), v_abs(a)), right = a - tail;
            v_gap(x, &top, &bottom);
            vec whole = top + x * bottom;
            vec density = v_biased_exp2(R(-0.5 / LOG_2) * right * right, 0);
            vec beyond = bottom * R(INV_SQRT_2PI) * density;
            tops *= v_select(v_less(a, v_set(0)), beyond, whole - beyond);
            bottoms *= whole;
            square += tail * tail;
        }
        batch->square[m] = square;
        batch->product[m] = v_split(batch->product[m] * (tops / bottoms), batch->power + m);
    }
}

INLINE void all_sites(const ptrdiff_t q, const Sites *sites, ptrdiff_t n, batch_t *batch) {
    ptrdiff_t j = 0;
    for (; j + INTERLEAVE <= sites->p; j += INTERLEAVE) half_lines(INTERLEAVE, q, sites, j, n, batch);
    for (; j < sites->p; j++) half_lines(1, q, sites, j, n, batch);
}

void KERNEL(single_products)(const Sites *sites, ptrdiff_t n, const double *nodes, double *products,
                             double *powers, double *squares) {
    batch_t batch;
    n = (n + LANES - 1) / LANES;
    for (ptrdiff_t m = 0; m < n; m++) {
        for (ptrdiff_t k = 0; k <= sites->q; k++)
            batch.node[k][m] = v_from_doubles(nodes + k * BATCH + m * LANES);
        batch.product[m] = v_set(1);
        batch.power[m] = batch.square[m] = v_set(0);
    }
    if (sites->q == 1) all_sites(1, sites, n, &batch);
    else all_sites(sites->q, sites, n, &batch);
    for (ptrdiff_t m = 0; m < n; m++) {
        v_to_doubles(products + m * LANES, batch.product[m]);
        v_to_doubles(powers + m * LANES, batch.power[m]);
        v_to_doubles(squares + m * LANES, batch.square[m]);
    }
}
