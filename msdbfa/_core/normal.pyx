"""The bare normal kernel, for tests and benchmarks."""

from msdbfa._core.runtime cimport MAX_LANES, active_isa


cdef extern from "simd/normal.h" nogil:
    ctypedef void (*normal_kernel)(const double*, Py_ssize_t, double*, double*) noexcept nogil
    normal_kernel normal_array[3]


def scaled_cdf_and_ratio(
    const double[::1] a,  # IN
    double[::1] scaled,  # OUT: Phi(a) * exp(min(a, 0)**2 / 2)
    double[::1] ratio,  # OUT: phi(a) / Phi(a)
):
    """Evaluate the kernel on an array whose length is a multiple of 8."""
    cdef Py_ssize_t n = a.shape[0]
    if n == 0 or n % MAX_LANES or scaled.shape[0] != n or ratio.shape[0] != n:
        raise ValueError(f"The arrays need one length, a positive multiple of {MAX_LANES}.")
    with nogil:
        normal_array[active_isa()](&a[0], n, &scaled[0], &ratio[0])
