"""The mixing variables of a law whose skewness is a dense p x r matrix, Delta.

With B = (x - loc, -Delta) and w = (t, t s), the vector B w is normal with the scale Sigma. So a
law needs only the Gram matrix K = B' inverse(Sigma) B, whatever the structure of Sigma, and the
gradient needs only its E[ww'].
"""

from libc.math cimport INFINITY, log1p

from msdbfa._core.common.layout cimport SHAPES, make_layout
from msdbfa._core.common.runtime cimport MAX_LANES
from msdbfa._core.common.special cimport digamma, log_t_mass


cdef class MixingLaw:
    """The t law, or without a shape the normal. Subclasses have skewness."""

    def __init__(self, dimensions):
        self.at, self.memory = make_layout(dimensions), Memory()
        self.cost = self.tile_cost = 50

    cdef void set_parameters(self, const double* table) noexcept nogil:
        """Prepare for a parameter table, which must stay as it is until the pass ends."""
        self.table = table

    cdef void mix(
        self, Py_ssize_t g, const double* gram, Py_ssize_t n_observed, double* scratch, Mixing* out
    ) noexcept nogil:
        """Fill `out` for a row with this Gram matrix."""
        cdef double df = self.table[g * self.at.width + SHAPES] if self.at.s else INFINITY
        out.log_mass, out.second[0] = -0.5 * gram[0], 1
        if df == INFINITY:
            if self.at.s:
                out.scores[0] = 0
            return
        cdef double half = 0.5 * (df + n_observed), stretch = log1p(gram[0] / df)
        out.log_mass = log_t_mass(df, n_observed) - half * stretch
        out.second[0] = 2 * half / (df + gram[0])
        out.scores[0] = 0.5 * (digamma(half) - digamma(0.5 * df) - stretch + 1 - out.second[0])

    cdef Py_ssize_t tile_scratch_size(self) noexcept nogil:
        """The doubles that `mix_tile` needs."""
        return (1 + self.at.r) * (1 + self.at.r) + mixing_size(self.at) + self.scratch_size

    cdef void mix_tile(self, Py_ssize_t g, const MixingTile* tile, double* scratch) noexcept nogil:
        """Fill in a tile, one row at a time unless a subclass has a kernel for it."""
        cdef Py_ssize_t size = (1 + self.at.r) * (1 + self.at.r), lane, k
        cdef double* gram = scratch
        cdef double* work = scratch + size + mixing_size(self.at)
        cdef Mixing row = mixing_in(self.at, scratch + size)
        for lane in range(tile.count):
            for k in range(size):
                gram[k] = tile.gram[k * MAX_LANES + lane]
            self.mix(g, gram, <Py_ssize_t> tile.n_observed[lane], work, &row)
            tile.log_mass[lane] = row.log_mass
            for k in range(size):
                tile.second[k * MAX_LANES + lane] = row.second[k]
            for k in range(self.at.s):
                tile.scores[k * MAX_LANES + lane] = row.scores[k]
