#include "hyperbolic.h"

#include "../tiles.h"
#include "trapezoid.h"

#define LAPLACE_CURVATURE 1e8 /* above this, rounding outweighs the error of Laplace's rule */
#define MIN_ROOT 2e-15      /* of chi psi; it ends the sum where a moment is infinite */
#define MIN_RATE 1e-100     /* stands for 0 at a location, where the density may be infinite */
#define TWO_PI 6.283185307179586

/* Integrate W or its reciprocal, whichever has the positive order. */
static void integrate_part(double *tile) {
    const vec zero = v_set(0), one = v_set(1), size = v_abs(AT(tile, ORDER));
    const vmask is_direct = v_less(zero, AT(tile, ORDER));
    vec rate = v_max(v_select(is_direct, AT(tile, PSI), AT(tile, CHI)), v_set(MIN_RATE));
    vec root = v_max(v_sqrt(AT(tile, CHI)) * v_sqrt(AT(tile, PSI)), v_set(MIN_ROOT));
    vec larger = v_max(size, root), ratio = v_min(size, root) / larger;
    vec a = 0.5 * (size + larger * v_sqrt(1 + ratio * ratio)), b = 0.25 * root * (root / a);
    vec step = trapezoid_step(a, b), mass = one, mean = zero, growth = one, decay = one;
    const vmask by_sum = v_less(a + b, v_set(LAPLACE_CURVATURE));
    for (int side = 1; side >= -1; side -= 2) {
        walk_t walk = walk_from_peak(step * (double)side, by_sum);
        do {
            take_step(&walk, a, b);
            mass += walk.weight;
            mean += walk.weight * walk.u;
            growth += walk.weight * walk.up;
            decay += walk.weight * walk.down;
        } while (goes_on(&walk, walk.up + walk.down));
    }
    vec unit = 1 / mass, variance = 1 / (a + b);
    vec peak = v_select(is_direct, 2 * a, rate) / v_select(is_direct, rate, 2 * a);
    mean = v_select(by_sum, mean * unit, 0.5 * (b - a) * variance * variance);
    AT(tile, PEAK) = peak;
    AT(tile, MODE) = v_log(peak);
    AT(tile, LOG_WIDTH) = v_log(v_select(by_sum, mass * step, v_sqrt(TWO_PI * variance)));
    AT(tile, LOG_MEAN) = AT(tile, MODE) + v_select(is_direct, mean, -mean);
    AT(tile, MEAN) = v_select(is_direct, growth, decay) * unit * peak;
    AT(tile, INVERSE_MEAN) = v_select(is_direct, decay, growth) * unit / peak;
}

void KERNEL(integrate_gig)(double *tile, int count) {
    for (int lane = 0; lane < count; lane += LANES) integrate_part(tile + lane);
}
DEFINE_TABLE(integrate_gig);
