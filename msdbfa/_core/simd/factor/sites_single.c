/* The product of one-sided sites in single precision, for tolerances that allow it. */
#include "kernels.h"

#define MSDBFA_SINGLE
#include "../normal.h"

#define FLAT_BEYOND 7.5  /* Phi is 1 to the right of this */
#define DEEPEST 30.0     /* further left only the Gaussian factor falls; the rest would overflow */
#define MOST_FACTORS 3

INLINE void half_lines(const int count, const Sites *sites, ptrdiff_t j, const vec *node,
                       vec *product, vec *square) {
    vec near[INTERLEAVE], tops = v_set(1), bottoms = tops;
    UNROLL for (int i = 0; i < count; i++) near[i] = (real)sites->upper[j + i] * node[0];
    for (ptrdiff_t k = 0; k < sites->q; k++)
        UNROLL for (int i = 0; i < count; i++)
            near[i] -= (real)sites->slopes[k * sites->stride + j + i] * node[k + 1];
    UNROLL for (int i = 0; i < count; i++) {
        vec a = v_min(v_set(FLAT_BEYOND), near[i]), tail = v_min(v_set(0), a), top, bottom;
        vec x = v_min(v_set(DEEPEST), v_abs(a)), right = a - tail;
        v_gap(x, &top, &bottom);
        vec whole = top + x * bottom;
        vec beyond = bottom * R(INV_SQRT_2PI) * v_exp_within(R(-0.5) * right * right);
        tops *= v_select(v_less(a, v_set(0)), beyond, whole - beyond);
        bottoms *= whole;
        *square += tail * tail;
    }
    *product *= tops / bottoms;
}

void KERNEL(single_products)(const Sites *sites, ptrdiff_t n, const double *nodes, double *products,
                             double *powers, double *squares) {
    for (ptrdiff_t i = 0; i < n; i += LANES) {
        vec node[MOST_FACTORS + 1], product = v_set(1), power = v_set(0), square = power;
        for (ptrdiff_t k = 0; k <= sites->q; k++) node[k] = v_from_doubles(nodes + k * BATCH + i);
        ptrdiff_t j = 0;
        for (; j + INTERLEAVE <= sites->p; j += INTERLEAVE) {
            half_lines(INTERLEAVE, sites, j, node, &product, &square);
            product = v_split(product, &power);
        }
        if (sites->p - j == 3) half_lines(3, sites, j, node, &product, &square);
        if (sites->p - j == 2) half_lines(2, sites, j, node, &product, &square);
        if (sites->p - j == 1) half_lines(1, sites, j, node, &product, &square);
        v_to_doubles(products + i, product);
        v_to_doubles(powers + i, power);
        v_to_doubles(squares + i, square);
    }
}
