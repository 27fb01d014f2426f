#include "lattice.h"

#include "normal_lanes.h"

#define EACH UNROLL for (int i = 0; i < INTERLEAVE; i++)
#define AT(array, k) ((array) + (k) * BLOCK + lane + i * LANES)

/* Beyond FAR standard deviations an exponential draw replaces the normal one, and a uniform draw
 * does where the log density changes by less than FLAT. The weights stay exact. */
#define FAR 100.0
#define FLAT 1e-3

static const double LANE_INDEX[BLOCK] = {0,  1,  2,  3,  4,  5,  6,  7,  8,  9,  10,
                                         11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21,
                                         22, 23, 24, 25, 26, 27, 28, 29, 30, 31};

/* The tent map makes the integrand periodic, as a lattice rule needs. */
INLINE vd uniform(double start, double stride, int lane) {
    const double round_to_integer = 6755399441055744.0;
    vd x = start + stride * v_load(LANE_INDEX + lane);
    return v_abs(x - ((x + round_to_integer) - round_to_integer)) * (2.0 - 4e-13) + 1e-13;
}

/* Phi^-1(p exp(-near^2 / 2)), where near is 0 unless the result is below it. */
INLINE vd quantile(vd p, vd near) {
    vmask high = v_less(v_set(0.5), p);
    p = v_max(v_set(1e-300), v_select(high, 1.0 - p, p));
    near = v_max(v_set(-FAR), near);
    vd square = near * near - 2.0 * v_log(p), r = square * v_rsqrt(square);
    vd top = v_set(QUANTILE_TOP[QUANTILE_DEGREE]), bottom = v_set(1.0);
    UNROLL for (int k = QUANTILE_DEGREE - 1; k >= 0; k--) {
        top = top * r + QUANTILE_TOP[k];
        bottom = bottom * r + QUANTILE_BOTTOM[k];
    }
    vd z = top * v_reciprocal(bottom) - r;
    return v_select(high, -z, z);
}

/* A draw lies `depth` below min(upper limit, 0), or below the upper limit if `from_limit`. Its
 * density is exp(-fall) / (mass sqrt(2 pi)). */
typedef struct {
    vd depth, mass, fall;
    vmask from_limit;
} draw_t;

INLINE draw_t draw_normal(vd upper, vd below, vd mass, vd u) {
    vd near = v_min(v_set(0.0), upper);
    draw_t out;
    out.depth = near - quantile(below + u * mass, near);
    out.mass = mass;
    out.fall = out.depth * (0.5 * out.depth - near);
    out.from_limit = v_less(upper, v_set(0.0));
    return out;
}

static void redraw_extremes(const vd *upper, const vd *width, const vd *u, draw_t *draw) {
    for (int i = 0; i < INTERLEAVE; i++) {
        vmask far = v_less(upper[i], v_set(-FAR));
        vmask flat = v_less(width[i] * (v_abs(upper[i]) + 1.0), v_set(FLAT));
        vd rate = v_max(v_set(FAR), -upper[i]), cut = v_exp(-rate * width[i]);
        vd fall = -v_log(cut + u[i] * (1.0 - cut));
        vd mass = v_select(far, (1.0 - cut) * INV_SQRT_2PI / rate, draw[i].mass);
        vd depth = v_select(far, fall / rate, draw[i].depth);
        draw[i].mass = v_select(flat, width[i] * INV_SQRT_2PI, mass);
        draw[i].depth = v_select(flat, width[i] * (1.0 - u[i]), depth);
        draw[i].fall = v_select(flat, v_set(0.0), v_select(far, fall, draw[i].fall));
        draw[i].from_limit = draw[i].from_limit | flat;
    }
}

