#include "grid.h"

#define MSDBFA_SINGLE
#include "../factor_algebra.h"
#include "../normal.h"

#define MAX_FACTORS 3
#define NEWTON_STEPS 12
#define SETTLED 0.02      /* the squared slope at a peak that is near enough to centre a rule */
#define FLAT_BEYOND 7.5   /* Phi is taken as constant further out than this */
#define DEEPEST_PEAK 28.0 /* squared; deeper in one site's tail, that floor would show */
#define SUMMED_IN_FLOATS 32
#define FURTHEST_POWER 86 /* of 2, in a node's term; sums of them stay normal floats */

/* So many sites, each times 2^SITE_BIAS, have a product that is a normal float. */
#define SITES_PER_SPLIT 4
#define SITE_BIAS 16

#define LIMIT(j) v_load(limits + (j) * GRID_ROWS)

typedef struct {
    vec t, narrowing; /* the latter is the spread of log t, relative to that of t alone */
    vec w[MAX_FACTORS], drift[MAX_FACTORS]; /* drift = dw / dt along the ridge */
    vec log_product, depth;
} peak_t;

/* Newton's method. A lane that has settled stays as it is, whatever its neighbours need. */
INLINE void find_peak(const ptrdiff_t q, const grid_t *grid, const float *limits, peak_t *peak) {
    const real df = (real)grid->df;
    const vec zero = v_set(0), one = v_set(1);
    peak->t = peak->narrowing = one;
    for (ptrdiff_t a = 0; a < q; a++) peak->w[a] = peak->drift[a] = zero;
    for (int step = 0;; step++) {
        vec matrix[MAX_FACTORS * MAX_FACTORS], inverse[MAX_FACTORS * MAX_FACTORS];
        vec by_w[MAX_FACTORS], cross[MAX_FACTORS], move[MAX_FACTORS];
        vec t = peak->t, by_t = zero, bend = zero, product = one, power = zero, tails = zero;
        vec deepest = zero;
        set_identity(q, matrix);
        for (ptrdiff_t a = 0; a < q; a++) {
            by_w[a] = -peak->w[a];
            cross[a] = zero;
        }
        for (ptrdiff_t j = 0; j < grid->p; j++) {
            const real *slope = grid->slopes + j * q;
            vec argument = LIMIT(j) * t;
            for (ptrdiff_t a = 0; a < q; a++) argument -= peak->w[a] * slope[a];
            normal_t normal = v_normal(argument);
            vmask felt = v_less(argument, v_set(FLAT_BEYOND));
            vec limit = v_or_zero(felt, LIMIT(j)), bent = normal.bend * limit;
            product = v_split(product * normal.scaled, &power);
            tails += normal.tail * normal.tail;
            deepest = v_min(deepest, normal.tail);
            by_t += normal.ratio * limit;
            bend += bent * limit;
            for (ptrdiff_t a = 0; a < q; a++) {
                by_w[a] -= normal.ratio * slope[a];
                cross[a] += bent * slope[a];
            }
            add_outer(q, matrix, normal.bend, slope);
        }
        invert(q, matrix, inverse);
        vec steepness = zero, growth = zero, own = df * (1 + v_reciprocal(t * t));
        by_t += df * (v_reciprocal(t) - t);
        peak->depth = deepest * deepest;
        for (ptrdiff_t a = 0; a < q; a++) {
            move[a] = peak->drift[a] = zero;
            for (ptrdiff_t b = 0; b < q; b++) {
                move[a] += inverse[a * q + b] * by_w[b];
                peak->drift[a] += inverse[a * q + b] * cross[b];
            }
            by_t += cross[a] * move[a];
            bend -= cross[a] * peak->drift[a];
            steepness += by_w[a] * by_w[a];
            peak->depth += peak->w[a] * peak->w[a];
        }
        if (df > 0) {
            bend = own + v_max(zero, bend);
            growth = by_t * v_reciprocal(bend);
            steepness += by_t * growth;
            growth = v_max(R(-0.5) * t, growth);
            peak->narrowing = v_rsqrt(bend * t * t * (R(0.5) / df));
        }
        peak->log_product = power * R(LOG_2) - R(0.5) * tails;
        vmask open = v_less(v_set(SETTLED), steepness);
        if (step == NEWTON_STEPS) peak->depth = v_select(open, v_set(INFINITY), peak->depth);
        if (step == NEWTON_STEPS || !v_any(open)) return;
        peak->t += v_or_zero(open, growth);
        for (ptrdiff_t a = 0; a < q; a++)
            peak->w[a] += v_or_zero(open, move[a] + growth * peak->drift[a]);
    }
}

/* log2 Phi(-x), for 0 <= x <= FLAT_BEYOND. tools/fit_log_tail.py prints the coefficients. */
INLINE vec log2_tail(vec x) {
    static const float P[6] = {-72.5724941f, -124.493851f, -90.9264651f,
                               -35.6461472f, -7.59944402f, -0.720629307f};
    static const float Q[3] = {72.5724928f, 40.9554108f, 10.4551286f};
    vec top = v_set(P[5]);
    UNROLL for (int k = 4; k >= 0; k--) top = top * x + P[k];
    return top / (((x + Q[2]) * x + Q[1]) * x + Q[0]);
}

