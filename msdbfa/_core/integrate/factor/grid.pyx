"""A fixed lattice over up to three factors: the quick way for many rows that share their slopes.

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
    cholesky, cholesky_solve, dot, log_volume, solve_lower, solve_upper,
)
from msdbfa._core.common.runtime cimport active_isa
from msdbfa._core.common.threads cimport run_interruptibly
from msdbfa._core.integrate.factor.gauss cimport (
    MAX_PRODUCT_FACTORS, min_scale_nodes, next_size, normal_weight, place_scale_nodes,
    spectral_error,
)
from msdbfa._core.integrate.factor.sites cimport Box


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
    N_TIERS = 5  # of tolerances, each TIER_RATIO times the last; each has a lattice of its own
    MAX_SECTIONS = 16
    MAX_TERMS = 4_000_000  # nodes times sites; it bounds the memory

cdef double FINEST = 8e-6  # what single precision is sure to allow
cdef double TIER_RATIO = 6
cdef double FULL_SECTION = 0.6  # a section with a tier's ratio less weight takes the next lattice
cdef double SECTIONS_MARGIN = 2  # for what those sections add to the error
cdef double CANCELLING = 2.5  # the log of what cancels, for each unit of curvature that sites add
cdef double SCALE_MARGIN = 100  # the sites make the rule in t this much worse than it is alone
cdef double CHECK_MARGIN = 3  # its estimated error must be this far inside the tolerance
cdef double BLUNT = 9  # if a product rule needs fewer nodes on each axis, it is as quick
cdef double MAX_NARROWING = 2  # a squared slope; a sharper site cuts the peak without narrowing
cdef double MIN_DF = 2.9  # with heavier tails, Gauss nodes miss the mass at small t
cdef double NORMAL_DF = 1e6  # from here on, floats cannot resolve t
cdef double GAUSS_COST = 4  # of a term of the product rule, in terms of this one
cdef double TERM_NANOSECONDS = 0.5

# Generators, a column each, of the lattices whose duals pack best: with the dual's shortest
# vector at 1, they are the integers, the hexagonal and the body-centred cubic.
cdef double[Q][Q * Q] GENERATORS = [
    [1, 0, 0, 0, 0, 0, 0, 0, 0],
    [1.1547005383792515, 0.5773502691896258, 0, 0, 1, 0, 0, 0, 0],
    [1.4142135623730951, 0, 0.7071067811865476, 0, 1.4142135623730951, 0.7071067811865476, 0, 0,
     0.7071067811865476],
]


cdef struct Batch:
    grid_t grid
    const GridRows* rows
    Py_ssize_t* pending
    Py_ssize_t n_pending
    double rtol, cost
    float* scratch
    section_t lattices[N_TIERS]  # made when first needed; the weight is a cell's normal mass


cdef double min_eigenvalue(const double* root, Py_ssize_t q) noexcept nogil:
    """Return that of root root', roughly, by inverse iteration."""
    cdef double x[Q + 1]
    cdef double growth = 1
    cdef Py_ssize_t k
    x[0], x[1], x[2] = 0.6, -0.64, 0.48
    for _ in range(8):
        cholesky_solve(root, q, x)
        growth = sqrt(dot(x, x, q))
        for k in range(q):
            x[k] /= growth
    return 1 / growth


cdef double lattice_basis(const Box* box, double rtol, double* basis) noexcept nogil:
    """Write the lattice's vectors in w, a row each, and return the log volume of its cell.

    Each pair of the dual's shortest vectors adds to the error. But where every direction has a
    limit across it, the Gaussians lie at all offsets, and the errors of all pairs but one cancel.
    """
    cdef Py_ssize_t q = box.sites.q, j, k
    cdef double root[Q * Q]
    cdef double n_pairs = q * (q + 1) / 2
    for j in range(box.sites.stride):
        box.spare[j] = 1
    box.kernels.gram(&box.sites, box.spare, root)
    cholesky(root, q, q, 1)
    cdef double cancelling = min(log(n_pairs), CANCELLING * (min_eigenvalue(root, q) - 1))
    cdef double depth = log(SECTIONS_MARGIN * 2 * n_pairs / rtol) - cancelling
    cdef double spacing = M_PI * sqrt(2 / depth), volume = 1
    for k in range(q):
        for j in range(q):
            basis[k * q + j] = spacing * GENERATORS[q - 1][j * Q + k]
        volume *= basis[k * q + k]
        solve_upper(root, q, q, basis + k * q)
    return log(volume) + log_volume(root, q)


