#include "panels.h"

#include "../elementary.h"

/* Independent vectors in flight. */
#define WAYS 3
#define EACH UNROLL for (int i = 0; i < WAYS; i++)

typedef struct {
    vec log_b, root; /* root = sqrt(power * b) */
} height_t;

/* power * (b - 1) = norm^2 + e^2 + f^2 + 2 (p x + q y), which may exceed the largest double. */
INLINE height_t height(double power, double norm, vec e, vec f, double p, vec x, double q, vec y) {
    vmask huge = v_less(v_set(1e100), norm + v_abs(e) + v_abs(f));
    vec shrink = v_select(huge, v_set(1e-160), v_set(1.0)), n = norm * shrink;
    e *= shrink;
    f *= shrink;
    vec linear = (p * shrink) * (x * shrink) + (q * shrink) * (y * shrink);
    vec rise = v_max(v_set(0.0), n * n + e * e + f * f + 2.0 * linear) * (1.0 / power);
    vec one = v_select(huge, v_set(0.0), v_set(1.0)), b = one + rise, inverse = v_rsqrt(b);
    height_t out;
    /* The second term restores what 1 + rise rounded away. */
    out.log_b = v_log(b) + (rise - (b - one)) * (inverse * inverse) +
                v_select(huge, v_set(736.8272297580946), v_set(0.0));
    out.root = (b * inverse) * v_select(huge, v_set(1e160), v_set(1.0)) * sqrt(power);
    return out;
}

INLINE vec exp_or_zero(vec x) { return v_select(v_less(x, v_set(-700.0)), v_set(0.0), v_exp(x)); }

INLINE void chebyshev(const double *terms, const vec *w, vec *out) {
    vec last[WAYS], before[WAYS];
    EACH last[i] = before[i] = v_set(0.0);
    for (int k = TAIL_TERMS - 1; k > 0; k--) EACH {
        vec next = (w[i] + w[i]) * last[i] + (terms[k] - before[i]);
        before[i] = last[i];
        last[i] = next;
    }
    EACH out[i] = w[i] * last[i] + (terms[0] - before[i]);
}

/* Expectations along the last coordinate, of its distance k from `centre` in units of `spread`. */
typedef struct {
    vec log_mass, centre, spread;
    vec first, second, weight, weighted_first, log_b; /* weight is a mean of 1 / (b * damp^2) */
    vec damp;
} inner_t;

