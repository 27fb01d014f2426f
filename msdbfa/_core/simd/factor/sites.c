#include "kernels.h"

#include "interval.h"

#define EACH_VECTOR(j, n) for (ptrdiff_t j = 0; j < (n); j += LANES)

/* Multiply in the one-sided sites j to j + count - 1, at one vector of nodes. */
INLINE void half_lines(const int count, const Sites *sites, ptrdiff_t j, const double *nodes,
                       vec *product, vec *square) {
    vec near[INTERLEAVE];
    UNROLL for (int i = 0; i < count; i++) near[i] = sites->upper[j + i] * v_load(nodes);
    for (ptrdiff_t k = 0; k < sites->q; k++) {
        vec factor = v_load(nodes + (k + 1) * BATCH);
        UNROLL for (int i = 0; i < count; i++)
            near[i] -= sites->slopes[k * sites->stride + j + i] * factor;
    }
    /* As v_normal, but with one division for all. The cap keeps both products finite. */
    vec tops = v_set(1.0), bottoms = tops;
    UNROLL for (int i = 0; i < count; i++) {
        vec x = v_min(v_set(1e7), v_abs(near[i])), tail = v_min(v_set(0.0), near[i]), top, bottom;
        v_mills(x, &top, &bottom);
        top *= INV_SQRT_2PI;
        vec above = top * v_exp_within(v_max(v_set(-300.0), -0.5 * x * x));
        tops *= v_select(v_less(near[i], v_set(0.0)), top, bottom - above);
        bottoms *= bottom;
        *square += tail * tail;
    }
    *product *= v_quotient(tops, bottoms);
}

/* Turn log weights into the integrand's values, given what the sites multiply to. */
INLINE void finish(ptrdiff_t q, const double *nodes, vec product, vec power, vec square,
                   double *values) {
    for (ptrdiff_t k = 1; k <= q; k++)
        square += v_load(nodes + k * BATCH) * v_load(nodes + k * BATCH);
    product = v_split(product, &power);
    vec exponent = v_load(values) - 0.5 * square + power * LOG_2;
    v_store(values, product * v_exp(v_max(v_set(-600.0), v_min(v_set(600.0), exponent))));
}

static void single_integrand(const Sites *sites, ptrdiff_t n, const double *nodes, double *values) {
    double products[BATCH], powers[BATCH], squares[BATCH];
    KERNEL(single_products)(sites, n, nodes, products, powers, squares);
    EACH_VECTOR(i, n) finish(sites->q, nodes + i, v_load(products + i), v_load(powers + i),
                             v_load(squares + i), values + i);
}

static void integrand(const Sites *sites, ptrdiff_t n, const double *all_nodes, double *values) {
    EACH_VECTOR(i, n) {
        const double *nodes = all_nodes + i;
        vec product = v_set(1.0), power = v_set(0.0), square = power;
        ptrdiff_t j = 0;
        for (; sites->two_sided && j < sites->p; j++) {
            vec t = v_load(nodes), centre = v_set(0.0);
            for (ptrdiff_t k = 0; k < sites->q; k++)
                centre += sites->slopes[k * sites->stride + j] * v_load(nodes + (k + 1) * BATCH);
            vec near = v_min(sites->upper[j] * t - centre, centre - sites->lower[j] * t);
            interval_t interval =
                v_interval(v_min(v_set(FAR), near), v_min(v_set(4 * FAR), sites->width[j] * t));
            product = v_split(product * interval.scaled, &power);
            square += interval.tail * interval.tail;
        }
        for (; j + INTERLEAVE <= sites->p; j += INTERLEAVE) {
            half_lines(INTERLEAVE, sites, j, nodes, &product, &square);
            product = v_split(product, &power);
        }
        for (; j < sites->p; j++) half_lines(1, sites, j, nodes, &product, &square);
        finish(sites->q, nodes, product, power, square, values + i);
    }
}

INLINE double moments_of(const int two_sided, const Sites *sites, double t, const double *centres,
                         const double *precisions, const SiteMoments *out) {
    vec product = v_set(1.0), power = v_set(0.0), square = power;
    EACH_VECTOR(j, sites->stride) {
        vec unit = precisions ? v_load(precisions + j) : v_set(1.0), centre = v_load(centres + j);
        vec limit = v_load(sites->upper + j) * t, near = limit - centre;
        vec sign = v_set(1.0), width = v_set(0.0);
        if (two_sided) {
            vec lower = v_load(sites->lower + j) * t;
            vmask mirror = v_less(centre - lower, near);
            near = v_select(mirror, centre - lower, near);
            limit = v_select(mirror, -lower, limit);
            sign = v_select(mirror, -sign, sign);
            width = v_min(v_set(4 * FAR), v_load(sites->width + j) * t * unit);
        }
        near = v_min(v_set(FAR), near * unit);
        limit = v_select(v_less(near, v_set(40.0)), limit, v_set(0.0));
        interval_t site = two_sided ? v_interval(near, width) : v_half_line(near);
        product = v_split(product * site.scaled, &power);
        square += site.tail * site.tail;
        vec lean = site.edge * (site.gap - width), cross = limit * site.curvature + lean;
        v_store(out->near + j, near);
        v_store(out->limit + j, sign * limit);
        v_store(out->mean + j, -sign * site.ratio);
        v_store(out->offset + j, -sign * site.gap);
        v_store(out->variance + j, site.variance);
        v_store(out->curvature + j, site.curvature);
        v_store(out->stretch + j, limit * site.ratio + site.edge);
        v_store(out->bend + j,
                limit * (cross + lean) + site.edge * (site.edge - (near - width) * width));
        v_store(out->cross + j, sign * cross);
    }
    return v_sum(v_log(product) + power * LOG_2 - 0.5 * square);
}

