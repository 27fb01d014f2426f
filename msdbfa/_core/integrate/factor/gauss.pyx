"""Products of Gauss-Hermite rules, centred on the peak: the quick way for smooth integrands.

The error of a product rule is, to first order, the sum of each axis's error on its own marginal.
So each axis gets its own size. It is predicted from how near and how sharp each site's limit is,
and then checked against the last Hermite coefficients of the marginal. The constants of both
error models are empirical: the tests check them on random problems.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, exp, fabs, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from msdbfa._core.integrate.factor.peak cimport log_t_density
from msdbfa._core.common.matrices cimport dot, log_volume
from msdbfa._core.integrate.factor.sites cimport BATCH, PROBABILITY, whiten
from msdbfa._core.integrate.factor.sums cimport add_node, inverse_order
from msdbfa._core.common.runtime cimport MAX_LANES
from msdbfa._core.common.special cimport stirling_remainder


cdef struct HermiteRule:
    double node[MAX_NODES]
    double energy[MAX_NODES]  # half its square
    double weight[MAX_NODES]  # for the standard normal density
    double log_plain_weight[MAX_NODES]  # for dx / sqrt(2 pi)
    double last[3][MAX_NODES]  # the orthonormal polynomials of degrees n - 1, n - 2 and n - 3


cdef enum:
    SHELLS = 340  # enough for the corners of the largest rule
    RIM = 6  # the outermost shells, from which the mass beyond is judged


# Consecutive nodes along the first axis.
cdef struct Line:
    int first, end
    int index[MAX_PRODUCT_FACTORS + 1]  # of its node on each other axis
    double energy  # from those axes


cdef struct Product:
    ScaleRule scale
    int size[MAX_PRODUCT_FACTORS]
    double marginal[MAX_PRODUCT_FACTORS + 1][MAX_NODES]  # see `scale_axis`
    double centre[MAX_PRODUCT_FACTORS]
    int n_shells
    double shell_mass[SHELLS]
    double level, log_unit  # masses are in this unit, which is the level times the axes' volume
    bint single  # whether single precision will do
    int count, n_lines  # of the nodes that wait in the batch, and of their lines
    Line lines[BATCH]


cdef HermiteRule RULES[MAX_NODES + 1]

cdef double LOG2_ERROR = 0.1  # of a difference of two values of `rough_log2`
cdef double SINGLE_ROUNDING = 2.5e-8  # the typical relative error of a float
cdef double SINGLE_DEPTH = 10, SINGLE_REACH = 100  # of a site, within which that estimate holds
cdef double SINGLE_SHARE = 0.5  # of the tolerance; the rule's own error is far below its estimate

# Past these numbers of nodes in w, for each q, nested quadrature is quicker.
cdef double[MAX_PRODUCT_FACTORS + 1] MAX_GRID_SIZE = [1, 48, 2304, 64000]


cdef int next_size(int n) noexcept nogil:
    return n + 1 if n < 12 else n + 2 if n < 24 else n + 4


cdef void tabulate():
    cdef int n = 1, i, k
    cdef double x, value, previous
    while n <= MAX_NODES:
        nodes, weights = np.polynomial.hermite_e.hermegauss(n)
        for i in range(n):
            x = RULES[n].node[i] = nodes[i]
            RULES[n].energy[i] = 0.5 * x * x
            RULES[n].weight[i] = weights[i] / sqrt(2 * M_PI)
            RULES[n].log_plain_weight[i] = log(RULES[n].weight[i]) + RULES[n].energy[i]
            value, previous = 1, 0
            for k in range(1, n):
                value, previous = (x * value - sqrt(k - 1) * previous) / sqrt(k), value
                if n - k <= 3:
                    RULES[n].last[n - k - 1][i] = value
        n = next_size(n)


tabulate()


cdef double normal_weight(int n, int i) noexcept nogil:
    return RULES[n].weight[i]


cdef int min_nodes(const Box* box, double rtol) noexcept nogil:
    """Return the size below which a marginal says too little to vouch for the tolerance."""
    return 1 + (rtol < 0.1) + (rtol < 5e-3) + (rtol < 1e-6) + (box.wanted != PROBABILITY)


cdef inline double rough_log2(double x) noexcept nogil:
    """Return log2(x) to within 0.05, for x > 0. Error models need no more, and are run often."""
    cdef int64_t bits
    memcpy(&bits, &x, sizeof(x))
    return bits * 2.0 ** -52 - 1022.957


cdef inline double rough_exp2(double x) noexcept nogil:
    cdef int64_t bits = <int64_t> ((min(max(x, -500.0), 500.0) + 1022.957) * 2.0 ** 52)
    memcpy(&x, &bits, sizeof(x))
    return x


cdef double spectral_error(int n, const double* masses, bint is_t) noexcept nogil:
    """Extrapolate the marginal's last Hermite coefficients to degree 2n, where the rule fails."""
    cdef double total = 0, decay = -INFINITY, coefficient
    cdef int i
    for i in range(n):
        total += masses[i]
    for i in range(min(n - 1, 2 if n < 8 else 3)):
        coefficient = fabs(dot(masses, RULES[n].last[i], n)) / total
        if not coefficient < 1:
            return 1
        decay = max(decay, rough_log2(coefficient) * n / (n - 1 - i))
    if is_t:  # the map to t has singularities, so its coefficients fall more slowly
        return 2 * rough_exp2(1.6 * decay - 0.3 * rough_log2(n))
    return 10 * rough_exp2(2 * decay - 0.6 * rough_log2(n))


