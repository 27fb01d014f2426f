"""The E-step of normal and t factor components, in closed form with SIMD across rows."""

import numpy as np

from libc.math cimport INFINITY, M_PI, isnan, log, sqrt

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.layout cimport SCATTER, SHAPES, WEIGHT, Layout, blocks_of
from msdbfa._core.common.matrices cimport dot, quadratic_form, total
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa
from msdbfa._core.common.special cimport digamma, log_t_mass
from msdbfa._core.common.threads cimport run_all


cdef extern from "simd/laws/symmetric.h" nogil:
    ctypedef struct component_t:
        Py_ssize_t p, q
        double df
        const double* loc
        const double* loadings
        const double* precision
        double* complete
    ctypedef struct tiles_t:
        Py_ssize_t n_tiles
        bint holes
        const double* x
        const double* n_observed
    enum:
        T_SQUARE, T_SCORE, SCORES
    Py_ssize_t COVARIANCE_SIZE(Py_ssize_t q)
    Py_ssize_t POSTERIOR_SIZE(Py_ssize_t q, bint holes)
    ctypedef bint (*tiles_kernel)(
        const double*, Py_ssize_t, Py_ssize_t, double*, double*
    ) noexcept nogil
    ctypedef void (*prepare_kernel)(const component_t*, double*) noexcept nogil
    ctypedef void (*posteriors_kernel)(
        const component_t*, const tiles_t*, double*, double*, double*
    ) noexcept nogil
    const double TANGENT_CURVATURE
    ctypedef void (*bound_kernel)(
        const component_t*, const tiles_t*, const double*, const double*, double*, double*
    ) noexcept nogil
    ctypedef void (*sums_kernel)(
        const component_t*, const tiles_t*, const double*, const double*, const Py_ssize_t*,
        Py_ssize_t, Py_ssize_t, Py_ssize_t, double*, double*,
    ) noexcept nogil
    tiles_kernel make_tiles[3]
    prepare_kernel prepare_component[3]
    posteriors_kernel symmetric_posteriors[3]
    bound_kernel add_skewness_bound[3]
    sums_kernel symmetric_sums[3]


cdef struct Component:
    component_t kernel
    double log_normaliser  # of the normal factors, for a row with no NaN
    double log_t_mass, log_t_mean  # what the t law adds to that row's log mass and T_SCORE


cdef bint fill_tiles(
    const double* X, Py_ssize_t n, Py_ssize_t p, double* tiles, double* n_observed
) noexcept nogil:
    """Lay n rows out as tiles, count what each has observed, and tell whether there are holes."""
    return make_tiles[active_isa()](X, n, p, tiles, n_observed)


# A chunk's scratch holds a tiles_t, in the room of one tile's quantity. Then come the rows' counts
# of observed values, their tiles, G sets of posteriors, and each thread's work.

cdef inline tiles_t* tiles_of(Chunk* chunk) noexcept nogil:
    return <tiles_t*> chunk.scratch


cdef inline Component* component(SymmetricEStep law, Py_ssize_t g) noexcept nogil:
    return <Component*> law.components + g


cdef inline Py_ssize_t work_size(Layout at, Py_ssize_t stride) noexcept nogil:
    return WORK_SIZE(at.q) * MAX_LANES + COLUMN_BLOCK * (SUMS_HEAD + at.q) + stride


cdef inline double log_t_mean(double df, double n) noexcept nogil:
    return 0 if df == 0 else 0.5 * (digamma(0.5 * (df + n)) - log(0.5 * df))


cdef void prepare_job(void* law, Py_ssize_t g, int thread) noexcept nogil:
    (<SymmetricEStep> law).prepare(g)


