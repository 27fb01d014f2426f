/* The trapezoid rule for the weight exp(-a (e^u - 1 - u) - b (e^-u - 1 + u)), whose peak is at 0.
 *
 * The weight is analytic and falls quickly, so the rule converges geometrically. Each lane has its
 * own nodes, and stops where its own terms are negligible, whatever its neighbours need.
 */
#ifndef MSDBFA_TRAPEZOID_H
#define MSDBFA_TRAPEZOID_H

#include "../elementary.h"

#define NEGLIGIBLE_TERM 1e-12

/* The nodes on one side of the peak. `up` and `down` are e^u and e^-u. */
typedef struct {
    vec step, rise, fall, u, up, down, weight;
    vmask open;
} walk_t;

/* Half the variance of the peak, and less where the peak is wide and far from normal. */
INLINE vec trapezoid_step(vec a, vec b) { return v_rsqrt(2 * (a + b) + 12); }

INLINE walk_t walk_from_peak(vec step, vmask open) {
    vec one = v_set(1), rise = v_exp_within(step);
    walk_t walk = {step, rise, 1 / rise, v_set(0), one, one, one, open};
    return walk;
}

/* Move to the next node. A lane that has stopped stays where it is, with no weight. */
INLINE void take_step(walk_t *walk, vec a, vec b) {
    walk->u = v_select(walk->open, walk->u + walk->step, walk->u);
    walk->up = v_select(walk->open, walk->up * walk->rise, walk->up);
    walk->down = v_select(walk->open, walk->down * walk->fall, walk->down);
    vec exponent = -a * (walk->up - 1 - walk->u) - b * (walk->down - 1 + walk->u);
    walk->weight = v_or_zero(walk->open, v_exp(exponent));
}

/* Stop the lanes whose weight times `size` is negligible, and tell whether any goes on. */
INLINE int goes_on(walk_t *walk, vec size) {
    walk->open = v_less(v_set(NEGLIGIBLE_TERM), walk->weight * size);
    return v_any(walk->open);
}

#endif