static double moments(const Sites *sites, double t, const double *centres,
                      const double *precisions, const SiteMoments *out) {
    return sites->two_sided ? moments_of(1, sites, t, centres, precisions, out)
                            : moments_of(0, sites, t, centres, precisions, out);
}

INLINE void combine_block(const int vectors, ptrdiff_t count, ptrdiff_t n, const double *rows,
                          const double *weights, double *out) {
    vec sum[4];
    UNROLL for (int i = 0; i < vectors; i++) sum[i] = v_set(0.0);
    for (ptrdiff_t k = 0; k < count; k++)
        UNROLL for (int i = 0; i < vectors; i++)
            sum[i] += weights[k] * v_load(rows + k * n + i * LANES);
    UNROLL for (int i = 0; i < vectors; i++) v_store(out + i * LANES, sum[i]);
}

static void combine(ptrdiff_t count, ptrdiff_t n, const double *rows, const double *weights,
                    double *out) {
    ptrdiff_t j = 0;
    for (; j + 4 * LANES <= n; j += 4 * LANES) combine_block(4, count, n, rows + j, weights, out + j);
    for (; j + 2 * LANES <= n; j += 2 * LANES) combine_block(2, count, n, rows + j, weights, out + j);
    if (j < n) combine_block(1, count, n, rows + j, weights, out + j);
}

static void dots(ptrdiff_t count, ptrdiff_t n, const double *rows, const double *x, double *out) {
    for (ptrdiff_t k = 0; k < count; k++) {
        vec sum = v_set(0.0);
        EACH_VECTOR(j, n) sum += v_load(rows + k * n + j) * v_load(x + j);
        out[k] = v_sum(sum);
    }
}

INLINE void gram_block(const int count, ptrdiff_t n, const double *weights, const double *left,
                       const double *rows, double *out) {
    vec sum[4];
    UNROLL for (int i = 0; i < count; i++) sum[i] = v_set(0.0);
    EACH_VECTOR(j, n) {
        vec weighted = v_load(weights + j) * v_load(left + j);
        UNROLL for (int i = 0; i < count; i++) sum[i] += weighted * v_load(rows + i * n + j);
    }
    UNROLL for (int i = 0; i < count; i++) out[i] = v_sum(sum[i]);
}

static void gram(const Sites *sites, const double *weights, double *out) {
    ptrdiff_t q = sites->q, n = sites->stride;
    const double *rows = sites->slopes;
    for (ptrdiff_t k = 0; k < q; k++, out += q) {
        ptrdiff_t l = 0;
        for (; l + 3 <= k; l += 4) gram_block(4, n, weights, rows + k * n, rows + l * n, out + l);
        for (; l <= k; l++) gram_block(1, n, weights, rows + k * n, rows + l * n, out + l);
        out[k] += 1;
    }
}

static void add_outer(ptrdiff_t count, ptrdiff_t n, const double *left, const double *right,
                      double *out) {
    for (ptrdiff_t k = 0; k < count; k++) {
        double weight = left[k], *row = out + k * n;
        EACH_VECTOR(j, n) v_store(row + j, v_load(row + j) + weight * v_load(right + j));
    }
}

static void squares(ptrdiff_t count, ptrdiff_t n, const double *rows, double *out) {
    EACH_VECTOR(j, n) {
        vec sum = v_set(0.0);
        for (ptrdiff_t k = 0; k < count; k++)
            sum += v_load(rows + k * n + j) * v_load(rows + k * n + j);
        v_store(out + j, sum);
    }
}

static double total(ptrdiff_t n, const double *x) {
    vec sum = v_set(0.0);
    EACH_VECTOR(j, n) sum += v_load(x + j);
    return v_sum(sum);
}

static double log1p_all(ptrdiff_t n, double *x) {
    EACH_VECTOR(j, n) v_store(x + j, v_log(1.0 + v_min(v_load(x + j), v_set(1e300))));
    return total(n, x);
}

static double decayed_sum(ptrdiff_t n, const double *depths, const double *rates, double steps) {
    vec sum = v_set(0.0);
    EACH_VECTOR(j, n) sum += v_exp(-v_load(depths + j) - steps * v_load(rates + j));
    return v_sum(sum);
}

static void pair_terms(ptrdiff_t n, const double *correlations, const double *third,
                       const double *fourth, double *out) {
    vec cubic = v_set(0.0), quartic = cubic, size = cubic;
    EACH_VECTOR(j, n) {
        vec rho = v_load(correlations + j), cube = rho * rho * rho;
        cubic += cube * v_load(third + j);
        quartic += cube * rho * v_load(fourth + j);
        size += v_abs(cube * v_load(third + j));
    }
    out[0] = v_sum(cubic);
    out[1] = v_sum(quartic);
    out[2] = v_sum(size);
}

const Kernels *KERNEL(factor_kernels)(void) {
    static const Kernels table = {
        integrand, single_integrand, moments, combine,   dots,        gram,
        add_outer, squares,          total,   log1p_all, decayed_sum, pair_terms};
    return &table;
}
DEFINE_TABLE(factor_kernels);
