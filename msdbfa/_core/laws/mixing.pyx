"""The mixing variables of a law whose skewness is a dense p x r matrix, Delta.

With B = (x - loc, -Delta) and w = (t, t s), the vector B w is normal with the scale Sigma. So a
law needs only the Gram matrix K = B' inverse(Sigma) B, whatever the structure of Sigma, and the
gradient needs only its E[ww'].
"""

from libc.math cimport INFINITY, log1p

from msdbfa._core.common.layout cimport SHAPES, make_layout
from msdbfa._core.common.special cimport digamma, log_t_mass


cdef class MixingLaw:
    """The t law, or without a shape the normal. Subclasses have skewness."""

    def __init__(self, dimensions):
        self.at, self.memory, self.cost = make_layout(dimensions), Memory(), 50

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