/* Draw tau, and leave each point's tilts in block->point. */
static void draw_radius(const Sampler *s, double start, double stride, int lane, Block *block) {
    for (int i = 0; i < INTERLEAVE; i++) {
        vd u = uniform(start, stride, lane + i * LANES), zero = v_set(0.0);
        vd height = zero, at = zero, rate = zero, below = zero;
        int first = 0, last;
        while (first + 1 < s->n_segments && !v_any(v_less(u, v_set(s->segments[first + 1].begin))))
            first++;
        for (last = first; last < s->n_segments; last++) {
            const Segment *segment = s->segments + last;
            vmask in = v_less(v_set(segment->begin), u);
            if (last == first) in = v_equal(u, u);
            if (!v_any(in)) break;
            height = v_select(in, v_set(segment->height), height);
            at = v_select(in, v_set(segment->at), at);
            rate = v_select(in, v_set(segment->rate), rate);
            below = v_select(in, v_set(segment->below), below);
        }
        vd density = v_max(v_set(1e-30), height + rate * (u - below));
        vd drawn = at + v_log(density / height) / rate;
        vd log_tau = v_min(v_set(300.0), v_max(v_set(s->log_least), drawn)), tau = v_exp(log_tau);
        v_store(AT(block->tau, 0), tau);
        v_store(AT(block->log_tau, 0), log_tau);
        v_store(AT(block->log_weight, 0),
                s->df * log_tau - 0.5 * s->spread * (tau * tau - 1.0) - v_log(density) +
                    s->least_rate * v_min(zero, drawn - s->log_least));
        for (int j = first; j < last; j++) {
            const Segment *segment = s->segments + j;
            const double *from = segment->tilt, *to = segment->next_tilt;
            vmask in = j == first ? v_equal(u, u) : v_less(v_set(segment->begin), u);
            vd share = v_min(v_set(1.0), v_max(zero, (tau - segment->tau) * segment->inverse_span));
            double *tilt = AT(block->point, 0);
            for (int k = 0, d = s->d; k < d; k++, tilt += BLOCK)
                v_store(tilt, v_select(in, from[k] + share * (to[k] - from[k]), v_load(tilt)));
        }
    }
}

static void fix_radius(const Sampler *s, int lane, Block *block) {
    EACH {
        v_store(AT(block->tau, 0), v_set(1.0));
        v_store(AT(block->log_tau, 0), v_set(0.0));
        v_store(AT(block->log_weight, 0), v_set(0.0));
        for (int k = 0; k < s->d; k++) v_store(AT(block->point, k), v_set(s->tilt[k]));
    }
}

static void draw_variables(const Sampler *s, const double *start, const double *stride, int lane,
                           Block *block) {
    double *whitened = block->whitened, *point = block->point;
    vd tau[INTERLEAVE], log_weight[INTERLEAVE], product[INTERLEAVE], power[INTERLEAVE];
    EACH {
        tau[i] = v_load(AT(block->tau, 0));
        log_weight[i] = v_load(AT(block->log_weight, 0));
        product[i] = v_set(1.0);
        power[i] = v_set(0.0);
    }
    for (int k = 0; k < s->d; k++) {
        const double *row = s->factor + k * s->d;
        const double low = s->lower[k], high = s->upper[k], anchor = s->anchor[k];
        vd mean[INTERLEAVE], centre[INTERLEAVE], u[INTERLEAVE], upper[INTERLEAVE];
        vd width[INTERLEAVE], limit[INTERLEAVE], sign[INTERLEAVE], below[INTERLEAVE];
        vd mass[INTERLEAVE], extreme = v_set(0.0);
        draw_t draw[INTERLEAVE];
        EACH mean[i] = v_set(0.0);
        for (int j = 0; j < k; j++) EACH mean[i] += row[j] * v_load(AT(whitened, j));
        EACH {
            centre[i] = mean[i] + (v_load(AT(point, k)) - tau[i] * anchor);
            u[i] = uniform(start[k], stride[k], lane + i * LANES);
            limit[i] = tau[i] * high;
            upper[i] = limit[i] - centre[i];
            width[i] = v_max(v_set(1e-300), tau[i] * (high - low));
            sign[i] = v_set(1.0);
            below[i] = v_set(0.0);
        }
        if (!isinf(low)) EACH {
            /* Mirror the interval where it leans right: Phi is accurate on the left. */
            vd lower = tau[i] * low - centre[i];
            vmask mirror = v_less(-lower, upper[i]);
            vd depth = v_select(mirror, upper[i], -lower);
            upper[i] = v_select(mirror, -lower, upper[i]);
            limit[i] = v_select(mirror, tau[i] * low, limit[i]);
            sign[i] = v_select(mirror, -sign[i], sign[i]);
            u[i] = v_select(mirror, 1.0 - u[i], u[i]);
            vd near = v_min(v_set(0.0), upper[i]), top, bottom;
            vd gap = v_select(v_less(upper[i], v_set(0.0)), width[i], depth);
            v_mills(v_min(v_set(1e30), v_abs(depth)), &top, &bottom);
            below[i] = INV_SQRT_2PI * top * v_reciprocal(bottom) *
                       v_exp(v_max(v_set(-300.0), gap * (near - 0.5 * gap)));
            vmask flat = v_less(width[i] * (v_abs(upper[i]) + 1.0), v_set(FLAT));
            extreme = v_select(flat, v_set(-2 * FAR), extreme);
        }
        EACH mass[i] = v_normal(upper[i]).scaled - below[i];
        EACH draw[i] = draw_normal(upper[i], below[i], mass[i], u[i]);
        EACH extreme = v_min(extreme, upper[i]);
        if (v_any(v_less(extreme, v_set(-FAR)))) redraw_extremes(upper, width, u, draw);
        EACH {
            vd x = v_select(draw[i].from_limit, limit[i], centre[i]) - sign[i] * draw[i].depth;
            vd e = x - mean[i];
            v_store(AT(point, k), x);
            v_store(AT(whitened, k), e);
            log_weight[i] += draw[i].fall - e * (tau[i] * anchor + 0.5 * e);
            product[i] = v_split(product[i] * draw[i].mass, power + i);
        }
    }
    EACH v_store(AT(block->log_weight, 0),
                 log_weight[i] + v_log(product[i]) + LOG_2 * power[i] - s->log_scale);
}

