"""Products of Gauss-Hermite rules, centred on the peak: the quick method for smooth integrands.

The error of a product rule is, to first order, the sum of each axis's error on its own marginal. So
each axis gets its own number of nodes. That number is predicted from how near and how sharp each
site's limit is, and then checked against the highest Hermite coefficients of the marginal. The
constants of both error models are empirical: the tests check them on random problems.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, exp, fabs, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from msdbfa._core.common.matrices cimport dot, log_det_inverse
from msdbfa._core.common.runtime cimport MAX_LANES
from msdbfa._core.common.special cimport stirling_remainder
from msdbfa._core.integrate.factor.peak cimport log_t_density
from msdbfa._core.integrate.factor.sites cimport BATCH, PROBABILITY, set_whitening_axes
from msdbfa._core.integrate.factor.sums cimport add_node, max_inverse_power


# A Gauss-Hermite rule with n nodes.
cdef struct HermiteRule:
    double node[MAX_NODES]
    double half_square[MAX_NODES]  # node^2 / 2
    double weight[MAX_NODES]  # for integrals against the standard normal density
    double log_plain_weight[MAX_NODES]  # for integrals against dx / sqrt(2 pi)
    # The orthonormal Hermite polynomials of degrees n - 1, n - 2 and n - 3, at the nodes.
    double top_polynomials[3][MAX_NODES]


# The nodes x of a product rule are grouped in shells: shell s has s <= |x|^2 / 2 < s + 1.
cdef enum:
    MAX_SHELLS = 340  # enough for the corners of the largest rule
    N_OUTER_SHELLS = 6  # the mass beyond the visited shells is extrapolated from this many


# Consecutive nodes along the first axis, with the other axes fixed.
cdef struct Line:
    int first, end  # the range of node indices on the first axis
    int index[MAX_PRODUCT_FACTORS + 1]  # the node index on each other axis
    double half_square  # the other axes' part of |x|^2 / 2


# A product rule over w and t, with the masses that it has summed so far.
cdef struct ProductRule:
    MixingRule mixing
    int size[MAX_PRODUCT_FACTORS]  # the number of nodes on each axis of w
    # The mass at each node of each axis. `mixing_axis` gives the row for t.
    double marginal[MAX_PRODUCT_FACTORS + 1][MAX_NODES]
    double centre[MAX_PRODUCT_FACTORS]  # the w on which the rule is centred
    int n_shells
    double shell_mass[MAX_SHELLS]
    double log_peak  # the log integrand at the peak, which is subtracted at every node
    double log_unit  # log_peak plus the log volume of the axes: the unit of the masses
    bint single_precision  # whether single precision is accurate enough
    int n_waiting, n_lines  # the nodes in the batch that await evaluation, and their lines
    Line lines[BATCH]


cdef HermiteRule RULES[MAX_NODES + 1]  # by size; only the sizes of `next_rule_size` are filled in

cdef double LOG2_ERROR = 0.1  # bounds the error of a difference of two values of `rough_log2`
cdef double SINGLE_ROUNDING = 2.5e-8  # the typical relative error of a float
# `single_precision_error` holds only if the peak is at most SINGLE_MAX_DEPTH outside each site's
# limit, and the absolute values of a site's limit and slopes sum to less than SINGLE_MAX_MAGNITUDE.
cdef double SINGLE_MAX_DEPTH = 10, SINGLE_MAX_MAGNITUDE = 100
# The fraction of the tolerance that single precision may use up. It can be large, because the
# rule's own error is far below its estimate.
cdef double SINGLE_RTOL_FRACTION = 0.5

# Past these numbers of nodes in w, for each q, nested quadrature is quicker.
cdef double[MAX_PRODUCT_FACTORS + 1] MAX_GRID_SIZE = [1, 48, 2304, 64000]


cdef int next_rule_size(int n) noexcept nogil:
    """Return the next size after n for which a Gauss-Hermite rule is tabulated."""
    return n + 1 if n < 12 else n + 2 if n < 24 else n + 4


cdef void tabulate_hermite_rules():
    """Fill RULES."""
    cdef int n = 1, i, k
    cdef double x, value, previous
    while n <= MAX_NODES:
        nodes, weights = np.polynomial.hermite_e.hermegauss(n)
        for i in range(n):
            x = RULES[n].node[i] = nodes[i]
            RULES[n].half_square[i] = 0.5 * x * x
            RULES[n].weight[i] = weights[i] / sqrt(2 * M_PI)
            RULES[n].log_plain_weight[i] = log(RULES[n].weight[i]) + RULES[n].half_square[i]
            # The three-term recurrence of the orthonormal Hermite polynomials.
            value = 1
            previous = 0
            for k in range(1, n):
                value, previous = (x * value - sqrt(k - 1) * previous) / sqrt(k), value
                if n - k <= 3:
                    RULES[n].top_polynomials[n - k - 1][i] = value
        n = next_rule_size(n)


tabulate_hermite_rules()


cdef double hermite_weight(int n, int i) noexcept nogil:
    """Return weight i of the n-node Gauss rule for the standard normal density."""
    return RULES[n].weight[i]


cdef int min_rule_size(const IntegralState* state, double rtol) noexcept nogil:
    """Return the fewest nodes on an axis from which an error as small as rtol can be verified."""
    return 1 + (rtol < 0.1) + (rtol < 5e-3) + (rtol < 1e-6) + (state.wanted != PROBABILITY)


cdef inline double rough_log2(double x) noexcept nogil:
    """Return log2(x) to within 0.05, for x > 0, from the bits of x.

    The error models need no more accuracy, and are evaluated often.
    """
    cdef int64_t bits
    memcpy(&bits, &x, sizeof(x))
    return bits * 2.0 ** -52 - 1022.957


cdef inline double rough_exp2(double x) noexcept nogil:
    """Return roughly 2^x, as the inverse of `rough_log2`."""
    cdef int64_t bits = <int64_t> ((min(max(x, -500.0), 500.0) + 1022.957) * 2.0 ** 52)
    memcpy(&x, &bits, sizeof(x))
    return x


cdef double spectral_error(int n, const double* masses, bint is_mixing_axis) noexcept nogil:
    """Estimate the relative error of an n-node Gauss rule from the mass at each of its nodes.

    The masses give the integrand's highest Hermite coefficients. Their decay is extrapolated to
    degree 2n, the first that the rule does not integrate exactly.
    """
    cdef double total = 0, log2_coefficient = -INFINITY, coefficient
    cdef int i
    for i in range(n):
        total += masses[i]
    for i in range(min(n - 1, 2 if n < 8 else 3)):
        coefficient = fabs(dot(masses, RULES[n].top_polynomials[i], n)) / total
        if not coefficient < 1:
            return 1
        log2_coefficient = max(log2_coefficient, rough_log2(coefficient) * n / (n - 1 - i))
    # The map from a normal variable to t has singularities, so the coefficients fall more slowly.
    if is_mixing_axis:
        return 2 * rough_exp2(1.6 * log2_coefficient - 0.3 * rough_log2(n))
    return 10 * rough_exp2(2 * log2_coefficient - 0.6 * rough_log2(n))


cdef double normal_to_log_gamma(double eta, double* derivative) noexcept nogil:
    """Solve exp(y) - 1 - y = eta^2 / 2 for the y that has the sign of eta.

    This change of variable gives the density of y = log t^2 a normal exponent in eta. `derivative`
    receives dy / d eta.
    """
    cdef double expm1_y, residual, y = eta * (
        1 + eta * (-1.0 / 6 + eta * (1.0 / 36 + eta * (-1.0 / 270 + eta * (
            1.0 / 4320 + eta * (1.0 / 17010 + eta * (-139.0 / 5443200 + eta * (
                1.0 / 204120 + eta * (-571.0 / 2351462400.0 + eta * (
                    -281.0 / 1515591000.0 + eta * 163879.0 / 2172751257600.0))))))))))
    cdef int _, n_steps = fabs(eta) > 0.5
    if fabs(eta) > 2:  # the series no longer gives a good start
        y = log(1 + eta + eta * eta / 3) if eta > 0 else -1 - 0.5 * eta * eta
        n_steps = 3
    for _ in range(n_steps):  # Halley's method
        expm1_y = exp(y) - 1
        residual = expm1_y - y - 0.5 * eta * eta
        y -= residual * expm1_y / (expm1_y * expm1_y - 0.5 * residual * (expm1_y + 1))
    derivative[0] = 1 / (y / eta + 0.5 * eta) if eta else 1
    return y


cdef void place_mixing_nodes(
    double df, double matched_df, int n, double* log_t, double* log_weight
) noexcept nogil:
    """Place n nodes around log t = 0, by the map that makes a chi law with `matched_df` normal.

    The weights include the normalising constant of the density of log t for `df`, but not the part
    that varies with t.
    """
    cdef double eta_sd = sqrt(2 / matched_df), derivative
    cdef double log_constant = 0.5 * log(df / matched_df) - stirling_remainder(0.5 * df)
    cdef int i
    for i in range(n):
        log_t[i] = 0.5 * normal_to_log_gamma(eta_sd * RULES[n].node[i], &derivative)
        log_weight[i] = RULES[n].log_plain_weight[i] + log(derivative) + log_constant


cdef inline double mixing_map_error(double matched_df, int n, int n_moment_nodes) noexcept nogil:
    """Return the error of n nodes in t that arises because `normal_to_log_gamma` is not polynomial.

    `n_moment_nodes` of the nodes are not counted, since the moments use up their accuracy.
    """
    return 0.3 * rough_exp2((n_moment_nodes - n) * rough_log2(1.8 + 5 * matched_df / n))


cdef int min_mixing_nodes(double df, double rtol) noexcept nogil:
    """Return the number of nodes that integrate a chi density with this df to within rtol.

    The number is at least 3, so that `spectral_error` can tell whether more are needed.
    """
    cdef int n = 3
    while n < MAX_NODES and mixing_map_error(df, n, 0) > rtol:
        n = next_rule_size(n)
    return n


cdef void make_mixing_rule(
    const IntegralState* state, const Peak* peak, int n, MixingRule* rule
) noexcept nogil:
    """Fill `rule` with n nodes in t that match the peak's position and curvature.

    The peak of a section has a fixed t, and gets a single node.
    """
    cdef int i
    rule.n = n
    if peak.matched_df == INFINITY:
        rule.log_t[0] = peak.log_t
        rule.log_weight[0] = 0
        return
    place_mixing_nodes(state.df, peak.matched_df, n, rule.log_t, rule.log_weight)
    for i in range(n):
        rule.log_t[i] += peak.log_t
        rule.log_weight[i] += log_t_density(state.df, rule.log_t[i])


cdef double mixing_rule_error(
    const IntegralState* state, const MixingRule* rule, const double* masses
) noexcept nogil:
    """Estimate the relative error of a rule in t from the mass at each node.

    If moments are wanted, the estimate also covers the integral of their highest power of 1 / t.
    """
    cdef double moment_masses[MAX_NODES]
    cdef int i, inverse_power = max_inverse_power(state)
    if not inverse_power:
        return spectral_error(rule.n, masses, True)
    for i in range(rule.n):
        moment_masses[i] = masses[i] * exp(inverse_power * (state.peak.log_t - rule.log_t[i]))
    return max(spectral_error(rule.n, masses, True), spectral_error(rule.n, moment_masses, True))


cdef bint suits_mixing_rule(const IntegralState* state) noexcept nogil:
    """Tell whether small values of t matter little enough for a Gauss rule in t to be accurate."""
    return min(state.df, state.peak.matched_df) >= 2.9 + 1.5 * max_inverse_power(state)


cdef void reflect_columns(
    double* matrix, Py_ssize_t n_rows, Py_ssize_t n_columns, const double* normal
) noexcept nogil:
    """Apply to each column of a matrix the Householder reflection with the unit vector `normal`."""
    cdef Py_ssize_t j, k
    cdef double projection
    for j in range(n_columns):
        projection = 0
        for k in range(n_rows):
            projection += normal[k] * matrix[k * n_columns + j]
        for k in range(n_rows):
            matrix[k * n_columns + j] -= 2 * projection * normal[k]


cdef void align_axes_with_sites(IntegralState* state) noexcept nogil:
    """Rotate state.axes so that few of them cross the limits that are hardest to integrate.

    The hardest site, whose limit is steep and near the peak, gets a slope along the first axis
    only. The next hardest gets slopes along the first two, and so on.
    """
    cdef Py_ssize_t j, k, axis, hardest, q = state.sites.q, stride = state.sites.stride
    cdef double* squared_slopes = state.site_scratch
    cdef double normal[MAX_PRODUCT_FACTORS]
    cdef double score, best_score, length
    for axis in range(q - 1):
        state.kernels.squares(q - axis, stride, state.axis_slopes + axis * stride, squared_slopes)
        best_score = 0
        hardest = -1
        for j in range(state.sites.p):
            score = squared_slopes[j] * (15 - state.error_depths[j])
            if score > best_score:
                best_score = score
                hardest = j
        if best_score < 1e-6:
            return
        for k in range(q - axis):
            normal[k] = state.axis_slopes[(axis + k) * stride + hardest]
        normal[0] += sqrt(squared_slopes[hardest]) * (1 if normal[0] > 0 else -1)
        length = sqrt(dot(normal, normal, q - axis))
        for k in range(q - axis):
            normal[k] /= length
        reflect_columns(state.axis_slopes + axis * stride, q - axis, stride, normal)
        reflect_columns(state.axes + axis * q, q - axis, q, normal)


cdef void fit_error_model(IntegralState* state, const Peak* peak) noexcept nogil:
    """Choose state.axes, and model each site's contribution to the error of n nodes on each axis.

    The contribution is exp(-depth - n rate), with depth and rate written to state.error_depths and
    state.error_rates. The depth says how little mass lies at the site's limit. On an axis along
    which the site has slope s, the rate is log(1 + 2 / s^2). Axis q is the axis of t.
    """
    cdef Py_ssize_t j, q = state.sites.q, stride = state.sites.stride
    cdef double* centre_variance = state.site_scratch
    cdef double* centre_shift = state.site_scratch + stride
    cdef double* t_rates = state.error_rates + q * stride
    cdef double matched_df = min(peak.matched_df, 1e6)
    cdef double depth_scale = 0.4 * matched_df
    cdef double t_slope, squared_t_slope
    cdef double t_variance = 0.5 / peak.matched_df
    state.work += 300 + 10 * stride
    set_whitening_axes(state, peak.root)
    state.kernels.squares(q, stride, state.axis_slopes, centre_variance)
    state.kernels.combine(q, stride, state.sites.slopes, state.peak.ridge_slope, centre_shift)
    for j in range(stride):
        # How fast the site's limit moves away from its centre, as log t grows along the ridge.
        t_slope = state.site_moments.limit[j] - centre_shift[j]
        squared_t_slope = t_variance * min(20.0, t_slope * t_slope / (1 + centre_variance[j]))
        state.error_depths[j] = (
            state.site_moments.near[j] * state.site_moments.near[j]
            / (matched_df * (1 + centre_variance[j]) * (1 + squared_t_slope))
        )
        t_rates[j] = 2 / (squared_t_slope + 2 * t_variance + 1e-100)
    state.kernels.log1p_all(stride, state.error_depths)
    for j in range(stride):
        state.error_depths[j] *= depth_scale
    if q > MAX_PRODUCT_FACTORS:
        state.kernels.log1p_all(stride, t_rates)
        return
    align_axes_with_sites(state)
    for j in range(q * stride):
        state.error_rates[j] = 2 / (state.axis_slopes[j] * state.axis_slopes[j] + 1e-100)
    state.kernels.log1p_all((q + 1) * stride, state.error_rates)


cdef int predict_rule_size(
    IntegralState* state, Py_ssize_t axis, int min_size, double tolerance, double* error
) noexcept nogil:
    """Return the fewest nodes on an axis for which the model of `fit_error_model` meets the
    tolerance.

    The result is above MAX_NODES if no rule does. `error` receives the modelled error. The log
    error is convex in the size, so sizes short of a secant's root need not be tried.
    """
    cdef Py_ssize_t stride = state.sites.stride
    cdef int n = min_size
    cdef int n_moment_nodes = state.wanted != PROBABILITY  # second moments cost one node
    cdef int previous_n = 0
    cdef double log2_excess, secant_root, previous_excess = -INFINITY
    while n <= MAX_NODES:
        error[0] = state.kernels.decayed_sum(
            stride, state.error_depths, state.error_rates + axis * stride, n - n_moment_nodes
        )
        if axis == state.sites.q:
            error[0] += mixing_map_error(state.peak.matched_df, n, n_moment_nodes)
        if error[0] <= tolerance:
            break
        log2_excess = rough_log2(error[0] / tolerance)
        secant_root = 0
        if log2_excess < previous_excess:
            secant_root = (
                n
                + (log2_excess - LOG2_ERROR) * (n - previous_n)
                / (previous_excess - log2_excess + LOG2_ERROR)
            )
        previous_n = n
        previous_excess = log2_excess
        n = next_rule_size(n)
        while n < secant_root and n <= MAX_NODES:
            n = next_rule_size(n)
    return n


cdef inline Py_ssize_t mixing_axis(Py_ssize_t q) noexcept nogil:
    """Return the index of t's axis in Line.index and ProductRule.marginal.

    It follows the axes of w. Without factors there is still a first axis, with one dummy node.
    """
    return max(q, 1)


cdef void add_to_marginals(ProductRule* rule, Py_ssize_t q, const double* values) noexcept nogil:
    """Add the batch's evaluated nodes to the marginal mass of every axis, and to their shells."""
    cdef const Line* line
    cdef const double* half_squares = RULES[rule.size[0]].half_square
    cdef double line_mass
    cdef int i, k, n
    for n in range(rule.n_lines):
        line = rule.lines + n
        line_mass = 0
        for i in range(line.first, line.end):
            line_mass += values[0]
            rule.marginal[0][i] += values[0]
            rule.shell_mass[<int> (line.half_square + half_squares[i])] += values[0]
            values += 1
        for k in range(1, mixing_axis(q) + 1):
            rule.marginal[k][line.index[k]] += line_mass