cdef double straighten(double eta, double* derivative) noexcept nogil:
    """Solve exp(y) - 1 - y = eta^2 / 2 for the y that has the sign of eta."""
    cdef double grown, excess, y = eta * (
        1 + eta * (-1.0 / 6 + eta * (1.0 / 36 + eta * (-1.0 / 270 + eta * (
            1.0 / 4320 + eta * (1.0 / 17010 + eta * (-139.0 / 5443200 + eta * (
                1.0 / 204120 + eta * (-571.0 / 2351462400.0 + eta * (
                    -281.0 / 1515591000.0 + eta * 163879.0 / 2172751257600.0))))))))))
    cdef int _, n_steps = fabs(eta) > 0.5
    if fabs(eta) > 2:  # the series no longer gives a good start
        y, n_steps = log(1 + eta + eta * eta / 3) if eta > 0 else -1 - 0.5 * eta * eta, 3
    for _ in range(n_steps):  # Halley's method
        grown = exp(y) - 1
        excess = grown - y - 0.5 * eta * eta
        y -= excess * grown / (grown * grown - 0.5 * excess * (grown + 1))
    derivative[0] = 1 / (y / eta + 0.5 * eta) if eta else 1
    return y


cdef void place_scale_nodes(
    double df, double shape, int n, double* log_t, double* log_weight
) noexcept nogil:
    """Place n nodes around log t = 0, by the map that makes a chi law of this shape a Gaussian.

    The weights hold the constant of the density of log t, but not the rest of it.
    """
    cdef double spread = sqrt(2 / shape), derivative
    cdef double log_constant = 0.5 * log(df / shape) - stirling_remainder(0.5 * df)
    cdef int i
    for i in range(n):
        log_t[i] = 0.5 * straighten(spread * RULES[n].node[i], &derivative)
        log_weight[i] = RULES[n].log_plain_weight[i] + log(derivative) + log_constant


cdef inline double map_error(double shape, int n, int spare) noexcept nogil:
    """Return the error that comes of that map's not being a polynomial."""
    return 0.3 * rough_exp2((spare - n) * rough_log2(1.8 + 5 * shape / n))


cdef int min_scale_nodes(double shape, double rtol) noexcept nogil:
    """Return the nodes that a chi law needs by itself, and that can vouch for more."""
    cdef int n = 3
    while n < MAX_NODES and map_error(shape, n, 0) > rtol:
        n = next_size(n)
    return n


cdef void make_scale_rule(const Box* box, const Peak* peak, int n, ScaleRule* rule) noexcept nogil:
    """Place n nodes that are matched to the peak."""
    cdef int i
    rule.n = n
    if peak.shape == INFINITY:
        rule.log_t[0], rule.log_weight[0] = peak.log_t, 0
        return
    place_scale_nodes(box.df, peak.shape, n, rule.log_t, rule.log_weight)
    for i in range(n):
        rule.log_t[i] += peak.log_t
        rule.log_weight[i] += log_t_density(box.df, rule.log_t[i])


