/* Truncated normal draws for one block of points, by the inverse of the distribution function. */
#ifndef MSDBFA_DRAWS_H
#define MSDBFA_DRAWS_H

#include "lattice_single.h"
#include "../normal.h"

/* Each step below is a short loop over the block. Its rounds are independent, so the processor
 * overlaps them, which it cannot do with one long chain. */
#define VECTORS (BLOCK / LANES)
#define EACH for (int i = 0; i < VECTORS; i++)
#define ROW(array, k) ((vec *)((array) + (k) * BLOCK))

/* Beyond FAR standard deviations an exponential draw replaces the normal one, and a uniform draw
 * does where the log density changes by less than FLAT. The weights stay exact. */
#define FAR 100.0
#define FLAT 1e-3

/* out = -Phi^-1(p exp(-near^2 / 2)), where near is 0 unless the quantile is below it. */
INLINE void fill_quantile(const vec *p, const vec *near, vec *out) {
    EACH out[i] = v_log(v_max(v_set(1e-300), v_min(p[i], 1.0 - p[i])));
    EACH {
        vec capped = v_max(v_set(-FAR), near[i]), square = capped * capped - 2.0 * out[i];
        out[i] = square * v_rsqrt(square);
    }
    EACH {
        vec r = out[i], top = v_set(QUANTILE_TOP[QUANTILE_DEGREE]), bottom = v_set(1.0);
        UNROLL for (int k = QUANTILE_DEGREE - 1; k >= 0; k--) {
            top = top * r + QUANTILE_TOP[k];
            bottom = bottom * r + QUANTILE_BOTTOM[k];
        }
        r -= top * v_reciprocal(bottom);
        out[i] = v_select(v_less(v_set(0.5), p[i]), -r, r);
    }
}

/* out = Phi(-|x|) exp(x^2 / 2) */
INLINE void fill_scaled_tail(const vec *x, vec *out) {
    EACH {
        vec top, bottom;
        v_mills(v_min(v_set(1e30), v_abs(x[i])), &top, &bottom);
        out[i] = INV_SQRT_2PI * top * v_reciprocal(bottom);
    }
}

/* Standard normal draws on [upper - width, upper]. Each lies `depth` below `near`, which is
 * min(upper, 0) or, on a flat interval, `upper`. Its density is exp(-fall) / (mass sqrt(2 pi)). */
typedef struct {
    vec upper[VECTORS], width[VECTORS], u[VECTORS];
    vec near[VECTORS], depth[VECTORS], mass[VECTORS], fall[VECTORS];
} draws_t;

INLINE vmask is_flat(const draws_t *z, int i) {
    return v_less(z->width[i] * (v_abs(z->upper[i]) + 1.0), v_set(FLAT));
}

static void redraw_extremes(draws_t *z, int two_sided) {
    EACH {
        if (!two_sided) z->width[i] = v_set(1e100);
        vmask far = v_less(z->upper[i], v_set(-FAR)), flat = is_flat(z, i);
        vec rate = v_max(v_set(FAR), -z->upper[i]), cut = v_exp(-rate * z->width[i]);
        vec fall = -v_log(cut + z->u[i] * (1.0 - cut));
        vec mass = v_select(far, (1.0 - cut) * INV_SQRT_2PI / rate, z->mass[i]);
        vec depth = v_select(far, fall / rate, z->depth[i]);
        z->mass[i] = v_select(flat, z->width[i] * INV_SQRT_2PI, mass);
        z->depth[i] = v_select(flat, z->width[i] * (1.0 - z->u[i]), depth);
        z->fall[i] = v_select(flat, v_set(0.0), v_select(far, fall, z->fall[i]));
        z->near[i] = v_select(flat, z->upper[i], z->near[i]);
    }
}

/* `lower` is NULL for one-sided intervals. Without `place`, any point of the interval will do. */
INLINE void draw_normals(draws_t *z, const vec *lower, int place) {
    const vec zero = v_set(0.0);
    vec p[VECTORS], least = zero;
    fill_scaled_tail(z->upper, z->mass);
    EACH p[i] = v_exp(v_max(v_set(-300.0), -0.5 * z->upper[i] * z->upper[i]));
    EACH {
        z->mass[i] = v_select(v_less(z->upper[i], zero), z->mass[i], 1.0 - z->mass[i] * p[i]);
        z->near[i] = v_min(zero, z->upper[i]);
        least = v_min(least, z->upper[i]);
        p[i] = z->u[i] * z->mass[i];
    }
    if (lower) {
        fill_scaled_tail(lower, p);
        EACH {
            vec gap = v_select(v_less(z->upper[i], zero), z->width[i], -lower[i]);
            p[i] *= v_exp(v_max(v_set(-300.0), gap * (z->near[i] - 0.5 * gap)));
        }
        EACH {
            z->mass[i] -= p[i];
            p[i] += z->u[i] * z->mass[i];
            least = v_select(is_flat(z, i), v_set(-2 * FAR), least);
        }
    }
    if (place) {
        fill_quantile(p, z->near, z->depth);
        EACH z->depth[i] += z->near[i];
        EACH z->fall[i] = z->depth[i] * (0.5 * z->depth[i] - z->near[i]);
    } else
        EACH z->depth[i] = z->fall[i] = zero;
    if (v_any(v_less(least, v_set(-FAR)))) redraw_extremes(z, lower != NULL);
}

/* The same for one-sided intervals, in single precision. Returns 0 if one is out of its reach. */
INLINE int draw_normals_roughly(draws_t *z, int place) {
    vec upper[VECTORS], least = v_set(0.0);
    EACH {
        upper[i] = v_min(v_set(SINGLE_REACH), z->upper[i]);
        z->near[i] = v_min(v_set(0.0), upper[i]);
        least = v_min(least, upper[i]);
    }
    if (v_any(v_less(least, v_set(-SINGLE_REACH)))) return 0;
    single_draws((double *)upper, (double *)z->u, place, (double *)z->mass, (double *)z->depth);
    if (place) {
        EACH z->depth[i] = z->near[i] - z->depth[i];
        EACH z->fall[i] = z->depth[i] * (0.5 * z->depth[i] - z->near[i]);
    } else
        EACH z->depth[i] = z->fall[i] = v_set(0.0);
    return 1;
}

#endif
