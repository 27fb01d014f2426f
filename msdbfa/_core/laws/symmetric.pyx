"""The E-step of normal and t factor components, in closed form with SIMD across rows."""

import numpy as np

from libc.math cimport INFINITY, M_PI, isnan, log, sqrt
from libc.stdint cimport int32_t

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.layout cimport SCATTER, SHAPES, WEIGHT, Layout, blocks_of
from msdbfa._core.common.matrices cimport dot, quadratic_form, total
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa
from msdbfa._core.common.special cimport digamma, log_t_mass
from msdbfa._core.common.threads cimport run_all
from msdbfa._core.laws.rounding cimport is_ill_conditioned


cdef extern from "simd/laws/symmetric.h" nogil:
    ctypedef struct component_t:
        Py_ssize_t p, q
        double df
        const double* loc
        const double* loadings
        const double* precision
        double* complete
        bint is_ill_conditioned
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

cdef extern from "simd/laws/symmetric_single.h" nogil:
    ctypedef struct single_component_t:
        const component_t* exact
        float* terms
    Py_ssize_t SINGLE_SIZE(Py_ssize_t p, Py_ssize_t q)
    ctypedef bint (*single_tiles_kernel)(
        const double*, Py_ssize_t, Py_ssize_t, float*
    ) noexcept nogil
    ctypedef void (*prepare_single_kernel)(
        single_component_t*, double, const double*, double*
    ) noexcept nogil
    ctypedef void (*single_posteriors_kernel)(
        const single_component_t*, const float*, Py_ssize_t, float*, double*, void*
    ) noexcept nogil
    ctypedef double (*single_sums_kernel)(
        const single_component_t*, const float*, Py_ssize_t, const float*, const double*, double,
        Py_ssize_t, Py_ssize_t, double*, float*, int32_t*, void*,
    ) noexcept nogil
    single_tiles_kernel make_single_tiles[3]
    prepare_single_kernel prepare_single[3]
    single_posteriors_kernel single_posteriors[3]
    single_sums_kernel single_sums[3]


# The head of a chunk's arranged rows.
cdef struct Arrangement:
    tiles_t tiles
    bint is_single  # whether the tiles, and those of the posteriors, hold SINGLE_TILE floats


cdef struct Component:
    component_t kernel
    single_component_t single
    # These three are for a row with no missing value.
    double log_normaliser  # the log of the constants of the variables' normal densities
    double log_t_mass  # what the mixing variable t adds to the log density
    double log_t_mean  # the constant that the kernel leaves out of T_SCORE


cdef bint fill_tiles(
    const double* X, Py_ssize_t n, Py_ssize_t p, double* tiles, double* n_observed
) noexcept nogil:
    """Copy n rows into tiles, count each row's observed values, and tell if any are missing."""
    return make_tiles[active_isa()](X, n, p, tiles, n_observed)


# A chunk's arranged rows hold, in order: an Arrangement, which takes MAX_LANES doubles; each row's
# number of observed values; and the rows as tiles. Its scratch holds each component's tiles of
# posteriors, and then each thread's workspace.

cdef inline tiles_t* chunk_tiles(Chunk* chunk) noexcept nogil:
    """Return the description of the chunk's tiles."""
    return &(<Arrangement*> chunk.arranged_rows).tiles


cdef inline bint is_single(Chunk* chunk) noexcept nogil:
    """Tell whether the chunk is done in single precision."""
    return (<Arrangement*> chunk.arranged_rows).is_single


cdef inline Component* component(SymmetricEStep law, Py_ssize_t g) noexcept nogil:
    """Return the prepared terms of component g."""
    return <Component*> law.components + g


cdef inline Py_ssize_t work_size(Layout layout, Py_ssize_t stride) noexcept nogil:
    """Return the doubles in one thread's workspace, which `thread_work` describes."""
    return WORK_SIZE(layout.q) * MAX_LANES + COLUMN_BLOCK * (SUMS_HEAD + layout.q) + 2 * stride


