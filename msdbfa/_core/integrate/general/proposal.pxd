from msdbfa._core.integrate.general.tilt cimport SeparatedBox
from msdbfa._core.integrate.general.types cimport Wanted


cdef extern from "simd/general/lattice.h" nogil:
    ctypedef struct Segment:
        double begin, below, at, height, rate, tau, inverse_span
        const double* tilt
        const double* next_tilt

    ctypedef struct Sampler:
        int d, n_segments
        bint rough
        Wanted wanted
        const double* factor
        const double* lower
        const double* upper
        const double* anchor
        const double* steering
        const double* drift
        const double* sd
        const double* unit
        const double* tilt
        const Segment* segments
        double df, spread, log_least, min_rate, log_scale

cdef enum:
    SIDE_KNOTS = 40  # the most knots on each side of the typical mixing variable
    MAX_KNOTS = 2 * SIDE_KNOTS + 1


cdef double typical_mixing(
    SeparatedBox* s, double df, double mixing, bint continuous, double* tilt
) noexcept nogil
cdef void propose_mixing(
    SeparatedBox* s, double mixing, double tail_index, bint continuous, Sampler* sampler,
    Segment* segments, double* memory,
) noexcept nogil
