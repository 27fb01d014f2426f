"""The E-step's loop over rows, shared by every component law."""

import numpy as np

from libc.math cimport INFINITY, log
from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport doubles, integers, output
from msdbfa._core.common.layout cimport WEIGHT, blocks_of
from msdbfa._core.common.matrices cimport add_scaled, total
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa
from msdbfa._core.common.threads cimport count_work, run_interruptibly
from msdbfa._core.laws.estep cimport ROW_MULTIPLE, Chunk
from msdbfa._core.laws.nominal cimport (
    BUNDLE, add_log_probabilities, bundle_size, fill_log_probabilities, write_level_gradient,
)


cdef extern from "simd/laws/memberships.h" nogil:
    ctypedef double (*share_kernel)(
        const double*, const double*, double*, const double*, Py_ssize_t, Py_ssize_t, Py_ssize_t,
        double,
    ) noexcept nogil
    share_kernel share_rows[3]

cdef enum:
    CHUNK_CELLS = 12288  # a chunk's usual size, at which a thread's scratch stays in its cache
    MIN_CHUNK_ROWS = 128  # with fewer rows, each component's SIMD vectors would be part empty
    MAX_CHUNK_ROWS = 384
    MIN_WIDE_COLUMNS = 512  # from this many columns on, the threads work within a chunk
    MAX_CHUNK_CELLS = 1048576  # bounds the scratch where there are very many columns
    MAX_ROUND_CHUNKS = 64  # the chunks that a thread does before their statistics are added up
    MAX_ROUND_DOUBLES = 262144  # bounds a thread's memory for the statistics of one round

cdef double MAX_CHUNK_NANOSECONDS = 2e7  # so that Ctrl-C is seen soon
cdef double NOMINAL_NANOSECONDS = 0.5  # the cost of one nominal cell in one component
cdef double MIN_PARALLEL_NANOSECONDS = 4e4  # less work does not repay waking a thread