cdef inline double log_t_mean(double df, double n) noexcept nogil:
    """Return E[log t] for a row of n values at the location. A df of 0 means infinity."""
    return 0 if df == 0 else 0.5 * (digamma(0.5 * (df + n)) - log(0.5 * df))


cdef void prepare_job(void* law, Py_ssize_t g, int thread) noexcept nogil:
    """Prepare component g of a SymmetricEStep."""
    (<SymmetricEStep> law).prepare(g)


cdef void posteriors_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Find one component's posteriors: on all the tiles, or on one tile if there are threads."""
    cdef ChunkJob* job = <ChunkJob*> context
    cdef tiles_t tiles = chunk_tiles(job.chunk)[0]
    cdef Py_ssize_t g = index, tile = 0
    if job.chunk.n_threads > 1:
        g = index // tiles.n_tiles
        tile = index % tiles.n_tiles
        tiles.n_tiles = 1
        tiles.x += tile * MAX_LANES * (<SymmetricEStep> job.law).layout.p
        tiles.n_observed += tile * MAX_LANES
    if is_single(job.chunk):
        single_posteriors[active_isa()](
            &component(<SymmetricEStep> job.law, g).single, <const float*> tiles.x, tiles.n_tiles,
            <float*> (<SymmetricEStep> job.law).posterior(job.chunk, g, tile * MAX_LANES),
            job.chunk.log_density + g * job.chunk.stride + tile * SINGLE_TILE,
            (<SymmetricEStep> job.law).thread_work(job.chunk, thread),
        )
    else:
        find_posteriors(<SymmetricEStep> job.law, job.chunk, g, tile * MAX_LANES, &tiles, thread)


cdef void sums_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Write the gradient of one component for one block of variables."""
    cdef ChunkJob* job = <ChunkJob*> context
    cdef Py_ssize_t G = (<SymmetricEStep> job.law).layout.G
    cdef Py_ssize_t first = index // G * COLUMN_BLOCK
    if is_single(job.chunk):
        write_single_gradient(<SymmetricEStep> job.law, job, index % G, first, thread)
    else:
        write_block_gradient(<SymmetricEStep> job.law, job, index % G, first, thread)


cdef void find_posteriors(
    SymmetricEStep law, Chunk* chunk, Py_ssize_t g, Py_ssize_t first, const tiles_t* tiles,
    int thread,
) noexcept nogil:
    """Write component g's posteriors and log densities for `tiles`, which begin at row `first`."""
    cdef Component* prepared = component(law, g)
    cdef double* log_density = chunk.log_density + g * chunk.stride
    cdef double complete_constant = prepared.log_normaliser + prepared.log_t_mass
    cdef double n_observed
    cdef Py_ssize_t end = min(first + tiles.n_tiles * MAX_LANES, chunk.n)
    cdef Py_ssize_t i
    symmetric_posteriors[active_isa()](
        &prepared.kernel, tiles, law.posterior(chunk, g, first), log_density + first,
        law.thread_work(chunk, thread),
    )
    if law.tangents != NULL and law.layout.G > 1:
        add_skewness_bound[active_isa()](
            &prepared.kernel, tiles, law.posterior(chunk, g, first),
            law.tangents + 2 * g * law.layout.p, log_density + first,
            law.thread_work(chunk, thread),
        )
    if not tiles.holes:
        for i in range(first, end):
            log_density[i] += complete_constant
        return
    for i in range(first, end):
        n_observed = tiles.n_observed[i - first]
        if n_observed == prepared.kernel.p:
            log_density[i] += complete_constant
        else:
            log_density[i] += (
                law.log_normaliser(chunk, g, i) + log_t_mass(prepared.kernel.df, n_observed)
            )
            law.posterior(chunk, g, i)[T_SCORE * MAX_LANES] += (
                log_t_mean(prepared.kernel.df, n_observed) - prepared.log_t_mean
            )


