#include "kronecker.h"

#include "../lanes.h"

/* Put up to LANES of n items side by side, with zeros for the rest. */
static void gather(const double *items, ptrdiff_t n, ptrdiff_t p, vec *tile) {
    double *lanes = (double *)tile;
    if (n < LANES) memset(lanes, 0, p * sizeof(vec));
    for (ptrdiff_t lane = 0; lane < n && lane < LANES; lane++)
        for (ptrdiff_t j = 0; j < p; j++) lanes[j * LANES + lane] = items[lane * p + j];
}

/* Find the factor scores of `count` rows or columns of the items, which lie `apart`. */
INLINE void project(const int count, const side_t *side, const vec *lines, ptrdiff_t apart,
                    vec *scores) {
    for (ptrdiff_t k = 0; k < side->q; k++) {
        vec sums[LINES];
        UNROLL for (int l = 0; l < count; l++) sums[l] = v_set(0);
        for (ptrdiff_t i = 0; i < side->n; i++)
            UNROLL for (int l = 0; l < count; l++)
                sums[l] += lines[i * side->step + l * apart] * side->pulled[i * side->q + k];
        UNROLL for (int l = 0; l < count; l++) scores[k * LINES + l] = sums[l];
    }
}

/* Find entry i of the side's inverse times those lines, by Woodbury's identity. */
INLINE void solve_entry(const int count, const side_t *side, const vec *lines, ptrdiff_t apart,
                        const vec *scores, ptrdiff_t i, vec *out) {
    UNROLL for (int l = 0; l < count; l++) out[l] = lines[i * side->step + l * apart];
    for (ptrdiff_t k = 0; k < side->q; k++)
        UNROLL for (int l = 0; l < count; l++)
            out[l] -= scores[k * LINES + l] * side->loadings[i * side->q + k];
    UNROLL for (int l = 0; l < count; l++) out[l] *= side->precision[i];
}

INLINE void solve_lines(const int count, const side_t *side, vec *lines, ptrdiff_t apart,
                        vec *scores) {
    vec solved[LINES];
    project(count, side, lines, apart, scores);
    for (ptrdiff_t i = 0; i < side->n; i++) {
        solve_entry(count, side, lines, apart, scores, i, solved);
        UNROLL for (int l = 0; l < count; l++) lines[i * side->step + l * apart] = solved[l];
    }
}

INLINE void add_lines(const int count, const side_t *side, const vec *lines, const vec *weights,
                      ptrdiff_t apart, vec *scores, vec *by_noise) {
    vec solved[LINES], *by_loadings = by_noise + side->n;
    project(count, side, lines, apart, scores);
    for (ptrdiff_t i = 0; i < side->n; i++, weights += side->step) {
        solve_entry(count, side, lines, apart, scores, i, solved);
        UNROLL for (int l = 0; l < count; l++) by_noise[i] += 0.5 * weights[l * apart] * solved[l];
        for (ptrdiff_t k = 0; k < side->q; k++) {
            vec sum = by_loadings[i * side->q + k];
            UNROLL for (int l = 0; l < count; l++) sum += weights[l * apart] * scores[k * LINES + l];
            by_loadings[i * side->q + k] = sum;
        }
    }
}

/* Call a function for the next few of the lines that are left. */
#define WITH_LINES(left, function, ...)          \
    switch (left) {                              \
        case 1: function(1, __VA_ARGS__); break; \
        case 2: function(2, __VA_ARGS__); break; \
        case 3: function(3, __VA_ARGS__); break; \
        default: function(LINES, __VA_ARGS__);   \
    }

void KERNEL(kronecker_solve)(const side_t *sides, const double *items, ptrdiff_t n, double *out,
                             double *work) {
    const ptrdiff_t p = sides[0].n * sides[1].n;
    vec *tile = (vec *)work, *scores = tile + p;
    for (ptrdiff_t first = 0; first < n; first += LANES) {
        gather(items + first * p, n - first, p, tile);
        for (int s = 0; s < 2; s++) {
            const side_t side = sides[s], other = sides[1 - s];
            for (ptrdiff_t o = 0; o < other.n; o += LINES)
                WITH_LINES(other.n - o, solve_lines, &side, tile + o * other.step, other.step, scores)
        }
        for (ptrdiff_t lane = 0; lane < n - first && lane < LANES; lane++)
            for (ptrdiff_t j = 0; j < p; j++) out[(first + lane) * p + j] = work[j * LANES + lane];
    }
}
DEFINE_TABLE(kronecker_solve);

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
            for (ptrdiff_t o = 0; o < other.n; o += LINES)
                WITH_LINES(other.n - o, add_lines, &side, tile + o * other.step,
                           weights + o * other.step, other.step, scores, sums + s * second)
        }
    }
    for (ptrdiff_t k = 0; k < size; k++) gradient[k] += v_sum(sums[k]);
}
DEFINE_TABLE(kronecker_gradient);
