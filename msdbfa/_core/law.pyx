"""The E-step's loop over rows, shared by every component law."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, exp, log
from libc.string cimport memcpy, memset

from msdbfa._core.layout cimport WEIGHT, check_table, make_shape
from msdbfa._core.runtime cimport MAX_LANES

cdef enum:
    MAX_CHUNK_ROWS = 192
    MAX_CHUNK_CELLS = 131072  # keeps a thread's scratch small when rows are wide

cdef double CHUNK_NANOSECONDS = 2e7  # at most, so that Ctrl-C is seen soon
cdef double ROUND_NANOSECONDS = 5e7
cdef double PARALLEL_NANOSECONDS = 2e4  # less work does not repay waking a thread


cdef class Law:
    """A mixture at fixed parameters. A subclass supplies the per-row work of one law.

    `extras` is one of layout's Extras. Pairs more than `cutoff` below their row's best log
    joint density add nothing to the statistics, and their log densities may be rough.
    """

    def __init__(self, const double[:, ::1] table, dimensions, int extras, double cutoff):
        self.shape = make_shape(dimensions)
        check_table(table, self.shape)
        cdef Py_ssize_t size = self.shape.G * self.shape.width
        self.table_memory = Buffer(size)
        memcpy(self.table_memory.data, &table[0, 0], size * sizeof(double))
        self.table = self.table_memory.data
        self.extras = <Extras> extras
        self.cutoff = cutoff

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride) noexcept nogil:
        """The doubles of scratch that a chunk of up to `stride` rows needs."""
        return 0

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        """Fill chunk.log_density."""

    cdef void add_statistics(
        self, Chunk* chunk, Py_ssize_t g, double* gradient, double* extras
    ) noexcept nogil:
        """Add component g's gradient (all but WEIGHT) and extras, weighted by chunk.share."""

    def statistics(
        self,
        const double[:, ::1] X,
        const double[::1] weights,  # None for all 1
        const Py_ssize_t[::1] labels,  # None for all unknown; -1 is unknown
        int n_threads,
    ):
        """Return the summed statistics of the rows, in the layout of layout.pxd."""
        if weights is not None and weights.shape[0] != X.shape[0]:
            raise ValueError("There must be one weight for each row.")
        if labels is not None and labels.shape[0] != X.shape[0]:
            raise ValueError("There must be one label for each row.")
        total = np.zeros(statistics_size(self))
        cdef double[::1] view = total
        cdef const double* first_weight = NULL
        cdef const Py_ssize_t* first_label = NULL
        if weights is not None and X.shape[0]:
            first_weight = &weights[0]
        if labels is not None and X.shape[0]:
            first_label = &labels[0]
        visit(self, X, first_weight, first_label, &view[0], NULL, n_threads)
        return total

    def log_density(self, const double[:, ::1] X, int n_threads):
        """Return each row's log density under each component, (n, G)."""
        out = np.empty((X.shape[0], self.shape.G))
        cdef double[:, ::1] view = out
        if X.shape[0]:
            visit(self, X, NULL, NULL, NULL, &view[0, 0], n_threads)
        return out


cdef inline Py_ssize_t statistics_size(Law law) noexcept nogil:
    return 1 + law.shape.G * (law.shape.width + law.extras_width)


cdef inline Py_ssize_t blocks_of(Py_ssize_t n, Py_ssize_t size) noexcept nogil:
    return (n + size - 1) // size


