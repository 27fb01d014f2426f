"""What a pass over the rows asks of a component law."""

from msdbfa._core.common.buffers cimport doubles
from msdbfa._core.common.layout cimport make_layout


cdef class EStep:
    """The work of one law on a chunk of rows. It serves one pass at a time.

    `extras` is one of layout's Extras. Pairs more than `cutoff` below their row's best log
    joint density add nothing to the statistics, and their log densities may be rough.
    """

    def __init__(self, dimensions, int extras, double cutoff):
        self.at, self.memory = make_layout(dimensions), Memory()
        self.extras, self.cutoff, self.pair_cost = <Extras> extras, cutoff, 2

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        """Prepare for a parameter table, which must stay as it is until the pass ends."""
        self.table = table

    cdef int load(self, table) except -1:
        """The same for a NumPy array."""
        self.set_parameters(doubles(table, (self.at.G, self.at.width), "The parameter table"), 1)
        return 0

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        """The doubles of scratch that a chunk of up to `stride` rows needs."""
        return 0

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        """Fill chunk.log_density. This class has no variables, so it leaves the zeros there."""

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        """Fill in the gradient and the extras, weighted by chunk.share.

        They hold zeros, but for the components' sizes in the places of the weights.
        """
