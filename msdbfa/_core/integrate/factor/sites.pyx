"""The standard form of a factor integral, and its scratch space."""

from libc.math cimport INFINITY
from libc.string cimport memset

from msdbfa._core.common.matrices cimport solve_upper
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa


cdef extern from "simd/factor/kernels.h" nogil:
    ctypedef const Kernels* (*kernel_table)() noexcept nogil
    kernel_table factor_kernels[3]


cdef Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    return max(1, (n + MAX_LANES - 1) // MAX_LANES) * MAX_LANES


cdef double* take(double* memory, Py_ssize_t* used, Py_ssize_t n) noexcept:
    used[0] += padded(n)
    return memory + used[0] - padded(n) if memory else NULL


cdef Py_ssize_t lay_out(Box* box, double* memory, Py_ssize_t stride, Py_ssize_t q) noexcept:
    """Point the box's arrays into `memory`, which may be NULL, and return their total length."""
    cdef Py_ssize_t used = 0, head = padded((q + 2) * (q + 2))
    box.sites.upper = take(memory, &used, stride)
    box.sites.lower = take(memory, &used, stride)
    box.sites.width = take(memory, &used, stride)
    box.at.near = take(memory, &used, stride)
    box.at.limit = take(memory, &used, stride)
    box.at.mean = take(memory, &used, stride)
    box.at.offset = take(memory, &used, stride)
    box.at.variance = take(memory, &used, stride)
    box.at.curvature = take(memory, &used, stride)
    box.at.stretch = take(memory, &used, stride)
    box.at.bend = take(memory, &used, stride)
    box.at.cross = take(memory, &used, stride)
    box.origin = take(memory, &used, stride)
    box.centres = take(memory, &used, stride)
    box.depths = take(memory, &used, stride)
    box.site_precision = take(memory, &used, stride)
    box.site_shift = take(memory, &used, stride)
    box.site_limit = take(memory, &used, stride)
    box.sites.slopes = take(memory, &used, (q + 1) * stride)
    box.turned = take(memory, &used, (q + 1) * stride)
    box.rates = take(memory, &used, (q + 1) * stride)
    box.peak.w = take(memory, &used, q)
    box.peak.drift = take(memory, &used, q)
    box.section.w = take(memory, &used, q)
    box.peak.root = take(memory, &used, (q + 1) * (q + 1))
    box.section.root = take(memory, &used, (q + 1) * (q + 1))
    box.axes = take(memory, &used, (q + 1) * (q + 1))
    box.square = take(memory, &used, (q + 1) * (q + 1))
    box.frame = take(memory, &used, (q + 1) * (q + 1))
    box.nodes = take(memory, &used, (q + 1) * BATCH)
    box.draws = take(memory, &used, q * BATCH)
    box.steps = take(memory, &used, stride * (STEP_HEAD + 2 * q))
    box.copy_sums = take(memory, &used, 2 * q * COPIES)
    box.values = take(memory, &used, BATCH)
    box.spare = take(memory, &used, 6 * stride)
    box.small = take(memory, &used, 4 * (q + 1))
    box.n_sums = head
    if box.wanted == BOX_MOMENTS:
        box.n_sums += (stride + 1) * stride
    box.sums = take(memory, &used, box.n_sums)
    box.saved_sums = take(memory, &used, box.n_sums)
    box.rough_sums = take(memory, &used, box.n_sums)
    box.site_sums = box.sums + head if memory else NULL
    return used


cdef int open_box(Box* box, Py_ssize_t p, Py_ssize_t q, Wanted wanted, Memory memory) except -1:
    """Give a box of zeros the room for up to p sites."""
    box.kernels = factor_kernels[active_isa()]()
    box.wanted = wanted
    box.sites.q = q
    lay_out(box, memory.take(lay_out(box, NULL, padded(p), q)), padded(p), q)
    return 0


cdef void pad_sites(Sites* sites) noexcept nogil:
    cdef Py_ssize_t j, k
    for j in range(sites.p, sites.stride):
        sites.upper[j] = sites.width[j] = INFINITY
        sites.lower[j] = -INFINITY
        for k in range(sites.q):
            sites.slopes[k * sites.stride + j] = 0


cdef void whiten(Box* box, const double* root) noexcept nogil:
    """Set `axes` to the inverse of a Cholesky factor, and `turned` to the slopes along them."""
    cdef Py_ssize_t k, q = box.sites.q, stride = box.sites.stride
    cdef double* axis
    for k in range(q):
        axis = box.axes + k * q
        memset(axis, 0, q * sizeof(double))
        axis[k] = 1
        solve_upper(root, k + 1, q, axis)
        box.kernels.combine(k + 1, stride, box.sites.slopes, axis, box.turned + k * stride)