/* Sum the integrand over n nodes. Each step has a loop of its own, so that many nodes overlap. */
INLINE vec sum_nodes(const grid_t *grid, const float *nodes, ptrdiff_t n, const vec *arguments,
                     const vec *centre, vec first_power) {
    const ptrdiff_t p = grid->p, q = grid->q, width = 1 + q + p;
    vec product[SUMMED_IN_FLOATS], power[SUMMED_IN_FLOATS], depth[SUMMED_IN_FLOATS], sum = v_set(0);
    for (ptrdiff_t i = 0; i < n; i++) {
        product[i] = v_set(1);
        power[i] = first_power;
    }
    for (ptrdiff_t j = 0; j < p; j++) {
        const float *shifts = nodes + 1 + q + j;
        const vec argument = arguments[j];
        for (ptrdiff_t i = 0; i < n; i++)
            depth[i] = log2_tail(v_min(v_set(FLAT_BEYOND), v_abs(argument - shifts[i * width])));
        for (ptrdiff_t i = 0; i < n; i++) {
            vec tail = v_biased_exp2(depth[i], SITE_BIAS);
            product[i] *= v_select(v_less(argument, v_set(shifts[i * width])), tail,
                                   R(1 << SITE_BIAS) - tail);
        }
        if (j % SITES_PER_SPLIT == SITES_PER_SPLIT - 1 || j == p - 1)
            for (ptrdiff_t i = 0; i < n; i++) product[i] = v_split(product[i], power + i);
    }
    for (ptrdiff_t i = 0; i < n; i++, nodes += width) {
        vec exponent = v_set(nodes[0]);
        for (ptrdiff_t a = 0; a < q; a++) exponent -= centre[a] * nodes[1 + a];
        depth[i] = v_min(v_set(FURTHEST_POWER),
                         v_max(v_set(-FURTHEST_POWER), exponent * R(1 / LOG_2) + power[i]));
    }
    for (ptrdiff_t i = 0; i < n; i++) sum += product[i] * v_biased_exp2(depth[i], 0);
    return sum;
}

/* Add up one section, whose nodes are centred on `centre`. */
static void sum_section(const grid_t *grid, const section_t *section, const vec *arguments,
                        const vec *centre, vec first_power, double *mass) {
    double part[LANES];
    for (int lane = 0; lane < LANES; lane++) mass[lane] = 0;
    for (ptrdiff_t first = 0; first < section->n_nodes; first += SUMMED_IN_FLOATS) {
        const ptrdiff_t left = section->n_nodes - first;
        v_to_doubles(part, sum_nodes(grid, section->nodes + first * (1 + grid->q + grid->p),
                                     left < SUMMED_IN_FLOATS ? left : SUMMED_IN_FLOATS, arguments,
                                     centre, first_power));
        for (int lane = 0; lane < LANES; lane++) mass[lane] += part[lane];
    }
}

static void integrate_vector(const grid_t *grid, const float *limits, double *masses,
                             double *levels, vec *arguments) {
    const ptrdiff_t q = grid->q;
    const real round_to_integer = R(1.5 * MANTISSA_UNIT);
    double depths[LANES], factors[LANES], powers[LANES], heights[LANES];
    peak_t peak;
    switch (q) {
        case 1: find_peak(1, grid, limits, &peak); break;
        case 2: find_peak(2, grid, limits, &peak); break;
        default: find_peak(MAX_FACTORS, grid, limits, &peak);
    }
    /* The masses are measured from a power of 2 and a height near the peak's, both exactly. */
    vec power = (peak.log_product * R(1 / LOG_2) + round_to_integer) - round_to_integer;
    vec log_peak_t = v_log(peak.t);
    vec height = R(grid->df) * (log_peak_t - R(0.5) * (peak.t * peak.t - 1));
    for (ptrdiff_t a = 0; a < q; a++) height -= R(0.5) * peak.w[a] * peak.w[a];
    for (ptrdiff_t k = 0; k < grid->n_sections; k++, masses += GRID_ROWS) {
        const section_t *section = grid->sections + k;
        vec log_t = log_peak_t + peak.narrowing * R(section->log_t), t = v_exp(log_t);
        vec centre[MAX_FACTORS], exponent = -height;
        /* log t - (t^2 - 1) / 2, which is flat at 1, so the rounding of t does no harm. */
        exponent += R(grid->df) * (v_log(t) - R(0.5) * (t - 1) * (t + 1));
        for (ptrdiff_t a = 0; a < q; a++) {
            centre[a] = peak.w[a] + (t - peak.t) * peak.drift[a];
            exponent -= R(0.5) * centre[a] * centre[a];
        }
        for (ptrdiff_t j = 0; j < grid->p; j++) {
            arguments[j] = LIMIT(j) * t;
            for (ptrdiff_t a = 0; a < q; a++) arguments[j] -= centre[a] * grid->slopes[j * q + a];
        }
        sum_section(grid, section, arguments, centre, -power - R(SITE_BIAS * grid->p), masses);
        v_to_doubles(factors, peak.narrowing * v_exp(v_min(v_set(60), exponent)));
        for (int lane = 0; lane < LANES; lane++) masses[lane] *= factors[lane] * section->weight;
    }
    v_to_doubles(depths, peak.depth);
    v_to_doubles(powers, power);
    v_to_doubles(heights, height);
    for (int lane = 0; lane < LANES; lane++)
        levels[lane] = depths[lane] < DEEPEST_PEAK ? powers[lane] * LOG_2 + heights[lane] : NAN;
}

void KERNEL(integrate_grid)(const grid_t *grid, const float *limits, ptrdiff_t count,
                            double *masses, double *levels, float *work) {
    for (ptrdiff_t lane = 0; lane < count; lane += LANES)
        integrate_vector(grid, limits + lane, masses + lane, levels + lane, (vec *)work);
}
DEFINE_TABLE(integrate_grid);