cdef inline double squared_reach(Py_ssize_t q, double rtol) noexcept nogil:
    """Return the squared length beyond which a standard normal has about `rtol`."""
    return -2 * log(rtol) + 3.2 * (q - 1) - 1


cdef double count_terms(const Box* box, double rtol) noexcept nogil:
    cdef double basis[Q * Q]
    cdef Py_ssize_t q = box.sites.q
    cdef double ball = 2 if q == 1 else M_PI if q == 2 else 4 * M_PI / 3
    return box.sites.p * ball * squared_reach(q, rtol) ** (0.5 * q) / exp(
        lattice_basis(box, rtol, basis)
    )


cdef bint beats_product_rule(const Box* box) noexcept nogil:
    """Many blunt sites make the lattice fine, though the integrand is then nearly Gaussian."""
    cdef Py_ssize_t j, k, p = box.sites.p, q = box.sites.q
    cdef double square, sharpest = 0, total = 0, terms = count_terms(box, FINEST)
    for j in range(p):
        square = 0
        for k in range(q):
            square += box.sites.slopes[k * box.sites.stride + j] ** 2
        sharpest, total = max(sharpest, square), total + min(square, MAX_NARROWING)
    sharpest /= 1 + 0.5 * (total - min(sharpest, MAX_NARROWING)) / q  # the others narrow the peak
    cdef double size = -log(FINEST) / log(1 + 2 / (sharpest + 1e-9))
    return size >= BLUNT and terms <= min(MAX_TERMS, GAUSS_COST * p * size ** q)


cdef Py_ssize_t visit_nodes(
    const Box* box, const double* basis, double reach, float* out
) noexcept nogil:
    """Count the lattice's nodes within the ball, and unless `out` is NULL, describe them."""
    cdef Py_ssize_t p = box.sites.p, q = box.sites.q, n = 0, j, k, m
    cdef double root[Q * Q]
    cdef double unit[Q + 1]  # the spare place spares a false alarm from GCC
    cdef double node[Q + 1]
    cdef int most[Q]
    cdef int index[Q]
    for k in range(q):
        for m in range(q):
            root[k * q + m] = dot(basis + k * q, basis + m * q, q)
    cholesky(root, q, q, 0)
    for k in range(q):  # the ball's extent in each index, from the inverse Gram matrix
        for m in range(q):
            unit[m] = m == k
        solve_lower(root, q, q, unit)
        most[k] = <int> sqrt(reach * dot(unit, unit, q))
        index[k] = -most[k]
    while True:
        for m in range(q):
            node[m] = 0
            for k in range(q):
                node[m] += index[k] * basis[k * q + m]
        if dot(node, node, q) <= reach:
            n += 1
            if out != NULL:
                out[0] = <float> (-0.5 * dot(node, node, q))
                for m in range(q):
                    out[1 + m] = <float> node[m]
                box.kernels.combine(q, box.sites.stride, box.sites.slopes, node, box.centres)
                for j in range(p):
                    out[1 + q + j] = <float> box.centres[j]
                out += 1 + q + p
        for k in range(q):
            index[k] += 1
            if index[k] <= most[k]:
                break
            index[k] = -most[k]
        else:
            return n