/* Integrate out the last coordinate, given the one before at x (e when whitened). */
static void closed_form(const Integrand *f, const Line *line, const vec *x, const vec *e,
                        inner_t *out) {
    const int k = line->level, last = k + 1;
    const double power = f->power, sd = f->cholesky[last][last], slope = f->slope[last];
    const double limits[2] = {f->lower[last], f->upper[last]};
    vec mean[WAYS], centre[WAYS], inverse_root[WAYS], floor[WAYS];
    /* Sums over the two ends. Lengths are relative to `root` at the highest point. */
    vec mass[WAYS], log_b[WAYS], jump[WAYS], k_jump[WAYS], b_jump[WAYS], kb_jump[WAYS];
    height_t top[WAYS];
    EACH {
        mean[i] = line->centre[last] + f->cholesky[last][k] * e[i];
        centre[i] = mean[i] - slope * sd * sd;
        vec nearest = v_min(v_set(limits[1]), v_max(v_set(limits[0]), centre[i]));
        top[i] = height(power, line->norm, e[i], (nearest - mean[i]) * (1.0 / sd), f->slope[k],
                        x[i], slope, nearest);
        inverse_root[i] = v_reciprocal(top[i].root);
        vec gap = v_min(v_set(1.0), v_abs(nearest - centre[i]) * (1.0 / sd) * inverse_root[i]);
        floor[i] = 1.0 - gap * gap;
        vmask inside = v_less(v_set(limits[0]), centre[i]);
        mass[i] = v_select(inside, v_set(2 * f->tail->mass_at_centre / f->tail->stretch), v_set(0));
        mass[i] = v_select(v_less(v_set(limits[1]), centre[i]), v_set(0.0), mass[i]);
        log_b[i] = mass[i] * f->tail->log_b_at_centre;
        jump[i] = k_jump[i] = b_jump[i] = kb_jump[i] = v_set(0.0);
    }
    for (int side = 0; side < 2; side++) {
        if (isinf(limits[side])) continue;
        const double sign = side ? 1.0 : -1.0;
        vec w[WAYS], tail[WAYS], series[WAYS], rise[WAYS];
        EACH {
            vec limit = v_set(limits[side]);
            height_t end = height(power, line->norm, e[i], (limit - mean[i]) * (1.0 / sd),
                                  f->slope[k], x[i], slope, limit);
            vec inverse = v_reciprocal(end.root), ratio = end.root * inverse_root[i];
            vec distance = (limit - centre[i]) * (1.0 / sd) * inverse, size = v_abs(distance);
            vec rest = v_max(v_set(1e-300), 1.0 - v_min(v_set(1.0), size) * size);
            vec c = f->tail->stretch * rest * v_rsqrt(rest), share = v_reciprocal(size + c);
            w[i] = (size - c) * share;
            rise[i] = v_max(v_set(0.0), end.log_b - top[i].log_b);
            vec fall = sign * exp_or_zero(0.5 * (1.0 - power) * rise[i]);
            tail[i] = v_select(v_less(limit, centre[i]), fall, -fall) * share;
            jump[i] += fall * (top[i].root * inverse);
            k_jump[i] += fall * distance;
            b_jump[i] += fall * ratio;
            kb_jump[i] += fall * ratio * ratio * distance;
        }
        chebyshev(f->tail->mass, w, series);
        EACH mass[i] += tail[i] *= series[i];
        if (f->wanted != WEIGHTED) continue;
        chebyshev(f->tail->log_b, w, series);
        EACH log_b[i] += tail[i] * (rise[i] + series[i]);
    }
    EACH {
        mass[i] = v_max(v_set(1e-250), mass[i]);
        out[i].spread = top[i].root * sd;
        vec length = v_max(v_set(1e-300), mass[i] * out[i].spread);
        out[i].log_mass = v_log(length) - log(f->unit[last]) - 0.5 * power * top[i].log_b;
    }
    if (f->wanted == PROBABILITY) return;
    EACH {
        vec inverse = v_reciprocal(mass[i]);
        out[i].centre = centre[i];
        out[i].first = b_jump[i] * inverse * (1.0 / (2.0 - power));
        if (f->wanted == MOMENTS) {
            out[i].second = (floor[i] - kb_jump[i] * inverse) * (1.0 / (power - 3.0));
            continue;
        }
        out[i].damp = sqrt(power) * inverse_root[i];
        out[i].weight = (power - 1.0 + k_jump[i] * inverse) *
                        v_reciprocal(power * v_max(v_set(1e-12), floor[i]));
        out[i].weighted_first = jump[i] * inverse * (-1.0 / power);
        out[i].second = (1.0 - k_jump[i] * inverse) * (1.0 / power);
        out[i].log_b = top[i].log_b + log_b[i] * inverse;
    }
}

/* The line runs along the last coordinate, so nothing is left to integrate. */
static void density(const Integrand *f, const Line *line, const vec *x, const vec *e, inner_t *out) {
    const vec zero = v_set(0.0);
    EACH {
        height_t at =
            height(f->power, line->norm, e[i], zero, f->slope[line->level], x[i], 0, zero);
        out[i].log_mass = -0.5 * f->power * at.log_b;
        out[i].centre = x[i];
        out[i].spread = out[i].first = out[i].second = out[i].weighted_first = zero;
        out[i].weight = v_set(1.0);
        out[i].damp = sqrt(f->power) * v_reciprocal(at.root);
        out[i].log_b = at.log_b;
    }
}