void KERNEL(draw_block)(const Sampler *s, const double *start, const double *stride, Block *block) {
    for (int lane = 0; lane < BLOCK; lane += INTERLEAVE * LANES) {
        if (s->n_segments)
            draw_radius(s, start[0], stride[0], lane, block);
        else
            fix_radius(s, lane, block);
        const int used = s->n_segments > 0;
        draw_variables(s, start + used, stride + used, lane, block);
    }
}

INLINE double dot(const double *a, const double *b) {
    vd sum = v_load(a) * v_load(b);
    UNROLL for (int lane = LANES; lane < BLOCK; lane += LANES)
        sum += v_load(a + lane) * v_load(b + lane);
    return v_sum(sum);
}

/* Each factor of a product carries the root of the point's weight, so that no square overflows. */
void KERNEL(add_block)(const Sampler *s, Block *block, double *sums, double *second) {
    const int d = s->d, weighted = s->wanted == WEIGHTED;
    double root[BLOCK], scale[BLOCK], plain[BLOCK], heavy[BLOCK], logged[BLOCK];
    for (int lane = 0; lane < BLOCK; lane += LANES) {
        vd half = v_min(v_set(150.0), 0.5 * v_load(block->log_weight + lane));
        v_store(root + lane, v_select(v_less(v_set(-700.0), half), v_exp(half), v_set(0.0)));
    }
    sums[0] += dot(root, root);
    if (s->wanted == PROBABILITY) return;
    for (int lane = 0; lane < BLOCK; lane += LANES) {
        vd r = v_load(root + lane), tau = v_load(block->tau + lane), over = r / tau;
        v_store(scale + lane, weighted ? r : over);
        v_store(plain + lane, weighted ? over : r);
        v_store(heavy + lane, r * tau);
        v_store(logged + lane, 2.0 * r * v_load(block->log_tau + lane));
    }
    sums[1] += dot(heavy, heavy);
    sums[2] += dot(root, logged);
    for (int k = 0; k < d; k++) {
        double *x = block->point + k * BLOCK;
        const double inverse_unit = 1.0 / s->unit[k];
        for (int lane = 0; lane < BLOCK; lane += LANES)
            v_store(x + lane, v_load(x + lane) * inverse_unit * v_load(scale + lane));
        sums[3 + k] += dot(plain, x);
        if (weighted) sums[3 + d + k] += dot(heavy, x);
        sums[3 + 2 * d + k] += dot(x, x);
        for (int j = 0; j <= k; j++) second[k * d + j] += dot(x, block->point + j * BLOCK);
    }
}
