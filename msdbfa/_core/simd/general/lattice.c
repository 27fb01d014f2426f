#include "lattice.h"

#include "draws.h"

static const double LANE_INDEX[MAX_LANES] = {0, 1, 2, 3, 4, 5, 6, 7};

/* The tent map makes the integrand periodic, as a lattice rule needs. */
INLINE void fill_uniform(double start, double stride, vec *u) {
    const double round_to_integer = 6755399441055744.0;
    vec x = start + stride * v_load(LANE_INDEX);
    EACH {
        u[i] = v_abs(x - ((x + round_to_integer) - round_to_integer)) * (2.0 - 4e-13) + 1e-13;
        x += stride * LANES;
    }
}

INLINE vmask reaches(const Sampler *s, int j, int first, vec u) {
    return v_less(v_set(j == first ? -1.0 : s->segments[j].begin), u);
}

/* Draw tau, and leave each point's tilts in block->point. */
static void draw_mixing(const Sampler *s, double start, double stride, Block *block) {
    const vec zero = v_set(0.0);
    vec u[VECTORS], density[VECTORS], at[VECTORS], rate[VECTORS], drawn[VECTORS];
    vec *tau = ROW(block->tau, 0), *log_tau = ROW(block->log_tau, 0);
    int first[VECTORS], last[VECTORS], j = 0;
    fill_uniform(start, stride, u);
    EACH {
        /* Neighbouring points have neighbouring values of tau, so the search starts where it ended. */
        while (j > 0 && v_any(v_less(u[i], v_set(s->segments[j].begin)))) j--;
        while (j + 1 < s->n_segments && !v_any(v_less(u[i], v_set(s->segments[j + 1].begin)))) j++;
        vec height = zero, below = at[i] = rate[i] = zero;
        for (first[i] = j; j < s->n_segments && v_any(reaches(s, j, first[i], u[i])); j++) {
            const Segment *segment = s->segments + j;
            vmask in = reaches(s, j, first[i], u[i]);
            height = v_select(in, v_set(segment->height), height);
            at[i] = v_select(in, v_set(segment->at), at[i]);
            rate[i] = v_select(in, v_set(segment->rate), rate[i]);
            below = v_select(in, v_set(segment->below), below);
        }
        last[i] = --j;
        density[i] = v_max(v_set(1e-30), height + rate[i] * (u[i] - below));
        drawn[i] = density[i] * v_reciprocal(height);
    }
    EACH drawn[i] = at[i] + v_log(drawn[i]) / rate[i];
    EACH {
        log_tau[i] = v_min(v_set(300.0), v_max(v_set(s->log_least), drawn[i]));
        tau[i] = v_exp(log_tau[i]);
    }
    EACH ROW(block->log_weight, 0)[i] =
        s->df * log_tau[i] - 0.5 * s->spread * (tau[i] * tau[i] - 1.0) - v_log(density[i]) +
        s->min_rate * v_min(zero, drawn[i] - s->log_least);
    EACH for (j = first[i]; j <= last[i]; j++) {
        const Segment *segment = s->segments + j;
        const double *from = segment->tilt, *to = segment->next_tilt;
        vmask in = reaches(s, j, first[i], u[i]);
        vec share = v_min(v_set(1.0), v_max(zero, (tau[i] - segment->tau) * segment->inverse_span));
        vec *tilt = ROW(block->point, 0) + i;
        for (int k = 0, d = s->d; k < d; k++, tilt += VECTORS)
            *tilt = v_select(in, from[k] + share * (to[k] - from[k]), *tilt);
    }
}

static void fix_mixing(const Sampler *s, Block *block) {
    EACH {
        ROW(block->tau, 0)[i] = v_set(1.0);
        ROW(block->log_tau, 0)[i] = ROW(block->log_weight, 0)[i] = v_set(0.0);
        for (int k = 0; k < s->d; k++) ROW(block->point, k)[i] = v_set(s->tilt[k]);
    }
}

/* Find the mean of coordinate k given the earlier draws, and the centre of its proposal. */
INLINE void regress(const Sampler *s, int k, const Block *block, vec *mean, vec *centre) {
    const double *row = s->factor + k * s->d, *steering = s->steering + k * s->d;
    for (int i = 0; i < VECTORS; i += INTERLEAVE) {
        vec a[INTERLEAVE], b[INTERLEAVE];
        UNROLL for (int l = 0; l < INTERLEAVE; l++) {
            a[l] = v_set(0.0);
            b[l] = ROW(block->point, k)[i + l] - ROW(block->tau, 0)[i + l] * s->drift[k];
        }
        for (int j = 0; j < k; j++) UNROLL for (int l = 0; l < INTERLEAVE; l++) {
            vec e = ROW(block->whitened, j)[i + l];
            a[l] += row[j] * e;
            b[l] += steering[j] * e;
        }
        UNROLL for (int l = 0; l < INTERLEAVE; l++) {
            mean[i + l] = a[l];
            centre[i + l] = b[l];
        }
    }
}