cdef double run_vectors(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Integrate up to GRID_ROWS rows. One that needs a finer rule in t gets an error of NaN."""
    cdef const Batch* batch = <const Batch*> context
    cdef const GridRows* rows = batch.rows
    cdef const Py_ssize_t* own = batch.pending + index * GRID_ROWS
    cdef Py_ssize_t count = min(GRID_ROWS, batch.n_pending - index * GRID_ROWS), lane, j, k
    cdef Py_ssize_t p = batch.grid.p, n = batch.grid.n_sections
    cdef Box* box = rows.boxes[thread]
    cdef float* limits = batch.scratch + thread * 2 * p * GRID_ROWS
    cdef double masses[MAX_SECTIONS * GRID_ROWS]
    cdef double fronts[GRID_ROWS]
    cdef double levels[GRID_ROWS]
    cdef double marginal[MAX_SECTIONS]
    cdef double total, error
    for lane in range(GRID_ROWS):
        if lane < count:
            fronts[lane] = rows.set_limits(box, own[lane], rows.task)
        for j in range(p):
            limits[j * GRID_ROWS + lane] = <float> min(max(box.sites.upper[j], -1e6), 1e6)
    integrate_grid[active_isa()](&batch.grid, limits, count, masses, levels, limits + p * GRID_ROWS)
    for lane in range(count):
        total = 0
        for k in range(n):
            marginal[k] = masses[k * GRID_ROWS + lane]
            total += marginal[k]
        error = spectral_error(n, marginal, True) if n > 1 else 0
        if isnan(levels[lane] + fronts[lane] + total):
            rows.errors[own[lane]] = INFINITY
        elif CHECK_MARGIN * error <= batch.rtol:
            rows.values[own[lane]] = fronts[lane] + levels[lane] + log(total)
            rows.errors[own[lane]] = batch.rtol
    return count * batch.cost


cdef const section_t* lattice(Batch* batch, int tier, Memory memory) except NULL:
    cdef const Box* box = batch.rows.boxes[0]
    cdef section_t* made = batch.lattices + tier
    cdef Py_ssize_t p = box.sites.p, q = box.sites.q
    cdef double basis[Q * Q]
    cdef double rtol = FINEST * TIER_RATIO ** tier, reach = squared_reach(q, rtol)
    if made.nodes == NULL:
        made.weight = exp(lattice_basis(box, rtol, basis)) / sqrt(2 * M_PI) ** q
        made.n_nodes = visit_nodes(box, basis, reach, NULL)
        made.nodes = <float*> memory.take_items(made.n_nodes * (1 + q + p), sizeof(float))
        visit_nodes(box, basis, reach, <float*> made.nodes)
    return made


cdef int run_tier(Batch* batch, int tier, Memory memory, int n_threads) except -1:
    """Integrate the pending rows, with ever more sections for those that fail."""
    cdef double df = batch.grid.df
    cdef section_t sections[MAX_SECTIONS]
    cdef double log_t[MAX_SECTIONS]
    cdef double log_weight[MAX_SECTIONS]
    cdef Py_ssize_t i, left
    cdef int k, looser, n = min_scale_nodes(df, batch.rtol / SCALE_MARGIN) if df else 1
    log_t[0] = log_weight[0] = 0
    while batch.n_pending and n <= MAX_SECTIONS:
        if df:
            place_scale_nodes(df, df, n, log_t, log_weight)
        batch.grid.sections, batch.grid.n_sections, batch.cost, left = sections, n, 0, 0
        for k in range(n):
            looser = <int> max(0.0, log(FULL_SECTION / normal_weight(n, k)) / log(TIER_RATIO))
            sections[k] = lattice(batch, min(tier + looser, N_TIERS - 1), memory)[0]
            sections[k].log_t = log_t[k]
            sections[k].weight *= exp(log_weight[k])
            batch.cost += TERM_NANOSECONDS * sections[k].n_nodes * batch.grid.p
        with nogil:
            run_interruptibly(
                run_vectors, batch, 0, blocks_of(batch.n_pending, GRID_ROWS), n_threads
            )
        for i in range(batch.n_pending):
            batch.pending[left] = batch.pending[i]
            left += isnan(batch.rows.errors[batch.pending[i]]) != 0
        batch.n_pending, n = left, next_size(next_size(n))
    return 0


cdef int integrate_on_grid(const GridRows* rows, int n_threads) except -1:
    """Integrate those rows whose error is NaN, if this is the quicker way and accurate enough."""
    cdef const Box* box = rows.boxes[0]
    cdef Py_ssize_t p = box.sites.p, q = box.sites.q, i, j, k
    if not (1 <= q <= Q and (MIN_DF <= box.df <= NORMAL_DF or box.df == INFINITY)):
        return 0
    if not beats_product_rule(box):
        return 0
    cdef Memory memory = Memory()
    cdef float* slopes = <float*> memory.take_items(p * q, sizeof(float))
    cdef Batch batch
    memset(&batch, 0, sizeof(batch))
    for j in range(p):
        for k in range(q):
            slopes[j * q + k] = <float> box.sites.slopes[k * box.sites.stride + j]
    batch.grid.p, batch.grid.q, batch.grid.slopes, batch.rows = p, q, slopes, rows
    batch.grid.df = 0 if box.df == INFINITY else box.df
    batch.pending = <Py_ssize_t*> memory.take_items(rows.n, sizeof(Py_ssize_t))
    batch.scratch = <float*> memory.take_items(n_threads * 2 * p * GRID_ROWS, sizeof(float))
    for k in range(N_TIERS):
        batch.n_pending, batch.rtol = 0, FINEST * TIER_RATIO ** k
        for i in range(rows.n):
            batch.pending[batch.n_pending] = i
            batch.n_pending += isnan(rows.errors[i]) and batch.rtol <= rows.rtol[i] and (
                k == N_TIERS - 1 or rows.rtol[i] < FINEST * TIER_RATIO ** (k + 1)
            )
        run_tier(&batch, k, memory, n_threads)
    return 0
