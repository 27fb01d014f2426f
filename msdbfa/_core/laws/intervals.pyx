"""The E-step of normal, t and SDB factor components where some cells are intervals.

The method is expectation propagation, with SIMD across rows. Its approximate posterior also places
the nodes of the accurate integral in `IntervalEStep.integrate`.

A row's `ends` hold a lower and an upper end for each censored, count and ordinal variable, in that
order. Both ends are NaN for an exact or a missing value, and both are the level for an ordinal
cell. A point, here and in the kernels, is an exact value.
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
from msdbfa._core.laws.rounding cimport if_possible, max_log_t_moment, needs_double
from msdbfa._core.laws.sdb_terms cimport (
    MAX_SLOT_ROWS, NORMAL_DF, TERMS_HEAD, apply_skewness_chain_rule, log_t_constant,
    nonzero_skewness, sdb_t,
)
from msdbfa._core.laws.slots cimport (
    Slot, Slots, activate_slot, add_leading_slots, add_rival_slots, lay_out_slots,
)
from msdbfa._core.laws.symmetric cimport (
    SUMS_HEAD, SUM_LOC, SUM_OBSERVED, SUM_SLOPE, SUM_SQUARE, WORK_SIZE,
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
            const interval_law_t*, void*, const double*, const double*, Py_ssize_t, int,
            Py_ssize_t, double*, void*,
        ) noexcept nogil
    ctypedef const interval_kernels_t* (*kernel_table)() noexcept nogil
    kernel_table intervals_single[3]
    kernel_table intervals_double[3]

# With ordinal or count variables, the gradient is accurate only if df plus a row's number of exact
# values is at least this.
MIN_INTERVAL_DF = MIN_SHAPE


# The arguments of `IntervalEStep.integrate`, for the threads that share its rows.
cdef struct IntegrationJob:
    void* law
    const double* X
    const double* ends
    const double* nodes
    Py_ssize_t n, n_nodes, n_results, scratch_size
    bint is_aligned
    double* scratch  # scratch_size doubles for each thread
    double* out


cdef class IntervalEStep(EStep):
    """The E-step of components with intervals: SDB skew-t, t or normal, as the dimensions say.

    A row's sweeps of expectation propagation end when its squared step, in standard deviations and
    times its membership, is below `tolerance`. `precise` asks for double precision, which is always
    used for ill-conditioned parameters.
    """

    cdef const interval_kernels_t* kernels  # those for the current parameters
    cdef const interval_kernels_t* usual_kernels
    cdef const interval_kernels_t* double_kernels
    cdef double* condition_work
    cdef double* max_log_density  # G: the most that a row can have
    cdef interval_law_t* components  # G: the parameters as the kernels take them
    # The variables in the kernels' order: continuous, censored, count and ordinal.
    cdef Py_ssize_t* variables
    # For each variable with intervals, the index of its first threshold. The last entry is the
    # number of all the thresholds.
    cdef Py_ssize_t* first_threshold
    cdef Py_ssize_t n_points  # the number of variables that can have exact values
    cdef Py_ssize_t n_censored, n_alphas, work_size
    cdef double* alphas  # a copy of TRIAL_ALPHAS
    cdef double tolerance

    def __init__(self, dimensions, int extras, double cutoff, double tolerance, bint precise):
        EStep.__init__(self, dimensions, extras, cutoff)
        cdef Layout layout = self.layout
        cdef Py_ssize_t g, j
        kinds = dimensions.kinds
        with_intervals = [*kinds.censored, *kinds.counts, *kinds.ordinal]
        order = sorted(set(range(layout.p)).difference(with_intervals)) + with_intervals
        if len(order) != layout.p or layout.r > 1 or layout.s > 1:
            raise ValueError("The kinds of the variables do not match the model.")
        self.tolerance = tolerance
        self.n_intervals = len(with_intervals)
        self.n_censored = len(kinds.censored)
        self.n_points = layout.p - self.n_intervals + self.n_censored
        self.variables = <Py_ssize_t*> self.memory.take_items(2 * layout.p + 1, sizeof(Py_ssize_t))
        self.first_threshold = self.variables + layout.p
        for j in range(layout.p):
            self.variables[j] = order[j]
        first_ordinal = self.n_intervals - len(kinds.ordinal)
        for j, proportions in enumerate(kinds.ordinal_shares, first_ordinal):
            self.first_threshold[j + 1] = self.first_threshold[j] + len(proportions) - 1
        self.double_kernels = intervals_double[active_isa()]()
        self.usual_kernels = self.double_kernels if precise else intervals_single[active_isa()]()
        self.kernels = self.usual_kernels
        self.condition_work = self.memory.take(2 * layout.q * layout.q)
        self.max_log_density = self.memory.take(layout.G)
        self.pair_cost = 40 + (layout.p + 3 * self.n_intervals) * (2 + 0.3 * layout.q * layout.q)
        if precise:
            self.pair_cost *= 3
        self.n_alphas = len(TRIAL_ALPHAS)
        self.alphas = self.memory.take(len(TRIAL_ALPHAS))
        for j in range(self.n_alphas):
            self.alphas[j] = TRIAL_ALPHAS[j]
        self.extras_width = layout.p * (self.n_alphas + 1) if extras == SKEW_SCAN else 0
        self.work_size = (
            MAX_LANES * (WORK_SIZE(layout.q) + 2 * (MEAN_SCORES + layout.q + self.n_censored))
        )
        self.components = <interval_law_t*> self.memory.take_items(layout.G, sizeof(interval_law_t))
        cdef double* arrays
        for g in range(layout.G):
            # The locations, noise, skewness, log constants, loadings and the kernels' terms.
            arrays = self.memory.take(layout.p * (4 + TERMS_HEAD + 2 * layout.q))
            self.components[g] = interval_law_t(
                sdb_t(
                    layout.p, layout.q, 0, arrays, arrays + layout.p, arrays + 2 * layout.p,
                    arrays + 4 * layout.p, arrays + (4 + layout.q) * layout.p,
                ),
                self.n_censored, self.n_intervals, layout.r > 0, arrays + 3 * layout.p,
            )

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        cdef Py_ssize_t g, k
        self.table = table
        self.kernels = self.usual_kernels
        if needs_double(self.layout, table, self.condition_work):
            self.kernels = self.double_kernels
        for g in range(self.layout.G):
            self.prepare(table + g * self.layout.width, self.components + g)
            self.max_log_density[g] = max_log_t_moment(self.components[g].points.df, self.n_points)
            for k in range(self.n_points):
                self.max_log_density[g] += max(self.components[g].log_constants[k], 0)

    cdef void prepare(self, const double* row, interval_law_t* law) noexcept nogil:
        """Copy one component's parameters into `law`, with the variables in the kernels' order."""
        cdef Layout layout = self.layout
        cdef double* locs = <double*> law.points.loc
        cdef double* noises = <double*> law.points.noise
        cdef double* skewnesses = <double*> law.points.skewness
        cdef double* loadings = <double*> law.points.loadings
        cdef double* log_constants = <double*> law.log_constants
        cdef double noise, skewness
        cdef Py_ssize_t k, j
        for k in range(layout.p):
            j = self.variables[k]
            noise = row[layout.noise + j]
            skewness = 0
            if law.is_skewed and k < self.n_points:
                skewness = nonzero_skewness(row[layout.skewness + j], noise)
            locs[k] = row[layout.loc + j]
            noises[k] = noise
            skewnesses[k] = skewness
            log_constants[k] = (
                -0.5 * log((0.5 if law.is_skewed else 2) * M_PI * (noise + skewness ** 2))
            )
            memcpy(
                loadings + k * layout.q, row + layout.loadings + j * layout.q,
                layout.q * sizeof(double),
            )
        law.points.df = row[SHAPES] if layout.s and row[SHAPES] <= NORMAL_DF else 0
        # The kernel prepares all the variables, but later counts only those with exact values.
        law.points.p = layout.p
        self.kernels.prepare(&law.points)
        law.points.p = self.n_points

    # A chunk's scratch holds, in order: the kernels' workspace, one temporary slot, the arrays of a
    # cells_t, each row's number of observed values, one variable's sums, and the slots.

    cdef inline Py_ssize_t slot_doubles(self) noexcept nogil:
        """Return the doubles that the vectors of one slot take."""
        return (
            self.kernels.vector_doubles
            * INTERVAL_SLOT_SIZE(self.n_points, self.n_intervals, self.layout.q)
        )

    cdef inline Py_ssize_t doubles_before_sums(self, Py_ssize_t stride) noexcept nogil:
        """Return the offset in a chunk's scratch of the sums of one variable."""
        return (
            self.work_size + self.slot_doubles()
            + (self.n_points + 3 * self.n_intervals + 1) * stride
        )

    cdef inline Py_ssize_t doubles_before_slots(self, Py_ssize_t stride) noexcept nogil:
        """Return the offset in a chunk's scratch of the slots."""
        return MAX_LANES * blocks_of(
            self.doubles_before_sums(stride) + SUMS_HEAD + self.layout.q + 2
            + self.first_threshold[self.n_intervals],
            MAX_LANES,
        )

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        return self.doubles_before_slots(stride) + lay_out_slots(
            NULL, self.layout.G, stride, self.double_kernels.lanes, self.slot_doubles()
        )

    cdef cells_t arrange_cells(
        self, const double* X, const double* ends, Py_ssize_t ends_width, Py_ssize_t n,
        Py_ssize_t stride, double* scratch,
    ) noexcept nogil:
        """Copy n rows into `scratch` as the kernels take them, and return where they lie.

        An ordinal level becomes the interval between its current thresholds. An interval is stored
        as a reference, which is its midpoint or its one finite end, and a half-width, which is inf
        for a half-line below its end and -inf for a half-line above.
        """
        cdef Py_ssize_t p = self.layout.p, n_intervals = self.n_intervals, n_thresholds, level
        cdef Py_ssize_t place, i, k
        cdef double* values = scratch + self.work_size + self.slot_doubles()
        cdef double* references = values + self.n_points * stride
        cdef cells_t cells = cells_t(
            stride, values, references, references + n_intervals * stride,
            references + 2 * n_intervals * stride,
        )
        cdef double* n_observed = cells.levels + n_intervals * stride
        cdef const double* thresholds
        cdef double lower, upper
        memset(n_observed, 0, n * sizeof(double))
        for k in range(p):
            for i in range(n):
                n_observed[i] += not isnan(X[i * p + self.variables[k]])
            if k < self.n_points:
                for i in range(n):
                    values[k * stride + i] = X[i * p + self.variables[k]]
        for k in range(n_intervals):
            thresholds = self.table + self.layout.thresholds + self.first_threshold[k]
            n_thresholds = self.first_threshold[k + 1] - self.first_threshold[k]
            for i in range(n):
                place = k * stride + i
                level = 0
                lower = ends[i * ends_width + 2 * k]
                upper = ends[i * ends_width + 2 * k + 1]
                # An exact or a missing value has no interval.
                if isnan(lower + X[i * p + self.variables[p - n_intervals + k]]):
                    lower = upper = NAN
                elif n_thresholds:  # ordinal
                    level = <Py_ssize_t> min(max(lower, 0), n_thresholds)
                    lower = thresholds[level - 1] if level > 0 else -INFINITY
                    upper = thresholds[level] if level < n_thresholds else INFINITY
                elif k < self.n_censored:  # a censored cell has no exact value
                    values[(p - n_intervals + k) * stride + i] = NAN
                if lower == -INFINITY:
                    references[place] = upper
                elif upper == INFINITY:
                    references[place] = lower
                else:
                    references[place] = 0.5 * (lower + upper)
                cells.halves[place] = -INFINITY if upper == INFINITY else 0.5 * (upper - lower)
                cells.levels[place] = level
        return cells

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        """Bound every pair, propagate each row's leader, and then the rivals that may matter."""
        cdef Slots* slots = <Slots*> (chunk.scratch + self.doubles_before_slots(chunk.stride))
        cdef cells_t cells = self.arrange_cells(
            chunk.X, chunk.ends, chunk.ends_width, chunk.n, chunk.stride, chunk.scratch
        )
        cdef const double* n_observed = cells.levels + self.n_intervals * chunk.stride
        cdef Py_ssize_t g, i, k, pair
        cdef double log_joint_bound
        lay_out_slots(
            <double*> slots, self.layout.G, chunk.stride, self.kernels.lanes, self.slot_doubles()
        )
        for g in range(self.layout.G):
            self.write_bounds(chunk, &cells, g, slots.rows)
            for i in range(chunk.n):
                pair = g * chunk.stride + i
                log_joint_bound = chunk.log_prior[pair] + chunk.log_density[pair]
                if g == 0 or log_joint_bound > slots.leading_log_joint[i]:
                    slots.leader[i] = g
                    slots.leading_log_joint[i] = log_joint_bound
        add_leading_slots(chunk, slots)
        for k in range(slots.n_used):
            self.propagate(chunk, &cells, slots.slots + k, NULL, False)
        add_rival_slots(chunk, slots, self.cutoff)
        for k in range(slots.n_leading, slots.n_used):
            self.propagate(chunk, &cells, slots.slots + k, slots.leading_log_joint, False)
        for i in range(chunk.n):
            if not n_observed[i]:
                for g in range(self.layout.G):
                    chunk.log_density[g * chunk.stride + i] = 0

    cdef void write_bounds(
        self, Chunk* chunk, const cells_t* cells, Py_ssize_t g, Py_ssize_t* rows
    ) noexcept nogil:
        """Write approximate upper bounds on component g's log densities, which need no sweep.

        Rows that the prior rules out are skipped. `rows` is workspace for the indices of the
        others.
        """
        cdef Py_ssize_t lanes = self.kernels.lanes, n = 0, i
        cdef Slot slot
        for i in range(chunk.n):
            chunk.log_density[g * chunk.stride + i] = 0
            rows[n] = i
            n += chunk.log_prior[g * chunk.stride + i] > -INFINITY
        if self.layout.G > 1:
            for i in range(blocks_of(n, lanes)):
                slot = Slot(
                    g, min(lanes, n - i * lanes), rows + i * lanes, chunk.scratch + self.work_size
                )
                self.propagate(chunk, cells, &slot, NULL, True)

    cdef void propagate(
        self, Chunk* chunk, const cells_t* cells, const Slot* slot, const double* leading_log_joint,
        bint bound_only,
    ) noexcept nogil:
        """Run expectation propagation on one slot, and write its rows' log densities.

        `leading_log_joint` holds each row's log joint density in its leading component, or is NULL
        if that is not yet known. With `bound_only` there is no sweep, and the results err on the
        high side.
        """
        cdef Py_ssize_t rows[MAX_SLOT_ROWS]
        cdef double rivals[MAX_SLOT_ROWS]
        cdef double log_mass[MAX_SLOT_ROWS]
        cdef double constant = log_t_constant(self.components[slot.g].points.df)
        cdef Py_ssize_t first = slot.g * chunk.stride
        cdef Py_ssize_t lane, i
        for lane in range(self.kernels.lanes):
            i = rows[lane] = slot.rows[min(lane, slot.count - 1)]
            rivals[lane] = (
                -INFINITY if leading_log_joint == NULL
                else (leading_log_joint[i] - chunk.log_prior[first + i] - constant)
            )
        self.kernels.propagate(
            self.components + slot.g, cells, rows, NULL if bound_only else rivals, self.tolerance,
            slot.vectors, log_mass, chunk.scratch,
        )
        for lane in range(slot.count):
            chunk.log_density[first + rows[lane]] = if_possible(
                log_mass[lane] + constant, INFINITY if bound_only else self.max_log_density[slot.g]
            )

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef Slots* slots = <Slots*> (chunk.scratch + self.doubles_before_slots(chunk.stride))
        cdef double lane_memberships[MAX_SLOT_ROWS]
        cdef double t_score, size, half_df
        cdef double* component_gradient
        cdef Py_ssize_t g, k
        for g in range(self.layout.G):
            component_gradient = gradient + g * self.layout.width
            t_score = 0
            slots.n_active[g] = 0
            # The memberships are divided by the size, so that single precision can hold them.
            size = max(component_gradient[WEIGHT], 1e-300)
            half_df = 0.5 * self.components[g].points.df
            for k in range(slots.n_used):
                if slots.slots[k].g != g:
                    continue
                if activate_slot(slots, slots.slots + k, chunk, 1 / size, lane_memberships):
                    t_score += self.kernels.weigh(slots.slots[k].vectors, lane_memberships)
            if not slots.n_active[g]:
                continue
            if half_df > 0:
                component_gradient[SHAPES] = (
                    size * (t_score + 0.5 * (log(half_df) - digamma(half_df)))
                )
            self.write_point_gradient(
                chunk, slots, g, component_gradient, extras + g * self.extras_width
            )
            self.add_interval_gradient(chunk, slots, g, component_gradient)

    cdef void write_point_gradient(
        self, Chunk* chunk, Slots* slots, Py_ssize_t g, double* gradient, double* extras
    ) noexcept nogil:
        """Write component g's gradient from the exact values, and any scores of trial alphas."""
        cdef Layout layout = self.layout
        cdef const interval_law_t* law = self.components + g
        cdef void** active = slots.active + g * slots.capacity
        cdef double* sums = chunk.scratch + self.doubles_before_sums(chunk.stride)
        cdef double* scan_scores
        cdef double size = gradient[WEIGHT], precision
        cdef Py_ssize_t k, j, a
        for k in range(self.n_points):
            j = self.variables[k]
            precision = 1 / (law.points.noise[k] + law.points.skewness[k] ** 2)
            self.kernels.point_sums(law, active, slots.n_active[g], k, sums, chunk.scratch)
            gradient[layout.loc + j] = size * sums[SUM_LOC]
            gradient[layout.noise + j] = (
                0.5 * size * precision * (sums[SUM_SQUARE] * precision - sums[SUM_OBSERVED])
            )
            add_scaled(gradient + layout.loadings + j * layout.q, size, sums + SUMS_HEAD, layout.q)
            if law.is_skewed:
                apply_skewness_chain_rule(
                    &law.points, k, size * sums[SUM_SLOPE], gradient + layout.noise + j,
                    gradient + layout.skewness + j,
                )
            if self.extras == SKEW_SCAN:
                scan_scores = extras + j * (self.n_alphas + 1)
                self.kernels.scan(
                    law, active, slots.n_active[g], k, self.alphas, self.n_alphas, scan_scores
                )
                for a in range(self.n_alphas + 1):
                    scan_scores[a] *= size

    cdef void add_interval_gradient(
        self, Chunk* chunk, Slots* slots, Py_ssize_t g, double* gradient
    ) noexcept nogil:
        """Add the terms of component g's gradient that come from the intervals."""
        cdef Layout layout = self.layout
        cdef double* sums = chunk.scratch + self.doubles_before_sums(chunk.stride)
        # The derivatives with respect to the ends of an ordinal variable's levels. The first and
        # the last end are infinite, and the thresholds lie between.
        cdef double* d_ends = sums + SUMS_HEAD + layout.q
        cdef double size = gradient[WEIGHT]
        cdef Py_ssize_t k, j, n_thresholds
        for k in range(self.n_intervals):
            j = self.variables[layout.p - self.n_intervals + k]
            n_thresholds = self.first_threshold[k + 1] - self.first_threshold[k]
            memset(d_ends, 0, (n_thresholds + 2) * sizeof(double))
            self.kernels.interval_sums(
                self.components + g, slots.active + g * slots.capacity, slots.n_active[g], k, sums,
                d_ends if n_thresholds else NULL, chunk.scratch,
            )
            gradient[layout.loc + j] += size * sums[BY_LOC]
            gradient[layout.noise + j] += size * sums[BY_NOISE]
            add_scaled(
                gradient + layout.loadings + j * layout.q, size, sums + BY_LOADINGS, layout.q
            )
            add_scaled(
                gradient + layout.thresholds + self.first_threshold[k], size, d_ends + 1,
                n_thresholds,
            )
            if layout.r and k < self.n_censored:
                gradient[layout.skewness + j] += size * sums[BY_SKEWNESS]

    def integrate(self, table, X, ends, nodes, bint is_aligned, bint with_means, int n_threads):
        """Return the rows' log densities under the first component, by one quadrature rule.

        Each of the (N, q + 2) `nodes` holds a standardised point for t, one for each factor, and a
        log weight. If the rule `is_aligned`, the first factor's axis is turned to cross each row's
        sharpest edge. The log densities are the first column of the result. `with_means` adds
        columns for the posterior means of 1 / t, of z / t, and of each censored value's distance
        beyond its limit.
        """
        cdef Py_ssize_t n = len(X)
        cdef Py_ssize_t q = self.layout.q
        cdef IntegrationJob job
        cdef Memory memory = Memory()
        job.law = <void*> self
        job.n = n
        job.n_nodes = len(nodes)
        job.is_aligned = is_aligned
        job.n_results = MEAN_SCORES + q + self.n_censored if with_means else 1
        job.X = doubles(X, (n, self.layout.p), "X")
        job.ends = doubles(ends, (n, self.n_intervals, 2), "The ends")
        job.nodes = doubles(nodes, (len(nodes), q + 2), "The nodes")
        job.scratch_size = self.doubles_before_slots(MAX_SLOT_ROWS) + job.n_results * MAX_SLOT_ROWS
        job.scratch = memory.take(max(n_threads, 1) * job.scratch_size)
        results = np.empty((n, job.n_results))
        job.out = output(results)
        self.load(table)
        with nogil:
            run_interruptibly(integrate_job, &job, 0, blocks_of(n, self.kernels.lanes), n_threads)
        return results

    cdef double integrate_slot(
        self, const IntegrationJob* job, Py_ssize_t first, double* scratch
    ) noexcept nogil:
        """Integrate one slot of rows from `first` on, and return the rough cost in nanoseconds."""
        cdef Py_ssize_t n = min(self.kernels.lanes, job.n - first)
        cdef Py_ssize_t lane, k
        cdef cells_t cells = self.arrange_cells(
            job.X + first * self.layout.p, job.ends + first * self.n_intervals * 2,
            self.n_intervals * 2, n, MAX_SLOT_ROWS, scratch,
        )
        cdef double* slot = scratch + self.work_size
        cdef double* results = scratch + self.doubles_before_slots(MAX_SLOT_ROWS)
        cdef Py_ssize_t rows[MAX_SLOT_ROWS]
        cdef double rivals[MAX_SLOT_ROWS]
        cdef double log_mass[MAX_SLOT_ROWS]
        for lane in range(MAX_SLOT_ROWS):
            rows[lane] = min(lane, n - 1)
            rivals[lane] = -INFINITY
        self.kernels.propagate(
            self.components, &cells, rows, rivals, self.tolerance, slot, log_mass, scratch
        )
        self.kernels.integrate(
            self.components, slot, log_mass, job.nodes, job.n_nodes, job.is_aligned, job.n_results,
            results, scratch,
        )
        for lane in range(n):
            results[lane] += log_t_constant(self.components.points.df)
            for k in range(job.n_results):
                job.out[(first + lane) * job.n_results + k] = results[k * MAX_SLOT_ROWS + lane]
        return n * self.pair_cost * (1 + 0.1 * job.n_nodes)


cdef double integrate_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Integrate slot `index` of the rows of an IntegrationJob."""
    cdef IntegrationJob* job = <IntegrationJob*> context
    return (<IntervalEStep> job.law).integrate_slot(
        job, index * (<IntervalEStep> job.law).kernels.lanes,
        job.scratch + thread * job.scratch_size,
    )
