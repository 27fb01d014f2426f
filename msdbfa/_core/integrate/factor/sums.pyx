"""The weighted sums over nodes from which moments are read. `Wanted` gives their layout."""

from libc.math cimport INFINITY, exp, fabs, log, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.integrate.factor.sites cimport BOX_MOMENTS, INVERSE_MOMENTS


cdef int inverse_order(const Box* box) noexcept nogil:
    """Return the highest power of 1 / t in the sums."""
    return 2 if box.wanted == BOX_MOMENTS else 1 if box.wanted == INVERSE_MOMENTS else 0


cdef inline bint is_thin(const Box* box, Py_ssize_t j) noexcept nogil:
    """Tell whether a site's width would lose digits as the difference of its limits."""
    return box.sites.two_sided and box.sites.width[j] < 1e-4 * fabs(box.sites.upper[j])


cdef void set_origin(Box* box) noexcept nogil:
    """Choose the point from which x is measured, given the sites' moments at the peak.

    Where a limit binds, the origin is that limit, so a tiny spread far from 0 keeps its digits.
    """
    cdef Py_ssize_t j
    for j in range(box.sites.stride):
        if is_thin(box, j):
            box.origin[j] = box.sites.upper[j] * box.peak.t
        elif box.at.variance[j] < 0.5:
            box.origin[j] = box.at.limit[j]
        else:
            box.origin[j] = box.centres[j] + box.at.mean[j]


cdef void clear_sums(Box* box) noexcept nogil:
    memset(box.sums, 0, box.n_sums * sizeof(double))


cdef void add_position(Box* box, double t, double root_weight) noexcept nogil:
    """Add x and xx'. Each factor takes the root of the weight, which keeps t^-2 in range."""
    cdef Py_ssize_t j, p = box.sites.p, stride = box.sites.stride
    cdef double* x = box.spare
    cdef double unit = root_weight * (box.peak.t / t), limit
    for j in range(p):
        if is_thin(box, j):
            x[j] = unit * box.at.offset[j]
            if box.at.offset[j] > 0:
                x[j] -= root_weight * box.sites.width[j] * box.peak.t
        elif box.at.variance[j] < 0.5:
            limit = box.sites.upper[j] if box.at.offset[j] <= 0 else box.sites.lower[j]
            x[j] = root_weight * (limit * box.peak.t - box.origin[j]) + unit * box.at.offset[j]
        else:
            x[j] = unit * (box.centres[j] + box.at.mean[j]) - root_weight * box.origin[j]
        box.site_sums[(j + 1) * stride + j] += unit * box.at.variance[j] * unit
    memset(x + p, 0, (stride - p) * sizeof(double))
    box.sums[0] += root_weight * root_weight
    box.kernels.add_outer(1, stride, &root_weight, x, box.site_sums)
    box.kernels.add_outer(p, stride, x, x, box.site_sums + stride)


cdef void add_node(Box* box, double t, const double* w, double log_value) noexcept nogil:
    """Add one node, whose weight is exp(log_value + box.log_weight)."""
    cdef Py_ssize_t k, q = box.sites.q, stride = box.sites.stride
    cdef double weight
    if box.wanted == BOX_MOMENTS:
        box.work += 2 * stride + 20 + box.n_sums / 8.0
        box.kernels.combine(q, stride, box.sites.slopes, w, box.centres)
        box.kernels.moments(&box.sites, t, box.centres, NULL, &box.at)
        add_position(box, t, exp(0.5 * (log_value + box.log_weight)))
        return
    weight = exp(log_value + box.log_weight)
    box.sums[0] += weight
    box.sums[1] += weight / t
    for k in range(q):
        box.sums[2 + k] += weight / t * w[k]


cdef void add_axis_nodes(Box* box, double t, const double* mean, double log_value) noexcept nogil:
    """Add the Gaussian with the box's axes, roughly, as two nodes on each axis."""
    cdef Py_ssize_t k, m, side, q = box.sites.q, n_axes = max(q, 1)
    cdef double* w = box.small + 2 * (q + 1)
    for k in range(n_axes):
        for side in range(-1, 2, 2):
            for m in range(q):
                w[m] = mean[m] + side * sqrt(q) * box.axes[k * q + m]
            add_node(box, t, w, log_value - log(2 * n_axes))


cdef void save_sums(Box* box) noexcept nogil:
    """Set the sums aside and start new ones."""
    memcpy(box.saved_sums, box.sums, box.n_sums * sizeof(double))
    clear_sums(box)


cdef void restore_sums(Box* box) noexcept nogil:
    """Add back the sums that were set aside."""
    cdef Py_ssize_t i
    for i in range(box.n_sums):
        box.sums[i] += box.saved_sums[i]


cdef inline bint is_open(const Box* box, Py_ssize_t j) noexcept nogil:
    return not box.sites.two_sided or box.sites.width[j] == INFINITY


cdef void scale_new_sums(Box* box, const double* factors) noexcept nogil:
    """Multiply each sum that grows like t^-r, as t falls to 0, by factors[r]."""
    cdef Py_ssize_t i, j, stride = box.sites.stride
    box.sums[0] *= factors[0]
    if box.wanted != BOX_MOMENTS:
        for i in range(1, box.n_sums):
            box.sums[i] *= factors[inverse_order(box)]
        return
    for i in range(box.sites.p):
        box.site_sums[i] *= factors[is_open(box, i)]
        for j in range(box.sites.p):
            box.site_sums[(i + 1) * stride + j] *= factors[is_open(box, i) + is_open(box, j)]