static void draw_variables(const Sampler *s, const double *start, const double *stride,
                           Block *block) {
    const vec *tau = ROW(block->tau, 0);
    vec *log_weight = ROW(block->log_weight, 0), product[VECTORS], power[VECTORS];
    EACH {
        product[i] = v_set(1.0);
        power[i] = v_set(0.0);
    }
    for (int k = 0; k < s->d; k++) {
        const double low = s->lower[k], high = s->upper[k], anchor = s->anchor[k];
        const double sd = s->sd[k], precision = 1.0 / sd;
        vec *point = ROW(block->point, k), *whitened = ROW(block->whitened, k);
        vec mean[VECTORS], centre[VECTORS], limit[VECTORS], step[VECTORS], lower[VECTORS];
        draws_t z;
        regress(s, k, block, mean, centre);
        fill_uniform(start[k], stride[k], z.u);
        EACH {
            limit[i] = tau[i] * high;
            z.upper[i] = (limit[i] - centre[i]) * precision;
            step[i] = v_set(sd);
        }
        if (!isinf(low)) EACH {
            /* Mirror the interval where it leans right: Phi is accurate on the left. */
            vec mirrored = (centre[i] - tau[i] * low) * precision;
            vmask mirror = v_less(mirrored, z.upper[i]);
            lower[i] = -v_max(mirrored, z.upper[i]);
            z.upper[i] = v_min(mirrored, z.upper[i]);
            z.width[i] = v_max(v_set(1e-300), tau[i] * ((high - low) * precision));
            z.u[i] = v_select(mirror, 1.0 - z.u[i], z.u[i]);
            limit[i] = v_select(mirror, tau[i] * low, limit[i]);
            step[i] = v_select(mirror, -step[i], step[i]);
        }
        /* The last coordinate is not tilted, so its place does not change the weight. */
        const int place = k + 1 < s->d || s->wanted != PROBABILITY;
        if (!(s->rough && isinf(low) && draw_normals_roughly(&z, place)))
            draw_normals(&z, isinf(low) ? NULL : lower, place);
        EACH {
            vec from = v_select(v_less(z.near[i], z.upper[i]), centre[i], limit[i]);
            vec x = from - step[i] * z.depth[i], e = x - mean[i];
            point[i] = x;
            whitened[i] = e;
            log_weight[i] += z.fall[i] - e * (tau[i] * anchor + 0.5 * e);
            product[i] = v_split(product[i] * z.mass[i] * sd, power + i);
        }
    }
    EACH log_weight[i] += v_log(product[i]) + LOG_2 * power[i] - s->log_scale;
}

void KERNEL(draw_block)(const Sampler *s, const double *start, const double *stride, Block *block) {
    const int used = s->n_segments > 0;
    if (used)
        draw_mixing(s, start[0], stride[0], block);
    else
        fix_mixing(s, block);
    draw_variables(s, start + used, stride + used, block);
}
DEFINE_TABLE(draw_block);

INLINE double dot(const double *a, const double *b) {
    vec sum = v_load(a) * v_load(b);
    UNROLL for (int lane = LANES; lane < BLOCK; lane += LANES)
        sum += v_load(a + lane) * v_load(b + lane);
    return v_sum(sum);
}

/* Each factor of a product carries the root of the point's weight, so that no square overflows. */
void KERNEL(add_block)(const Sampler *s, Block *block, double *sums, double *second) {
    const int d = s->d, weighted = s->wanted == WEIGHTED;
    double root[BLOCK], scale[BLOCK], plain[BLOCK], heavy[BLOCK], logged[BLOCK];
    for (int lane = 0; lane < BLOCK; lane += LANES) {
        vec half = v_min(v_set(150.0), 0.5 * v_load(block->log_weight + lane));
        v_store(root + lane, v_select(v_less(v_set(-700.0), half), v_exp(half), v_set(0.0)));
    }
    sums[0] += dot(root, root);
    if (s->wanted == PROBABILITY) return;
    for (int lane = 0; lane < BLOCK; lane += LANES) {
        vec r = v_load(root + lane), tau = v_load(block->tau + lane), over = r / tau;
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
DEFINE_TABLE(add_block);
