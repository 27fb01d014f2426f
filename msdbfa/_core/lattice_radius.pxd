from msdbfa._core.general_types cimport Wanted
from msdbfa._core.lattice_tilt cimport Separated


cdef extern from "simd/lattice.h" nogil:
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
        double df, spread, log_least, least_rate, log_scale

cdef enum:
    SIDE_KNOTS = 40
    MAX_KNOTS = 2 * SIDE_KNOTS + 1


cdef double typical_radius(
    Separated* s, double df, double radius, bint rigid, double* tilt
) noexcept nogil
cdef void propose_radius(
    Separated* s, double radius, double tail_index, bint rigid, Sampler* sampler,
    Segment* segments, double* memory,
) noexcept nogil
