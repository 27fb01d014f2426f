from msdbfa._core.buffer cimport Buffer
from msdbfa._core.law cimport Chunk, Law


cdef extern from "simd/tile.h" nogil:
    ctypedef struct component_t:
        Py_ssize_t p, q
        double df
        const double* loc
        const double* loadings
        const double* precision
        const double* slope
        const double* start_precision
        const double* start_linear
        const double* complete
    enum:
        LOG_MASS, T_MEAN, T_VARIANCE, LOG_T_MEAN, POSTERIOR_HEAD
        SUM_LOC, SUM_OBSERVED, SUM_SQUARE, SUM_SLOPE, SUMS_HEAD
        TRIAL_SIZE
    Py_ssize_t POSTERIOR_SIZE(Py_ssize_t q)
    Py_ssize_t WORK_SIZE(Py_ssize_t q)


cdef struct Component:
    component_t kernel
    double log_normaliser  # of the normal factors, for a row with no NaN
    double log_t_mass, log_t_mean  # what the t law adds to LOG_MASS and LOG_T_MEAN for that row


# Where things lie in a chunk's scratch.
cdef struct Tiles:
    double* x  # the chunk's rows, as tiles
    double* n_observed
    double* posteriors  # G x tiles
    double* sums
    double* totals  # the sums, added over lanes
    double* work
    double* end


cdef class SymmetricLaw(Law):
    cdef Buffer memory
    cdef Component* components

    cdef int prepare(self, bint widen) except -1
    cdef Tiles tiles(self, double* scratch, Py_ssize_t stride) noexcept nogil
    cdef double log_normaliser(
        self, Py_ssize_t g, const double* row, double n_observed
    ) noexcept nogil
    cdef void clear_sums(self, Tiles* tiles) noexcept nogil
    cdef void add_tile(
        self, Py_ssize_t g, const double* x, const double* sites, const double* posterior,
        const double* share, Tiles* tiles, double* gradient, double* extras,
    ) noexcept nogil
    cdef void add_sums(self, Py_ssize_t g, Tiles* tiles, double* gradient) noexcept nogil
    cdef void total_lanes(self, const double* tile, Py_ssize_t n, double* out) noexcept nogil