cdef void evaluate_batch(IntegralState* state, ProductRule* rule, bint for_moments) noexcept nogil:
    """Evaluate the waiting nodes, and add them to the marginals or, if `for_moments`, to the sums.
    """
    cdef Py_ssize_t i, k, q = state.sites.q
    cdef double w[MAX_PRODUCT_FACTORS]
    # Fill the last SIMD vector with copies of the first node.
    for i in range(rule.n_waiting, (rule.n_waiting + MAX_LANES - 1) // MAX_LANES * MAX_LANES):
        state.values[i] = state.values[0]
        for k in range(q + 1):
            state.nodes[k * BATCH + i] = state.nodes[k * BATCH]
    if rule.single_precision:
        state.kernels.single_integrand(&state.sites, rule.n_waiting, state.nodes, state.values)
    else:
        state.kernels.integrand(&state.sites, rule.n_waiting, state.nodes, state.values)
    state.work += rule.n_waiting * (state.sites.p + 4)
    if not for_moments:
        add_to_marginals(rule, q, state.values)
    for i in range(rule.n_waiting if for_moments else 0):
        if state.values[i] > 1e-100:
            for k in range(q):
                w[k] = state.nodes[(k + 1) * BATCH + i]
            add_node(state, state.nodes[i], w, log(state.values[i]) + rule.log_unit)
    rule.n_waiting = rule.n_lines = 0


cdef void add_line(
    IntegralState* state, ProductRule* rule, Line* line, int first, int end,
    const double* line_centre, double t, double log_weight, bint for_moments,
) noexcept nogil:
    """Put the nodes `first` to `end` - 1 of a line in the batch, which is evaluated whenever full.

    `line_centre` is w where the first axis is 0, and `log_weight` comes from the other axes.
    """
    cdef const HermiteRule* first_axis = RULES + rule.size[0]
    cdef double* out
    cdef double origin, direction
    cdef Py_ssize_t i, m, n
    while first < end:
        n = min(end - first, BATCH - rule.n_waiting)
        line.first, line.end = first, first + n
        rule.lines[rule.n_lines] = line[0]
        out = state.values + rule.n_waiting
        for i in range(n):
            out[i] = log_weight + first_axis.log_plain_weight[first + i]
        out = state.nodes + rule.n_waiting
        for i in range(n):
            out[i] = t
        for m in range(state.sites.q):
            out += BATCH
            origin = line_centre[m]
            direction = state.axes[m]
            for i in range(n):
                out[i] = origin + first_axis.node[first + i] * direction
        first += n
        rule.n_waiting += n
        rule.n_lines += 1
        if rule.n_waiting == BATCH:
            evaluate_batch(state, rule, for_moments)


cdef inline int count_outer_nodes(int size, double half_square, int shell) noexcept nogil:
    """Count the nodes in the first half of a line, middle included, that lie in `shell` or beyond.

    The line has `size` nodes, and `half_square` is the other axes' part of |x|^2 / 2.
    """
    cdef int i = 0
    while 2 * i < size and half_square + RULES[size].half_square[i] >= shell:
        i += 1
    return i


cdef void evaluate_shells(
    IntegralState* state, const Peak* peak, ProductRule* rule, int inner, int outer,
    bint for_moments,
) noexcept nogil:
    """Evaluate the nodes in shells `inner` to `outer` - 1. Shell s has s <= |x|^2 / 2 < s + 1."""
    cdef Py_ssize_t k, m, q = state.sites.q
    cdef int i, first, end, size = rule.size[0]
    cdef double line_centre[MAX_PRODUCT_FACTORS]
    cdef double t, x, log_weight, t_half_square
    cdef Line line
    memset(&line, 0, sizeof(line))
    rule.n_waiting = rule.n_lines = 0
    for i in range(rule.mixing.n):
        x = RULES[rule.mixing.n].node[i]
        # Powers of 1 / t give weight to small t, so with moments a small t does not count as far
        # out.
        t_half_square = (
            0 if x < 0 and max_inverse_power(state) else RULES[rule.mixing.n].half_square[i]
        )
        t = exp(rule.mixing.log_t[i])
        line.index[mixing_axis(q)] = i
        while True:
            log_weight = rule.mixing.log_weight[i] - rule.log_peak
            line.half_square = t_half_square
            for m in range(q):
                line_centre[m] = rule.centre[m] + (t / peak.t - 1) * state.peak.ridge_slope[m]
            for k in range(1, q):
                x = RULES[rule.size[k]].node[line.index[k]]
                log_weight += RULES[rule.size[k]].log_plain_weight[line.index[k]]
                line.half_square += RULES[rule.size[k]].half_square[line.index[k]]
                for m in range(q):
                    line_centre[m] += x * state.axes[k * q + m]
            first = count_outer_nodes(size, line.half_square, outer)
            end = count_outer_nodes(size, line.half_square, inner) if inner else size
            if 2 * end < size:  # the middle of the line has been visited
                add_line(state, rule, &line, first, end, line_centre, t, log_weight, for_moments)
                add_line(
                    state, rule, &line, size - end, size - first, line_centre, t, log_weight,
                    for_moments,
                )
            else:
                add_line(
                    state, rule, &line, first, size - first, line_centre, t, log_weight, for_moments
                )
            # Advance to the next line, and stop once every index has wrapped around.
            for k in range(1, q):
                line.index[k] = (line.index[k] + 1) % rule.size[k]
                if line.index[k]:
                    break
            else:
                break
    evaluate_batch(state, rule, for_moments)


cdef double sum_product_rule(
    IntegralState* state, const Peak* peak, ProductRule* rule, double rtol
) noexcept nogil:
    """Add shells of nodes from the centre outwards until the rest is negligible, and return the
    sum.

    Most nodes of a large rule lie in corners that hold no mass, and are never evaluated.
    """
    cdef Py_ssize_t k, q = state.sites.q
    cdef int n_done = 0
    cdef double corner_half_square = RULES[rule.mixing.n].half_square[0]
    cdef double total, outer_fraction, decay_rate, n_missing
    cdef double negligible = rtol * (0.003 if state.wanted != PROBABILITY else 0.1)
    for k in range(q):
        corner_half_square += RULES[rule.size[k]].half_square[0]
    rule.n_shells = N_OUTER_SHELLS + q + <int> max(0.0, -3 - 0.7 * rough_log2(negligible))
    memset(rule.marginal, 0, (mixing_axis(q) + 1) * sizeof(rule.marginal[0]))
    while True:
        memset(rule.shell_mass + n_done, 0, (rule.n_shells - n_done) * sizeof(double))
        evaluate_shells(state, peak, rule, n_done, rule.n_shells, False)
        n_done = rule.n_shells
        total = outer_fraction = 0
        for k in range(rule.mixing.n):
            total += rule.marginal[mixing_axis(q)][k]
        if n_done > corner_half_square or n_done == MAX_SHELLS:
            return total
        for k in range(n_done - N_OUTER_SHELLS, n_done):
            outer_fraction += rule.shell_mass[k] / total
        # Assume that the mass goes on falling at the rate at which it fell to the outer shells.
        decay_rate = min(1.0, max(0.05, -log(outer_fraction) / (n_done - N_OUTER_SHELLS + 1)))
        n_missing = log(3 * outer_fraction / negligible) / decay_rate - N_OUTER_SHELLS
        if not n_missing > 0:
            return total
        rule.n_shells = <int> min(n_done + n_missing + 2, MAX_SHELLS)


cdef int enlarged_size(int n, double error, double tolerance) noexcept nogil:
    """Return the rule size that should meet the tolerance, given that n nodes had this error.

    The error is assumed to fall geometrically with the size, which grows by at most about twofold.
    """
    cdef double target_size = n * min(2.0, 1.1 * log(tolerance) / log(min(error, 0.5)))
    n = next_rule_size(n)
    while n < target_size:
        n = next_rule_size(n)
    return n


cdef bint refit_axis(IntegralState* state, ProductRule* rule, Py_ssize_t k) noexcept nogil:
    """Shift and widen axis k to match its marginal's mean and standard deviation.

    Returns False, and changes nothing, if the axis was wide enough. It can be too narrow when the
    peak is next to a sharp limit, since the curvature there understates the spread.
    """
    cdef Py_ssize_t j, q = state.sites.q, stride = state.sites.stride
    cdef int i, n = rule.size[k]
    cdef double total = 0, mean = 0, second_moment = 0, sd
    for i in range(n):
        total += rule.marginal[k][i]
        mean += rule.marginal[k][i] * RULES[n].node[i]
        second_moment += rule.marginal[k][i] * RULES[n].node[i] ** 2
    mean /= total
    sd = sqrt(second_moment / total - mean * mean)
    if not sd > 1.04:
        return False
    sd *= 1.1
    rule.log_unit += log(sd)
    for j in range(q):
        rule.centre[j] += mean * state.axes[k * q + j]
        state.axes[k * q + j] *= sd
    for j in range(k * stride, (k + 1) * stride):
        state.axis_slopes[j] *= sd
        state.error_rates[j] = 2 / (state.axis_slopes[j] * state.axis_slopes[j] + 1e-100)
    state.kernels.log1p_all(stride, state.error_rates + k * stride)
    return True


cdef double single_precision_error(const IntegralState* state) noexcept nogil:
    """Estimate the relative error of evaluating the integrand in single precision.

    Returns infinity where single precision cannot be used. The estimate comes from the sites'
    moments at the peak. The sites' rounding errors are independent, but that of t affects them all.
    """
    cdef Py_ssize_t j, k, q = state.sites.q
    cdef double independent_variance = 9
    cdef double systematic_error = 0
    cdef double t_sensitivity = 0
    cdef double magnitude, sensitivity
    if state.sites.two_sided or state.wanted != PROBABILITY:
        return INFINITY
    for j in range(state.sites.p):
        magnitude = 1 + fabs(state.site_moments.limit[j])
        sensitivity = fabs(state.site_moments.mean[j])
        for k in range(q):
            magnitude += fabs(state.sites.slopes[k * state.sites.stride + j])
        if state.site_moments.near[j] < -SINGLE_MAX_DEPTH or magnitude > SINGLE_MAX_MAGNITUDE:
            return INFINITY
        independent_variance += (sensitivity * magnitude) ** 2
        systematic_error += min(sensitivity, 1.0)
        t_sensitivity += state.site_moments.stretch[j]
    return (
        SINGLE_ROUNDING
        * (sqrt(independent_variance + t_sensitivity * t_sensitivity) + systematic_error)
    )


cdef bint integrate_product(
    IntegralState* state, const Peak* peak, double rtol, Estimate* out
) noexcept nogil:
    """Integrate by a product rule over w, and also over t unless `peak` is that of a section.

    Returns False if the tolerance needs too many nodes or too much work. state.site_moments must be
    those at `peak`.
    """
    cdef ProductRule rule
    cdef Py_ssize_t k, q = state.sites.q, n_axes = q + (peak.matched_df < INFINITY)
    cdef int size[MAX_PRODUCT_FACTORS + 1]
    cdef double predicted_errors[MAX_PRODUCT_FACTORS + 1]
    cdef double observed_errors[MAX_PRODUCT_FACTORS + 1]
    cdef double axis_rtol = 0.9 * rtol / max(1, n_axes), n_factor_nodes, total
    cdef int min_size = min_rule_size(state, rtol)
    rule.single_precision = single_precision_error(state) <= SINGLE_RTOL_FRACTION * rtol
    fit_error_model(state, peak)
    rule.log_peak = peak.log_height + (state.log_t_constant if peak.matched_df < INFINITY else 0)
    rule.log_unit = rule.log_peak + log_det_inverse(peak.root, q)
    memcpy(rule.centre, peak.w, q * sizeof(double))
    size[q] = rule.size[0] = 1
    for k in range(n_axes):
        size[k] = min_size
    while True:
        n_factor_nodes = 1
        for k in range(n_axes):
            size[k] = predict_rule_size(state, k, size[k], axis_rtol, &predicted_errors[k])
            if size[k] > MAX_NODES:
                return False
            if k < q:
                rule.size[k] = size[k]
                n_factor_nodes *= size[k]
        if (
            n_factor_nodes > MAX_GRID_SIZE[q]
            or state.work + n_factor_nodes * size[q] * state.sites.p > state.work_limit
        ):
            return False
        make_mixing_rule(state, peak, size[q], &rule.mixing)
        total = sum_product_rule(state, peak, &rule, rtol)
        out.error = 0
        for k in range(n_axes):
            if k < q:
                observed_errors[k] = spectral_error(size[k], rule.marginal[k], False)
            else:
                observed_errors[k] = mixing_rule_error(
                    state, &rule.mixing, rule.marginal[mixing_axis(q)]
                )
            out.error += max(observed_errors[k], predicted_errors[k])
        if not total > 0:
            return False
        if out.error <= 0.900001 * rtol:
            break
        for k in range(n_axes):
            if not observed_errors[k] <= axis_rtol:
                if k < q and refit_axis(state, &rule, k):
                    size[k] = next_rule_size(size[k])
                else:
                    size[k] = enlarged_size(size[k], observed_errors[k], axis_rtol)
    out.log_value = rule.log_unit + log(total)
    out.error += 0.1 * rtol
    if state.collecting:
        evaluate_shells(state, peak, &rule, 0, rule.n_shells, True)
    return True