cdef double scale_rule_error(
    const Box* box, const ScaleRule* rule, const double* masses
) noexcept nogil:
    """Estimate the rule's error from the mass at each node, for powers of 1 / t too."""
    cdef double tilted[MAX_NODES]
    cdef int i, order = inverse_order(box)
    if not order:
        return spectral_error(rule.n, masses, True)
    for i in range(rule.n):
        tilted[i] = masses[i] * exp(order * (box.peak.log_t - rule.log_t[i]))
    return max(spectral_error(rule.n, masses, True), spectral_error(rule.n, tilted, True))


cdef bint suits_scale_rule(const Box* box) noexcept nogil:
    """Tell whether small t matters little enough for Gauss nodes to serve."""
    return min(box.df, box.peak.shape) >= 2.9 + 1.5 * inverse_order(box)


cdef void reflect(double* rows, Py_ssize_t count, Py_ssize_t n, const double* unit) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef double along
    for j in range(n):
        along = 0
        for k in range(count):
            along += unit[k] * rows[k * n + j]
        for k in range(count):
            rows[k * n + j] -= 2 * along * unit[k]


cdef void face_sharpest_sites(Box* box) noexcept nogil:
    """Turn the axes so that the hardest site's limit crosses only the first, and so on."""
    cdef Py_ssize_t j, k, axis, hardest, q = box.sites.q, stride = box.sites.stride
    cdef double* sharpness = box.spare
    cdef double unit[MAX_PRODUCT_FACTORS]
    cdef double score, best, length
    for axis in range(q - 1):
        box.kernels.squares(q - axis, stride, box.turned + axis * stride, sharpness)
        best, hardest = 0, -1
        for j in range(box.sites.p):
            score = sharpness[j] * (15 - box.depths[j])
            if score > best:
                best, hardest = score, j
        if best < 1e-6:
            return
        for k in range(q - axis):
            unit[k] = box.turned[(axis + k) * stride + hardest]
        unit[0] += sqrt(sharpness[hardest]) * (1 if unit[0] > 0 else -1)
        length = sqrt(dot(unit, unit, q - axis))
        for k in range(q - axis):
            unit[k] /= length
        reflect(box.turned + axis * stride, q - axis, stride, unit)
        reflect(box.axes + axis * q, q - axis, q, unit)


cdef void survey_kinks(Box* box, const Peak* peak) noexcept nogil:
    """Choose the axes, and model each site's part in the error of n nodes on each of them.

    The part is exp(-depth - n rate). The depth says how little mass lies at the site's limit. On
    an axis along which the site has slope s, the rate is log(1 + 2 / s^2). Axis q is that of t.
    """
    cdef Py_ssize_t j, q = box.sites.q, stride = box.sites.stride
    cdef double* blur = box.spare
    cdef double* along_ridge = box.spare + stride
    cdef double* t_rates = box.rates + q * stride
    cdef double slope, shape = min(peak.shape, 1e6), steepness = 0.4 * shape
    cdef double t_variance = 0.5 / peak.shape
    box.work += 300 + 10 * stride
    whiten(box, peak.root)
    box.kernels.squares(q, stride, box.turned, blur)
    box.kernels.combine(q, stride, box.sites.slopes, box.peak.drift, along_ridge)
    for j in range(stride):
        slope = box.at.limit[j] - along_ridge[j]
        slope = t_variance * min(20.0, slope * slope / (1 + blur[j]))
        box.depths[j] = box.at.near[j] * box.at.near[j] / (shape * (1 + blur[j]) * (1 + slope))
        t_rates[j] = 2 / (slope + 2 * t_variance + 1e-100)
    box.kernels.log1p_all(stride, box.depths)
    for j in range(stride):
        box.depths[j] *= steepness
    if q > MAX_PRODUCT_FACTORS:
        box.kernels.log1p_all(stride, t_rates)
        return
    face_sharpest_sites(box)
    for j in range(q * stride):
        box.rates[j] = 2 / (box.turned[j] * box.turned[j] + 1e-100)
    box.kernels.log1p_all((q + 1) * stride, box.rates)


