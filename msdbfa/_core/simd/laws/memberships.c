#include "memberships.h"

#include "../elementary.h"

double KERNEL(share_rows)(const double *log_prior, const double *log_density, double *share,
                          const double *weights, ptrdiff_t n, ptrdiff_t G, ptrdiff_t stride,
                          double cutoff) {
    vec total = v_set(0);
    for (ptrdiff_t i = 0; i < n; i += LANES) {
        vec best = v_set(-INFINITY), mass = v_set(0), weight = v_load(weights + i);
        for (ptrdiff_t at = i; at < G * stride; at += stride)
            best = v_max(best, v_load(log_prior + at) + v_load(log_density + at));
        for (ptrdiff_t at = i; at < G * stride; at += stride) {
            vec gap = v_load(log_prior + at) + v_load(log_density + at) - best;
            vec part = v_select(v_less(gap, v_set(-cutoff)), v_set(0), v_exp(gap));
            v_store(share + at, part);
            mass += part;
        }
        vmask counts = v_less(v_set(0), weight);
        /* v_log loses a NaN, which must reach the log-likelihood. */
        total += v_or_zero(counts, weight * (best + v_log(mass) + 0.0 * mass));
        weight *= v_reciprocal(mass);
        for (ptrdiff_t at = i; at < G * stride; at += stride)
            v_store(share + at, v_or_zero(counts, weight * v_load(share + at)));
    }
    return v_sum(total);
}
DEFINE_TABLE(share_rows);
