#include "sequential.h"

#include "../general/draws.h"

#define STEP_DOUBLES (sizeof(step_t) / sizeof(double))
#define MAX_LOG_WEIGHT 600.0

#if BLOCK != SEQUENCE_COPIES * POINTS_PER_COPY
#error "the copies must fill a block"
#endif

/* Points of a Kronecker sequence, under the tent map. Neighbours in a block are copies. */
INLINE void fill_sequence(const step_t *step, int first, vec *u) {
    const double round_to_integer = 6755399441055744.0;
    EACH {
        vec x = v_load(step->shift + i * LANES % SEQUENCE_COPIES) +
                (first + i * LANES / SEQUENCE_COPIES) * step->generator;
        u[i] = v_abs(x - ((x + round_to_integer) - round_to_integer)) * (2.0 - 4e-13) + 1e-13;
    }
}

void KERNEL(weigh_sequences)(const double *steps, ptrdiff_t n_steps, ptrdiff_t q, int first,
                             double log_factor, double *means, double *masses) {
    vec product[VECTORS], power[VECTORS], exponent[VECTORS], moved[VECTORS], lean[VECTORS];
    draws_t z;
    memset(means, 0, q * BLOCK * sizeof(double));
    EACH {
        product[i] = v_set(1.0);
        power[i] = v_set(0.0);
        exponent[i] = v_set(log_factor);
    }
    for (ptrdiff_t j = 0; j < n_steps; j++, steps += STEP_DOUBLES + 2 * q) {
        const step_t step = *(const step_t *)steps;
        const double *slope = steps + STEP_DOUBLES, *gain = slope + q;
        const int place = j + 1 < n_steps;
        EACH moved[i] = v_set(0.0);
        for (ptrdiff_t k = 0; k < q; k++) EACH moved[i] += slope[k] * ROW(means, k)[i];
        EACH {
            lean[i] = step.precision * moved[i] - step.pull;
            vec away = step.variance * lean[i];
            exponent[i] += 0.5 * (moved[i] * (lean[i] - step.pull) + away * lean[i]);
            z.upper[i] = (step.limit - moved[i] - away) * step.unit;
        }
        fill_sequence(&step, first, z.u);
        if (!draw_normals_roughly(&z, place)) draw_normals(&z, NULL, place);
        EACH {
            product[i] = v_split(product[i] * z.mass[i], power + i);
            vec drawn = z.near[i] - z.depth[i];
            exponent[i] += z.fall[i] - 0.5 * drawn * drawn;
            lean[i] += drawn * step.unit;
        }
        for (ptrdiff_t k = 0; k < q; k++) EACH ROW(means, k)[i] += gain[k] * lean[i];
    }
    EACH {
        double *own = masses + i * LANES % SEQUENCE_COPIES;
        vec log_scale = v_min(v_set(MAX_LOG_WEIGHT), exponent[i] + power[i] * LOG_2);
        v_store(own, v_load(own) + product[i] * v_exp(log_scale));
    }
}
DEFINE_TABLE(weigh_sequences);