cdef void posteriors_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Do one component on all the tiles, or with several threads, on one tile."""
    cdef Context* job = <Context*> context
    cdef tiles_t tiles = tiles_of(job.chunk)[0]
    cdef Py_ssize_t g = index, first = 0
    if job.chunk.n_threads > 1:
        g, first = index // tiles.n_tiles, index % tiles.n_tiles * MAX_LANES
        tiles.n_tiles = 1
        tiles.x += first * (<SymmetricEStep> job.law).at.p
        tiles.n_observed += first
    find_posteriors(<SymmetricEStep> job.law, job.chunk, g, first, &tiles, thread)


cdef void sums_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    cdef Context* job = <Context*> context
    cdef Py_ssize_t G = (<SymmetricEStep> job.law).at.G
    sum_block(<SymmetricEStep> job.law, job, index % G, index // G * COLUMN_BLOCK, thread)


cdef void find_posteriors(
    SymmetricEStep law, Chunk* chunk, Py_ssize_t g, Py_ssize_t first, const tiles_t* tiles,
    int thread,
) noexcept nogil:
    cdef Component* c = component(law, g)
    cdef double* out = chunk.log_density + g * chunk.stride
    cdef double complete = c.log_normaliser + c.log_t_mass, n
    cdef Py_ssize_t end = min(first + tiles.n_tiles * MAX_LANES, chunk.n), i
    symmetric_posteriors[active_isa()](
        &c.kernel, tiles, law.posterior(chunk, g, first), out + first, law.work(chunk, thread)
    )
    if law.tangents != NULL and law.at.G > 1:
        add_skewness_bound[active_isa()](
            &c.kernel, tiles, law.posterior(chunk, g, first), law.tangents + 2 * g * law.at.p,
            out + first, law.work(chunk, thread),
        )
    if not tiles.holes:
        for i in range(first, end):
            out[i] += complete
        return
    for i in range(first, end):
        n = tiles.n_observed[i - first]
        if n == c.kernel.p:
            out[i] += complete
        else:
            out[i] += law.log_normaliser(chunk, g, i) + log_t_mass(c.kernel.df, n)
            law.posterior(chunk, g, i)[T_SCORE * MAX_LANES] += (
                log_t_mean(c.kernel.df, n) - c.log_t_mean
            )


cdef void prepare_tangents(SymmetricEStep law, Py_ssize_t g) noexcept nogil:
    cdef Layout at = law.at
    cdef const double* row = law.table + g * at.width
    cdef double* covariance = law.prepare_work + g * WORK_SIZE(at.q) * MAX_LANES
    cdef double* terms = law.tangents + 2 * g * at.p
    cdef Py_ssize_t j
    for j in range(at.q * at.q):
        covariance[j] = component(law, g).kernel.complete[j * MAX_LANES]
    for j in range(at.p):
        terms[2 * j] = row[at.skewness + j] * sqrt(law.precisions[g * at.p + j] / row[at.noise + j])
        terms[2 * j + 1] = 1 / (TANGENT_CURVATURE + terms[2 * j] ** 2 * quadratic_form(
            covariance, row + at.loadings + j * at.q, at.q
        ))


cdef void sum_block(
    SymmetricEStep law, Context* job, Py_ssize_t g, Py_ssize_t first, int thread
) noexcept nogil:
    """Find component g's gradient for a block of variables. The first block does the rest too."""
    cdef Layout at = law.at
    cdef Chunk* chunk = job.chunk
    cdef const double* share = chunk.share + g * chunk.stride
    cdef double* gradient = job.gradient + g * at.width
    cdef double* work = law.work(chunk, thread)
    cdef double* sums = work + WORK_SIZE(at.q) * MAX_LANES
    cdef Py_ssize_t* active = <Py_ssize_t*> (sums + COLUMN_BLOCK * (SUMS_HEAD + at.q))
    cdef Py_ssize_t end = min(first + COLUMN_BLOCK, at.p), n_active = 0, k, i
    cdef double t_score = gradient[WEIGHT] * component(law, g).log_t_mean
    for k in range(tiles_of(chunk).n_tiles):
        active[n_active] = k
        n_active += total(share + k * MAX_LANES, MAX_LANES) > 0
    symmetric_sums[active_isa()](
        &component(law, g).kernel, tiles_of(chunk), law.posterior(chunk, g, 0), share, active,
        n_active, first, end, sums, work,
    )
    law.store_sums(g, first, end, sums, 1, gradient)
    if first > 0:
        return
    for k in range(n_active):
        i = active[k] * MAX_LANES
        t_score += dot(share + i, law.posterior(chunk, g, i) + T_SCORE * MAX_LANES, MAX_LANES)
    law.store_df_score(g, t_score, gradient)
    for i in range(chunk.n if law.extras == SCATTER else 0):
        if share[i] > 0:
            add_scatter(law, chunk, g, i, share[i], job.extras + g * law.extras_width)


