#include "propagation.h"

#include "normal_lanes.h"
#include "tile_lanes.h"

#define BLOCK 8 /* sites between rescalings of the running products */
#define UNDAMPED_SWEEPS 6
#define MAX_SWEEPS 40

/* The Gaussian part, exp(-(tt t^2 - 2 t tz'z + z'zz z) / 2 + t_linear t + z_linear'z). */
typedef struct {
    vd tt, t_linear, *tz, *z_linear, *zz;
} gaussian_t;

INLINE void clear(const ptrdiff_t q, gaussian_t *form) {
    form->tt = form->t_linear = v_set(0.0);
    for (ptrdiff_t a = 0; a < q; a++) form->tz[a] = form->z_linear[a] = v_set(0.0);
    set_identity(q, form->zz);
}

INLINE void set_site(const ptrdiff_t q, gaussian_t *form, const component_t *c, ptrdiff_t j,
                     const double *x, double *sites, vd precision, vd linear) {
    const double *lambda = c->loadings + j * q;
    vmask observed = is_observed(AT(x, j));
    vd residual = or_zero(observed, AT(x, j) - c->loc[j]);
    AT(sites, 2 * j) = precision = or_zero(observed, precision);
    AT(sites, 2 * j + 1) = linear = or_zero(observed, linear);
    precision = or_zero(observed, precision + c->precision[j]);
    vd scaled = precision * residual;
    form->tt += scaled * residual;
    form->t_linear += linear * residual;
    for (ptrdiff_t a = 0; a < q; a++) {
        form->tz[a] += scaled * lambda[a];
        form->z_linear[a] -= linear * lambda[a];
    }
    add_outer(q, form->zz, precision, lambda);
}

/* Integrate t^(shape - 1) exp(-curvature t^2 / 2 + linear t) over t > 0, by Laplace's series in
 * log t. The log of the result is good to 0.03 / shape^3, and the moments are its derivatives. */
static vd integrate_t(vd shape, vd curvature, vd linear, double *posterior) {
    vd unit = v_rsqrt(curvature), y = linear * unit;
    vd square = y * y + 4.0 * shape, root = square * v_rsqrt(square) + v_abs(y);
    vd mode = v_select(v_less(y, v_set(0.0)), 2.0 * shape * v_reciprocal(root), 0.5 * root);
    vd hessian = mode * mode + shape, h = v_reciprocal(hessian), w = mode * mode * h, w2 = w * w;
    vd t_mode = mode * unit, log_mode = v_log(t_mode);
    AT(posterior, T_MEAN) =
        t_mode * (1.0 - h * w * (1.0 + h * w * (5.0 * w - 3.0 +
                                                h * w * (15.0 + w * (60.0 * w - 65.0)))));
    AT(posterior, T_VARIANCE) = unit * unit * w * v_max(v_set(0.5),
        1.0 + h * w * (4.0 * w - 3.0 + h * w * (15.0 + w * (50.0 * w - 59.0) +
                       h * w * (w * (765.0 + w * (960.0 * w - 1570.0)) - 105.0))));
    AT(posterior, LOG_T_MEAN) =
        log_mode - h * (w + 0.5 + h * (1.0 / 12 + w * (1.0 / 6 + w * (5.0 * w - 0.5)) +
                                       h * w * w2 * (2.5 + w * (60.0 * w - 35.0))));
    return shape * log_mode + mode * (y - 0.5 * mode) + 0.5 * (LOG_2PI - v_log(hessian)) +
           h * (1.0 / 12 + w * (1.0 / 12 + w * (5.0 / 6)) + h * w * w2 * (5.0 * w - 2.5));
}

/* Turn the Gaussian part into the posterior u, and return the log of its mass. *step gets the
 * squared distance, in standard deviations, that the posterior mean moved. */
INLINE vd solve(const ptrdiff_t q, const component_t *c, gaussian_t *form, vd n_observed,
                posterior_t *u, vd *moved, vd *step, double *posterior) {
    vd *pull = moved + q, old_t = u->t_mean;
    /* zz (new - old) is the new linear term at the old point, less zz times the old point. */
    for (ptrdiff_t a = 0; a < q; a++) moved[a] = u->z0[a] + old_t * u->z1[a];
    for (ptrdiff_t a = 0; a < q; a++) {
        pull[a] = form->z_linear[a] + old_t * form->tz[a];
        for (ptrdiff_t b = 0; b < q; b++)
            pull[a] -= form->zz[a > b ? a * q + b : b * q + a] * moved[b];
    }
    vd log_mass = -0.5 * invert(q, form->zz, u->covariance);
    vd curvature = form->tt, linear = form->t_linear, distance = v_set(0.0);
    for (ptrdiff_t a = 0; a < q; a++) {
        vd z0 = v_set(0.0), z1 = v_set(0.0);
        for (ptrdiff_t b = 0; b < q; b++) {
            z0 += u->covariance[a * q + b] * form->z_linear[b];
            z1 += u->covariance[a * q + b] * form->tz[b];
        }
        u->z0[a] = z0;
        u->z1[a] = z1;
        curvature -= form->tz[a] * z1;
        linear += form->tz[a] * z0;
        log_mass += 0.5 * form->z_linear[a] * z0;
        distance += pull[a] * (z0 + old_t * z1 - moved[a]);
    }
    curvature = v_max(v_set(0.0), curvature);
    *step = v_abs(distance);
    if (c->df == 0) return log_mass + linear - 0.5 * curvature;
    log_mass += integrate_t(c->df + n_observed, c->df + curvature, linear, posterior);
    u->t_mean = AT(posterior, T_MEAN);
    u->t_variance = AT(posterior, T_VARIANCE);
    *step += (u->t_mean - old_t) * (u->t_mean - old_t) * v_reciprocal(u->t_variance);
    return log_mass;
}

