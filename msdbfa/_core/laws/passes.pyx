"""The E-step's loop over rows, shared by every component law."""

import numpy as np

from libc.math cimport INFINITY, log
from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport doubles, integers, output
from msdbfa._core.common.layout cimport WEIGHT, blocks_of
from msdbfa._core.common.matrices cimport add_scaled, total
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa
from msdbfa._core.common.threads cimport count_work, run_interruptibly
from msdbfa._core.laws.estep cimport Chunk
from msdbfa._core.laws.nominal cimport (
    BUNDLE, add_log_levels, bundle_size, count_levels, fill_log_levels,
)


cdef extern from "simd/laws/memberships.h" nogil:
    ctypedef double (*share_kernel)(
        const double*, const double*, double*, const double*, Py_ssize_t, Py_ssize_t, Py_ssize_t,
        double,
    ) noexcept nogil
    share_kernel share_rows[3]

cdef enum:
    CHUNK_CELLS = 12288  # so that a thread's scratch stays in its cache
    MIN_CHUNK_ROWS = 128  # fewer would leave each component's vectors part empty
    MAX_CHUNK_ROWS = 384
    WIDE = 512  # from this many columns on, the threads work within a chunk
    WIDE_CHUNK_CELLS = 1048576  # bounds the scratch of such a chunk
    ROUND_CHUNKS = 64  # for each thread, between two sums of the chunks' statistics
    ROUND_DOUBLES = 262144  # bounds those statistics

cdef double CHUNK_NANOSECONDS = 2e7  # at most, so that Ctrl-C is seen soon
cdef double NOMINAL_NANOSECONDS = 0.5  # of one cell in one component
cdef double PARALLEL_NANOSECONDS = 4e4  # less work does not repay waking a thread


