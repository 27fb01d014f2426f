#include "fundamental.h"

#include "../normal.h"
#include "../tiles.h"
#include "trapezoid.h"

/* The chance P = E[Phi(limit sqrt(W))], where W is gamma with mean 1, and means given that event. */
typedef struct {
    vec log_p, weight, log_weight; /* log P, E[W] and E[log W] */
    vec hazard;                    /* E[sqrt(W) phi(limit sqrt(W))] / P */
} tail_t;

/* On the left, Phi is Mills' ratio times a normal density, which only rescales W. The right side
 * is the complement of the left. */
static tail_t t_tail(vec df, vec limit) {
    const vec zero = v_set(0), one = v_set(1), half = 0.5 * df, excess = limit * limit / df;
    const vec shrink = v_rsqrt(1 + excess), reach = v_abs(limit) * shrink;
    vec top, bottom;
    v_mills(reach, &top, &bottom);
    vec mass = one, root_sum = one, log_sum = zero;
    vec tail = top / bottom, tail_weight = tail, tail_log = zero;
    for (int side = 1; side >= -1; side -= 2) {
        walk_t walk = walk_from_peak(trapezoid_step(half, zero) * (double)side, v_less(zero, df));
        vec root = one, root_rise = v_sqrt(walk.rise);
        do {
            take_step(&walk, half, zero);
            root = v_select(walk.open, root * root_rise, root);
            v_mills(reach * root, &top, &bottom);
            vec term = walk.weight * top * v_reciprocal(bottom);
            mass += walk.weight;
            root_sum += walk.weight * root;
            log_sum += walk.weight * walk.u;
            tail += term;
            tail_weight += term * walk.up;
            tail_log += term * walk.u;
        } while (goes_on(&walk, 1 + walk.up));
    }
    const vmask left = v_less(limit, zero);
    vec log_stretch = v_log1p(excess), log_height = -half * log_stretch;
    vec unit = INV_SQRT_2PI / mass * v_select(left, one, v_exp(log_height));
    tail_log = (tail_log - tail * log_stretch) * unit;
    tail_weight *= shrink * shrink * unit;
    vec p = v_select(left, tail * unit, 1 - tail * unit), inverse = 1 / p;
    tail_t out = {v_log(p) + v_or_zero(left, log_height),
                  v_select(left, tail_weight, 1 - tail_weight) * inverse,
                  v_select(left, tail_log, log_sum / mass - tail_log) * inverse,
                  shrink * root_sum * unit * inverse};
    return out;
}

/* Given a row and t, t V is a normal with the mean t `centre` and this variance, cut at 0. */
void KERNEL(mix_one_direction)(double df, const double *gram, const double *n_observed,
                               double *log_mass, double *second, double *score) {
    EACH_PART(lane) {
        vec variance = 1 / (1 + AT(gram + lane, 3)), deviation = v_sqrt(variance);
        vec centre = -variance * AT(gram + lane, 1), shape = df + AT(n_observed + lane, 0);
        vec distance = v_max(v_set(0), AT(gram + lane, 0) + centre * AT(gram + lane, 1));
        vec t_square = shape / (df + distance), t = v_sqrt(t_square);
        vec limit = t * centre / deviation;
        tail_t tail = t_tail(shape, limit);
        vec first = limit * tail.weight + tail.hazard;
        AT(log_mass + lane, 0) =
            v_log(2 * deviation) - 0.5 * shape * v_log1p(distance / df) + tail.log_p;
        AT(second + lane, 0) = t_square * tail.weight;
        AT(second + lane, 1) = AT(second + lane, 2) = t * deviation * first;
        AT(second + lane, 3) = variance * (1 + limit * first);
        AT(score + lane, 0) = 0.5 * (v_log(t_square) + tail.log_weight - t_square * tail.weight);
    }
}
DEFINE_TABLE(mix_one_direction);
