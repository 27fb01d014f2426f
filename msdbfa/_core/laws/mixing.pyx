"""The mixing variables of a law whose skewness is a dense p x r matrix, Delta.

Let t be the mixing variable, and s the r variables that multiply Delta. With B = (x - loc, -Delta)
and w = (t, t s), the vector B w is normal with the scale Sigma. So a law needs only the Gram matrix
K = B' inverse(Sigma) B, whatever the structure of Sigma, and the gradient needs only the posterior
moments E[ww'].
"""

from libc.math cimport INFINITY, log1p

from msdbfa._core.common.layout cimport SHAPES, make_layout
from msdbfa._core.common.runtime cimport MAX_LANES
from msdbfa._core.common.special cimport digamma, log_t_mass


cdef class MixingLaw:
    """The mixing variable of the t law, or of the normal law if the model has no shape.

    Subclasses add skewness.
    """

    def __init__(self, dimensions):
        self.layout = make_layout(dimensions)
        self.memory = Memory()
        self.cost = self.tile_cost = 50

    cdef void set_parameters(self, const double* table) noexcept nogil:
        """Prepare for a parameter table, which must stay as it is until the pass ends."""
        self.table = table

    cdef void integrate_row(
        self, Py_ssize_t g, const double* gram, Py_ssize_t n_observed, double* scratch, Mixing* out
    ) noexcept nogil:
        """Integrate over w for one row with this Gram matrix in component g, and fill `out`."""
        cdef double df = self.table[g * self.layout.width + SHAPES] if self.layout.s else INFINITY
        out.log_mass = -0.5 * gram[0]
        out.second_moments[0] = 1
        if df == INFINITY:
            if self.layout.s:
                out.shape_scores[0] = 0
            return
        cdef double posterior_shape = 0.5 * (df + n_observed)
        cdef double log_ratio = log1p(gram[0] / df)
        out.log_mass = log_t_mass(df, n_observed) - posterior_shape * log_ratio
        out.second_moments[0] = 2 * posterior_shape / (df + gram[0])
        out.shape_scores[0] = 0.5 * (
            digamma(posterior_shape) - digamma(0.5 * df) - log_ratio + 1 - out.second_moments[0]
        )

    cdef Py_ssize_t tile_scratch_size(self) noexcept nogil:
        """Return the doubles of scratch that `integrate_tile` needs."""
        return (
            (1 + self.layout.r) * (1 + self.layout.r) + mixing_size(self.layout) + self.scratch_size
        )

    cdef void integrate_tile(
        self, Py_ssize_t g, const MixingTile* tile, double* scratch
    ) noexcept nogil:
        """Fill in a tile's results, one row at a time unless a subclass has a kernel for tiles."""
        cdef Py_ssize_t gram_size = (1 + self.layout.r) * (1 + self.layout.r)
        cdef Py_ssize_t lane, k
        cdef double* gram = scratch
        cdef double* work = scratch + gram_size + mixing_size(self.layout)
        cdef Mixing posterior = lay_out_mixing(self.layout, scratch + gram_size)
        for lane in range(tile.count):
            for k in range(gram_size):
                gram[k] = tile.gram[k * MAX_LANES + lane]
            self.integrate_row(g, gram, <Py_ssize_t> tile.n_observed[lane], work, &posterior)
            tile.log_mass[lane] = posterior.log_mass
            for k in range(gram_size):
                tile.second_moments[k * MAX_LANES + lane] = posterior.second_moments[k]
            for k in range(self.layout.s):
                tile.shape_scores[k * MAX_LANES + lane] = posterior.shape_scores[k]