cdef Py_ssize_t chunk_rows(EStep step, Py_ssize_t n, double pair_cost) noexcept:
    """Rows in a chunk. It never depends on the threads, so neither does the order of sums."""
    cdef Py_ssize_t p = max(step.at.p, 1), n_chunks
    cdef double most = min(
        max(CHUNK_CELLS // p, MIN_CHUNK_ROWS), MAX_CHUNK_ROWS, WIDE_CHUNK_CELLS // p
    )
    most = min(most, CHUNK_NANOSECONDS / (pair_cost * step.at.G))
    n_chunks = max(1, blocks_of(n, max(<Py_ssize_t> most, MAX_LANES)))
    if n * step.at.G * pair_cost > 2 * PARALLEL_NANOSECONDS and p < WIDE:
        n_chunks += n_chunks % 2  # an even count keeps two threads busy
    return max(1, blocks_of(blocks_of(n, n_chunks), MAX_LANES)) * MAX_LANES


cdef double visit_chunk(void* rows, Py_ssize_t index, int thread) noexcept nogil:
    cdef Py_ssize_t stride = (<Pass> rows).stride, first = index * stride
    return (<Pass> rows).visit(
        first, min(stride, (<Pass> rows).n - first),
        (<Pass> rows).partial + index % (<Pass> rows).per_round * (<Pass> rows).size, thread,
    )


cdef class Pass:
    """An E-step joined to rows, with the workspace for any number of passes over them.

    `weights` may be None for all 1, and `labels` None for all unknown; -1 is unknown.
    A label names a component or, if `classes` gives each component's class, a class.
    `ends` and `categories` are those of a Block. Without the latter, no nominal column is seen.
    `fill_log_prior` is the one place where the mixing weights, labels and categories meet a row.
    `count` is the number of passes made, and `nanoseconds` the rough cost of one.
    """

    def __init__(
        self, EStep step not None, X, weights, labels, int n_threads, classes=None, ends=None,
        categories=None,
    ):
        n = len(X)
        self.step, self.memory, self.n = step, Memory(), n
        self.arrays = X, weights, labels, ends, categories
        self.classes = <Py_ssize_t*> self.memory.take_items(step.at.G, sizeof(Py_ssize_t))
        for g in range(step.at.G):
            self.classes[g] = g if classes is None else classes[g]
            self.n_classes = max(self.n_classes, self.classes[g] + 1)
        self.X = doubles(X, (n, step.at.p), "X")
        if weights is not None:
            self.weights = doubles(weights, (n,), "The weights")
        if labels is not None:
            self.labels = integers(labels, (n,), "The labels")
        if step.n_intervals:
            self.ends_width = 2 * max(step.n_intervals, ends.shape[1])
            self.ends = doubles(ends, (n, self.ends_width // 2, 2), "The ends")
        if categories is not None:
            self.n_nominal = categories.shape[1]
            self.categories = integers(categories, (n, self.n_nominal), "The categories")
            if categories.min(initial=-1) < -1 or categories.max(initial=-1) >= step.at.n_levels:
                raise ValueError("The categories do not match the model.")
            self.log_levels = self.memory.take(blocks_of(step.at.G, BUNDLE) * bundle_size(step.at))
        self.pair_cost = step.pair_cost + NOMINAL_NANOSECONDS * self.n_nominal
        self.size = 1 + step.at.G * (step.at.width + step.extras_width)
        self.stride = chunk_rows(step, self.n, self.pair_cost)
        self.n_chunks = blocks_of(self.n, self.stride)
        self.nanoseconds = self.n * step.at.G * self.pair_cost
        if self.nanoseconds < PARALLEL_NANOSECONDS:
            n_threads = 1
        self.n_threads = max(n_threads, 1)
        self.threads_within = self.n_threads if step.splits_columns and step.at.p >= WIDE else 1
        self.threads_across = max(1, min(self.n_threads // self.threads_within, self.n_chunks))
        self.per_round = 1 if self.threads_across == 1 else min(
            self.n_chunks,
            self.threads_across * max(1, min(ROUND_CHUNKS, ROUND_DOUBLES // self.size)),
        )
        self.scratch_size = MAX_LANES * blocks_of(
            (3 * step.at.G + 1) * self.stride + step.scratch_size(self.stride, self.threads_within)
            + bundle_size(step.at),
            MAX_LANES,
        )
        self.scratch = self.memory.take(self.threads_across * self.scratch_size)
        self.partial = self.memory.take(self.per_round * self.size)

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        self.step.set_parameters(table, n_threads)
        if self.n_nominal:
            fill_log_levels(self.step.at, table, self.log_levels)

    cdef int run(self, const double* table, double* statistics) except -1 nogil:
        """Make a pass. It fills `statistics`, or if that is NULL, self.log_joint_out."""
        cdef Py_ssize_t first = 0, end, k
        self.set_parameters(table, self.threads_within)
        if statistics != NULL:
            self.log_joint_out = NULL
            memset(statistics, 0, self.size * sizeof(double))
        while first < self.n_chunks:
            end = min(first + self.per_round, self.n_chunks)
            run_interruptibly(visit_chunk, <void*> self, first, end, self.threads_across)
            for k in range(end - first if statistics != NULL else 0):
                add_scaled(statistics, 1, self.partial + k * self.size, self.size)
            count_work(
                &self.unchecked_work,
                self.per_round * self.stride * self.step.at.G * self.pair_cost,
            )
            first = end
        self.has_run = True
        self.count += 1
        return 0

    cdef void run_serially(self, const double* table, double* statistics) noexcept nogil:
        """Fill `statistics` as `run` does, for a pass of one thread that need not be stopped."""
        cdef Py_ssize_t k
        self.set_parameters(table, 1)
        self.log_joint_out = NULL
        memset(statistics, 0, self.size * sizeof(double))
        for k in range(self.n_chunks):
            visit_chunk(<void*> self, k, 0)
            add_scaled(statistics, 1, self.partial, self.size)
        self.has_run = True
        self.count += 1

    cdef void fill_log_prior(
        self, const double* table, Py_ssize_t first, Py_ssize_t n, double* out, Py_ssize_t stride
    ) noexcept nogil:
        """Write the G x stride log priors of n rows. They are -inf where a label rules a pair out.

        Only a row without weight can have a label that no component has, and that is ignored.
        """
        cdef Py_ssize_t g, i, label
        cdef double log_weight
        for g in range(self.step.at.G):
            log_weight = log(table[g * self.step.at.width + WEIGHT])
            for i in range(n):
                out[g * stride + i] = log_weight
            if self.labels == NULL:
                continue
            for i in range(n):
                label = self.labels[first + i]
                if 0 <= label < self.n_classes and label != self.classes[g]:
                    out[g * stride + i] = -INFINITY
        if self.n_nominal:
            add_log_levels(
                self.step.at, self.log_levels, self.categories + first * self.n_nominal, n,
                self.n_nominal, out, stride,
            )

    cdef double visit(
        self, Py_ssize_t first, Py_ssize_t n, double* statistics, int thread
    ) noexcept nogil:
        """Do one chunk, and return its cost."""
        cdef Py_ssize_t G = self.step.at.G, width = self.step.at.width, stride = self.stride, g, i
        cdef double* weights = self.scratch + thread * self.scratch_size
        cdef double* pairs = weights + stride
        cdef Chunk chunk = Chunk(
            self.X + first * self.step.at.p, self.ends + first * self.ends_width, self.ends_width,
            n, stride, self.threads_within, self.has_run and self.n_chunks == 1,
            pairs, pairs + G * stride, pairs + 2 * G * stride, pairs + 3 * G * stride,
        )
        # The prior comes first, since a law skips the pairs whose joint density is negligible.
        self.fill_log_prior(self.step.table, first, n, chunk.log_prior, stride)
        self.step.log_densities(&chunk)
        if self.log_joint_out != NULL:
            for i in range(n):
                for g in range(G):
                    self.log_joint_out[(first + i) * G + g] = (
                        chunk.log_prior[g * stride + i] + chunk.log_density[g * stride + i]
                    )
            return n * G * self.pair_cost
        for i in range(stride):
            weights[i] = i < n
        if self.weights != NULL:
            memcpy(weights, self.weights + first, n * sizeof(double))
        memset(statistics, 0, self.size * sizeof(double))
        statistics[0] = share_rows[active_isa()](
            chunk.log_prior, chunk.log_density, chunk.share, weights,
            blocks_of(n, MAX_LANES) * MAX_LANES, G, stride, self.step.cutoff,
        )
        for g in range(G):
            statistics[1 + g * width + WEIGHT] = total(chunk.share + g * stride, n)
        self.step.add_statistics(&chunk, statistics + 1, statistics + 1 + G * width)
        if self.n_nominal:
            count_levels(
                self.step.at, self.step.table, self.categories + first * self.n_nominal, n,
                self.n_nominal, chunk.share, stride,
                weights + self.scratch_size - bundle_size(self.step.at), statistics + 1,
            )
        return n * G * self.pair_cost

    def statistics(self, table):
        """Return the summed statistics of the rows, in the layout of layout.pxd."""
        summed = np.empty(self.size)
        cdef double* out = output(summed)
        cdef const double* parameters = table_of(self.step, table)
        with nogil:
            self.run(parameters, out)
        return summed

    def row_statistics(self, table):
        """Return what each row alone adds to the statistics, (n, size)."""
        each = np.empty((self.n, self.size))
        cdef double* out = output(each)
        cdef const double* parameters = table_of(self.step, table)
        cdef double cost
        cdef Py_ssize_t i
        self.log_joint_out, self.has_run = NULL, False
        with nogil:
            self.set_parameters(parameters, self.threads_within)
            for i in range(self.n):
                cost = MAX_LANES * self.visit(i, 1, out + i * self.size, 0)
                count_work(&self.unchecked_work, cost)
        return each

    def log_prior(self, table):
        """Return each row's log prior for each component, (n, G)."""
        priors = np.empty((self.step.at.G, self.n))
        self.set_parameters(table_of(self.step, table), 1)
        self.fill_log_prior(self.step.table, 0, self.n, output(priors), self.n)
        return priors.T

    def log_joint(self, table):
        """Return the log prior plus the log density, (n, G)."""
        joint = np.empty((self.n, self.step.at.G))
        cdef const double* parameters = table_of(self.step, table)
        self.log_joint_out = output(joint)
        with nogil:
            self.run(parameters, NULL)
        return joint


cdef const double* table_of(EStep step, table) except NULL:
    return doubles(table, (step.at.G, step.at.width), "The parameter table")