cdef Py_ssize_t chunk_rows(EStep step, Py_ssize_t n, double pair_cost) noexcept:
    """Return the number of rows in a full chunk, which is a multiple of ROW_MULTIPLE.

    The number never depends on the threads, so neither does the order of the sums.
    """
    cdef Py_ssize_t p = max(step.layout.p, 1)
    cdef Py_ssize_t n_chunks
    cdef double max_rows = min(
        max(CHUNK_CELLS // p, MIN_CHUNK_ROWS), MAX_CHUNK_ROWS, MAX_CHUNK_CELLS // p
    )
    max_rows = min(max_rows, MAX_CHUNK_NANOSECONDS / (pair_cost * step.layout.G))
    n_chunks = max(1, blocks_of(n, max(<Py_ssize_t> max_rows, ROW_MULTIPLE)))
    if n * step.layout.G * pair_cost > 2 * MIN_PARALLEL_NANOSECONDS and p < MIN_WIDE_COLUMNS:
        n_chunks += n_chunks % 2  # an even count keeps two threads busy
    return max(1, blocks_of(blocks_of(n, n_chunks), ROW_MULTIPLE)) * ROW_MULTIPLE


cdef double chunk_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Process one chunk of the Pass that `context` points to, and return the rough cost."""
    cdef const Py_ssize_t* chosen = (<Pass> context).chosen_chunks
    cdef Py_ssize_t stride = (<Pass> context).stride
    cdef Py_ssize_t first = (index if chosen == NULL else chosen[index]) * stride
    cdef Py_ssize_t n = min(stride, (<Pass> context).n - first)
    cdef Py_ssize_t offset = (
        index % (<Pass> context).chunks_per_round * (<Pass> context).statistics_size
    )
    return (<Pass> context).process_chunk(
        first, n, (<Pass> context).chunk_statistics + offset, thread
    )


cdef class Pass:
    """An E-step together with the rows that it works on, and workspace for any number of passes.

    `weights` may be None, which gives every row the weight 1. A row's label names a component, or a
    class if `classes` gives the class of each component. The label -1 is unknown, and `labels` may
    be None if all are. `ends` holds the ends of the cells that are intervals, and `categories` the
    levels of the nominal cells, both as in a Block. Without `categories`, the nominal columns count
    as missing. With `keeps_rows`, the rows stay in the law's own layout from one pass to the next,
    which takes about as much memory as X.

    The attribute `n_passes` counts the passes made, and `nanoseconds` is the rough cost of one.
    """

    def __init__(
        self, EStep step not None, X, weights, labels, int n_threads, classes=None, ends=None,
        categories=None, bint keeps_rows=False,
    ):
        n = len(X)
        self.step = step
        self.memory = Memory()
        self.n = n
        self.arrays = X, weights, labels, ends, categories
        self.classes = <Py_ssize_t*> self.memory.take_items(step.layout.G, sizeof(Py_ssize_t))
        for g in range(step.layout.G):
            self.classes[g] = g if classes is None else classes[g]
            self.n_classes = max(self.n_classes, self.classes[g] + 1)
        self.X = doubles(X, (n, step.layout.p), "X")
        if weights is not None:
            self.weights = doubles(weights, (n,), "The weights")
        if labels is not None:
            self.labels = integers(labels, (n,), "The labels", self.memory)
        if step.n_intervals:
            self.ends_width = 2 * max(step.n_intervals, ends.shape[1])
            self.ends = doubles(ends, (n, self.ends_width // 2, 2), "The ends")
        if categories is not None:
            self.n_nominal = categories.shape[1]
            self.categories = integers(
                categories, (n, self.n_nominal), "The categories", self.memory
            )
            if (
                categories.min(initial=-1) < -1
                or categories.max(initial=-1) >= step.layout.n_levels
            ):
                raise ValueError("The categories do not match the model.")
            self.log_probabilities = self.memory.take(
                blocks_of(step.layout.G, BUNDLE) * bundle_size(step.layout)
            )
        self.pair_cost = step.pair_cost + NOMINAL_NANOSECONDS * self.n_nominal
        self.statistics_size = 1 + step.layout.G * (step.layout.width + step.extras_width)
        self.stride = chunk_rows(step, self.n, self.pair_cost)
        self.n_chunks = blocks_of(self.n, self.stride)
        self.nanoseconds = self.n * step.layout.G * self.pair_cost
        if self.nanoseconds < MIN_PARALLEL_NANOSECONDS:
            n_threads = 1
        self.n_threads = max(n_threads, 1)
        self.threads_within = (
            self.n_threads if step.splits_columns and step.layout.p >= MIN_WIDE_COLUMNS else 1
        )
        self.threads_across = max(1, min(self.n_threads // self.threads_within, self.n_chunks))
        self.chunks_per_round = 1
        if self.threads_across > 1:
            chunks_per_thread = max(
                1, min(MAX_ROUND_CHUNKS, MAX_ROUND_DOUBLES // self.statistics_size)
            )
            self.chunks_per_round = min(self.n_chunks, self.threads_across * chunks_per_thread)
        # A thread's scratch holds the rows' weights, the three G x stride arrays of a Chunk, the
        # law's scratch, and the counts of the nominal levels.
        self.scratch_size = MAX_LANES * blocks_of(
            (3 * step.layout.G + 1) * self.stride
            + step.scratch_size(self.stride, self.threads_within) + bundle_size(step.layout),
            MAX_LANES,
        )
        self.scratch = self.memory.take(self.threads_across * self.scratch_size)
        self.chunk_statistics = self.memory.take(self.chunks_per_round * self.statistics_size)
        self.keeps_rows = keeps_rows
        self.arranged_size = step.arranged_size(self.stride)
        self.arranged_rows = self.memory.take(
            (self.n_chunks if keeps_rows else self.threads_across) * self.arranged_size
        )
        self.is_arranged = <char*> self.memory.take_items(self.n_chunks, 1)

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        """Prepare the E-step and the nominal columns for a parameter table."""
        self.step.set_parameters(table, n_threads)
        self.set_level_probabilities(table)

    cdef void set_level_probabilities(self, const double* table) noexcept nogil:
        """Take the log probabilities of the nominal columns' levels from a parameter table."""
        if self.n_nominal:
            fill_log_probabilities(self.step.layout, table, self.log_probabilities)

    cdef int run(self, const double* table, double* statistics, bint interruptible) except -1 nogil:
        """Make a pass over all the rows. Fill `statistics` or, if that is NULL, self.log_joint_out.

        If `interruptible` is false, the pass never looks for Ctrl-C and raises nothing, so a worker
        thread can make it. The Pass must then have just one thread.
        """
        self.run_chunks(table, statistics, NULL, self.n_chunks, interruptible)
        self.n_passes += 1
        return 0

    cdef int run_chunks(
        self, const double* table, double* statistics, const Py_ssize_t* chunks,
        Py_ssize_t n_chunks, bint interruptible,
    ) except -1 nogil:
        """Do what `run` does, on the listed chunks alone. NULL lists all the chunks in order.

        A chunk may be listed twice only after a pass over all the rows.
        """
        cdef Py_ssize_t first = 0, end, k
        cdef double round_cost = (
            self.chunks_per_round * self.stride * self.step.layout.G * self.pair_cost
        )
        self.chosen_chunks = chunks
        self.set_parameters(table, self.threads_within)
        if statistics != NULL:
            self.log_joint_out = NULL
            memset(statistics, 0, self.statistics_size * sizeof(double))
        while first < n_chunks:
            end = min(first + self.chunks_per_round, n_chunks)
            if interruptible:
                run_interruptibly(chunk_job, <void*> self, first, end, self.threads_across)
                count_work(&self.unchecked_work, round_cost)
            else:
                for k in range(first, end):
                    chunk_job(<void*> self, k, 0)
            if statistics != NULL:
                for k in range(end - first):
                    add_scaled(
                        statistics, 1, self.chunk_statistics + k * self.statistics_size,
                        self.statistics_size,
                    )
            first = end
        return 0

    cdef void fill_log_prior(
        self, const double* table, Py_ssize_t first, Py_ssize_t n, double* out, Py_ssize_t stride
    ) noexcept nogil:
        """Write the G x stride log priors of the n rows from `first` on.

        This is the one place where the mixing weights, labels and nominal columns enter a row's
        density. A log prior is -inf where the row's label rules the component out. A label that no
        component has is ignored; only a row without weight can have such a label.
        """
        cdef Py_ssize_t g, i, label
        cdef double log_weight
        for g in range(self.step.layout.G):
            log_weight = log(table[g * self.step.layout.width + WEIGHT])
            for i in range(n):
                out[g * stride + i] = log_weight
            if self.labels == NULL:
                continue
            for i in range(n):
                label = self.labels[first + i]
                if 0 <= label < self.n_classes and label != self.classes[g]:
                    out[g * stride + i] = -INFINITY
        if self.n_nominal:
            add_log_probabilities(
                self.step.layout, self.log_probabilities, self.categories + first * self.n_nominal,
                n, self.n_nominal, out, stride,
            )

    cdef double process_chunk(
        self, Py_ssize_t first, Py_ssize_t n, double* statistics, int thread
    ) noexcept nogil:
        """Do the E-step on the n rows from `first` on, and return its rough cost in nanoseconds.

        Write the rows' log joint densities if self.log_joint_out is set, and otherwise their summed
        `statistics`.
        """
        cdef Py_ssize_t G = self.step.layout.G, width = self.step.layout.width
        cdef Py_ssize_t stride = self.stride, g, i
        cdef double* weights = self.scratch + thread * self.scratch_size
        cdef double* pairs = weights + stride
        cdef double* level_counts = weights + self.scratch_size - bundle_size(self.step.layout)
        cdef Py_ssize_t index = first // stride
        cdef Chunk chunk = Chunk(
            X=self.X + first * self.step.layout.p, ends=self.ends + first * self.ends_width,
            ends_width=self.ends_width, n=n, stride=stride, n_threads=self.threads_within,
            arranged_rows=(
                self.arranged_rows + (index if self.keeps_rows else thread) * self.arranged_size
            ),
            is_arranged=self.is_arranged[index], log_prior=pairs,
            log_density=pairs + G * stride, memberships=pairs + 2 * G * stride,
            scratch=pairs + 3 * G * stride,
        )
        # The prior comes first, since a law skips the pairs whose joint density is negligible.
        self.fill_log_prior(self.step.table, first, n, chunk.log_prior, stride)
        self.step.log_densities(&chunk)
        if self.keeps_rows and not chunk.is_arranged:
            self.is_arranged[index] = True
        if self.log_joint_out != NULL:
            for i in range(n):
                for g in range(G):
                    self.log_joint_out[(first + i) * G + g] = (
                        chunk.log_prior[g * stride + i] + chunk.log_density[g * stride + i]
                    )
            return n * G * self.pair_cost
        for i in range(stride):
            weights[i] = 1 if i < n else 0
        if self.weights != NULL:
            memcpy(weights, self.weights + first, n * sizeof(double))
        memset(statistics, 0, self.statistics_size * sizeof(double))
        statistics[0] = share_rows[active_isa()](
            chunk.log_prior, chunk.log_density, chunk.memberships, weights,
            blocks_of(n, ROW_MULTIPLE) * ROW_MULTIPLE, G, stride, self.step.cutoff,
        )
        for g in range(G):
            statistics[1 + g * width + WEIGHT] = total(chunk.memberships + g * stride, n)
        self.step.add_statistics(&chunk, statistics + 1, statistics + 1 + G * width)
        if self.n_nominal:
            write_level_gradient(
                self.step.layout, self.step.table, self.categories + first * self.n_nominal, n,
                self.n_nominal, chunk.memberships, stride, level_counts, statistics + 1,
            )
        return n * G * self.pair_cost

    def statistics(self, table):
        """Return the summed statistics of the rows, in the layout of layout.pxd."""
        summed = np.empty(self.statistics_size)
        cdef double* out = output(summed)
        cdef const double* parameters = checked_table(self.step, table)
        with nogil:
            self.run(parameters, out, True)
        return summed

    def row_statistics(self, table):
        """Return what each row alone adds to the statistics, as one row of an array."""
        by_row = np.empty((self.n, self.statistics_size))
        cdef double* out = output(by_row)
        cdef const double* parameters = checked_table(self.step, table)
        cdef double cost
        cdef Py_ssize_t i
        self.log_joint_out = NULL
        if self.keeps_rows:
            raise ValueError("A pass that keeps its rows cannot take them one at a time.")
        with nogil:
            self.set_parameters(parameters, self.threads_within)
            for i in range(self.n):
                cost = MAX_LANES * self.process_chunk(i, 1, out + i * self.statistics_size, 0)
                count_work(&self.unchecked_work, cost)
        return by_row

    def log_prior(self, table):
        """Return each row's log prior for each component, (n, G)."""
        log_priors = np.empty((self.step.layout.G, self.n))
        cdef const double* parameters = checked_table(self.step, table)
        self.set_level_probabilities(parameters)
        self.fill_log_prior(parameters, 0, self.n, output(log_priors), self.n)
        return log_priors.T

    def log_joint(self, table):
        """Return the log prior plus the log density, (n, G)."""
        joint = np.empty((self.n, self.step.layout.G))
        cdef const double* parameters = checked_table(self.step, table)
        self.log_joint_out = output(joint)
        with nogil:
            self.run(parameters, NULL, True)
        return joint


cdef const double* checked_table(EStep step, table) except NULL:
    """Return the data of a parameter table, after checking that the array suits the E-step."""
    return doubles(table, (step.layout.G, step.layout.width), "The parameter table")