cdef void add_scatter(
    SymmetricEStep law, Chunk* chunk, Py_ssize_t g, Py_ssize_t i, double share, double* scatter
) noexcept nogil:
    """Add one row's share * E[zz'] and share * E[t^2]."""
    cdef Py_ssize_t q = law.at.q, a, b
    cdef const double* posterior = law.posterior(chunk, g, i)
    cdef const double* scores = posterior + SCORES * MAX_LANES
    cdef const double* covariance = (
        scores + q * MAX_LANES if tiles_of(chunk).holes else component(law, g).kernel.complete
    )
    cdef double t_square = posterior[T_SQUARE * MAX_LANES]
    scatter[q * q] += share * t_square
    for a in range(q):
        for b in range(q):
            scatter[a * q + b] += share * (
                t_square * scores[a * MAX_LANES] * scores[b * MAX_LANES]
                + covariance[(a * q + b) * MAX_LANES]
            )


cdef class SymmetricEStep(EStep):
    """Components with the scale loadings loadings' + diag(noise): t if there is a df, or normal."""

    def __init__(self, dimensions, int extras, double cutoff):
        EStep.__init__(self, dimensions, extras, cutoff)
        cdef Layout at = self.at
        cdef Py_ssize_t g, size = COVARIANCE_SIZE(at.q) * MAX_LANES
        self.components = self.memory.take_items(at.G, sizeof(Component))
        self.precisions = self.memory.take(at.G * at.p)
        self.prepare_work = self.memory.take(at.G * WORK_SIZE(at.q) * MAX_LANES)
        cdef double* covariances = self.memory.take(at.G * size)
        for g in range(at.G):
            component(self, g).kernel = component_t(
                at.p, at.q, 0, NULL, NULL, self.precisions + g * at.p, covariances + g * size
            )
        self.extras_width = at.q * at.q + 1 if extras == SCATTER else 0
        self.pair_cost = 10 + 0.2 * at.p * (at.q + 2)
        self.splits_columns = True

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        self.table = table
        run_all(prepare_job, <void*> self, self.at.G, n_threads)

    cdef double df(self, Py_ssize_t g) noexcept nogil:
        """Component g's df, with 0 for infinity."""
        cdef double df = self.table[g * self.at.width + SHAPES] if self.at.s else INFINITY
        return 0 if df == INFINITY else df

    cdef void prepare(self, Py_ssize_t g) noexcept nogil:
        cdef Layout at = self.at
        cdef const double* row = self.table + g * at.width
        cdef Component* c = component(self, g)
        cdef double variance, product = 1, log_product = at.p * log(2 * M_PI)
        cdef Py_ssize_t j
        c.kernel.df, c.kernel.loc, c.kernel.loadings = self.df(g), row + at.loc, row + at.loadings
        for j in range(at.p):
            variance = row[at.noise + j]
            if self.tangents != NULL:
                variance += row[at.skewness + j] ** 2
            self.precisions[g * at.p + j] = 1 / variance
            product *= variance
            if not 1e-50 < product < 1e50:  # logarithms are dear, so one serves many variables
                log_product, product = log_product + log(product), 1
        c.log_normaliser = -0.5 * (log_product + log(product))
        c.log_t_mass, c.log_t_mean = log_t_mass(c.kernel.df, at.p), log_t_mean(c.kernel.df, at.p)
        prepare_component[active_isa()](
            &c.kernel, self.prepare_work + g * WORK_SIZE(at.q) * MAX_LANES
        )
        if self.tangents != NULL:
            prepare_tangents(self, g)

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        return (MAX_LANES + stride * (1 + self.at.p + self.at.G * POSTERIOR_SIZE(self.at.q, True))
                + n_threads * work_size(self.at, stride))

    cdef double* n_observed(self, Chunk* chunk) noexcept nogil:
        return chunk.scratch + MAX_LANES

    cdef double* posterior(self, Chunk* chunk, Py_ssize_t g, Py_ssize_t i) noexcept nogil:
        """Row i's lane of its tile of posteriors."""
        cdef Py_ssize_t lane = i % MAX_LANES
        return chunk.scratch + MAX_LANES + chunk.stride * (1 + self.at.p) + lane + (
            (g * chunk.stride + i - lane) * POSTERIOR_SIZE(self.at.q, tiles_of(chunk).holes)
        )

    cdef Scores scores(self, Chunk* chunk, Py_ssize_t g) noexcept nogil:
        return Scores(
            self.posterior(chunk, g, 0) + SCORES * MAX_LANES,
            POSTERIOR_SIZE(self.at.q, tiles_of(chunk).holes) * MAX_LANES,
        )

    cdef double* work(self, Chunk* chunk, int thread) noexcept nogil:
        """WORK_SIZE vectors, the sums of a block of variables, and one double for each row."""
        return chunk.scratch + SymmetricEStep.scratch_size(self, chunk.stride, thread)

    cdef double complete_log_normaliser(self, Py_ssize_t g) noexcept nogil:
        return component(self, g).log_normaliser

    cdef double log_normaliser(self, Chunk* chunk, Py_ssize_t g, Py_ssize_t i) noexcept nogil:
        """The log of the constants in front of row i's normal factors."""
        cdef double value = component(self, g).log_normaliser, n = tiles_of(chunk).n_observed[i]
        cdef Py_ssize_t p = self.at.p, j
        for j in range(p if n < p else 0):
            if isnan(chunk.X[i * p + j]):
                value += 0.5 * log(2 * M_PI / self.precisions[g * p + j])
        return value if n > 0 else 0

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        cdef tiles_t* tiles = tiles_of(chunk)
        cdef double* counts = self.n_observed(chunk)
        cdef Context context = Context(<void*> self, chunk, NULL, NULL)
        if not chunk.is_repeat:
            tiles.n_tiles = blocks_of(chunk.n, MAX_LANES)
            tiles.n_observed, tiles.x = counts, counts + chunk.stride
            tiles.holes = fill_tiles(chunk.X, chunk.n, self.at.p, counts + chunk.stride, counts)
        run_all(posteriors_job, &context, self.at.G * (tiles.n_tiles if chunk.n_threads > 1 else 1),
                chunk.n_threads)

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef Context context = Context(<void*> self, chunk, gradient, extras)
        run_all(sums_job, &context, self.at.G * blocks_of(self.at.p, COLUMN_BLOCK), chunk.n_threads)

    cdef void store_sums(
        self, Py_ssize_t g, Py_ssize_t first, Py_ssize_t end, const double* sums, double unit,
        double* gradient,
    ) noexcept nogil:
        """Turn sums, in the given unit, into the gradient that does not go through the slopes."""
        cdef Layout at = self.at
        cdef double precision
        cdef Py_ssize_t j, a
        for j in range(first, end):
            precision = self.precisions[g * at.p + j]
            gradient[at.loc + j] = unit * sums[SUM_LOC]
            gradient[at.noise + j] = 0.5 * unit * precision * (
                sums[SUM_SQUARE] * precision - sums[SUM_OBSERVED]
            )
            for a in range(at.q):
                gradient[at.loadings + j * at.q + a] = unit * sums[SUMS_HEAD + a]
            sums += SUMS_HEAD + at.q

    cdef void store_df_score(self, Py_ssize_t g, double t_score, double* gradient) noexcept nogil:
        """Turn the summed E[log t - (t^2 - 1) / 2] into the derivative by df."""
        cdef double half = 0.5 * self.df(g)
        if half > 0:
            gradient[SHAPES] = t_score + 0.5 * gradient[WEIGHT] * (log(half) - digamma(half))

    def factor_scores(self, table, X, Py_ssize_t g):
        """Return E[U / t | x] under component g, (n, q)."""
        cdef Py_ssize_t n = len(X), p = self.at.p, q = self.at.q, i, a
        if not 0 <= g < self.at.G:
            raise ValueError("The component does not match the model.")
        scores = np.empty((n, q))
        cdef double* out = output(scores)
        cdef const double* rows = doubles(X, (n, p), "X")
        cdef Memory memory = Memory()
        cdef Chunk chunk = Chunk(
            rows, NULL, 0, 0, MAX_LANES, 1, False, NULL, memory.take(self.at.G * MAX_LANES),
            NULL, memory.take(self.scratch_size(MAX_LANES, 1)),
        )
        self.load(table)
        with nogil:
            for i in range(n):
                if i % MAX_LANES == 0:
                    chunk.X, chunk.n = rows + i * p, min(MAX_LANES, n - i)
                    self.log_densities(&chunk)
                for a in range(q):
                    out[i * q + a] = score_of(self.scores(&chunk, g), i % MAX_LANES, a)
        return scores
