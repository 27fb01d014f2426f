"""The E-step of SDB factor components, by expectation propagation with SIMD across rows.

The gradient at a fixed point is exactly that of the approximate log-likelihood, so an optimiser
sees one consistent objective, at a cost of O(p q^2) a row for any q.
"""

from libc.math cimport INFINITY, isnan, log

from msdbfa._core.common.layout cimport SCATTER, SKEW_SCAN, WEIGHT, Layout, blocks_of
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa
from msdbfa._core.common.skewness cimport HALF_NORMAL_MEAN
from msdbfa._core.common.threads cimport run_all
from msdbfa._core.laws.estep cimport Chunk
from msdbfa._core.laws.rounding cimport if_possible, max_log_t_moment, needs_double
from msdbfa._core.laws.sdb_terms cimport (
    MAX_SLOT_ROWS, NORMAL_DF, TERMS_HEAD, apply_skewness_chain_rule, log_t_constant,
    nonzero_skewness, sdb_t,
)
from msdbfa._core.laws.slots cimport (
    Slot, Slots, activate_slot, add_leading_slots, add_rival_slots, lay_out_slots,
)
from msdbfa._core.laws.symmetric cimport (
    COLUMN_BLOCK, SUMS_HEAD, SUM_SLOPE, WORK_SIZE, ChunkJob, FactorScores, SymmetricEStep,
    factor_score,
)


cdef extern from "simd/laws/sdb.h" nogil:
    enum:
        PRECISION, SLOPE, N_OBSERVED, RIVAL, CENTRE
        SLOT_T_MEAN, SLOT_T_VARIANCE, SLOT_HEAD, RESIDUAL, SITE_PRECISION, SITE_LINEAR, CELL_SIZE
    Py_ssize_t FIRST_CELL(Py_ssize_t q)
    Py_ssize_t SLOT_SIZE(Py_ssize_t p, Py_ssize_t q)
    ctypedef struct sdb_kernels_t:
        int lanes, vector_doubles
        void (*prepare)(const sdb_t*) noexcept nogil
        int (*propagate)(
            const sdb_t*, const double**, const double*, double, void*, double*, void*
        ) noexcept nogil
        double (*weigh)(void*, const double*) noexcept nogil
        void (*sums)(
            const sdb_t*, void**, Py_ssize_t, Py_ssize_t, Py_ssize_t, double*, void*
        ) noexcept nogil
        void (*scan)(
            const sdb_t*, void**, Py_ssize_t, Py_ssize_t, Py_ssize_t, const double*, Py_ssize_t,
            double*,
        ) noexcept nogil
    ctypedef const sdb_kernels_t* (*kernel_table)() noexcept nogil
    kernel_table sdb_single[3]
    kernel_table sdb_double[3]
    ctypedef void (*leading_kernel)(
        const double*, double*, const double*, Py_ssize_t, Py_ssize_t, Py_ssize_t, double*, double*
    ) noexcept nogil
    leading_kernel choose_leading[3]

cdef enum:
    N_ALPHAS = 9

# The SKEW_SCAN extras score these values of alpha = skewness / sqrt(noise) for each variable, and
# then the variable's current value.
cdef double[N_ALPHAS] ALPHAS = [-7.0, -3.5, -2.0, -1.0, 0.0, 1.0, 2.0, 3.5, 7.0]
TRIAL_ALPHAS = tuple(ALPHAS)

cdef double LOG_2 = log(2.0)