cdef void prepare_tangents(SymmetricEStep law, Py_ssize_t g) noexcept nogil:
    """Write the terms with which the kernel bounds component g's factors Phi(slope_j y_j).

    Each variable has two terms: its slope, and 1 / (TANGENT_CURVATURE + the posterior variance of
    slope_j y_j).
    """
    cdef Layout layout = law.layout
    cdef const double* row = law.table + g * layout.width
    cdef double* covariance = law.prepare_work + g * WORK_SIZE(layout.q) * MAX_LANES
    cdef double* terms = law.tangents + 2 * g * layout.p
    cdef double slope, y_variance
    cdef Py_ssize_t j
    for j in range(layout.q * layout.q):
        covariance[j] = component(law, g).kernel.complete[j * MAX_LANES]
    for j in range(layout.p):
        slope = row[layout.skewness + j] * sqrt(
            law.precisions[g * layout.p + j] / row[layout.noise + j]
        )
        y_variance = quadratic_form(covariance, row + layout.loadings + j * layout.q, layout.q)
        terms[2 * j] = slope
        terms[2 * j + 1] = 1 / (TANGENT_CURVATURE + slope ** 2 * y_variance)


cdef void write_block_gradient(
    SymmetricEStep law, ChunkJob* job, Py_ssize_t g, Py_ssize_t first, int thread
) noexcept nogil:
    """Write component g's gradient for the block of variables that begins at `first`.

    The first block also writes what belongs to no variable: the derivative with respect to df, and
    the scatter.
    """
    cdef Layout layout = law.layout
    cdef Chunk* chunk = job.chunk
    cdef const double* memberships = chunk.memberships + g * chunk.stride
    cdef double* gradient = job.gradient + g * layout.width
    cdef double* work = law.thread_work(chunk, thread)
    cdef double* sums = work + WORK_SIZE(layout.q) * MAX_LANES
    cdef Py_ssize_t* active_tiles = <Py_ssize_t*> (sums + COLUMN_BLOCK * (SUMS_HEAD + layout.q))
    cdef Py_ssize_t end = min(first + COLUMN_BLOCK, layout.p)
    cdef Py_ssize_t n_active = 0, k, i
    cdef double t_score = gradient[WEIGHT] * component(law, g).log_t_mean
    # List the tiles in which some row has a membership.
    for k in range(chunk_tiles(chunk).n_tiles):
        active_tiles[n_active] = k
        n_active += total(memberships + k * MAX_LANES, MAX_LANES) > 0
    symmetric_sums[active_isa()](
        &component(law, g).kernel, chunk_tiles(chunk), law.posterior(chunk, g, 0), memberships,
        active_tiles, n_active, first, end, sums, work,
    )
    law.store_gradient(g, first, end, sums, 1, gradient)
    if first > 0:
        return
    for k in range(n_active):
        i = active_tiles[k] * MAX_LANES
        t_score += dot(memberships + i, law.posterior(chunk, g, i) + T_SCORE * MAX_LANES, MAX_LANES)
    law.store_df_score(g, t_score, gradient)
    if law.extras == SCATTER:
        for i in range(chunk.n):
            if memberships[i] > 0:
                add_scatter(law, chunk, g, i, memberships[i], job.extras + g * law.extras_width)


cdef void write_single_gradient(
    SymmetricEStep law, ChunkJob* job, Py_ssize_t g, Py_ssize_t first, int thread
) noexcept nogil:
    """Do what `write_block_gradient` does, for a chunk in single precision."""
    cdef Layout layout = law.layout
    cdef Chunk* chunk = job.chunk
    cdef double* gradient = job.gradient + g * layout.width
    cdef double* work = law.thread_work(chunk, thread)
    cdef double* sums = work + WORK_SIZE(layout.q) * MAX_LANES
    cdef double* row_work = sums + COLUMN_BLOCK * (SUMS_HEAD + layout.q)
    cdef Py_ssize_t end = min(first + COLUMN_BLOCK, layout.p)
    cdef double size = gradient[WEIGHT]
    if not size > 1e-300:
        return
    cdef double t_score = single_sums[active_isa()](
        &component(law, g).single, <const float*> chunk_tiles(chunk).x, chunk_tiles(chunk).n_tiles,
        <const float*> law.posterior(chunk, g, 0), chunk.memberships + g * chunk.stride, size,
        first, end, sums, <float*> row_work, <int32_t*> (row_work + chunk.stride), work,
    )
    law.store_gradient(g, first, end, sums, size, gradient)
    if first == 0:
        law.store_df_score(g, size * (t_score + component(law, g).log_t_mean), gradient)


