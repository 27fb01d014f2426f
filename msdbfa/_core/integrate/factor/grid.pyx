"""A fixed lattice over up to three factors: the quick method for many rows that share slopes.

The integrand is a mixture of Gaussians in w that all have precision I + slopes slopes', so one
spacing bounds the trapezoid rule's relative error for every row, however sharp its limits. The
integrand also falls from its peak at least as fast as a standard normal, so one ball of nodes
covers it. Only the rule in t needs checking row by row. The sums are in single precision.
"""

from libc.math cimport INFINITY, M_PI, exp, isnan, log, sqrt
from libc.string cimport memset

from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.layout cimport blocks_of
from msdbfa._core.common.matrices cimport (
    cholesky, cholesky_solve, dot, log_det_inverse, solve_lower, solve_upper,
)
from msdbfa._core.common.runtime cimport active_isa
from msdbfa._core.common.threads cimport run_interruptibly
from msdbfa._core.integrate.factor.gauss cimport (
    MAX_PRODUCT_FACTORS, hermite_weight, min_mixing_nodes, next_rule_size, place_mixing_nodes,
    spectral_error,
)
from msdbfa._core.integrate.factor.sites cimport IntegralState


cdef extern from "simd/factor/grid.h" nogil:
    enum:
        GRID_ROWS
    ctypedef struct section_t:
        double log_t, weight
        Py_ssize_t n_nodes
        const float* nodes
    ctypedef struct grid_t:
        Py_ssize_t p, q, n_sections
        double df
        const float* slopes
        const section_t* sections
    ctypedef void (*grid_kernel)(
        const grid_t*, const float*, Py_ssize_t, double*, double*, float*
    ) noexcept nogil
    grid_kernel integrate_grid[3]

cdef enum:
    Q = MAX_PRODUCT_FACTORS
    N_TIERS = 5  # rows are grouped in tiers by their tolerance, and each tier has its own lattice
    MAX_SECTIONS = 16  # the most nodes in t
    MAX_TERMS = 4_000_000  # the most nodes times sites in a lattice, which bounds the memory

cdef double MIN_RTOL = 8e-6  # the first tier's tolerance, which single precision is sure to allow
cdef double TIER_RATIO = 6  # the ratio between the tolerances of successive tiers
# A section's lattice is one tier coarser for each factor of TIER_RATIO by which its weight in the
# rule for t is below this.
cdef double FULL_SECTION_WEIGHT = 0.6
cdef double SECTIONS_MARGIN = 2  # the factor by which the coarser lattices may raise the error
# The log of the factor by which errors cancel, for each unit of curvature that the sites add.
cdef double CANCELLATION_RATE = 2.5
cdef double MIXING_MARGIN = 100  # the sites make the rule in t this much worse than for t alone
cdef double CHECK_MARGIN = 3  # the estimated error in t must be this many times below the tolerance
cdef double MIN_PRODUCT_SIZE = 9  # a product rule with fewer nodes on each axis is just as quick
# A site with a larger squared slope than this cuts the peak off without narrowing it further.
cdef double MAX_NARROWING = 2
cdef double MIN_DF = 2.9  # with heavier tails, Gauss nodes miss the mass at small t
cdef double MAX_FINITE_DF = 1e6  # with a larger df, single precision cannot resolve t
cdef double PRODUCT_TERM_COST = 4  # the cost of a term of the product rule over one of the lattice
cdef double TERM_NANOSECONDS = 0.5  # the cost of a term, which is one site at one node

# Generator matrices, with a vector in each column, of the lattices whose duals pack best in one,
# two and three dimensions: the integers, the hexagonal and the body-centred cubic. They are scaled
# so that the dual's shortest vector has length 1.
cdef double[Q][Q * Q] GENERATORS = [
    [1, 0, 0, 0, 0, 0, 0, 0, 0],
    [1.1547005383792515, 0.5773502691896258, 0, 0, 1, 0, 0, 0, 0],
    [1.4142135623730951, 0, 0.7071067811865476, 0, 1.4142135623730951, 0.7071067811865476, 0, 0,
     0.7071067811865476],
]


# The rows of the tier that is being integrated, and what their threads share.
cdef struct Batch:
    grid_t grid
    const GridRows* rows
    Py_ssize_t* pending  # the indices of the rows that are still to integrate
    Py_ssize_t n_pending
    double rtol  # the tier's tolerance
    double row_nanoseconds  # the estimated cost of one row
    float* scratch  # (n_threads, 2, p, GRID_ROWS)
    section_t lattices[N_TIERS]  # made when first needed; `weight` is cell volume / sqrt(2 pi)^q