cdef int size_for_kinks(
    Box* box, Py_ssize_t axis, int least, double tolerance, double* error
) noexcept nogil:
    """Return the fewest nodes that the survey allows on an axis; above MAX_NODES if none do.

    The log error is convex in the size, so sizes short of a secant's root need not be tried.
    """
    cdef Py_ssize_t stride = box.sites.stride
    cdef int n = least, spare = box.wanted != PROBABILITY  # second moments cost one node
    cdef int last = 0
    cdef double level, root, last_level = -INFINITY
    while n <= MAX_NODES:
        error[0] = box.kernels.decayed_sum(
            stride, box.depths, box.rates + axis * stride, n - spare
        )
        if axis == box.sites.q:
            error[0] += map_error(box.peak.shape, n, spare)
        if error[0] <= tolerance:
            break
        level, root = rough_log2(error[0] / tolerance), 0
        if level < last_level:
            root = n + (level - LOG2_ERROR) * (n - last) / (last_level - level + LOG2_ERROR)
        last, last_level, n = n, level, next_size(n)
        while n < root and n <= MAX_NODES:
            n = next_size(n)
    return n


cdef inline Py_ssize_t scale_axis(Py_ssize_t q) noexcept nogil:
    """Return the place of t, which is last. Without factors, the first axis has one idle node."""
    return max(q, 1)


cdef void add_to_marginals(Product* rule, Py_ssize_t q, const double* values) noexcept nogil:
    cdef const Line* line
    cdef const double* energies = RULES[rule.size[0]].energy
    cdef double total
    cdef int i, k, n
    for n in range(rule.n_lines):
        line, total = rule.lines + n, 0
        for i in range(line.first, line.end):
            total += values[0]
            rule.marginal[0][i] += values[0]
            rule.shell_mass[<int> (line.energy + energies[i])] += values[0]
            values += 1
        for k in range(1, scale_axis(q) + 1):
            rule.marginal[k][line.index[k]] += total


