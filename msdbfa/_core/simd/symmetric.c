#include "symmetric.h"

#include "tile_lanes.h"

INLINE void covariance_part(const ptrdiff_t q, vd *work, const component_t *c, const double *x,
                            double *posterior) {
    vd *matrix = work, *inverse = work + q * q;
    set_identity(q, matrix);
    for (ptrdiff_t j = 0; j < c->p; j++)
        add_outer(q, matrix, or_zero(is_observed(AT(x, j)), v_set(c->precision[j])),
                  c->loadings + j * q);
    AT(posterior, LOG_DETERMINANT) = invert(q, matrix, inverse);
    for (ptrdiff_t i = 0; i < q * q; i++) AT(posterior, COVARIANCE(0, i)) = inverse[i];
}

void KERNEL(factor_covariance)(const component_t *c, const double *x, double *posterior,
                               double *work) {
    FOR_EACH_PART(covariance_part, c->q, work, c, x + lane, posterior + lane)
}

INLINE void posterior_part(const ptrdiff_t q, vd *cross, const component_t *c, const double *x,
                           const double *n_observed, double *posterior) {
    vd distance = v_set(0.0);
    for (ptrdiff_t a = 0; a < q; a++) cross[a] = v_set(0.0);
    for (ptrdiff_t j = 0; j < c->p; j++) {
        vd residual = or_zero(is_observed(AT(x, j)), AT(x, j) - c->loc[j]);
        vd scaled = residual * c->precision[j];
        distance += scaled * residual;
        for (ptrdiff_t a = 0; a < q; a++) cross[a] += scaled * c->loadings[j * q + a];
    }
    for (ptrdiff_t a = 0; a < q; a++) {
        vd score = v_set(0.0);
        for (ptrdiff_t b = 0; b < q; b++) score += AT(posterior, COVARIANCE(a, b)) * cross[b];
        distance -= score * cross[a];
        AT(posterior, Z0(a)) = v_set(0.0);
        AT(posterior, Z1(a)) = score;
    }
    distance = v_max(v_set(0.0), distance);
    AT(posterior, T_VARIANCE) = v_set(0.0);
    if (c->df == 0) {
        AT(posterior, LOG_MASS) = -0.5 * (AT(posterior, LOG_DETERMINANT) + distance);
        AT(posterior, T_MEAN) = v_set(1.0);
        AT(posterior, LOG_T_MEAN) = v_set(0.0);
        return;
    }
    /* log1p, by adding back what rounding the sum lost: df may be huge. */
    vd shape = c->df + AT(n_observed, 0), excess = distance * (1 / c->df), growth = 1.0 + excess;
    vd shrink = v_reciprocal(growth);
    vd log_growth = v_log(growth) + (excess - (growth - 1.0)) * shrink;
    AT(posterior, LOG_MASS) = -0.5 * (AT(posterior, LOG_DETERMINANT) + shape * log_growth);
    AT(posterior, T_MEAN) = v_sqrt(shape * shrink * (1 / c->df));
    AT(posterior, LOG_T_MEAN) = -0.5 * log_growth;
}

void KERNEL(symmetric_posterior)(const component_t *c, const double *x, const double *n_observed,
                                 int complete, double *posterior, double *work) {
    const ptrdiff_t q = c->q;
    if (complete) {
        for (int lane = 0; lane < MAX_LANES; lane += LANES) {
            AT(posterior + lane, LOG_DETERMINANT) = AT(c->complete, LOG_DETERMINANT);
            for (ptrdiff_t i = 0; i < q * q; i++)
                AT(posterior + lane, COVARIANCE(0, i)) = AT(c->complete, COVARIANCE(0, i));
        }
    } else {
        KERNEL(factor_covariance)(c, x, posterior, work);
    }
    FOR_EACH_PART(posterior_part, q, work, c, x + lane, n_observed + lane, posterior + lane)
}

/* With h = d log(factor of j) / dy, the gradient is -E[t h] for loc and -E[z h] for lambda. */
INLINE void gradient_part(const ptrdiff_t q, vd *work, const int has_sites, const component_t *c,
                          const double *x, const double *sites, const double *posterior,
                          const double *share, double *sums) {
    posterior_t u = load_posterior(q, work, posterior);
    vd *pull = work + 2 * q + q * q; /* C lambda */
    for (ptrdiff_t j = 0; j < c->p; j++, sums += (SUMS_HEAD + q) * MAX_LANES) {
        const double *lambda = c->loadings + j * q;
        vmask observed = is_observed(AT(x, j));
        vd weight = or_zero(observed, AT(share, 0));
        vd t_slope = or_zero(observed, AT(x, j) - c->loc[j]);
        vd offset = v_set(0.0), variance = v_set(0.0);
        for (ptrdiff_t a = 0; a < q; a++) {
            vd sum = u.covariance[a * q] * lambda[0];
            for (ptrdiff_t b = 1; b < q; b++) sum += u.covariance[a * q + b] * lambda[b];
            pull[a] = sum;
            variance += sum * lambda[a];
            t_slope -= u.z1[a] * lambda[a];
            if (has_sites) offset += u.z0[a] * lambda[a];
        }
        vd mean = u.t_mean * t_slope - offset, square = mean * mean + variance;
        vd precision = weight * c->precision[j], h_mean, h_t;
        if (has_sites) {
            vd site_precision = weight * AT(sites, 2 * j), linear = weight * AT(sites, 2 * j + 1);
            square += u.t_variance * t_slope * t_slope;
            precision += site_precision;
            h_mean = linear - precision * mean;
            h_t = h_mean * u.t_mean - precision * u.t_variance * t_slope;
            AT(sums, SUM_SLOPE) += linear * mean - site_precision * square;
        } else {
            h_mean = -precision * mean;
            h_t = h_mean * u.t_mean;
        }
        AT(sums, SUM_LOC) -= h_t;
        AT(sums, SUM_OBSERVED) += weight;
        AT(sums, SUM_SQUARE) += weight * square;
        for (ptrdiff_t a = 0; a < q; a++) {
            vd h_z = h_t * u.z1[a] + precision * pull[a];
            if (has_sites) h_z += h_mean * u.z0[a];
            AT(sums, SUMS_HEAD + a) -= h_z;
        }
    }
}

void KERNEL(add_gradient)(const component_t *c, const double *x, const double *sites,
                          const double *posterior, const double *share, double *sums,
                          double *work) {
    if (sites) {
        FOR_EACH_PART(gradient_part, c->q, work, 1, c, x + lane, sites + lane, posterior + lane,
                      share + lane, sums + lane)
    } else {
        FOR_EACH_PART(gradient_part, c->q, work, 0, c, x + lane, NULL, posterior + lane,
                      share + lane, sums + lane)
    }
}

void KERNEL(add_lanes)(const double *tile, ptrdiff_t n, double *out) {
    for (ptrdiff_t i = 0; i < n; i++) {
        vd sum = AT(tile, i);
        for (int lane = LANES; lane < MAX_LANES; lane += LANES) sum += AT(tile + lane, i);
        out[i] = v_sum(sum);
    }
}
