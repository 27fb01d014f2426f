from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.layout cimport Layout


# What a law says of w = (t, t s) given one row, where s multiplies the skewness. m = 1 + r.
cdef struct Mixing:
    double log_mass  # log E[t^n exp(-w'Kw / 2)] under the law of w, for n observed variables
    double* scores  # the derivatives of log_mass by the shapes
    double* shift  # r: E[s]
    double* second  # m x m: E[ww']


# The same for `count` rows side by side, where quantity k of a row is at k MAX_LANES. Any rows
# after those repeat the last one.
cdef struct MixingTile:
    Py_ssize_t count
    const double* gram
    const double* n_observed
    double* log_mass
    double* scores
    double* second


cdef class MixingLaw:
    cdef Layout at
    cdef Memory memory
    cdef const double* table
    cdef double cost, tile_cost  # rough nanoseconds for a row, alone and in a tile
    cdef Py_ssize_t scratch_size  # the doubles that `mix` needs

    cdef void set_parameters(self, const double* table) noexcept nogil
    cdef void mix(
        self, Py_ssize_t g, const double* gram, Py_ssize_t n_observed, double* scratch, Mixing* out
    ) noexcept nogil
    cdef Py_ssize_t tile_scratch_size(self) noexcept nogil
    cdef void mix_tile(self, Py_ssize_t g, const MixingTile* tile, double* scratch) noexcept nogil


cdef inline Py_ssize_t mixing_size(Layout at) noexcept nogil:
    return at.s + at.r + (1 + at.r) * (1 + at.r)


cdef inline Mixing mixing_in(Layout at, double* memory) noexcept nogil:
    return Mixing(0, memory, memory + at.s, memory + at.s + at.r)
