"""The E-step of normal, t and SDB factor components where some cells are intervals.

It is expectation propagation, with SIMD across rows. The same sites also place the nodes of an
accurate integral. The `ends` of a row are a pair for each censored, count and ordinal variable, in
that order. They are NaN for an exact or a missing value, and an ordinal cell has its level in both.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, NAN, isnan, log
from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.layout cimport SHAPES, SKEW_SCAN, WEIGHT, Layout, blocks_of
from msdbfa._core.common.matrices cimport add_scaled
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa
from msdbfa._core.common.special cimport digamma
from msdbfa._core.common.threads cimport run_interruptibly
from msdbfa._core.laws.estep cimport Chunk, EStep
from msdbfa._core.laws.sdb_terms cimport (
    MAX_SLOT_ROWS, NORMAL_DF, TERMS_HEAD, add_skewness_slopes, away_from_zero, log_t_constant,
    sdb_t,
)
from msdbfa._core.laws.slots cimport Slot, Slots, activate, add_leaders, add_rivals, lay_out_slots
from msdbfa._core.laws.symmetric cimport (
    SUM_LOC, SUM_OBSERVED, SUM_SLOPE, SUM_SQUARE, SUMS_HEAD, WORK_SIZE,
)

from msdbfa._core.laws.sdb import TRIAL_ALPHAS


cdef extern from "simd/laws/intervals.h" nogil:
    enum:
        BY_LOC, BY_NOISE, BY_SKEWNESS, BY_LOADINGS, MEAN_SCORES, MIN_SHAPE
    Py_ssize_t INTERVAL_SLOT_SIZE(Py_ssize_t p, Py_ssize_t k, Py_ssize_t q)
    ctypedef struct interval_law_t:
        sdb_t points
        Py_ssize_t n_censored, n_intervals
        bint is_skewed
        const double* log_constants
    ctypedef struct cells_t:
        Py_ssize_t stride
        double* values
        double* references
        double* halves
        double* levels
    ctypedef struct interval_kernels_t:
        int lanes, vector_doubles
        void (*prepare)(const sdb_t*) noexcept nogil
        void (*propagate)(
            const interval_law_t*, const cells_t*, const Py_ssize_t*, const double*, double, void*,
            double*, void*,
        ) noexcept nogil
        double (*weigh)(void*, const double*) noexcept nogil
        void (*point_sums)(
            const interval_law_t*, void**, Py_ssize_t, Py_ssize_t, double*, void*
        ) noexcept nogil
        void (*interval_sums)(
            const interval_law_t*, void**, Py_ssize_t, Py_ssize_t, double*, double*, void*
        ) noexcept nogil
        void (*scan)(
            const interval_law_t*, void**, Py_ssize_t, Py_ssize_t, const double*, Py_ssize_t,
            double*,
        ) noexcept nogil
        void (*integrate)(
            const interval_law_t*, void*, const double*, const double*, Py_ssize_t, Py_ssize_t,
            double*, void*,
        ) noexcept nogil
    ctypedef const interval_kernels_t* (*kernel_table)() noexcept nogil
    kernel_table intervals_single[3]
    kernel_table intervals_double[3]

# With ordinal or count variables, the gradient is rough if df and the exact values number fewer.
MIN_INTERVAL_DF = MIN_SHAPE


cdef struct Integration:
    void* law
    const double* X
    const double* ends
    const double* nodes
    Py_ssize_t n, n_nodes, n_wanted, scratch_size
    double* scratch  # of each thread
    double* out


cdef class IntervalEStep(EStep):
    """Components that are SDB skew-t if they have skewness, t if they have a df, or else normal.

    `tolerance` ends the sweeps, and `precise` asks for double precision.
    """

    cdef const interval_kernels_t* kernels
    cdef interval_law_t* laws
    cdef Py_ssize_t* variables  # in the kernels' order
    cdef Py_ssize_t* first_threshold  # of each variable with intervals, and then their number
    cdef Py_ssize_t n_points, n_censored, n_alphas, work_size
    cdef double* alphas
    cdef double tolerance

    def __init__(self, dimensions, int extras, double cutoff, double tolerance, bint precise):
        EStep.__init__(self, dimensions, extras, cutoff)
        cdef Layout at = self.at
        cdef Py_ssize_t g, j
        kinds = dimensions.kinds
        with_intervals = [*kinds.censored, *kinds.counts, *kinds.ordinal]
        order = sorted(set(range(at.p)).difference(with_intervals)) + with_intervals
        if len(order) != at.p or at.r > 1 or at.s > 1:
            raise ValueError("The kinds of the variables do not match the model.")
        self.tolerance, self.n_intervals = tolerance, len(with_intervals)
        self.n_censored = len(kinds.censored)
        self.n_points = at.p - self.n_intervals + self.n_censored
        self.variables = <Py_ssize_t*> self.memory.take_items(2 * at.p + 1, sizeof(Py_ssize_t))
        self.first_threshold = self.variables + at.p
        for j in range(at.p):
            self.variables[j] = order[j]
        for j, shares in enumerate(kinds.ordinal_shares, self.n_intervals - len(kinds.ordinal)):
            self.first_threshold[j + 1] = self.first_threshold[j] + len(shares) - 1
        self.kernels = intervals_double[active_isa()]() if precise else (
            intervals_single[active_isa()]()
        )
        self.pair_cost = (40 + (at.p + 3 * self.n_intervals) * (2 + 0.3 * at.q * at.q)) * (
            3 if precise else 1
        )
        self.n_alphas, self.alphas = len(TRIAL_ALPHAS), self.memory.take(len(TRIAL_ALPHAS))
        for j in range(self.n_alphas):
            self.alphas[j] = TRIAL_ALPHAS[j]
        self.extras_width = at.p * (self.n_alphas + 1) if extras == SKEW_SCAN else 0
        self.work_size = MAX_LANES * (WORK_SIZE(at.q) + 2 * (MEAN_SCORES + at.q + self.n_censored))
        self.laws = <interval_law_t*> self.memory.take_items(at.G, sizeof(interval_law_t))
        cdef double* own
        for g in range(at.G):
            own = self.memory.take(at.p * (4 + TERMS_HEAD + 2 * at.q))
            self.laws[g] = interval_law_t(
                sdb_t(at.p, at.q, 0, own, own + at.p, own + 2 * at.p, own + 4 * at.p,
                      own + (4 + at.q) * at.p),
                self.n_censored, self.n_intervals, at.r > 0, own + 3 * at.p,
            )

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        cdef Py_ssize_t g
        self.table = table
        for g in range(self.at.G):
            self.prepare(table + g * self.at.width, self.laws + g)

    cdef void prepare(self, const double* row, interval_law_t* law) noexcept nogil:
        """Copy a component's parameters in the kernels' order."""
        cdef Layout at = self.at
        cdef double* own = <double*> law.points.loc
        cdef double noise, skewness
        cdef Py_ssize_t k, j
        for k in range(at.p):
            j = self.variables[k]
            noise, skewness = row[at.noise + j], 0
            if law.is_skewed and k < self.n_points:
                skewness = away_from_zero(row[at.skewness + j], noise)
            own[k], own[at.p + k], own[2 * at.p + k] = row[at.loc + j], noise, skewness
            own[3 * at.p + k] = -0.5 * log(
                (0.5 if law.is_skewed else 2) * M_PI * (noise + skewness ** 2)
            )
            memcpy(own + 4 * at.p + k * at.q, row + at.loadings + j * at.q, at.q * sizeof(double))
        law.points.df = row[SHAPES] if at.s and row[SHAPES] <= NORMAL_DF else 0
        law.points.p = at.p
        self.kernels.prepare(&law.points)
        law.points.p = self.n_points

    # A chunk's scratch holds the kernels' work, one spare slot, the cells, whether each row has
    # any, room for one variable's sums, and the slots.

    cdef inline Py_ssize_t slot_doubles(self) noexcept nogil:
        return self.kernels.vector_doubles * INTERVAL_SLOT_SIZE(
            self.n_points, self.n_intervals, self.at.q
        )

    cdef inline Py_ssize_t before_sums(self, Py_ssize_t stride) noexcept nogil:
        return (self.work_size + self.slot_doubles()
                + (self.n_points + 3 * self.n_intervals + 1) * stride)

    cdef inline Py_ssize_t before_slots(self, Py_ssize_t stride) noexcept nogil:
        return MAX_LANES * blocks_of(
            self.before_sums(stride) + SUMS_HEAD + self.at.q + 2
            + self.first_threshold[self.n_intervals], MAX_LANES,
        )

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        return self.before_slots(stride) + lay_out_slots(
            NULL, self.at.G, stride, self.kernels.lanes, self.slot_doubles()
        )

    cdef cells_t arrange(
        self, const double* X, const double* ends, Py_ssize_t ends_width, Py_ssize_t n,
        Py_ssize_t stride, double* scratch,
    ) noexcept nogil:
        """Lay n rows out as the kernels take them, with the present thresholds."""
        cdef Py_ssize_t p = self.at.p, m = self.n_intervals, n_thresholds, level, place, i, k
        cdef double* values = scratch + self.work_size + self.slot_doubles()
        cdef double* references = values + self.n_points * stride
        cdef cells_t cells = cells_t(
            stride, values, references, references + m * stride, references + 2 * m * stride
        )
        cdef double* is_seen = cells.levels + m * stride
        cdef const double* thresholds
        cdef double lower, upper
        memset(is_seen, 0, n * sizeof(double))
        for k in range(p):
            for i in range(n):
                is_seen[i] += not isnan(X[i * p + self.variables[k]])
            for i in range(n if k < self.n_points else 0):
                values[k * stride + i] = X[i * p + self.variables[k]]
        for k in range(m):
            thresholds = self.table + self.at.thresholds + self.first_threshold[k]
            n_thresholds = self.first_threshold[k + 1] - self.first_threshold[k]
            for i in range(n):
                place, level = k * stride + i, 0
                lower, upper = ends[i * ends_width + 2 * k], ends[i * ends_width + 2 * k + 1]
                if isnan(lower + X[i * p + self.variables[p - m + k]]):
                    lower = upper = NAN
                elif n_thresholds:
                    level = <Py_ssize_t> min(max(lower, 0), n_thresholds)
                    lower = thresholds[level - 1] if level > 0 else -INFINITY
                    upper = thresholds[level] if level < n_thresholds else INFINITY
                elif k < self.n_censored:
                    values[(p - m + k) * stride + i] = NAN
                references[place] = (
                    upper if lower == -INFINITY else lower if upper == INFINITY
                    else 0.5 * (lower + upper)
                )
                cells.halves[place] = -INFINITY if upper == INFINITY else 0.5 * (upper - lower)
                cells.levels[place] = level
        return cells

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        cdef Slots* slots = <Slots*> (chunk.scratch + self.before_slots(chunk.stride))
        cdef cells_t cells = self.arrange(
            chunk.X, chunk.ends, chunk.ends_width, chunk.n, chunk.stride, chunk.scratch
        )
        cdef const double* is_seen = cells.levels + self.n_intervals * chunk.stride
        cdef Py_ssize_t g, i, k
        cdef double promise
        lay_out_slots(
            <double*> slots, self.at.G, chunk.stride, self.kernels.lanes, self.slot_doubles()
        )
        for g in range(self.at.G):
            self.screen(chunk, &cells, g, slots.rows)
            for i in range(chunk.n):
                k = g * chunk.stride + i
                promise = chunk.log_prior[k] + chunk.log_density[k]
                if g == 0 or promise > slots.highest[i]:
                    slots.best[i], slots.highest[i] = g, promise
        add_leaders(chunk, slots)
        for k in range(slots.used):
            self.propagate(chunk, &cells, slots.slots + k, NULL, False)
        add_rivals(chunk, slots, self.cutoff)
        for k in range(slots.n_leading, slots.used):
            self.propagate(chunk, &cells, slots.slots + k, slots.highest, False)
        for i in range(chunk.n):
            for g in range(0 if is_seen[i] else self.at.G):
                chunk.log_density[g * chunk.stride + i] = 0

    cdef void screen(
        self, Chunk* chunk, const cells_t* cells, Py_ssize_t g, Py_ssize_t* rows
    ) noexcept nogil:
        """Write the most that component g's log densities are likely to be."""
        cdef Py_ssize_t lanes = self.kernels.lanes, n = 0, i
        cdef Slot slot
        for i in range(chunk.n):
            chunk.log_density[g * chunk.stride + i], rows[n] = 0, i
            n += chunk.log_prior[g * chunk.stride + i] > -INFINITY
        for i in range(blocks_of(n, lanes) if self.at.G > 1 else 0):
            slot = Slot(
                g, min(lanes, n - i * lanes), rows + i * lanes, chunk.scratch + self.work_size
            )
            self.propagate(chunk, cells, &slot, NULL, True)

    cdef void propagate(
        self, Chunk* chunk, const cells_t* cells, const Slot* slot, const double* highest,
        bint is_rough,
    ) noexcept nogil:
        """Write a slot's log densities. `highest` are the leading log joint ones, if known."""
        cdef Py_ssize_t rows[MAX_SLOT_ROWS]
        cdef double rivals[MAX_SLOT_ROWS]
        cdef double log_mass[MAX_SLOT_ROWS]
        cdef double constant = log_t_constant(self.laws[slot.g].points.df)
        cdef Py_ssize_t first = slot.g * chunk.stride, lane, i
        for lane in range(self.kernels.lanes):
            i = rows[lane] = slot.rows[min(lane, slot.count - 1)]
            rivals[lane] = -INFINITY if highest == NULL else (
                highest[i] - chunk.log_prior[first + i] - constant
            )
        self.kernels.propagate(
            self.laws + slot.g, cells, rows, NULL if is_rough else rivals, self.tolerance,
            slot.vectors, log_mass, chunk.scratch,
        )
        for lane in range(slot.count):
            chunk.log_density[first + rows[lane]] = log_mass[lane] + constant

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef Slots* slots = <Slots*> (chunk.scratch + self.before_slots(chunk.stride))
        cdef double shares[MAX_SLOT_ROWS]
        cdef double t_score, size, half
        cdef double* own
        cdef Py_ssize_t g, k
        for g in range(self.at.G):
            own, t_score, slots.n_active[g] = gradient + g * self.at.width, 0, 0
            # Shares are in the unit of the component's size, so that floats suffice.
            size, half = max(own[WEIGHT], 1e-300), 0.5 * self.laws[g].points.df
            for k in range(slots.used):
                if slots.slots[k].g != g:
                    continue
                if activate(slots, slots.slots + k, chunk, 1 / size, shares):
                    t_score += self.kernels.weigh(slots.slots[k].vectors, shares)
            if not slots.n_active[g]:
                continue
            if half > 0:
                own[SHAPES] = size * (t_score + 0.5 * (log(half) - digamma(half)))
            self.sum_points(chunk, slots, g, own, extras + g * self.extras_width)
            self.sum_intervals(chunk, slots, g, own)

    cdef void sum_points(
        self, Chunk* chunk, Slots* slots, Py_ssize_t g, double* gradient, double* extras
    ) noexcept nogil:
        cdef Layout at = self.at
        cdef const interval_law_t* law = self.laws + g
        cdef void** active = slots.active + g * slots.capacity
        cdef double* sums = chunk.scratch + self.before_sums(chunk.stride)
        cdef double* scores
        cdef double size = gradient[WEIGHT], precision
        cdef Py_ssize_t k, j, a
        for k in range(self.n_points):
            j = self.variables[k]
            precision = 1 / (law.points.noise[k] + law.points.skewness[k] ** 2)
            self.kernels.point_sums(law, active, slots.n_active[g], k, sums, chunk.scratch)
            gradient[at.loc + j] = size * sums[SUM_LOC]
            gradient[at.noise + j] = 0.5 * size * precision * (
                sums[SUM_SQUARE] * precision - sums[SUM_OBSERVED]
            )
            add_scaled(gradient + at.loadings + j * at.q, size, sums + SUMS_HEAD, at.q)
            if law.is_skewed:
                add_skewness_slopes(
                    &law.points, k, size * sums[SUM_SLOPE], gradient + at.noise + j,
                    gradient + at.skewness + j,
                )
            if self.extras == SKEW_SCAN:
                scores = extras + j * (self.n_alphas + 1)
                self.kernels.scan(
                    law, active, slots.n_active[g], k, self.alphas, self.n_alphas, scores
                )
                for a in range(self.n_alphas + 1):
                    scores[a] *= size

    cdef void sum_intervals(
        self, Chunk* chunk, Slots* slots, Py_ssize_t g, double* gradient
    ) noexcept nogil:
        cdef Layout at = self.at
        cdef double* sums = chunk.scratch + self.before_sums(chunk.stride)
        cdef double* by_ends = sums + SUMS_HEAD + at.q
        cdef double size = gradient[WEIGHT]
        cdef Py_ssize_t k, j, n_thresholds
        for k in range(self.n_intervals):
            j = self.variables[at.p - self.n_intervals + k]
            n_thresholds = self.first_threshold[k + 1] - self.first_threshold[k]
            memset(by_ends, 0, (n_thresholds + 2) * sizeof(double))
            self.kernels.interval_sums(
                self.laws + g, slots.active + g * slots.capacity, slots.n_active[g], k, sums,
                by_ends if n_thresholds else NULL, chunk.scratch,
            )
            gradient[at.loc + j] += size * sums[BY_LOC]
            gradient[at.noise + j] += size * sums[BY_NOISE]
            add_scaled(gradient + at.loadings + j * at.q, size, sums + BY_LOADINGS, at.q)
            add_scaled(
                gradient + at.thresholds + self.first_threshold[k], size, by_ends + 1, n_thresholds
            )
            if at.r and k < self.n_censored:
                gradient[at.skewness + j] += size * sums[BY_SKEWNESS]

    def integrate(self, table, X, ends, nodes, bint with_means, int n_threads):
        """Return the first component's log density of each row, as a column, by one rule.

        The (N, q + 2) `nodes` are standard points for t and for the factors, and log weights for an
        integral over them. `with_means` adds columns for the means of 1 / t, of the factors over t,
        and of each censored value's distance beyond its limit.
        """
        cdef Py_ssize_t n = len(X), q = self.at.q
        cdef Integration job
        cdef Memory memory = Memory()
        job.law, job.n, job.n_nodes = <void*> self, n, len(nodes)
        job.n_wanted = MEAN_SCORES + q + self.n_censored if with_means else 1
        job.X = doubles(X, (n, self.at.p), "X")
        job.ends = doubles(ends, (n, self.n_intervals, 2), "The ends")
        job.nodes = doubles(nodes, (len(nodes), q + 2), "The nodes")
        job.scratch_size = self.before_slots(MAX_SLOT_ROWS) + job.n_wanted * MAX_SLOT_ROWS
        job.scratch = memory.take(max(n_threads, 1) * job.scratch_size)
        results = np.empty((n, job.n_wanted))
        job.out = output(results)
        self.load(table)
        with nogil:
            run_interruptibly(integrate_job, &job, 0, blocks_of(n, self.kernels.lanes), n_threads)
        return results

    cdef double integrate_slot(
        self, const Integration* job, Py_ssize_t first, double* scratch
    ) noexcept nogil:
        cdef Py_ssize_t n = min(self.kernels.lanes, job.n - first), lane, k
        cdef cells_t cells = self.arrange(
            job.X + first * self.at.p, job.ends + first * self.n_intervals * 2,
            self.n_intervals * 2, n, MAX_SLOT_ROWS, scratch,
        )
        cdef double* slot = scratch + self.work_size
        cdef double* results = scratch + self.before_slots(MAX_SLOT_ROWS)
        cdef Py_ssize_t rows[MAX_SLOT_ROWS]
        cdef double rivals[MAX_SLOT_ROWS]
        cdef double log_mass[MAX_SLOT_ROWS]
        for lane in range(MAX_SLOT_ROWS):
            rows[lane], rivals[lane] = min(lane, n - 1), -INFINITY
        self.kernels.propagate(
            self.laws, &cells, rows, rivals, self.tolerance, slot, log_mass, scratch
        )
        self.kernels.integrate(
            self.laws, slot, log_mass, job.nodes, job.n_nodes, job.n_wanted, results, scratch
        )
        for lane in range(n):
            results[lane] += log_t_constant(self.laws.points.df)
            for k in range(job.n_wanted):
                job.out[(first + lane) * job.n_wanted + k] = results[k * MAX_SLOT_ROWS + lane]
        return n * self.pair_cost * (1 + 0.1 * job.n_nodes)


cdef double integrate_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    cdef Integration* job = <Integration*> context
    return (<IntervalEStep> job.law).integrate_slot(
        job, index * (<IntervalEStep> job.law).kernels.lanes,
        job.scratch + thread * job.scratch_size,
    )