cdef void add_scatter(
    SymmetricEStep law, Chunk* chunk, Py_ssize_t g, Py_ssize_t i, double membership, double* scatter
) noexcept nogil:
    """Add row i's E[zz'] and E[t^2] in component g to `scatter`, weighted by its membership."""
    cdef Py_ssize_t q = law.layout.q, a, b
    cdef const double* posterior = law.posterior(chunk, g, i)
    cdef const double* scores = posterior + SCORES * MAX_LANES
    cdef const double* covariance = (
        scores + q * MAX_LANES if chunk_tiles(chunk).holes else component(law, g).kernel.complete
    )
    cdef double t_square = posterior[T_SQUARE * MAX_LANES]
    scatter[q * q] += membership * t_square
    for a in range(q):
        for b in range(q):
            scatter[a * q + b] += membership * (
                t_square * scores[a * MAX_LANES] * scores[b * MAX_LANES]
                + covariance[(a * q + b) * MAX_LANES]
            )


cdef class SymmetricEStep(EStep):
    """The E-step of components with the scale loadings loadings' + diag(noise).

    The components are t if the model has a df, and otherwise normal. Unless `precise` is set or
    the scatter is wanted, a chunk with no missing value is done in single precision.
    """

    def __init__(self, dimensions, int extras, double cutoff, bint precise=True):
        EStep.__init__(self, dimensions, extras, cutoff)
        cdef Layout layout = self.layout
        cdef Py_ssize_t g
        cdef Py_ssize_t size = COVARIANCE_SIZE(layout.q) * MAX_LANES
        self.components = self.memory.take_items(layout.G, sizeof(Component))
        self.precisions = self.memory.take(layout.G * layout.p)
        self.prepare_work = self.memory.take(layout.G * WORK_SIZE(layout.q) * MAX_LANES)
        cdef double* covariances = self.memory.take(layout.G * size)
        for g in range(layout.G):
            component(self, g).kernel = component_t(
                layout.p, layout.q, 0, NULL, NULL, self.precisions + g * layout.p,
                covariances + g * size, False,
            )
        self.allows_single = not precise and extras != SCATTER
        if self.allows_single:
            for g in range(layout.G):
                component(self, g).single.exact = &component(self, g).kernel
                component(self, g).single.terms = <float*> self.memory.take_items(
                    SINGLE_SIZE(layout.p, layout.q), sizeof(float)
                )
        self.extras_width = layout.q * layout.q + 1 if extras == SCATTER else 0
        self.pair_cost = 10 + 0.2 * layout.p * (layout.q + 2)
        self.splits_columns = True

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        self.table = table
        run_all(prepare_job, <void*> self, self.layout.G, n_threads)

    cdef double df(self, Py_ssize_t g) noexcept nogil:
        """Return component g's degrees of freedom, with 0 for infinity, as the kernels take it."""
        cdef double df = self.table[g * self.layout.width + SHAPES] if self.layout.s else INFINITY
        return 0 if df == INFINITY else df

    cdef void prepare(self, Py_ssize_t g) noexcept nogil:
        """Compute the terms of component g that are the same for every complete row."""
        cdef Layout layout = self.layout
        cdef const double* row = self.table + g * layout.width
        cdef Component* prepared = component(self, g)
        cdef double variance, product = 1
        cdef double log_product = layout.p * log(2 * M_PI)
        cdef Py_ssize_t j
        prepared.kernel.df = self.df(g)
        prepared.kernel.loc = row + layout.loc
        prepared.kernel.loadings = row + layout.loadings
        for j in range(layout.p):
            variance = row[layout.noise + j]
            if self.tangents != NULL:
                variance += row[layout.skewness + j] ** 2
            self.precisions[g * layout.p + j] = 1 / variance
            # Logarithms are slow, so one is taken only when the product grows extreme.
            product *= variance
            if not 1e-50 < product < 1e50:
                log_product += log(product)
                product = 1
        prepared.log_normaliser = -0.5 * (log_product + log(product))
        prepared.log_t_mass = log_t_mass(prepared.kernel.df, layout.p)
        prepared.log_t_mean = log_t_mean(prepared.kernel.df, layout.p)
        prepared.kernel.is_ill_conditioned = is_ill_conditioned(
            layout, row, self.prepare_work + g * WORK_SIZE(layout.q) * MAX_LANES
        )
        prepare_component[active_isa()](
            &prepared.kernel, self.prepare_work + g * WORK_SIZE(layout.q) * MAX_LANES
        )
        if self.tangents != NULL:
            prepare_tangents(self, g)
        if self.allows_single:
            prepare_single[active_isa()](
                &prepared.single, prepared.log_normaliser + prepared.log_t_mass,
                self.tangents + 2 * g * layout.p if self.tangents and layout.G > 1 else NULL,
                self.prepare_work + g * WORK_SIZE(layout.q) * MAX_LANES,
            )

    cdef Py_ssize_t arranged_size(self, Py_ssize_t stride) noexcept nogil:
        return MAX_LANES + stride * (1 + self.layout.p)

    cdef void arrange_rows(self, Chunk* chunk) noexcept nogil:
        """Copy the chunk's rows into tiles: of floats if that is allowed, or else of doubles."""
        cdef Arrangement* arrangement = <Arrangement*> chunk.arranged_rows
        cdef double* counts = self.n_observed(chunk)
        cdef double* x = counts + chunk.stride
        cdef Py_ssize_t p = self.layout.p, i
        arrangement.tiles = tiles_t(blocks_of(chunk.n, SINGLE_TILE), False, x, counts)
        arrangement.is_single = (
            self.allows_single
            and not make_single_tiles[active_isa()](chunk.X, chunk.n, p, <float*> x)
        )
        if arrangement.is_single:
            for i in range(chunk.stride):
                counts[i] = p
        else:
            arrangement.tiles.n_tiles = blocks_of(chunk.n, MAX_LANES)
            arrangement.tiles.holes = fill_tiles(chunk.X, chunk.n, p, x, counts)

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        return (
            stride * self.layout.G * POSTERIOR_SIZE(self.layout.q, True)
            + n_threads * work_size(self.layout, stride)
        )

    cdef double* n_observed(self, Chunk* chunk) noexcept nogil:
        """Return the number of observed values in each row of the chunk."""
        return chunk.arranged_rows + MAX_LANES

    cdef double* posterior(self, Chunk* chunk, Py_ssize_t g, Py_ssize_t i) noexcept nogil:
        """Return the first quantity of row i's posterior in component g.

        The row's further quantities follow at steps of MAX_LANES.
        """
        cdef Py_ssize_t lane = i % MAX_LANES
        cdef Py_ssize_t posterior_size = POSTERIOR_SIZE(self.layout.q, chunk_tiles(chunk).holes)
        return chunk.scratch + (g * chunk.stride + i - lane) * posterior_size + lane

    cdef FactorScores factor_score_tiles(self, Chunk* chunk, Py_ssize_t g) noexcept nogil:
        """Return where component g's values of E[z / t] lie, for `factor_score` to read."""
        return FactorScores(
            self.posterior(chunk, g, 0) + SCORES * MAX_LANES,
            POSTERIOR_SIZE(self.layout.q, chunk_tiles(chunk).holes) * MAX_LANES, is_single(chunk),
        )

    cdef double* thread_work(self, Chunk* chunk, int thread) noexcept nogil:
        """Return a thread's workspace.

        The workspace holds WORK_SIZE vectors for the kernels, the sums of one block of variables,
        and two doubles for each row.
        """
        # The workspace begins where the scratch of the threads before it would end.
        return chunk.scratch + SymmetricEStep.scratch_size(self, chunk.stride, thread)

    cdef double complete_log_normaliser(self, Py_ssize_t g) noexcept nogil:
        """Return component g's `log_normaliser` for a row with no missing value."""
        return component(self, g).log_normaliser

    cdef double log_normaliser(self, Chunk* chunk, Py_ssize_t g, Py_ssize_t i) noexcept nogil:
        """Return the summed log constants of the normal densities of row i's observed variables."""
        cdef double value = component(self, g).log_normaliser
        cdef double n_observed = chunk_tiles(chunk).n_observed[i]
        cdef Py_ssize_t p = self.layout.p, j
        if n_observed < p:
            for j in range(p):
                if isnan(chunk.X[i * p + j]):
                    value += 0.5 * log(2 * M_PI / self.precisions[g * p + j])
        return value if n_observed > 0 else 0

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        """Write every pair's log density, and keep its posterior for `add_statistics`."""
        cdef tiles_t* tiles = chunk_tiles(chunk)
        cdef ChunkJob context = ChunkJob(<void*> self, chunk, NULL, NULL)
        if not chunk.is_arranged:
            self.arrange_rows(chunk)
        run_all(
            posteriors_job, &context, self.layout.G * (tiles.n_tiles if chunk.n_threads > 1 else 1),
            chunk.n_threads,
        )

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef ChunkJob context = ChunkJob(<void*> self, chunk, gradient, extras)
        run_all(
            sums_job, &context, self.layout.G * blocks_of(self.layout.p, COLUMN_BLOCK),
            chunk.n_threads,
        )

    cdef void store_gradient(
        self, Py_ssize_t g, Py_ssize_t first, Py_ssize_t end, const double* sums, double scale,
        double* gradient,
    ) noexcept nogil:
        """Turn the kernels' sums for variables `first` to `end` - 1 into component g's gradient.

        The sums are multiplied by `scale`. For the SDB law, the result lacks the terms that come
        through the slopes of the factors Phi.
        """
        cdef Layout layout = self.layout
        cdef double precision
        cdef Py_ssize_t j, a
        for j in range(first, end):
            precision = self.precisions[g * layout.p + j]
            gradient[layout.loc + j] = scale * sums[SUM_LOC]
            gradient[layout.noise + j] = (
                0.5 * scale * precision * (sums[SUM_SQUARE] * precision - sums[SUM_OBSERVED])
            )
            for a in range(layout.q):
                gradient[layout.loadings + j * layout.q + a] = scale * sums[SUMS_HEAD + a]
            sums += SUMS_HEAD + layout.q

    cdef void store_df_score(self, Py_ssize_t g, double t_score, double* gradient) noexcept nogil:
        """Write the df's derivative, given `t_score`, the summed E[log t - (t^2 - 1) / 2]."""
        cdef double half_df = 0.5 * self.df(g)
        if half_df > 0:
            gradient[SHAPES] = t_score + 0.5 * gradient[WEIGHT] * (log(half_df) - digamma(half_df))

    def factor_scores(self, table, X, Py_ssize_t g):
        """Return the factor scores E[z / t | x] of the rows under component g, (n, q)."""
        cdef Py_ssize_t n = len(X)
        cdef Py_ssize_t p = self.layout.p, q = self.layout.q, i, a
        if not 0 <= g < self.layout.G:
            raise ValueError("The component does not match the model.")
        scores = np.empty((n, q))
        cdef double* out = output(scores)
        cdef const double* rows = doubles(X, (n, p), "X")
        cdef Memory memory = Memory()
        cdef Chunk chunk = Chunk(
            X=rows, ends=NULL, ends_width=0, n=0, stride=SINGLE_TILE, n_threads=1,
            arranged_rows=memory.take(self.arranged_size(SINGLE_TILE)), is_arranged=False,
            log_prior=NULL, log_density=memory.take(self.layout.G * SINGLE_TILE), memberships=NULL,
            scratch=memory.take(self.scratch_size(SINGLE_TILE, 1)),
        )
        self.load(table)
        with nogil:
            for i in range(n):
                if i % MAX_LANES == 0:
                    chunk.X = rows + i * p
                    chunk.n = min(MAX_LANES, n - i)
                    self.log_densities(&chunk)
                for a in range(q):
                    out[i * q + a] = factor_score(
                        self.factor_score_tiles(&chunk, g), i % MAX_LANES, a
                    )
        return scores