cdef class SdbEStep(SymmetricEStep):
    """The E-step of SDB skew-t components with a factor scale.

    A row's sweeps of expectation propagation end when its squared step, in standard deviations and
    times its membership, is below `tolerance`. `precise` asks for double precision, which is always
    used for the scatter and for ill-conditioned parameters.
    """

    cdef const sdb_kernels_t* kernels  # those for the current parameters
    cdef const sdb_kernels_t* usual_kernels
    cdef const sdb_kernels_t* double_kernels
    cdef double* condition_work
    cdef sdb_t* sdb_components  # G: the parameters as the kernels take them
    cdef double* skewness  # G x p, kept off zero
    cdef double* log_constant  # G: the log_t_constant of each component
    cdef double* max_log_mass  # G: the most that the kernel can rightly return
    cdef double tolerance

    def __init__(self, dimensions, int extras, double cutoff, double tolerance, bint precise):
        SymmetricEStep.__init__(self, dimensions, extras, cutoff, precise)
        cdef Layout layout = self.layout
        if layout.r != 1 or layout.s != 1:
            raise ValueError("An SDB model has a df, and one skewness for each variable.")
        self.tangents = self.memory.take(2 * layout.G * layout.p)
        self.tolerance = tolerance
        precise = precise or extras == SCATTER
        self.double_kernels = sdb_double[active_isa()]()
        self.usual_kernels = self.double_kernels if precise else sdb_single[active_isa()]()
        self.kernels = self.usual_kernels
        self.condition_work = self.memory.take(2 * layout.q * layout.q)
        self.pair_cost = (40 + layout.p * (4 + 0.3 * layout.q * layout.q)) * (3 if precise else 1)
        if extras == SCATTER:
            self.extras_width = layout.q * layout.q + (layout.p + 1) * (layout.p + 1)
            self.pair_cost += layout.p * layout.p * (layout.q + 2)
        elif extras == SKEW_SCAN:
            self.extras_width = layout.p * (N_ALPHAS + 1)
        self.sdb_components = <sdb_t*> self.memory.take_items(layout.G, sizeof(sdb_t))
        self.skewness = self.memory.take(layout.G * layout.p)
        self.log_constant = self.memory.take(layout.G)
        self.max_log_mass = self.memory.take(layout.G)
        cdef double* terms = self.memory.take(layout.G * layout.p * (TERMS_HEAD + layout.q))
        cdef Py_ssize_t g
        for g in range(layout.G):
            self.sdb_components[g].terms = terms + g * layout.p * (TERMS_HEAD + layout.q)

    cdef double df(self, Py_ssize_t g) noexcept nogil:
        """Return component g's df, or 0 if the df is so large that it acts as infinity."""
        cdef double df = SymmetricEStep.df(self, g)
        return 0 if df > NORMAL_DF else df

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        self.kernels = self.usual_kernels
        if needs_double(self.layout, table, self.condition_work):
            self.kernels = self.double_kernels
        SymmetricEStep.set_parameters(self, table, n_threads)

    cdef void prepare(self, Py_ssize_t g) noexcept nogil:
        """Prepare component g for the upper bound, and then for expectation propagation."""
        cdef Layout layout = self.layout
        cdef const double* row = self.table + g * layout.width
        cdef double* skewness = self.skewness + g * layout.p
        cdef double df = self.df(g)
        cdef Py_ssize_t j
        SymmetricEStep.prepare(self, g)
        for j in range(layout.p):
            skewness[j] = nonzero_skewness(row[layout.skewness + j], row[layout.noise + j])
        self.sdb_components[g] = sdb_t(
            layout.p, layout.q, df, row + layout.loc, row + layout.noise, skewness,
            row + layout.loadings, self.sdb_components[g].terms,
        )
        self.kernels.prepare(self.sdb_components + g)
        self.log_constant[g] = log_t_constant(df)
        self.max_log_mass[g] = max_log_t_moment(df, layout.p) - self.log_constant[g]

    # A chunk's scratch holds, in order: the scratch of SymmetricEStep, each thread's inputs to the
    # kernel, each component's workspace for the scatter, and the slots.

    cdef inline double* thread_inputs(self, Chunk* chunk, int thread) noexcept nogil:
        """Return a thread's array of inputs to the kernel, with MAX_SLOT_ROWS values of each."""
        return (
            self.thread_work(chunk, chunk.n_threads)
            + thread * (CENTRE + self.layout.q) * MAX_SLOT_ROWS
        )

    cdef Py_ssize_t doubles_before_slots(self, int n_threads) noexcept nogil:
        """Return the doubles that the threads' inputs and the workspace for the scatter take."""
        cdef Layout layout = self.layout
        cdef Py_ssize_t scatter_work = (
            layout.G * layout.p * (3 + 2 * layout.q) if self.extras == SCATTER else 0
        )
        return (
            n_threads * (CENTRE + layout.q) * MAX_SLOT_ROWS
            + MAX_LANES * blocks_of(scatter_work, MAX_LANES)
        )

    cdef inline Slots* slots(self, Chunk* chunk) noexcept nogil:
        """Return the Slots in a chunk's scratch."""
        return <Slots*> (self.thread_inputs(chunk, 0) + self.doubles_before_slots(chunk.n_threads))

    cdef Py_ssize_t place_slots(
        self, Slots* slots, Py_ssize_t stride, const sdb_kernels_t* kernels
    ) noexcept nogil:
        """Put empty Slots at `slots`, unless that is NULL, and return the doubles needed."""
        return lay_out_slots(
            <double*> slots, self.layout.G, stride, kernels.lanes,
            SLOT_SIZE(self.layout.p, self.layout.q) * kernels.vector_doubles,
        )

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        return (
            SymmetricEStep.scratch_size(self, stride, n_threads)
            + self.doubles_before_slots(n_threads)
            + self.place_slots(NULL, stride, self.double_kernels)
        )

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        """Bound every pair, propagate each row's leader, and then the rivals that may matter."""
        cdef Slots* slots = self.slots(chunk)
        cdef ChunkJob context = ChunkJob(<void*> self, chunk, NULL, NULL)
        self.place_slots(slots, chunk.stride, self.kernels)
        SymmetricEStep.log_densities(self, chunk)  # writes an upper bound for each pair
        choose_leading[active_isa()](
            chunk.log_prior, chunk.log_density, self.n_observed(chunk),
            blocks_of(chunk.n, MAX_LANES) * MAX_LANES, self.layout.G, chunk.stride, slots.leader,
            slots.leading_log_joint,
        )
        add_leading_slots(chunk, slots)
        run_all(propagate_job, &context, slots.n_used, chunk.n_threads)
        add_rival_slots(chunk, slots, self.cutoff)
        run_all(propagate_job, &context, slots.n_used - slots.n_leading, chunk.n_threads)

    cdef void propagate(self, Chunk* chunk, Py_ssize_t index, int thread) noexcept nogil:
        """Run expectation propagation on one slot, and write its rows' log densities.

        `index` counts the leaders' slots until slots.n_leading is set, and then the rivals' slots.
        """
        cdef Slots* slots = self.slots(chunk)
        cdef Slot* slot = slots.slots + slots.n_leading + index
        cdef Py_ssize_t p = self.layout.p, q = self.layout.q, g = slot.g, lane, i, a
        cdef double* inputs = self.thread_inputs(chunk, thread)
        cdef const double* n_observed = self.n_observed(chunk)
        cdef const double* rows[MAX_SLOT_ROWS]
        cdef double constant[MAX_SLOT_ROWS]
        cdef double log_mass[MAX_SLOT_ROWS]
        cdef FactorScores scores = self.factor_score_tiles(chunk, g)
        cdef double complete_constant = self.complete_log_normaliser(g)
        for lane in range(self.kernels.lanes):
            # The spare lanes repeat the last row.
            i = slot.rows[min(lane, slot.count - 1)]
            rows[lane] = chunk.X + i * p
            constant[lane] = n_observed[i] * LOG_2 + self.log_constant[g] + (
                complete_constant if n_observed[i] == p else self.log_normaliser(chunk, g, i)
            )
            inputs[N_OBSERVED * MAX_SLOT_ROWS + lane] = n_observed[i]
            # The kernel needs fewer sweeps for a row whose log mass stays far below this.
            inputs[RIVAL * MAX_SLOT_ROWS + lane] = -INFINITY
            if slots.n_leading > 0:
                inputs[RIVAL * MAX_SLOT_ROWS + lane] = (
                    slots.leading_log_joint[i] - chunk.log_prior[g * chunk.stride + i]
                    - constant[lane]
                )
            for a in range(q):
                inputs[(CENTRE + a) * MAX_SLOT_ROWS + lane] = factor_score(scores, i, a)
        self.kernels.propagate(
            self.sdb_components + g, rows, inputs, self.tolerance, slot.vectors, log_mass,
            self.thread_work(chunk, thread),
        )
        for lane in range(slot.count):
            i = slot.rows[lane]
            if n_observed[i] > 0:
                chunk.log_density[g * chunk.stride + i] = (
                    if_possible(log_mass[lane], self.max_log_mass[g]) + constant[lane]
                )

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef ChunkJob context = ChunkJob(<void*> self, chunk, gradient, extras)
        run_all(
            weigh_job, &context, self.layout.G, chunk.n_threads if self.extras == SCATTER else 1
        )
        run_all(
            sums_job, &context, self.layout.G * blocks_of(self.layout.p, COLUMN_BLOCK),
            chunk.n_threads,
        )

    cdef void weigh_slots(self, ChunkJob* job, Py_ssize_t g) noexcept nogil:
        """Give component g's slots their memberships, and write the df's derivative and scatter.

        The memberships are divided by the component's size, so that single precision can hold them.
        """
        cdef Slots* slots = self.slots(job.chunk)
        cdef const double* memberships = job.chunk.memberships + g * job.chunk.stride
        cdef double* gradient = job.gradient + g * self.layout.width
        cdef double* scatter_work = self.thread_inputs(job.chunk, job.chunk.n_threads)
        cdef double lane_memberships[MAX_SLOT_ROWS]
        cdef double t_score = 0
        cdef double inverse_size = 1 / max(gradient[WEIGHT], 1e-300)
        cdef Py_ssize_t k, lane
        cdef Slot* slot
        slots.n_active[g] = 0
        for k in range(slots.n_used):
            slot = slots.slots + k
            if (
                slot.g != g
                or not activate_slot(slots, slot, job.chunk, inverse_size, lane_memberships)
            ):
                continue
            t_score += self.kernels.weigh(slot.vectors, lane_memberships)
            if self.extras == SCATTER:
                for lane in range(slot.count):
                    if lane_memberships[lane] > 0:
                        add_scatter(
                            self.sdb_components + g, slot.vectors + lane, self.kernels.lanes,
                            memberships[slot.rows[lane]],
                            scatter_work + g * self.layout.p * (3 + 2 * self.layout.q),
                            job.extras + g * self.extras_width,
                        )
        self.store_df_score(g, t_score * gradient[WEIGHT], gradient)

    cdef void write_block_gradient(
        self, ChunkJob* job, Py_ssize_t g, Py_ssize_t first, int thread
    ) noexcept nogil:
        """Write component g's gradient for the block of variables that begins at `first`.

        If the extras are a scan, also write those variables' scores at the trial alphas.
        """
        cdef Layout layout = self.layout
        cdef Slots* slots = self.slots(job.chunk)
        cdef void** active = slots.active + g * slots.capacity
        cdef double* gradient = job.gradient + g * layout.width
        cdef double* work = self.thread_work(job.chunk, thread)
        cdef double* sums = work + WORK_SIZE(layout.q) * MAX_LANES
        cdef double* scan_scores
        cdef double size = gradient[WEIGHT]
        cdef Py_ssize_t end = min(first + COLUMN_BLOCK, layout.p)
        cdef Py_ssize_t j
        if slots.n_active[g] == 0:
            return
        self.kernels.sums(
            self.sdb_components + g, active, slots.n_active[g], first, end, sums, work
        )
        self.store_gradient(g, first, end, sums, size, gradient)
        for j in range(first, end):
            apply_skewness_chain_rule(
                self.sdb_components + g, j,
                size * sums[(j - first) * (SUMS_HEAD + layout.q) + SUM_SLOPE],
                gradient + layout.noise + j, gradient + layout.skewness + j,
            )
        if self.extras == SKEW_SCAN:
            scan_scores = job.extras + g * self.extras_width + first * (N_ALPHAS + 1)
            self.kernels.scan(
                self.sdb_components + g, active, slots.n_active[g], first, end, ALPHAS, N_ALPHAS,
                scan_scores,
            )
            for j in range((end - first) * (N_ALPHAS + 1)):
                scan_scores[j] *= size