cdef Py_ssize_t chunk_rows(Law law, Py_ssize_t n) noexcept nogil:
    """Rows in a chunk. It never depends on the threads, so neither does the order of sums."""
    cdef Py_ssize_t most = <Py_ssize_t> min(
        <double> min(MAX_CHUNK_ROWS, MAX_CHUNK_CELLS // law.shape.p),
        CHUNK_NANOSECONDS / (law.pair_cost * law.shape.G),
    )
    cdef Py_ssize_t n_chunks = blocks_of(n, max(most, MAX_LANES))
    if n > MAX_CHUNK_ROWS // 2:
        n_chunks += n_chunks % 2  # an even count keeps two threads busy on small data
    return blocks_of(blocks_of(n, n_chunks), MAX_LANES) * MAX_LANES


cdef int visit(
    Law law,
    const double[:, ::1] X,  # IN
    const double* weights,  # IN, or NULL
    const Py_ssize_t* labels,  # IN, or NULL
    double* total,  # INOUT: the statistics, or NULL
    double* log_density,  # OUT: n x G, or NULL
    int n_threads,
) except -1:
    cdef Py_ssize_t n = X.shape[0], G = law.shape.G
    if X.shape[1] != law.shape.p:
        raise ValueError(f"X has {X.shape[1]} columns, but the model has {law.shape.p}.")
    if n == 0:
        return 0
    cdef Py_ssize_t stride = chunk_rows(law, n), n_chunks = blocks_of(n, stride)
    cdef Py_ssize_t size = statistics_size(law) if total != NULL else 0
    if n * G * law.pair_cost < PARALLEL_NANOSECONDS:
        n_threads = 1
    n_threads = max(1, min(n_threads, n_chunks))
    cdef Py_ssize_t per_round = min(n_chunks, n_threads * max(1, <Py_ssize_t> min(
        min(128.0, 262144.0 / (size + 1)), ROUND_NANOSECONDS / (law.pair_cost * G * stride)
    )))
    cdef Py_ssize_t own = blocks_of(3 * G * stride + law.scratch_size(stride), 8) * 8
    cdef Py_ssize_t padded = blocks_of(size, 8) * 8
    cdef Buffer memory = Buffer(n_threads * own + per_round * padded)
    cdef double* partial = memory.data + n_threads * own
    cdef Py_ssize_t first = 0, count, k, i, start

    while first < n_chunks:
        count = min(per_round, n_chunks - first)
        with nogil:
            for k in prange(count, schedule="dynamic", num_threads=n_threads):
                start = (first + k) * stride
                visit_chunk(
                    law, &X[start, 0], min(stride, n - start), stride,
                    weights + start if weights != NULL else NULL,
                    labels + start if labels != NULL else NULL,
                    partial + k * padded if total != NULL else NULL,
                    log_density + start * G if log_density != NULL else NULL,
                    memory.data + threadid() * own,
                )
            for k in range(count):
                for i in range(size):
                    total[i] += partial[k * padded + i]
        first += count
        PyErr_CheckSignals()
    return 0


cdef void visit_chunk(
    Law law, const double* X, Py_ssize_t n, Py_ssize_t stride, const double* weights,
    const Py_ssize_t* labels, double* statistics, double* log_density, double* memory,
) noexcept nogil:
    cdef Py_ssize_t G = law.shape.G, width = law.shape.width, g, i
    cdef Chunk chunk = Chunk(
        X, n, stride, memory, memory + G * stride, memory + 2 * G * stride, memory + 3 * G * stride
    )
    cdef double log_weight, size
    for g in range(G):
        log_weight = log(law.table[g * width + WEIGHT])
        for i in range(n):
            chunk.log_prior[g * stride + i] = (
                log_weight if labels == NULL or labels[i] < 0 or labels[i] == g else -INFINITY
            )
    law.log_densities(&chunk)
    if log_density != NULL:
        for i in range(n):
            for g in range(G):
                log_density[i * G + g] = chunk.log_density[g * stride + i]
    if statistics == NULL:
        return
    memset(statistics, 0, statistics_size(law) * sizeof(double))
    statistics[0] = share_rows(&chunk, G, weights, law.cutoff)
    for g in range(G):
        size = 0
        for i in range(n):
            size += chunk.share[g * stride + i]
        statistics[1 + g * width + WEIGHT] = size
        if size > 0:
            law.add_statistics(&chunk, g, statistics + 1 + g * width,
                               statistics + 1 + G * width + g * law.extras_width)


cdef double share_rows(
    Chunk* chunk, Py_ssize_t G, const double* weights, double cutoff
) noexcept nogil:
    """Fill chunk.share, and return the chunk's log-likelihood."""
    cdef Py_ssize_t stride = chunk.stride, g, i, at
    cdef double best, gap, mass, weight, log_likelihood = 0
    memset(chunk.share, 0, G * stride * sizeof(double))
    for i in range(chunk.n):
        weight = 1 if weights == NULL else weights[i]
        if weight == 0:
            continue
        best = -INFINITY
        for g in range(G):
            best = max(best, chunk.log_prior[g * stride + i] + chunk.log_density[g * stride + i])
        mass = 0
        for g in range(G):
            at = g * stride + i
            gap = chunk.log_prior[at] + chunk.log_density[at] - best
            if not gap < -cutoff:  # a NaN passes, and so reaches the log-likelihood
                chunk.share[at] = 1 if gap == 0 else exp(gap)
                mass += chunk.share[at]
        log_likelihood += weight * (best if mass == 1 else best + log(mass))
        weight /= mass
        for g in range(G):
            chunk.share[g * stride + i] *= weight
    return log_likelihood