cdef double min_eigenvalue(const double* root, Py_ssize_t q) noexcept nogil:
    """Return roughly the smallest eigenvalue of the matrix with this Cholesky root, for q <= 3.

    The method is inverse iteration from a fixed vector.
    """
    cdef double x[Q + 1]
    cdef double norm = 1
    cdef Py_ssize_t k
    x[0], x[1], x[2] = 0.6, -0.64, 0.48
    for _ in range(8):
        cholesky_solve(root, q, x)
        norm = sqrt(dot(x, x, q))
        for k in range(q):
            x[k] /= norm
    return 1 / norm


cdef double lattice_basis(const IntegralState* state, double rtol, double* basis) noexcept nogil:
    """Write the basis vectors of the lattice in w for `rtol`, and return the log volume of its
    cell.

    Each pair of the dual lattice's shortest vectors adds to the error. But where every direction
    has a limit across it, the Gaussians of the mixture lie at all offsets from the lattice, and the
    errors of all pairs but one cancel.
    """
    cdef Py_ssize_t q = state.sites.q, j, k
    cdef double root[Q * Q]
    cdef double n_pairs = q * (q + 1) / 2
    for j in range(state.sites.stride):
        state.site_scratch[j] = 1
    state.kernels.gram(&state.sites, state.site_scratch, root)
    cholesky(root, q, q, 1)
    cdef double log_cancellation = min(
        log(n_pairs), CANCELLATION_RATE * (min_eigenvalue(root, q) - 1)
    )
    cdef double log_accuracy = log(SECTIONS_MARGIN * 2 * n_pairs / rtol) - log_cancellation
    cdef double spacing = M_PI * sqrt(2 / log_accuracy), volume = 1
    for k in range(q):
        for j in range(q):
            basis[k * q + j] = spacing * GENERATORS[q - 1][j * Q + k]
        volume *= basis[k * q + k]
        solve_upper(root, q, q, basis + k * q)
    return log(volume) + log_det_inverse(root, q)


cdef inline double squared_radius(Py_ssize_t q, double rtol) noexcept nogil:
    """Return the squared radius beyond which a q-variate standard normal has a mass of about rtol.
    """
    return -2 * log(rtol) + 3.2 * (q - 1) - 1


cdef double count_terms(const IntegralState* state, double rtol) noexcept nogil:
    """Estimate the number of sites times the number of nodes in the lattice for `rtol`."""
    cdef double basis[Q * Q]
    cdef Py_ssize_t q = state.sites.q
    cdef double unit_ball_volume = 2 if q == 1 else M_PI if q == 2 else 4 * M_PI / 3
    return state.sites.p * unit_ball_volume * squared_radius(q, rtol) ** (0.5 * q) / exp(
        lattice_basis(state, rtol, basis)
    )


cdef bint beats_product_rule(const IntegralState* state) noexcept nogil:
    """Tell whether the lattice is likely to be quicker than a product of Gauss rules.

    Many sites with small slopes make the lattice fine, although the integrand is then nearly
    Gaussian and a small product rule would do.
    """
    cdef Py_ssize_t j, k, p = state.sites.p, q = state.sites.q
    cdef double max_squared_slope = 0
    cdef double narrowing = 0
    cdef double n_terms = count_terms(state, MIN_RTOL)
    cdef double squared_slope
    for j in range(p):
        squared_slope = 0
        for k in range(q):
            squared_slope += state.sites.slopes[k * state.sites.stride + j] ** 2
        max_squared_slope = max(max_squared_slope, squared_slope)
        narrowing += min(squared_slope, MAX_NARROWING)
    # The other sites narrow the peak, and relative to a narrow peak the steepest site is less
    # steep.
    max_squared_slope /= 1 + 0.5 * (narrowing - min(max_squared_slope, MAX_NARROWING)) / q
    cdef double product_size = -log(MIN_RTOL) / log(1 + 2 / (max_squared_slope + 1e-9))
    return (
        product_size >= MIN_PRODUCT_SIZE
        and n_terms <= min(MAX_TERMS, PRODUCT_TERM_COST * p * product_size ** q)
    )