/* The sum over sites of log(true factor's mass / site's mass), kept as a product and a sum. */
typedef struct {
    vd cdf, kept, power, kept_power, exponent;
} correction_t;

/* Match each site's moments to those of its true factor under its cavity. On entry `mean` and
 * `variance` are those of y; on return they hold the new site's linear term and precision. */
INLINE void match(const int count, const double *slope, const double *x, const double *sites,
                  vd *mean, vd *variance, correction_t *sum) {
    vd kept[INTERLEAVE], gain[INTERLEAVE], argument[INTERLEAVE], exponent[INTERLEAVE];
    normal_t normal[INTERLEAVE];
    UNROLL for (int k = 0; k < count; k++) {
        /* The cavity has mean (m - v linear) / kept and variance v / kept. */
        vd m = mean[k], v = variance[k], precision = AT(sites, 2 * k), linear = AT(sites, 2 * k + 1);
        kept[k] = v_max(v_set(1e-12), 1.0 - precision * v);
        vd widened = kept[k] + slope[k] * slope[k] * v, root = v_rsqrt(kept[k] * widened);
        vd centre = m - v * linear;
        exponent[k] = (linear * (m + centre) - precision * m * m) * (root * root * widened);
        root *= slope[k];
        argument[k] = centre * root;
        gain[k] = kept[k] * root;
    }
    UNROLL for (int k = 0; k < count; k++) normal[k] = v_normal(argument[k]);
    UNROLL for (int k = 0; k < count; k++) {
        vd a = argument[k], ratio = normal[k].ratio;
        /* Far on the left, ratio + a is lost to rounding. */
        vd bend = v_select(v_less(a, v_set(-3e3)), v_set(1.0), ratio * (ratio + a));
        vd curvature = gain[k] * gain[k] * bend;
        vd scale = kept[k] * v_reciprocal(v_max(1e-14 * kept[k], kept[k] - curvature * variance[k]));
        variance[k] = curvature * scale;
        mean[k] = gain[k] * (ratio + bend * a) * scale;
        vmask observed = is_observed(AT(x, k));
        sum->cdf *= v_select(observed, normal[k].scaled, v_set(1.0));
        sum->kept *= kept[k];
        sum->exponent += or_zero(observed, exponent[k] + normal[k].tail * normal[k].tail);
    }
}

static void match_block(ptrdiff_t count, const double *slope, const double *x, const double *sites,
                        vd *mean, vd *variance, correction_t *total) {
    correction_t sum = *total;
    ptrdiff_t k = 0;
#define MATCH(n) \
    match(n, slope + k, x + k * MAX_LANES, sites + 2 * k * MAX_LANES, mean + k, variance + k, &sum)
    for (; k + INTERLEAVE <= count; k += INTERLEAVE) MATCH(INTERLEAVE);
    if (count - k == 3) MATCH(3);
    if (count - k == 2) MATCH(2);
    if (count - k == 1) MATCH(1);
#undef MATCH
    sum.cdf = v_split(sum.cdf, &sum.power);
    sum.kept = v_split(sum.kept, &sum.kept_power);
    *total = sum;
}