cdef void flush(Box* box, Product* rule, bint collect) noexcept nogil:
    """Evaluate the waiting nodes, and add them to the marginals or to the moment sums."""
    cdef Py_ssize_t i, k, q = box.sites.q
    cdef double w[MAX_PRODUCT_FACTORS]
    for i in range(rule.count, (rule.count + MAX_LANES - 1) // MAX_LANES * MAX_LANES):
        box.values[i] = box.values[0]
        for k in range(q + 1):
            box.nodes[k * BATCH + i] = box.nodes[k * BATCH]
    if rule.single:
        box.kernels.single_integrand(&box.sites, rule.count, box.nodes, box.values)
    else:
        box.kernels.integrand(&box.sites, rule.count, box.nodes, box.values)
    box.work += rule.count * (box.sites.p + 4)
    if not collect:
        add_to_marginals(rule, q, box.values)
    for i in range(rule.count if collect else 0):
        if box.values[i] > 1e-100:
            for k in range(q):
                w[k] = box.nodes[(k + 1) * BATCH + i]
            add_node(box, box.nodes[i], w, log(box.values[i]) + rule.log_unit)
    rule.count = rule.n_lines = 0


cdef void add_line(
    Box* box, Product* rule, Line* line, int first, int end, const double* start, double t,
    double log_weight, bint collect,
) noexcept nogil:
    """Put some consecutive nodes of a line in the batch, which is evaluated whenever it is full."""
    cdef const HermiteRule* along = RULES + rule.size[0]
    cdef double* out
    cdef double origin, axis
    cdef Py_ssize_t i, m, n
    while first < end:
        n = min(end - first, BATCH - rule.count)
        line.first, line.end = first, first + n
        rule.lines[rule.n_lines] = line[0]
        out = box.values + rule.count
        for i in range(n):
            out[i] = log_weight + along.log_plain_weight[first + i]
        out = box.nodes + rule.count
        for i in range(n):
            out[i] = t
        for m in range(box.sites.q):
            out, origin, axis = out + BATCH, start[m], box.axes[m]
            for i in range(n):
                out[i] = origin + along.node[first + i] * axis
        first, rule.count, rule.n_lines = first + n, rule.count + n, rule.n_lines + 1
        if rule.count == BATCH:
            flush(box, rule, collect)


cdef inline int count_beyond(int size, double energy, int shell) noexcept nogil:
    """Count the nodes in the first half of a line, middle included, that lie from a shell on."""
    cdef int i = 0
    while 2 * i < size and energy + RULES[size].energy[i] >= shell:
        i += 1
    return i


cdef void visit_shells(
    Box* box, const Peak* peak, Product* rule, int inner, int outer, bint collect
) noexcept nogil:
    """Visit the nodes in shells inner to outer - 1. Shell s has s <= |x|^2 / 2 < s + 1."""
    cdef Py_ssize_t k, m, q = box.sites.q
    cdef int i, first, end, size = rule.size[0]
    cdef double start[MAX_PRODUCT_FACTORS]
    cdef double t, x, log_weight, t_energy
    cdef Line line
    memset(&line, 0, sizeof(line))
    rule.count = rule.n_lines = 0
    for i in range(rule.scale.n):
        x = RULES[rule.scale.n].node[i]
        t_energy = 0 if x < 0 and inverse_order(box) else RULES[rule.scale.n].energy[i]
        t = exp(rule.scale.log_t[i])
        line.index[scale_axis(q)] = i
        while True:
            log_weight, line.energy = rule.scale.log_weight[i] - rule.level, t_energy
            for m in range(q):
                start[m] = rule.centre[m] + (t / peak.t - 1) * box.peak.drift[m]
            for k in range(1, q):
                x = RULES[rule.size[k]].node[line.index[k]]
                log_weight += RULES[rule.size[k]].log_plain_weight[line.index[k]]
                line.energy += RULES[rule.size[k]].energy[line.index[k]]
                for m in range(q):
                    start[m] += x * box.axes[k * q + m]
            first = count_beyond(size, line.energy, outer)
            end = count_beyond(size, line.energy, inner) if inner else size
            if 2 * end < size:  # the middle of the line has been visited
                add_line(box, rule, &line, first, end, start, t, log_weight, collect)
                add_line(box, rule, &line, size - end, size - first, start, t, log_weight, collect)
            else:
                add_line(box, rule, &line, first, size - first, start, t, log_weight, collect)
            for k in range(1, q):
                line.index[k] = (line.index[k] + 1) % rule.size[k]
                if line.index[k]:
                    break
            else:
                break
    flush(box, rule, collect)


cdef double apply_product(Box* box, const Peak* peak, Product* rule, double rtol) noexcept nogil:
    """Add shells of nodes from the centre outwards, until the rest is negligible. Returns the sum.

    Most nodes of a large rule lie in corners that hold no mass.
    """
    cdef Py_ssize_t k, q = box.sites.q
    cdef int done = 0
    cdef double total, rim, rate, excess, corner = RULES[rule.scale.n].energy[0]
    cdef double negligible = rtol * (0.003 if box.wanted != PROBABILITY else 0.1)
    for k in range(q):
        corner += RULES[rule.size[k]].energy[0]
    rule.n_shells = RIM + q + <int> max(0.0, -3 - 0.7 * rough_log2(negligible))
    memset(rule.marginal, 0, (scale_axis(q) + 1) * sizeof(rule.marginal[0]))
    while True:
        memset(rule.shell_mass + done, 0, (rule.n_shells - done) * sizeof(double))
        visit_shells(box, peak, rule, done, rule.n_shells, False)
        done = rule.n_shells
        total = rim = 0
        for k in range(rule.scale.n):
            total += rule.marginal[scale_axis(q)][k]
        if done > corner or done == SHELLS:
            return total
        for k in range(done - RIM, done):
            rim += rule.shell_mass[k] / total
        # The mass goes on falling at the rate at which it fell to the rim.
        rate = min(1.0, max(0.05, -log(rim) / (done - RIM + 1)))
        excess = log(3 * rim / negligible) / rate - RIM
        if not excess > 0:
            return total
        rule.n_shells = <int> min(done + excess + 2, SHELLS)


cdef int enlarged(int n, double error, double tolerance) noexcept nogil:
    """Return the size at which an error that falls geometrically should meet the tolerance."""
    cdef double wanted = n * min(2.0, 1.1 * log(tolerance) / log(min(error, 0.5)))
    n = next_size(n)
    while n < wanted:
        n = next_size(n)
    return n


cdef bint refit_axis(Box* box, Product* rule, Py_ssize_t k) noexcept nogil:
    """Move and widen an axis to fit its marginal. False means that it fitted well enough.

    A peak that leans on a sharp limit has a curvature that understates the spread.
    """
    cdef Py_ssize_t j, q = box.sites.q, stride = box.sites.stride
    cdef int i, n = rule.size[k]
    cdef double total = 0, mean = 0, square = 0, spread
    for i in range(n):
        total += rule.marginal[k][i]
        mean += rule.marginal[k][i] * RULES[n].node[i]
        square += rule.marginal[k][i] * RULES[n].node[i] ** 2
    mean /= total
    spread = sqrt(square / total - mean * mean)
    if not spread > 1.04:
        return False
    spread *= 1.1
    rule.log_unit += log(spread)
    for j in range(q):
        rule.centre[j] += mean * box.axes[k * q + j]
        box.axes[k * q + j] *= spread
    for j in range(k * stride, (k + 1) * stride):
        box.turned[j] *= spread
        box.rates[j] = 2 / (box.turned[j] * box.turned[j] + 1e-100)
    box.kernels.log1p_all(stride, box.rates + k * stride)
    return True


cdef double single_precision_error(const Box* box) noexcept nogil:
    """Estimate it from the sites at the peak. Their roundings are independent, but t's is not."""
    cdef Py_ssize_t j, k, q = box.sites.q
    cdef double scattered = 9, shared = 0, stretch = 0, reach, ratio
    if box.sites.two_sided or box.wanted != PROBABILITY:
        return INFINITY
    for j in range(box.sites.p):
        reach, ratio = 1 + fabs(box.at.limit[j]), fabs(box.at.mean[j])
        for k in range(q):
            reach += fabs(box.sites.slopes[k * box.sites.stride + j])
        if box.at.near[j] < -SINGLE_DEPTH or reach > SINGLE_REACH:
            return INFINITY
        scattered += (ratio * reach) ** 2
        shared += min(ratio, 1.0)
        stretch += box.at.stretch[j]
    return SINGLE_ROUNDING * (sqrt(scattered + stretch * stretch) + shared)


cdef bint integrate_product(Box* box, const Peak* peak, double rtol, Estimate* out) noexcept nogil:
    """Integrate over w, and over t if the peak has a finite shape. False means too hard.

    box.at must hold the sites' moments at the peak.
    """
    cdef Product rule
    cdef Py_ssize_t k, q = box.sites.q, n_axes = q + (peak.shape < INFINITY)
    cdef int size[MAX_PRODUCT_FACTORS + 1]
    cdef double predicted[MAX_PRODUCT_FACTORS + 1]
    cdef double errors[MAX_PRODUCT_FACTORS + 1]
    cdef double share = 0.9 * rtol / max(1, n_axes), count, total
    cdef int least = min_nodes(box, rtol)
    rule.single = single_precision_error(box) <= SINGLE_SHARE * rtol
    survey_kinks(box, peak)
    rule.level = peak.height + (box.log_constant if peak.shape < INFINITY else 0)
    rule.log_unit = rule.level + log_volume(peak.root, q)
    memcpy(rule.centre, peak.w, q * sizeof(double))
    size[q] = rule.size[0] = 1
    for k in range(n_axes):
        size[k] = least
    while True:
        count = 1
        for k in range(n_axes):
            size[k] = size_for_kinks(box, k, size[k], share, &predicted[k])
            if size[k] > MAX_NODES:
                return False
            if k < q:
                rule.size[k] = size[k]
                count *= size[k]
        if count > MAX_GRID_SIZE[q] or box.work + count * size[q] * box.sites.p > box.work_limit:
            return False
        make_scale_rule(box, peak, size[q], &rule.scale)
        total = apply_product(box, peak, &rule, rtol)
        out.error = 0
        for k in range(n_axes):
            if k < q:
                errors[k] = spectral_error(size[k], rule.marginal[k], False)
            else:
                errors[k] = scale_rule_error(box, &rule.scale, rule.marginal[scale_axis(q)])
            out.error += max(errors[k], predicted[k])
        if not total > 0:
            return False
        if out.error <= 0.900001 * rtol:
            break
        for k in range(n_axes):
            if not errors[k] <= share:
                if k < q and refit_axis(box, &rule, k):
                    size[k] = next_size(size[k])
                else:
                    size[k] = enlarged(size[k], errors[k], share)
    out.log_value = rule.log_unit + log(total)
    out.error += 0.1 * rtol
    if box.collecting:
        visit_shells(box, peak, &rule, 0, rule.n_shells, True)
    return True