cdef Py_ssize_t enumerate_nodes(
    const IntegralState* state, const double* basis, double max_square, float* out
) noexcept nogil:
    """Count the lattice's nodes whose squared length is at most `max_square`.

    Unless `out` is NULL, it receives 1 + q + p values for each node: -|node|^2 / 2, the node, and
    each site's centre at the node.
    """
    cdef Py_ssize_t p = state.sites.p, q = state.sites.q, n = 0, j, k, m
    cdef double root[Q * Q]
    cdef double unit[Q + 1]  # the extra element avoids a false warning from GCC
    cdef double node[Q + 1]
    cdef int max_index[Q]
    cdef int index[Q]
    for k in range(q):
        for m in range(q):
            root[k * q + m] = dot(basis + k * q, basis + m * q, q)
    cholesky(root, q, q, 0)
    for k in range(q):  # the ball's extent in each index, from the inverse Gram matrix
        for m in range(q):
            unit[m] = m == k
        solve_lower(root, q, q, unit)
        max_index[k] = <int> sqrt(max_square * dot(unit, unit, q))
        index[k] = -max_index[k]
    while True:
        for m in range(q):
            node[m] = 0
            for k in range(q):
                node[m] += index[k] * basis[k * q + m]
        if dot(node, node, q) <= max_square:
            n += 1
            if out != NULL:
                out[0] = <float> (-0.5 * dot(node, node, q))
                for m in range(q):
                    out[1 + m] = <float> node[m]
                state.kernels.combine(
                    q, state.sites.stride, state.sites.slopes, node, state.centres
                )
                for j in range(p):
                    out[1 + q + j] = <float> state.centres[j]
                out += 1 + q + p
        # Advance to the next index, and stop once every coordinate has wrapped around.
        for k in range(q):
            index[k] += 1
            if index[k] <= max_index[k]:
                break
            index[k] = -max_index[k]
        else:
            return n


