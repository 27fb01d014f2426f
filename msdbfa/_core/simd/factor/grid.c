#include "grid.h"

#define MSDBFA_SINGLE
#include "../factor_algebra.h"
#include "../normal.h"

#define MOST_FACTORS 3
#define NEWTON_STEPS 12
#define SETTLED 0.02      /* the squared slope at a peak that is near enough to centre a rule */
#define FLAT_BEYOND 7.5   /* Phi is taken as constant further out than this */
#define DEEPEST_PEAK 28.0 /* squared; deeper in one site's tail, that floor would show */
#define SUMMED_IN_FLOATS 32

#define LIMIT(j) v_load(limits + (j) * GRID_ROWS)

typedef struct {
    vec t, narrowing; /* the latter is the spread of log t, relative to that of t alone */
    vec w[MOST_FACTORS], drift[MOST_FACTORS]; /* drift = dw / dt along the ridge */
    vec log_product, depth;
} peak_t;

/* Newton's method. A lane that has settled stays as it is, whatever its neighbours need. */
INLINE void find_peak(const ptrdiff_t q, const grid_t *grid, const float *limits, peak_t *peak) {
    const real df = (real)grid->df;
    const vec zero = v_set(0), one = v_set(1);
    peak->t = peak->narrowing = one;
    for (ptrdiff_t a = 0; a < q; a++) peak->w[a] = peak->drift[a] = zero;
    for (int step = 0;; step++) {
        vec matrix[MOST_FACTORS * MOST_FACTORS], inverse[MOST_FACTORS * MOST_FACTORS];
        vec by_w[MOST_FACTORS], cross[MOST_FACTORS], move[MOST_FACTORS];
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

/* Multiply in `count` sites, with one division for all. */
INLINE vec times_sites(const int count, const vec *arguments, const float *shifts, vec product,
                       vec *power) {
    vec tops = v_set(1), bottoms = tops;
    UNROLL for (int k = 0; k < count; k++) {
        vec a = arguments[k] - shifts[k], x = v_min(v_set(FLAT_BEYOND), v_abs(a)), top, bottom;
        v_gap(x, &top, &bottom);
        vec whole = top + x * bottom;
        vec beyond = bottom * v_exp_within(R(-0.5) * x * x - R(0.5 * LOG_2PI));
        tops *= v_select(v_less(a, v_set(0)), beyond, whole - beyond);
        bottoms *= whole;
    }
    return v_split(product * v_split(tops, power) * v_reciprocal(bottoms), power);
}

/* Add up one section, whose nodes are centred on `centre`. */
static void sum_section(const grid_t *grid, const section_t *section, const vec *arguments,
                        const vec *centre, vec first_power, double *mass) {
    const ptrdiff_t p = grid->p, q = grid->q;
    const float *node = section->nodes;
    vec sum = v_set(0);
    double part[LANES];
    for (int lane = 0; lane < LANES; lane++) mass[lane] = 0;
    for (ptrdiff_t i = 1; i <= section->n_nodes; i++, node += 1 + q + p) {
        vec product = v_set(1), power = first_power, exponent = v_set(node[0]);
        ptrdiff_t j = 0;
        for (ptrdiff_t a = 0; a < q; a++) exponent -= centre[a] * node[1 + a];
#define TIMES(n) product = times_sites(n, arguments + j, node + 1 + q + j, product, &power)
        for (; j + INTERLEAVE <= p; j += INTERLEAVE) TIMES(INTERLEAVE);
        if (p - j == 3) TIMES(3);
        if (p - j == 2) TIMES(2);
        if (p - j == 1) TIMES(1);
#undef TIMES
        sum += product * v_exp(v_max(v_set(-60), exponent + power * R(LOG_2)));
        if (i % SUMMED_IN_FLOATS == 0 || i == section->n_nodes) {
            v_to_doubles(part, sum);
            for (int lane = 0; lane < LANES; lane++) mass[lane] += part[lane];
            sum = v_set(0);
        }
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
        default: find_peak(MOST_FACTORS, grid, limits, &peak);
    }
    /* The masses are measured from a power of 2 and a height near the peak's, both exactly. */
    vec power = (peak.log_product * R(1 / LOG_2) + round_to_integer) - round_to_integer;
    vec log_peak_t = v_log(peak.t);
    vec height = R(grid->df) * (log_peak_t - R(0.5) * (peak.t * peak.t - 1));
    for (ptrdiff_t a = 0; a < q; a++) height -= R(0.5) * peak.w[a] * peak.w[a];
    for (ptrdiff_t k = 0; k < grid->n_sections; k++, masses += GRID_ROWS) {
        const section_t *section = grid->sections + k;
        vec log_t = log_peak_t + peak.narrowing * R(section->log_t), t = v_exp(log_t);
        vec centre[MOST_FACTORS], exponent = -height;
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
        sum_section(grid, section, arguments, centre, -power, masses);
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