cdef void propagate_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Propagate one slot."""
    (<SdbEStep> (<ChunkJob*> context).law).propagate((<ChunkJob*> context).chunk, index, thread)


cdef void weigh_job(void* context, Py_ssize_t g, int thread) noexcept nogil:
    """Weigh the slots of component g."""
    (<SdbEStep> (<ChunkJob*> context).law).weigh_slots(<ChunkJob*> context, g)


cdef void sums_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Write the gradient of one component for one block of variables."""
    cdef ChunkJob* job = <ChunkJob*> context
    cdef Py_ssize_t G = (<SdbEStep> job.law).layout.G
    (<SdbEStep> job.law).write_block_gradient(job, index % G, index // G * COLUMN_BLOCK, thread)


cdef void add_scatter(
    const sdb_t* component, const double* slot, Py_ssize_t lanes, double membership, double* work,
    double* scatter,
) noexcept nogil:
    """Add one row's E[zz'] and E[ww'] to `scatter`, weighted by its membership.

    Here w = (t, t V), so E[ww'] holds the expectations that Murray, Browne and McNicholas call e1,
    e2 and E3. `slot` points to the row's lane, and `work` has p (3 + 2 q) doubles.

    Given t and z, t V_j is a truncated normal, and the site makes its mean linear in
    y_j = t (x_j - loc_j) - loadings_j' z.
    """
    cdef Py_ssize_t p = component.p, q = component.q, j, k, a, b
    # Given t, the factors are normal with the mean z0 + t * scores and this covariance. z1 is the
    # scores less the centre from which the residuals are measured.
    cdef const double* z0 = slot + SLOT_HEAD * lanes
    cdef const double* z1 = z0 + q * lanes
    cdef const double* scores = z1 + q * lanes
    cdef const double* covariance = scores + q * lanes
    cdef const double* cell
    cdef const double* terms
    cdef double t_mean = slot[SLOT_T_MEAN * lanes]
    cdef double t_variance = slot[SLOT_T_VARIANCE * lanes]
    # For each t V_j: the mean, its slope in t, the mean square, and the mean's slopes in -z.
    cdef double* mean = work
    cdef double* slope_in_t = work + p
    cdef double* mean_square = work + 2 * p
    cdef double* slope_in_z = work + 3 * p
    cdef double* covariance_with_z = slope_in_z + p * q  # the covariance times slope_in_z
    cdef double y_slope_in_t, y, y_square, site_precision, site_linear, noise_ratio
    cdef double slope_in_y, covariance_loading, moment
    for a in range(q):
        for b in range(q):
            scatter[a * q + b] += membership * (
                (z0[a * lanes] + t_mean * scores[a * lanes])
                * (z0[b * lanes] + t_mean * scores[b * lanes])
                + t_variance * scores[a * lanes] * scores[b * lanes]
                + covariance[(a * q + b) * lanes]
            )
    scatter += q * q
    scatter[0] += membership * (t_mean * t_mean + t_variance)
    for j in range(p):
        cell = slot + (FIRST_CELL(q) + j * CELL_SIZE) * lanes
        terms = <const double*> component.terms + j * (TERMS_HEAD + q)
        mean[j] = HALF_NORMAL_MEAN
        mean_square[j] = 1
        slope_in_t[j] = 0
        for a in range(q):
            slope_in_z[j * q + a] = covariance_with_z[j * q + a] = 0
        # For a missing value, t V_j keeps its half-normal prior.
        if isnan(cell[RESIDUAL * lanes]):
            continue
        site_precision = cell[SITE_PRECISION * lanes]
        site_linear = cell[SITE_LINEAR * lanes]
        noise_ratio = component.skewness[j] * terms[PRECISION] / terms[SLOPE]  # sqrt(noise) / omega
        slope_in_y = noise_ratio * (terms[SLOPE] - site_precision / terms[SLOPE])
        y_slope_in_t = cell[RESIDUAL * lanes]
        y = 0
        y_square = 0
        for a in range(q):
            covariance_loading = 0
            for b in range(q):
                covariance_loading += (
                    covariance[(a * q + b) * lanes] * component.loadings[j * q + b]
                )
            slope_in_z[j * q + a] = slope_in_y * component.loadings[j * q + a]
            covariance_with_z[j * q + a] = slope_in_y * covariance_loading
            y_slope_in_t -= z1[a * lanes] * component.loadings[j * q + a]
            y -= z0[a * lanes] * component.loadings[j * q + a]
            y_square += covariance_loading * component.loadings[j * q + a]
        y += t_mean * y_slope_in_t
        y_square += y * y + t_variance * y_slope_in_t * y_slope_in_t
        mean[j] = slope_in_y * y + noise_ratio * site_linear / terms[SLOPE]
        slope_in_t[j] = slope_in_y * y_slope_in_t
        mean_square[j] = noise_ratio * noise_ratio * (
            1 + (terms[SLOPE] ** 2 - site_precision) * y_square + site_linear * y
        )
    for j in range(p):
        moment = membership * (t_mean * mean[j] + t_variance * slope_in_t[j])
        scatter[1 + j] += moment
        scatter[(1 + j) * (p + 1)] += moment
        for k in range(j + 1):
            moment = mean[j] * mean[k] + t_variance * slope_in_t[j] * slope_in_t[k]
            for a in range(q):
                moment += slope_in_z[j * q + a] * covariance_with_z[k * q + a]
            if k == j:
                scatter[(1 + j) * (p + 2)] += membership * max(moment, mean_square[j])
            else:
                scatter[(1 + j) * (p + 1) + 1 + k] += membership * moment
                scatter[(1 + k) * (p + 1) + 1 + j] += membership * moment