INLINE void propagate_part(const ptrdiff_t q, vd *work, const component_t *c, const double *x,
                           const double *n_observed, const double *rival, double tolerance,
                           double *sites, double *posterior, int *n_sweeps) {
    const vd zero = v_set(0.0), one = v_set(1.0);
    posterior_t u = posterior_in(q, work);
    vd *rest = work + 2 * q + q * q, *moved = rest + 2 * q + q * q;
    gaussian_t form = {zero, zero, rest, rest + q, rest + 2 * q};
    vd mean[BLOCK], variance[BLOCK], step, estimate = zero, result = zero, open = one;

    for (ptrdiff_t a = 0; a < 2 * q; a++) work[a] = zero;
    AT(posterior, T_MEAN) = one;
    AT(posterior, T_VARIANCE) = AT(posterior, LOG_T_MEAN) = zero;
    clear(q, &form);
    for (ptrdiff_t j = 0; j < c->p; j++)
        set_site(q, &form, c, j, x, sites, v_set(c->start_precision[j]), v_set(c->start_linear[j]));

    for (int sweep = 0;; sweep++) {
        vd log_mass = solve(q, c, &form, AT(n_observed, 0), &u, moved, &step, posterior);
        if (sweep > 0) {
            /* Stale sites fall short of the fixed point's mass by half the squared step. A lane
             * keeps the value at which it finished, whatever its neighbours go on to need. */
            vd share = v_exp(v_min(zero, estimate + 2.0 * step - AT(rival, 0)));
            result = v_select(v_less(zero, open), estimate + 0.5 * v_min(one, step), result);
            open = or_zero(v_less(v_set(tolerance), step * share), open);
            if (!v_any(v_less(zero, open)) || sweep == MAX_SWEEPS) {
                if (sweep > *n_sweeps) *n_sweeps = sweep;
                break;
            }
        }
        correction_t sum = {one, one, zero, zero, zero};
        clear(q, &form);
        for (ptrdiff_t first = 0; first < c->p; first += BLOCK) {
            ptrdiff_t count = c->p - first < BLOCK ? c->p - first : BLOCK;
            for (ptrdiff_t k = 0, j = first; k < count; k++, j++) {
                marginal_t y = marginal(q, &u, or_zero(is_observed(AT(x, j)), AT(x, j) - c->loc[j]),
                                        c->loadings + j * q);
                mean[k] = y.mean;
                variance[k] = y.variance;
            }
            match_block(count, c->slope + first, x + first * MAX_LANES,
                        sites + 2 * first * MAX_LANES, mean, variance, &sum);
            if (sweep >= UNDAMPED_SWEEPS) /* parallel updates can cycle */
                for (ptrdiff_t k = 0, j = first; k < count; k++, j++) {
                    variance[k] = 0.5 * (variance[k] + AT(sites, 2 * j));
                    mean[k] = 0.5 * (mean[k] + AT(sites, 2 * j + 1));
                }
            for (ptrdiff_t k = 0; k < count; k++)
                set_site(q, &form, c, first + k, x, sites, variance[k], mean[k]);
        }
        estimate = log_mass + v_log(sum.cdf * v_rsqrt(sum.kept)) - 0.5 * sum.exponent +
                   (sum.power - 0.5 * sum.kept_power) * LOG_2;
    }
    AT(posterior, LOG_MASS) = result;
    for (ptrdiff_t i = 0; i < 2 * q + q * q; i++) AT(posterior, POSTERIOR_HEAD + i) = work[i];
}

int KERNEL(propagate)(const component_t *c, const double *x, const double *n_observed,
                      const double *rival, double tolerance, double *sites, double *posterior,
                      double *work) {
    int n_sweeps = 0;
    FOR_EACH_PART(propagate_part, c->q, work, c, x + lane, n_observed + lane, rival + lane,
                  tolerance, sites + lane, posterior + lane, &n_sweeps)
    return n_sweeps;
}

/* Without variable j, y_j is nearly normal, so x_j given the others is nearly skew-normal. */
static void scan_part(const ptrdiff_t q, vd *work, const component_t *c, const double *x,
                      const double *sites, const double *posterior, const double *share,
                      const double *trials, ptrdiff_t n_trials, double *sums) {
    posterior_t u = load_posterior(q, work, posterior);
    for (ptrdiff_t j = 0; j < c->p; j++) {
        vmask observed = is_observed(AT(x, j));
        marginal_t y = marginal(q, &u, or_zero(observed, AT(x, j) - c->loc[j]), c->loadings + j * q);
        vd precision = or_zero(observed, AT(sites, 2 * j) + c->precision[j]);
        vd widen = v_reciprocal(v_max(v_set(1e-12), 1.0 - precision * y.variance));
        vd mean = (y.mean - y.variance * AT(sites, 2 * j + 1)) * widen, variance = y.variance * widen;
        vd weight = or_zero(observed, AT(share, 0));
        for (ptrdiff_t k = 0; k < n_trials; k++, trials += TRIAL_SIZE, sums += MAX_LANES) {
            vd noise = variance + trials[1], root = v_rsqrt(noise + trials[2] * trials[2]);
            vd standard = (mean + u.t_mean * trials[0]) * root;
            normal_t normal = v_normal(standard * trials[2] * v_rsqrt(noise));
            AT(sums, 0) += weight * (v_log(normal.scaled * root) -
                                     0.5 * (standard * standard + normal.tail * normal.tail));
        }
    }
}

void KERNEL(scan_skewness)(const component_t *c, const double *x, const double *sites,
                           const double *posterior, const double *share, const double *trials,
                           ptrdiff_t n_trials, double *sums, double *work) {
    for (int lane = 0; lane < MAX_LANES; lane += LANES)
        scan_part(c->q, (vd *)work, c, x + lane, sites + lane, posterior + lane, share + lane,
                  trials, n_trials, sums + lane);
}
