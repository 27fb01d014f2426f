"""The interface between a pass over the rows and a component law."""

from msdbfa._core.common.buffers cimport doubles
from msdbfa._core.common.layout cimport make_layout


cdef class EStep:
    """The E-step of one law on a chunk of rows. An instance serves one pass at a time.

    `extras` is one of the Extras in layout.pxd. A (row, component) pair whose log joint density is
    more than `cutoff` below the highest of its row adds nothing to the statistics, and its log
    density may be only approximate.
    """

    def __init__(self, dimensions, int extras, double cutoff):
        self.layout = make_layout(dimensions)
        self.memory = Memory()
        self.extras = <Extras> extras
        self.cutoff = cutoff
        self.pair_cost = 2

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        """Prepare for a parameter table, which must stay as it is until the pass ends."""
        self.table = table

    cdef int load(self, table) except -1:
        """Check a parameter table that is a NumPy array, and pass it to `set_parameters`."""
        self.set_parameters(
            doubles(table, (self.layout.G, self.layout.width), "The parameter table"), 1
        )
        return 0

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        """Return the doubles of scratch that a chunk of up to `stride` rows needs."""
        return 0

    cdef Py_ssize_t arranged_size(self, Py_ssize_t stride) noexcept nogil:
        """Return the doubles of a chunk's `arranged_rows`, which are a multiple of MAX_LANES."""
        return 0

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        """Fill chunk.log_density. This base class models no variables, so it leaves the zeros."""

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        """Write the chunk's gradient and extras, weighted by chunk.memberships.

        On entry both arrays hold zeros, except that each component's size is in the gradient's
        place for its mixing weight.
        """
