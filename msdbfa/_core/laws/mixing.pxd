from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.layout cimport Layout


# The posterior of w = (t, t s) given one row with the Gram matrix K. Here t is the mixing variable,
# and the r variables s multiply the skewness.
cdef struct Mixing:
    double log_mass  # log E[t^n exp(-w'Kw / 2)] under the law of w, for n observed variables
    double* shape_scores  # the derivatives of log_mass with respect to the shapes
    double* skew_means  # r: E[s]
    double* second_moments  # (1 + r) x (1 + r): E[ww']


# The inputs and the Mixing results of `count` rows side by side. Quantity k of a row is at
# k * MAX_LANES + its lane. The inputs of any further lanes repeat the last row.
cdef struct MixingTile:
    Py_ssize_t count
    const double* gram
    const double* n_observed
    double* log_mass
    double* shape_scores
    double* second_moments


cdef class MixingLaw:
    cdef Layout layout
    cdef Memory memory
    cdef const double* table
    cdef double cost, tile_cost  # rough nanoseconds for a row, alone and in a tile
    cdef Py_ssize_t scratch_size  # the doubles that `integrate_row` needs

    cdef void set_parameters(self, const double* table) noexcept nogil
    cdef void integrate_row(
        self, Py_ssize_t g, const double* gram, Py_ssize_t n_observed, double* scratch, Mixing* out
    ) noexcept nogil
    cdef Py_ssize_t tile_scratch_size(self) noexcept nogil
    cdef void integrate_tile(
        self, Py_ssize_t g, const MixingTile* tile, double* scratch
    ) noexcept nogil


cdef inline Py_ssize_t mixing_size(Layout layout) noexcept nogil:
    """Return the doubles that the arrays of one Mixing take."""
    return layout.s + layout.r + (1 + layout.r) * (1 + layout.r)


cdef inline Mixing lay_out_mixing(Layout layout, double* memory) noexcept nogil:
    """Return a Mixing whose arrays lie in `memory`, which has `mixing_size` doubles."""
    return Mixing(0, memory, memory + layout.s, memory + layout.s + layout.r)
