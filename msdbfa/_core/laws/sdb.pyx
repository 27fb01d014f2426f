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
from msdbfa._core.laws.sdb_terms cimport (
    MAX_SLOT_ROWS, NORMAL_DF, TERMS_HEAD, add_skewness_slopes, away_from_zero, log_t_constant,
    sdb_t,
)
from msdbfa._core.laws.slots cimport Slot, Slots, activate, add_leaders, add_rivals, lay_out_slots
from msdbfa._core.laws.symmetric cimport (
    COLUMN_BLOCK, SUM_SLOPE, SUMS_HEAD, WORK_SIZE, Context, Scores, SymmetricEStep, score_of,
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

# A scan tries these values of skewness / sqrt(noise), and last the current one.
cdef double[N_ALPHAS] ALPHAS = [-7.0, -3.5, -2.0, -1.0, 0.0, 1.0, 2.0, 3.5, 7.0]
TRIAL_ALPHAS = tuple(ALPHAS)

cdef double LOG_2 = log(2.0)


cdef class SdbEStep(SymmetricEStep):
    """SDB skew-t components with a factor scale.

    `tolerance` ends the sweeps. `precise` asks for double precision, which the scatter needs.
    """

    cdef const sdb_kernels_t* kernels
    cdef sdb_t* sdb
    cdef double* skewness  # G x p, kept off zero
    cdef double* log_constant  # G
    cdef double tolerance

    def __init__(self, dimensions, int extras, double cutoff, double tolerance, bint precise):
        SymmetricEStep.__init__(self, dimensions, extras, cutoff)
        cdef Layout at = self.at
        if at.r != 1 or at.s != 1:
            raise ValueError("An SDB model has a df, and one skewness for each variable.")
        self.tangents, self.tolerance = self.memory.take(2 * at.G * at.p), tolerance
        precise |= extras == SCATTER
        self.kernels = sdb_double[active_isa()]() if precise else sdb_single[active_isa()]()
        self.pair_cost = (40 + at.p * (4 + 0.3 * at.q * at.q)) * (3 if precise else 1)
        if extras == SCATTER:
            self.extras_width = at.q * at.q + (at.p + 1) * (at.p + 1)
            self.pair_cost += at.p * at.p * (at.q + 2)
        elif extras == SKEW_SCAN:
            self.extras_width = at.p * (N_ALPHAS + 1)
        self.sdb = <sdb_t*> self.memory.take_items(at.G, sizeof(sdb_t))
        self.skewness, self.log_constant = self.memory.take(at.G * at.p), self.memory.take(at.G)
        cdef double* terms = self.memory.take(at.G * at.p * (TERMS_HEAD + at.q))
        cdef Py_ssize_t g
        for g in range(at.G):
            self.sdb[g].terms = terms + g * at.p * (TERMS_HEAD + at.q)

    cdef double df(self, Py_ssize_t g) noexcept nogil:
        cdef double df = SymmetricEStep.df(self, g)
        return 0 if df > NORMAL_DF else df

    cdef void prepare(self, Py_ssize_t g) noexcept nogil:
        cdef Layout at = self.at
        cdef const double* row = self.table + g * at.width
        cdef double* skewness = self.skewness + g * at.p
        cdef double df = self.df(g)
        cdef Py_ssize_t j
        SymmetricEStep.prepare(self, g)
        for j in range(at.p):
            skewness[j] = away_from_zero(row[at.skewness + j], row[at.noise + j])
        self.sdb[g] = sdb_t(
            at.p, at.q, df, row + at.loc, row + at.noise, skewness, row + at.loadings,
            self.sdb[g].terms,
        )
        self.kernels.prepare(self.sdb + g)
        self.log_constant[g] = log_t_constant(df)

    # After the symmetric law's scratch come the inputs of each thread, each component's room for
    # the scatter, and the slots.

    cdef inline double* inputs(self, Chunk* chunk, int thread) noexcept nogil:
        return self.work(chunk, chunk.n_threads) + thread * (CENTRE + self.at.q) * MAX_SLOT_ROWS

    cdef Py_ssize_t before_slots(self, int n_threads) noexcept nogil:
        cdef Layout at = self.at
        cdef Py_ssize_t spare = at.G * at.p * (3 + 2 * at.q) if self.extras == SCATTER else 0
        return n_threads * (CENTRE + at.q) * MAX_SLOT_ROWS + MAX_LANES * blocks_of(spare, MAX_LANES)

    cdef inline Slots* slots(self, Chunk* chunk) noexcept nogil:
        return <Slots*> (self.inputs(chunk, 0) + self.before_slots(chunk.n_threads))

    cdef Py_ssize_t lay_out(self, Slots* slots, Py_ssize_t stride) noexcept nogil:
        return lay_out_slots(
            <double*> slots, self.at.G, stride, self.kernels.lanes,
            SLOT_SIZE(self.at.p, self.at.q) * self.kernels.vector_doubles,
        )

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        return (SymmetricEStep.scratch_size(self, stride, n_threads) + self.before_slots(n_threads)
                + self.lay_out(NULL, stride))

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        cdef Slots* slots = self.slots(chunk)
        cdef Context context = Context(<void*> self, chunk, NULL, NULL)
        self.lay_out(slots, chunk.stride)
        SymmetricEStep.log_densities(self, chunk)  # which gives a bound for each pair
        choose_leading[active_isa()](
            chunk.log_prior, chunk.log_density, self.n_observed(chunk),
            blocks_of(chunk.n, MAX_LANES) * MAX_LANES, self.at.G, chunk.stride, slots.best,
            slots.highest,
        )
        add_leaders(chunk, slots)
        run_all(propagate_job, &context, slots.used, chunk.n_threads)
        add_rivals(chunk, slots, self.cutoff)
        run_all(propagate_job, &context, slots.used - slots.n_leading, chunk.n_threads)

    cdef void propagate(self, Chunk* chunk, Py_ssize_t index, int thread) noexcept nogil:
        cdef Slots* slots = self.slots(chunk)
        cdef Slot* slot = slots.slots + slots.n_leading + index
        cdef Py_ssize_t p = self.at.p, q = self.at.q, g = slot.g, lane, i, a
        cdef double* inputs = self.inputs(chunk, thread)
        cdef const double* n_observed = self.n_observed(chunk)
        cdef const double* rows[MAX_SLOT_ROWS]
        cdef double constant[MAX_SLOT_ROWS]
        cdef double log_mass[MAX_SLOT_ROWS]
        cdef Scores scores = self.scores(chunk, g)
        cdef double complete = self.complete_log_normaliser(g)
        for lane in range(self.kernels.lanes):
            i = slot.rows[min(lane, slot.count - 1)]
            rows[lane] = chunk.X + i * p
            constant[lane] = n_observed[i] * LOG_2 + self.log_constant[g] + (
                complete if n_observed[i] == p else self.log_normaliser(chunk, g, i)
            )
            inputs[N_OBSERVED * MAX_SLOT_ROWS + lane] = n_observed[i]
            inputs[RIVAL * MAX_SLOT_ROWS + lane] = -INFINITY if slots.n_leading == 0 else (
                slots.highest[i] - chunk.log_prior[g * chunk.stride + i] - constant[lane]
            )
            for a in range(q):
                inputs[(CENTRE + a) * MAX_SLOT_ROWS + lane] = score_of(scores, i, a)
        self.kernels.propagate(
            self.sdb + g, rows, inputs, self.tolerance, slot.vectors, log_mass,
            self.work(chunk, thread),
        )
        for lane in range(slot.count):
            i = slot.rows[lane]
            if n_observed[i] > 0:
                chunk.log_density[g * chunk.stride + i] = log_mass[lane] + constant[lane]

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef Context context = Context(<void*> self, chunk, gradient, extras)
        run_all(weigh_job, &context, self.at.G, chunk.n_threads if self.extras == SCATTER else 1)
        run_all(sums_job, &context, self.at.G * blocks_of(self.at.p, COLUMN_BLOCK), chunk.n_threads)

    cdef void weigh(self, Context* job, Py_ssize_t g) noexcept nogil:
        """Give component g's slots their shares, in the unit of its size so that floats suffice."""
        cdef Slots* slots = self.slots(job.chunk)
        cdef const double* share = job.chunk.share + g * job.chunk.stride
        cdef double* gradient = job.gradient + g * self.at.width
        cdef double* spare = self.inputs(job.chunk, job.chunk.n_threads)
        cdef double shares[MAX_SLOT_ROWS]
        cdef double t_score = 0, unit = 1 / max(gradient[WEIGHT], 1e-300)
        cdef Py_ssize_t k, lane
        cdef Slot* slot
        slots.n_active[g] = 0
        for k in range(slots.used):
            slot = slots.slots + k
            if slot.g != g or not activate(slots, slot, job.chunk, unit, shares):
                continue
            t_score += self.kernels.weigh(slot.vectors, shares)
            for lane in range(slot.count if self.extras == SCATTER else 0):
                if shares[lane] > 0:
                    add_scatter(
                        self.sdb + g, slot.vectors + lane, self.kernels.lanes,
                        share[slot.rows[lane]], spare + g * self.at.p * (3 + 2 * self.at.q),
                        job.extras + g * self.extras_width,
                    )
        self.store_df_score(g, t_score * gradient[WEIGHT], gradient)

    cdef void sum_block(
        self, Context* job, Py_ssize_t g, Py_ssize_t first, int thread
    ) noexcept nogil:
        cdef Layout at = self.at
        cdef Slots* slots = self.slots(job.chunk)
        cdef void** active = slots.active + g * slots.capacity
        cdef double* gradient = job.gradient + g * at.width
        cdef double* work = self.work(job.chunk, thread)
        cdef double* sums = work + WORK_SIZE(at.q) * MAX_LANES
        cdef double* scores
        cdef double size = gradient[WEIGHT]
        cdef Py_ssize_t end = min(first + COLUMN_BLOCK, at.p), j
        if slots.n_active[g] == 0:
            return
        self.kernels.sums(self.sdb + g, active, slots.n_active[g], first, end, sums, work)
        self.store_sums(g, first, end, sums, size, gradient)
        for j in range(first, end):
            add_skewness_slopes(
                self.sdb + g, j, size * sums[(j - first) * (SUMS_HEAD + at.q) + SUM_SLOPE],
                gradient + at.noise + j, gradient + at.skewness + j,
            )
        if self.extras == SKEW_SCAN:
            scores = job.extras + g * self.extras_width + first * (N_ALPHAS + 1)
            self.kernels.scan(
                self.sdb + g, active, slots.n_active[g], first, end, ALPHAS, N_ALPHAS, scores
            )
            for j in range((end - first) * (N_ALPHAS + 1)):
                scores[j] *= size


cdef void propagate_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    (<SdbEStep> (<Context*> context).law).propagate((<Context*> context).chunk, index, thread)


cdef void weigh_job(void* context, Py_ssize_t g, int thread) noexcept nogil:
    (<SdbEStep> (<Context*> context).law).weigh(<Context*> context, g)


cdef void sums_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    cdef Context* job = <Context*> context
    cdef Py_ssize_t G = (<SdbEStep> job.law).at.G
    (<SdbEStep> job.law).sum_block(job, index % G, index // G * COLUMN_BLOCK, thread)


cdef void add_scatter(
    const sdb_t* c, const double* slot, Py_ssize_t lanes, double share, double* spare,
    double* scatter,
) noexcept nogil:
    """Add share times E[zz'] and the paper's e1, e2 and E3, for the first lane of a slot.

    Given t and z, tV_j is a truncated normal whose mean the site makes linear in y_j.
    """
    cdef Py_ssize_t p = c.p, q = c.q, j, k, a, b
    cdef const double* z0 = slot + SLOT_HEAD * lanes
    cdef const double* z1 = z0 + q * lanes
    cdef const double* scores = z1 + q * lanes
    cdef const double* covariance = scores + q * lanes
    cdef const double* cell
    cdef const double* terms
    cdef double t = slot[SLOT_T_MEAN * lanes], t_variance = slot[SLOT_T_VARIANCE * lanes]
    cdef double* mean = spare
    cdef double* by_t = spare + p
    cdef double* square = spare + 2 * p
    cdef double* by_z = spare + 3 * p
    cdef double* pulled = by_z + p * q  # C times by_z
    cdef double t_slope, y, y_square, precision, linear, unit, gain, pull, product
    for a in range(q):
        for b in range(q):
            scatter[a * q + b] += share * (
                (z0[a * lanes] + t * scores[a * lanes]) * (z0[b * lanes] + t * scores[b * lanes])
                + t_variance * scores[a * lanes] * scores[b * lanes]
                + covariance[(a * q + b) * lanes]
            )
    scatter += q * q
    scatter[0] += share * (t * t + t_variance)
    for j in range(p):
        cell = slot + (FIRST_CELL(q) + j * CELL_SIZE) * lanes
        terms = <const double*> c.terms + j * (TERMS_HEAD + q)
        mean[j], square[j], by_t[j] = HALF_NORMAL_MEAN, 1, 0
        for a in range(q):
            by_z[j * q + a] = pulled[j * q + a] = 0
        if isnan(cell[RESIDUAL * lanes]):
            continue
        precision, linear = cell[SITE_PRECISION * lanes], cell[SITE_LINEAR * lanes]
        unit = c.skewness[j] * terms[PRECISION] / terms[SLOPE]  # sqrt(noise) / omega
        gain = unit * (terms[SLOPE] - precision / terms[SLOPE])
        t_slope, y, y_square = cell[RESIDUAL * lanes], 0, 0
        for a in range(q):
            pull = 0
            for b in range(q):
                pull += covariance[(a * q + b) * lanes] * c.loadings[j * q + b]
            by_z[j * q + a], pulled[j * q + a] = gain * c.loadings[j * q + a], gain * pull
            t_slope -= z1[a * lanes] * c.loadings[j * q + a]
            y -= z0[a * lanes] * c.loadings[j * q + a]
            y_square += pull * c.loadings[j * q + a]
        y += t * t_slope
        y_square += y * y + t_variance * t_slope * t_slope
        mean[j], by_t[j] = gain * y + unit * linear / terms[SLOPE], gain * t_slope
        square[j] = unit * unit * (1 + (terms[SLOPE] ** 2 - precision) * y_square + linear * y)
    for j in range(p):
        product = share * (t * mean[j] + t_variance * by_t[j])
        scatter[1 + j] += product
        scatter[(1 + j) * (p + 1)] += product
        for k in range(j + 1):
            product = mean[j] * mean[k] + t_variance * by_t[j] * by_t[k]
            for a in range(q):
                product += by_z[j * q + a] * pulled[k * q + a]
            if k == j:
                scatter[(1 + j) * (p + 2)] += share * max(product, square[j])
            else:
                scatter[(1 + j) * (p + 1) + 1 + k] += share * product
                scatter[(1 + k) * (p + 1) + 1 + j] += share * product
