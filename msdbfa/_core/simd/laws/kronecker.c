#include "kronecker.h"

#include "../lanes.h"

/* Put up to LANES of n items side by side, with zeros for the rest. */
static void gather(const double *items, ptrdiff_t n, ptrdiff_t p, vec *tile) {
    double *lanes = (double *)tile;
    if (n < LANES) memset(lanes, 0, p * sizeof(vec));
    for (ptrdiff_t lane = 0; lane < n && lane < LANES; lane++)
        for (ptrdiff_t j = 0; j < p; j++) lanes[j * LANES + lane] = items[lane * p + j];
}

/* Find the factor scores of one row or column of the items. */
INLINE void project(const side_t *side, const vec *line, vec *scores) {
    for (ptrdiff_t k = 0; k < side->q; k++) {
        vec even = v_set(0), odd = even;
        const double *pulled = side->pulled + k;
        ptrdiff_t i = 0;
        for (; i + 1 < side->n; i += 2) {
            even += line[i * side->step] * pulled[i * side->q];
            odd += line[(i + 1) * side->step] * pulled[(i + 1) * side->q];
        }
        if (i < side->n) even += line[i * side->step] * pulled[i * side->q];
        scores[k] = even + odd;
    }
}

/* Return entry i of the side's inverse times that line, by Woodbury's identity. */
INLINE vec solved(const side_t *side, const vec *line, const vec *scores, ptrdiff_t i) {
    vec left = line[i * side->step];
    for (ptrdiff_t k = 0; k < side->q; k++) left -= scores[k] * side->loadings[i * side->q + k];
    return left * side->precision[i];
}

void KERNEL(kronecker_solve)(const side_t *sides, const double *items, ptrdiff_t n, double *out,
                             double *work) {
    const ptrdiff_t p = sides[0].n * sides[1].n;
    vec *tile = (vec *)work, *scores = tile + p;
    for (ptrdiff_t first = 0; first < n; first += LANES) {
        gather(items + first * p, n - first, p, tile);
        for (int s = 0; s < 2; s++) {
            const side_t side = sides[s], other = sides[1 - s];
            for (ptrdiff_t o = 0; o < other.n; o++) {
                vec *line = tile + o * other.step;
                project(&side, line, scores);
                for (ptrdiff_t i = 0; i < side.n; i++)
                    line[i * side.step] = solved(&side, line, scores, i);
            }
        }
        for (ptrdiff_t lane = 0; lane < n - first && lane < LANES; lane++)
            for (ptrdiff_t j = 0; j < p; j++) out[(first + lane) * p + j] = work[j * LANES + lane];
    }
}

void KERNEL(kronecker_gradient)(const side_t *sides, const double *items, const double *mixed,
                                ptrdiff_t n, double *gradient, double *work) {
    const ptrdiff_t p = sides[0].n * sides[1].n, second = sides[0].n * (1 + sides[0].q);
    const ptrdiff_t size = second + sides[1].n * (1 + sides[1].q);
    vec *tile = (vec *)work, *weights = tile + p, *sums = weights + p, *scores = sums + size;
    memset(sums, 0, size * sizeof(vec));
    for (ptrdiff_t first = 0; first < n; first += LANES) {
        gather(items + first * p, n - first, p, tile);
        gather(mixed + first * p, n - first, p, weights);
        for (int s = 0; s < 2; s++) {
            const side_t side = sides[s], other = sides[1 - s];
            vec *by_noise = sums + s * second, *by_loadings = by_noise + side.n;
            for (ptrdiff_t o = 0; o < other.n; o++) {
                const vec *line = tile + o * other.step;
                project(&side, line, scores);
                for (ptrdiff_t i = 0; i < side.n; i++) {
                    vec weight = weights[o * other.step + i * side.step];
                    by_noise[i] += 0.5 * weight * solved(&side, line, scores, i);
                    for (ptrdiff_t k = 0; k < side.q; k++)
                        by_loadings[i * side.q + k] += weight * scores[k];
                }
            }
        }
    }
    for (ptrdiff_t k = 0; k < size; k++) gradient[k] += v_sum(sums[k]);
}
