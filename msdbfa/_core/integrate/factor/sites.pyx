"""The scratch space of a factor integral. sites.pxd defines the standard form and its terms."""

from libc.math cimport INFINITY
from libc.string cimport memset

from msdbfa._core.common.matrices cimport solve_upper
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa


cdef extern from "simd/factor/kernels.h" nogil:
    ctypedef const Kernels* (*kernel_table)() noexcept nogil
    kernel_table factor_kernels[3]


cdef Py_ssize_t padded_length(Py_ssize_t n) noexcept nogil:
    """Round n up to a positive multiple of the widest SIMD vector."""
    return max(1, (n + MAX_LANES - 1) // MAX_LANES) * MAX_LANES


cdef double* reserve(double* memory, Py_ssize_t* used, Py_ssize_t n) noexcept:
    """Return the next n doubles of `memory`, or NULL if it is NULL, and advance the count `used`.
    """
    used[0] += padded_length(n)
    return memory + used[0] - padded_length(n) if memory else NULL


cdef Py_ssize_t assign_arrays(
    IntegralState* state, double* memory, Py_ssize_t stride, Py_ssize_t q
) noexcept:
    """Point the state's arrays into `memory`, and return their total length.

    If `memory` is NULL, only the length is of use.
    """
    cdef Py_ssize_t used = 0, n_leading_sums = padded_length((q + 2) * (q + 2))
    state.sites.upper = reserve(memory, &used, stride)
    state.sites.lower = reserve(memory, &used, stride)
    state.sites.width = reserve(memory, &used, stride)
    state.site_moments.near = reserve(memory, &used, stride)
    state.site_moments.limit = reserve(memory, &used, stride)
    state.site_moments.mean = reserve(memory, &used, stride)
    state.site_moments.offset = reserve(memory, &used, stride)
    state.site_moments.variance = reserve(memory, &used, stride)
    state.site_moments.curvature = reserve(memory, &used, stride)
    state.site_moments.stretch = reserve(memory, &used, stride)
    state.site_moments.bend = reserve(memory, &used, stride)
    state.site_moments.cross = reserve(memory, &used, stride)
    state.origin = reserve(memory, &used, stride)
    state.centres = reserve(memory, &used, stride)
    state.error_depths = reserve(memory, &used, stride)
    state.site_precision = reserve(memory, &used, stride)
    state.site_shift = reserve(memory, &used, stride)
    state.site_limit = reserve(memory, &used, stride)
    state.sites.slopes = reserve(memory, &used, (q + 1) * stride)
    state.axis_slopes = reserve(memory, &used, (q + 1) * stride)
    state.error_rates = reserve(memory, &used, (q + 1) * stride)
    state.peak.w = reserve(memory, &used, q)
    state.peak.ridge_slope = reserve(memory, &used, q)
    state.section_peak.w = reserve(memory, &used, q)
    state.peak.root = reserve(memory, &used, (q + 1) * (q + 1))
    state.section_peak.root = reserve(memory, &used, (q + 1) * (q + 1))
    state.axes = reserve(memory, &used, (q + 1) * (q + 1))
    state.matrix_scratch = reserve(memory, &used, (q + 1) * (q + 1))
    state.caller_scratch = reserve(memory, &used, (q + 1) * (q + 1))
    state.nodes = reserve(memory, &used, (q + 1) * BATCH)
    state.draws = reserve(memory, &used, q * BATCH)
    state.steps = reserve(memory, &used, stride * (STEP_HEADER_SIZE + 2 * q))
    state.copy_sums = reserve(memory, &used, 2 * q * N_COPIES)
    state.values = reserve(memory, &used, BATCH)
    state.site_scratch = reserve(memory, &used, 6 * stride)
    state.factor_scratch = reserve(memory, &used, 4 * (q + 1))
    state.n_sums = n_leading_sums
    if state.wanted == BOX_MOMENTS:
        state.n_sums += (stride + 1) * stride
    state.sums = reserve(memory, &used, state.n_sums)
    state.saved_sums = reserve(memory, &used, state.n_sums)
    state.unrefined_sums = reserve(memory, &used, state.n_sums)
    state.site_sums = state.sums + n_leading_sums if memory else NULL
    return used


cdef int init_state(
    IntegralState* state, Py_ssize_t p, Py_ssize_t q, Wanted wanted, Memory memory
) except -1:
    """Allocate the arrays of a zeroed state, with room for up to p sites and for q factors."""
    state.kernels = factor_kernels[active_isa()]()
    state.wanted = wanted
    state.sites.q = q
    assign_arrays(
        state, memory.take(assign_arrays(state, NULL, padded_length(p), q)), padded_length(p), q
    )
    return 0


cdef void pad_sites(Sites* sites) noexcept nogil:
    """Fill the places from p up to the stride with sites that have no limit and no slope."""
    cdef Py_ssize_t j, k
    for j in range(sites.p, sites.stride):
        sites.upper[j] = sites.width[j] = INFINITY
        sites.lower[j] = -INFINITY
        for k in range(sites.q):
            sites.slopes[k * sites.stride + j] = 0


cdef void set_whitening_axes(IntegralState* state, const double* root) noexcept nogil:
    """Set state.axes to the inverse of the Cholesky factor `root`, and update state.axis_slopes.

    Along those axes, a Gaussian whose precision has that Cholesky factor is standard normal.
    """
    cdef Py_ssize_t k, q = state.sites.q, stride = state.sites.stride
    cdef double* axis
    for k in range(q):
        axis = state.axes + k * q
        memset(axis, 0, q * sizeof(double))
        axis[k] = 1
        solve_upper(root, k + 1, q, axis)
        state.kernels.combine(
            k + 1, stride, state.sites.slopes, axis, state.axis_slopes + k * stride
        )