/* Each factor of a product carries the root of the node's mass, so that no square overflows. */
static void store_moments(const Integrand *f, const Line *line, vec x, vec root, const inner_t *in,
                          double *to) {
    const int last = f->d - 1, weighted = f->wanted == WEIGHTED;
    vec point[3], spread = root * in->spread * (1.0 / f->unit[last]);
    for (int j = 0; j < last; j++)
        point[j] = root * (j == line->level ? x : v_set(line->x[j])) * (1.0 / f->unit[j]);
    point[last] = root * in->centre * (1.0 / f->unit[last]);
    for (int j = 0; j < last; j++) v_store(to += PANEL_NODES, root * point[j]);
    v_store(to += PANEL_NODES, root * (point[last] + spread * in->first));

    vec weight = v_set(1.0), first = in->first;
    if (weighted) {
        weight = in->weight;
        first = in->weighted_first;
        spread *= in->damp;
        for (int j = 0; j <= last; j++) point[j] *= in->damp;
    }
    vec mean = point[last] * weight + spread * first;
    for (int j = 0; j < last; j++)
        for (int l = 0; l <= j; l++) v_store(to += PANEL_NODES, weight * point[j] * point[l]);
    for (int l = 0; l < last; l++) v_store(to += PANEL_NODES, mean * point[l]);
    v_store(to += PANEL_NODES, point[last] * (mean + spread * first) + spread * in->second * spread);
    if (!weighted) return;

    vec damped = root * in->damp;
    for (int j = 0; j < last; j++) v_store(to += PANEL_NODES, damped * weight * point[j]);
    v_store(to += PANEL_NODES, damped * mean);
    v_store(to += PANEL_NODES, damped * damped * weight);
    v_store(to + PANEL_NODES, root * root * in->log_b);
}

void KERNEL(panel_values)(const Integrand *f, const Line *line, double from, double to,
                          double *values) {
    const int k = line->level;
    for (int node = 0; node < PANEL_NODES; node += WAYS * LANES) {
        vec x[WAYS], e[WAYS], log_step[WAYS], root[WAYS];
        inner_t inner[WAYS];
        EACH {
            vec v = from + (to - from) * v_load(PANEL_NODE + node + i * LANES);
            vec up = 0.5 * v_exp(v), down = 0.25 * v_reciprocal(up);
            x[i] = line->start + line->step * (up - down);
            x[i] = v_min(v_set(f->upper[k]), v_max(v_set(f->lower[k]), x[i]));
            e[i] = (x[i] - line->centre[k]) * (1.0 / f->cholesky[k][k]);
            log_step[i] = v_log(up + down);
        }
        (k == f->d - 1 ? density : closed_form)(f, line, x, e, inner);
        EACH {
            root[i] = exp_or_zero(0.5 * (line->log_weight + log_step[i] + inner[i].log_mass));
            v_store(values + node + i * LANES, root[i] * root[i]);
        }
        if (f->wanted == PROBABILITY) continue;
        EACH store_moments(f, line, x[i], root[i], inner + i, values + node + i * LANES);
    }
}
DEFINE_TABLE(panel_values);

void KERNEL(panel_sums)(const double *values, int n_features, double length, PanelSums *out) {
    for (int j = 0; j < n_features; j++, values += PANEL_NODES) {
        vec sum = v_set(0.0), odd = sum, even = sum;
        for (int node = 0; node < PANEL_NODES; node += LANES) {
            vec value = v_load(values + node);
            sum += value * v_load(PANEL_WEIGHT + node);
            odd += value * v_load(PANEL_ODD_NULL + node);
            even += value * v_load(PANEL_EVEN_NULL + node);
        }
        out->sum[j] = length * v_sum(sum);
        out->error[j] = length * (fabs(v_sum(odd)) + fabs(v_sum(even)));
    }
}
DEFINE_TABLE(panel_sums);