cdef double integrate_row_block(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Integrate block `index` of the pending rows, GRID_ROWS at once, and return its cost.

    A row that needs a finer rule in t keeps its error of NaN. A row that lies too far in a tail for
    single precision gets an infinite error.
    """
    cdef const Batch* batch = <const Batch*> context
    cdef const GridRows* rows = batch.rows
    cdef const Py_ssize_t* row_indices = batch.pending + index * GRID_ROWS
    cdef Py_ssize_t n_rows = min(GRID_ROWS, batch.n_pending - index * GRID_ROWS), lane, j, k
    cdef Py_ssize_t p = batch.grid.p, n_sections = batch.grid.n_sections
    cdef IntegralState* state = rows.states[thread]
    cdef float* limits = batch.scratch + thread * 2 * p * GRID_ROWS
    cdef double masses[MAX_SECTIONS * GRID_ROWS]
    cdef double log_prefactors[GRID_ROWS]
    cdef double log_units[GRID_ROWS]
    cdef double marginal[MAX_SECTIONS]
    cdef double total, error
    for lane in range(GRID_ROWS):
        # Unused lanes repeat the limits of the last row.
        if lane < n_rows:
            log_prefactors[lane] = rows.set_limits(state, row_indices[lane], rows.task)
        for j in range(p):
            limits[j * GRID_ROWS + lane] = <float> min(max(state.sites.upper[j], -1e6), 1e6)
    integrate_grid[active_isa()](
        &batch.grid, limits, n_rows, masses, log_units, limits + p * GRID_ROWS
    )
    for lane in range(n_rows):
        total = 0
        for k in range(n_sections):
            marginal[k] = masses[k * GRID_ROWS + lane]
            total += marginal[k]
        error = spectral_error(n_sections, marginal, True) if n_sections > 1 else 0
        if isnan(log_units[lane] + log_prefactors[lane] + total):
            rows.errors[row_indices[lane]] = INFINITY
        elif CHECK_MARGIN * error <= batch.rtol:
            rows.log_values[row_indices[lane]] = log_prefactors[lane] + log_units[lane] + log(total)
            rows.errors[row_indices[lane]] = batch.rtol
    return n_rows * batch.row_nanoseconds


cdef const section_t* lattice_for_tier(Batch* batch, int tier, Memory memory) except NULL:
    """Return the lattice for a tier's tolerance, and build it if this is its first use."""
    cdef const IntegralState* state = batch.rows.states[0]
    cdef section_t* lattice = batch.lattices + tier
    cdef Py_ssize_t p = state.sites.p, q = state.sites.q
    cdef double basis[Q * Q]
    cdef double rtol = MIN_RTOL * TIER_RATIO ** tier, max_square = squared_radius(q, rtol)
    if lattice.nodes == NULL:
        lattice.weight = exp(lattice_basis(state, rtol, basis)) / sqrt(2 * M_PI) ** q
        lattice.n_nodes = enumerate_nodes(state, basis, max_square, NULL)
        lattice.nodes = <float*> memory.take_items(lattice.n_nodes * (1 + q + p), sizeof(float))
        enumerate_nodes(state, basis, max_square, <float*> lattice.nodes)
    return lattice


cdef int integrate_tier(Batch* batch, int tier, Memory memory, int n_threads) except -1:
    """Integrate the pending rows, and repeat with more nodes in t for rows that miss the tolerance.
    """
    cdef double df = batch.grid.df
    cdef section_t sections[MAX_SECTIONS]
    cdef double log_t[MAX_SECTIONS]
    cdef double log_weight[MAX_SECTIONS]
    cdef Py_ssize_t i, n_left
    cdef int k, n_tiers_coarser, n = min_mixing_nodes(df, batch.rtol / MIXING_MARGIN) if df else 1
    log_t[0] = log_weight[0] = 0
    while batch.n_pending and n <= MAX_SECTIONS:
        if df:
            place_mixing_nodes(df, df, n, log_t, log_weight)
        batch.grid.sections = sections
        batch.grid.n_sections = n
        batch.row_nanoseconds = 0
        n_left = 0
        for k in range(n):
            n_tiers_coarser = <int> max(
                0.0, log(FULL_SECTION_WEIGHT / hermite_weight(n, k)) / log(TIER_RATIO)
            )
            sections[k] = (
                lattice_for_tier(batch, min(tier + n_tiers_coarser, N_TIERS - 1), memory)[0]
            )
            sections[k].log_t = log_t[k]
            sections[k].weight *= exp(log_weight[k])
            batch.row_nanoseconds += TERM_NANOSECONDS * sections[k].n_nodes * batch.grid.p
        with nogil:
            run_interruptibly(
                integrate_row_block, batch, 0, blocks_of(batch.n_pending, GRID_ROWS), n_threads
            )
        for i in range(batch.n_pending):
            batch.pending[n_left] = batch.pending[i]
            n_left += isnan(batch.rows.errors[batch.pending[i]]) != 0
        batch.n_pending = n_left
        n = next_rule_size(next_rule_size(n))
    return 0


cdef int integrate_on_grid(const GridRows* rows, int n_threads) except -1:
    """Integrate the rows whose error is NaN, if a lattice is the quicker method and accurate
    enough.

    Each row goes in the coarsest tier that meets its tolerance. Rows that are not integrated keep a
    non-finite error.
    """
    cdef const IntegralState* state = rows.states[0]
    cdef Py_ssize_t p = state.sites.p, q = state.sites.q, i, j, k
    if not (1 <= q <= Q and (MIN_DF <= state.df <= MAX_FINITE_DF or state.df == INFINITY)):
        return 0
    if not beats_product_rule(state):
        return 0
    cdef Memory memory = Memory()
    cdef float* slopes = <float*> memory.take_items(p * q, sizeof(float))
    cdef Batch batch
    memset(&batch, 0, sizeof(batch))
    for j in range(p):
        for k in range(q):
            slopes[j * q + k] = <float> state.sites.slopes[k * state.sites.stride + j]
    batch.grid.p = p
    batch.grid.q = q
    batch.grid.slopes = slopes
    batch.rows = rows
    batch.grid.df = 0 if state.df == INFINITY else state.df
    batch.pending = <Py_ssize_t*> memory.take_items(rows.n, sizeof(Py_ssize_t))
    batch.scratch = <float*> memory.take_items(n_threads * 2 * p * GRID_ROWS, sizeof(float))
    for k in range(N_TIERS):
        batch.n_pending = 0
        batch.rtol = MIN_RTOL * TIER_RATIO ** k
        for i in range(rows.n):
            batch.pending[batch.n_pending] = i
            batch.n_pending += isnan(rows.errors[i]) != 0 and batch.rtol <= rows.rtol[i] and (
                k == N_TIERS - 1 or rows.rtol[i] < MIN_RTOL * TIER_RATIO ** (k + 1)
            )
        integrate_tier(&batch, k, memory, n_threads)
    return 0
