"""The E-step of SDB factor components, by expectation propagation with SIMD across rows.

The gradient at a fixed point is exactly that of the approximate log-likelihood, so an optimiser
sees a smooth, consistent objective, at a cost of O(p q^2) a row for any q.
"""

from libc.math cimport INFINITY, copysign, fabs, isnan, log, sqrt
from libc.string cimport memset

from msdbfa._core.buffer cimport Buffer
from msdbfa._core.gamma cimport log_gamma
from msdbfa._core.law cimport Chunk, Law
from msdbfa._core.layout cimport SCATTER, SKEW_SCAN, Shape
from msdbfa._core.runtime cimport MAX_LANES, active_isa
from msdbfa._core.skewness cimport HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE
from msdbfa._core.symmetric cimport (
    LOG_MASS,
    POSTERIOR_HEAD,
    POSTERIOR_SIZE,
    SUM_SLOPE,
    SUMS_HEAD,
    T_MEAN,
    T_VARIANCE,
    TRIAL_SIZE,
    SymmetricLaw,
    Tiles,
    component_t,
)


cdef extern from "simd/propagation.h" nogil:
    ctypedef int (*propagate_kernel)(
        const component_t*, const double*, const double*, const double*, double, double*, double*,
        double*,
    ) noexcept nogil
    ctypedef void (*scan_kernel)(
        const component_t*, const double*, const double*, const double*, const double*,
        const double*, Py_ssize_t, double*, double*,
    ) noexcept nogil
    propagate_kernel propagate[3]
    scan_kernel scan_skewness[3]

# A scan tries these values of skewness / sqrt(noise), and last the current one.
TRIAL_ALPHAS = (-7.0, -3.5, -2.0, -1.0, 0.0, 1.0, 2.0, 3.5, 7.0)

cdef double LOG_2 = log(2.0)
cdef double TINY_ALPHA = 1e-12  # the gradient divides by the skewness
cdef double NORMAL_DF = 1e8  # above this, rounding in the t integral outweighs its effect

# A slot is a tile of rows gathered for one component: these vectors, then x, sites, posterior.
cdef enum:
    ROW, N_OBSERVED, RIVAL, SLOT_HEAD


cdef struct Slots:
    double* data  # G x capacity slots
    double* used  # how many slots each component has filled
    double* best  # each row's component with the highest bound
    double* spare  # for the extras
    Py_ssize_t capacity, size


cdef class SdbLaw(SymmetricLaw):
    """SDB skew-t components with a factor scale. `tolerance` ends the sweeps."""

    cdef Buffer sites_memory
    cdef double* skewness  # G x p, kept off zero
    cdef double* log_constant  # G
    cdef double* trials
    cdef Py_ssize_t n_trials
    cdef double tolerance
    cdef Py_ssize_t[::1] sweep_counter

    def __init__(
        self, table, dimensions, int extras, double cutoff, double tolerance=1e-4
    ):
        Law.__init__(self, table, dimensions, extras, cutoff)
        cdef Shape s = self.shape
        if s.r != 1:
            raise ValueError("An SDB model has one skewness for each variable.")
        self.prepare(True)
        self.tolerance = tolerance
        self.pair_cost = 100 + s.p * (20 + s.q * s.q)
        if extras == SCATTER:
            self.extras_width = s.q * s.q + (s.p + 1) * (s.p + 1)
            self.pair_cost += s.p * s.p * (s.q + 2)
        elif extras == SKEW_SCAN:
            self.n_trials = len(TRIAL_ALPHAS) + 1
            self.extras_width = s.p * self.n_trials
        self.sites_memory = Buffer(s.G * (1 + s.p * (4 + self.n_trials * TRIAL_SIZE)))
        self.skewness = self.sites_memory.data + 3 * s.G * s.p
        self.log_constant = self.skewness + s.G * s.p
        self.trials = self.log_constant + s.G
        cdef Py_ssize_t g
        for g in range(s.G):
            self.prepare_sites(g)
        if extras == SKEW_SCAN:
            self.prepare_trials()

    cdef void prepare_sites(self, Py_ssize_t g) noexcept:
        """Start each site from the normal law with the half-normal's mean and variance."""
        cdef Shape s = self.shape
        cdef const double* row = self.table + g * s.width
        cdef component_t* c = &self.components[g].kernel
        cdef double* own = self.sites_memory.data + 3 * g * s.p
        cdef double noise, skewness, matched
        cdef Py_ssize_t j
        c.slope, c.start_precision, c.start_linear = own, own + s.p, own + 2 * s.p
        for j in range(s.p):
            noise, skewness = row[s.noise + j], row[s.skewness + j]
            skewness = copysign(max(fabs(skewness), TINY_ALPHA * sqrt(noise)), skewness)
            self.skewness[g * s.p + j] = skewness
            matched = 1 / (noise + HALF_NORMAL_VARIANCE * skewness * skewness)
            own[j] = skewness * sqrt(c.precision[j] / noise)
            own[s.p + j] = (HALF_NORMAL_MEAN * skewness) ** 2 * matched * c.precision[j]
            own[2 * s.p + j] = HALF_NORMAL_MEAN * skewness * matched
        if c.df > NORMAL_DF:
            c.df = 0
        self.log_constant[g] = (
            0 if c.df == 0 else LOG_2 + 0.5 * c.df * log(0.5 * c.df) - log_gamma(0.5 * c.df)
        )

    cdef int prepare_trials(self) except -1:
        """Describe each trial skewness, with the variable's mean and variance held."""
        cdef Shape s = self.shape
        cdef Py_ssize_t cell, k
        cdef double noise, skewness, alpha
        cdef double* trial
        for k in range(self.n_trials):
            alpha = TRIAL_ALPHAS[k] if k < self.n_trials - 1 else 0
            for cell in range(s.G * s.p):
                noise = self.table[cell // s.p * s.width + s.noise + cell % s.p]
                skewness = self.skewness[cell]
                trial = self.trials + (cell * self.n_trials + k) * TRIAL_SIZE
                trial[1], trial[2] = noise, skewness
                if k < self.n_trials - 1:
                    trial[1] = ((noise + HALF_NORMAL_VARIANCE * skewness * skewness)
                                / (1 + HALF_NORMAL_VARIANCE * alpha * alpha))
                    trial[2] = alpha * sqrt(trial[1])
                trial[0] = HALF_NORMAL_MEAN * (trial[2] - skewness)
        return 0

    cdef inline Py_ssize_t slot_size(self) noexcept nogil:
        return (SLOT_HEAD + 3 * self.shape.p + POSTERIOR_SIZE(self.shape.q)) * MAX_LANES

    cdef inline Py_ssize_t spare_size(self) noexcept nogil:
        if self.extras == SCATTER:
            return self.shape.p * (3 + 2 * self.shape.q)
        return self.extras_width * MAX_LANES

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride) noexcept nogil:
        return (SymmetricLaw.scratch_size(self, stride) + self.spare_size() + stride
                + self.shape.G * ((stride // MAX_LANES + 1) * self.slot_size() + 1))

    cdef Slots slots(self, Tiles* tiles, Py_ssize_t stride) noexcept nogil:
        cdef Slots slots
        slots.capacity, slots.size = stride // MAX_LANES + 1, self.slot_size()
        slots.data = tiles.end
        slots.best = slots.data + self.shape.G * slots.capacity * slots.size
        slots.spare = slots.best + stride
        slots.used = slots.spare + self.spare_size()
        return slots

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        cdef Py_ssize_t G = self.shape.G, stride = chunk.stride, g, i, best
        cdef Tiles tiles = self.tiles(chunk.scratch, stride)
        cdef Slots slots = self.slots(&tiles, stride)
        # 2^p times the t density with scale Omega bounds the density. Each row's most promising
        # pair goes first, and the others only if their bound then still matters.
        SymmetricLaw.log_densities(self, chunk)
        for i in range(chunk.n):
            best = 0
            for g in range(G):
                chunk.log_density[g * stride + i] += tiles.n_observed[i] * LOG_2
                if log_joint(chunk, g, i) > log_joint(chunk, best, i):
                    best = g
            slots.best[i] = best
        for g in range(G):
            slots.used[g] = 0
            self.evaluate_pairs(chunk, &tiles, &slots, g, True)
        for g in range(G):
            self.evaluate_pairs(chunk, &tiles, &slots, g, False)

    cdef void evaluate_pairs(
        self, Chunk* chunk, Tiles* tiles, Slots* slots, Py_ssize_t g, bint leading
    ) noexcept nogil:
        cdef Py_ssize_t rows[MAX_LANES]
        cdef double rivals[MAX_LANES]
        cdef Py_ssize_t i, count = 0
        cdef double rival = -INFINITY
        for i in range(chunk.n):
            if (slots.best[i] == g) != leading:
                continue
            if not leading:
                rival = log_joint(chunk, <Py_ssize_t> slots.best[i], i)
                if log_joint(chunk, g, i) < rival - self.cutoff:
                    continue
                rival -= chunk.log_prior[g * chunk.stride + i]
            rows[count], rivals[count] = i, rival
            count += 1
            if count == MAX_LANES:
                self.evaluate_slot(chunk, tiles, slots, g, rows, rivals, count)
                count = 0
        if count:
            self.evaluate_slot(chunk, tiles, slots, g, rows, rivals, count)

    cdef void evaluate_slot(
        self, Chunk* chunk, Tiles* tiles, Slots* slots, Py_ssize_t g, const Py_ssize_t* rows,
        const double* rivals, Py_ssize_t count,
    ) noexcept nogil:
        cdef Py_ssize_t p = self.shape.p, lane, i, j, sweeps
        cdef double* slot = (
            slots.data + (g * slots.capacity + <Py_ssize_t> slots.used[g]) * slots.size
        )
        cdef double* x = slot + SLOT_HEAD * MAX_LANES
        cdef double* posterior = x + 3 * p * MAX_LANES
        cdef const double* source[MAX_LANES]
        cdef double constant[MAX_LANES]
        cdef double* density
        slots.used[g] += 1
        for lane in range(MAX_LANES):
            i = rows[min(lane, count - 1)]
            source[lane] = chunk.X + i * p
            constant[lane] = (self.log_normaliser(g, source[lane], tiles.n_observed[i])
                              + tiles.n_observed[i] * LOG_2 + self.log_constant[g])
            slot[ROW * MAX_LANES + lane] = i if lane < count else -1
            slot[N_OBSERVED * MAX_LANES + lane] = tiles.n_observed[i]
            slot[RIVAL * MAX_LANES + lane] = rivals[min(lane, count - 1)] - constant[lane]
        for j in range(p):
            for lane in range(MAX_LANES):
                x[j * MAX_LANES + lane] = source[lane][j]
        sweeps = propagate[active_isa()](
            &self.components[g].kernel, x, slot + N_OBSERVED * MAX_LANES, slot + RIVAL * MAX_LANES,
            self.tolerance, x + p * MAX_LANES, posterior, tiles.work,
        )
        if self.sweep_counter is not None:
            self.sweep_counter[0] += sweeps * MAX_LANES * p
        for lane in range(count):
            density = chunk.log_density + g * chunk.stride + rows[lane]
            if tiles.n_observed[rows[lane]] > 0:
                density[0] = posterior[LOG_MASS * MAX_LANES + lane] + constant[lane]

    cdef void add_statistics(
        self, Chunk* chunk, Py_ssize_t g, double* gradient, double* extras
    ) noexcept nogil:
        cdef Shape s = self.shape
        cdef Tiles tiles = self.tiles(chunk.scratch, chunk.stride)
        cdef Slots slots = self.slots(&tiles, chunk.stride)
        cdef const component_t* c = &self.components[g].kernel
        cdef double share[MAX_LANES]
        cdef double* slot
        cdef double* x
        cdef double* sites
        cdef double* posterior
        cdef double size, by_slope, noise, skewness
        cdef Py_ssize_t k, lane, i, j
        self.clear_sums(&tiles)
        memset(slots.spare, 0, self.spare_size() * sizeof(double))
        for k in range(<Py_ssize_t> slots.used[g]):
            slot = slots.data + (g * slots.capacity + k) * slots.size
            x = slot + SLOT_HEAD * MAX_LANES
            sites, posterior = x + s.p * MAX_LANES, x + 3 * s.p * MAX_LANES
            size = 0
            for lane in range(MAX_LANES):
                i = <Py_ssize_t> slot[ROW * MAX_LANES + lane]
                share[lane] = 0 if i < 0 else chunk.share[g * chunk.stride + i]
                size += share[lane]
            self.add_tile(g, x, sites, posterior, share, &tiles, gradient, extras)
            if self.extras == SKEW_SCAN and size > 0:
                scan_skewness[active_isa()](
                    c, x, sites, posterior, share, self.trials + g * self.extras_width * TRIAL_SIZE,
                    self.n_trials, slots.spare, tiles.work,
                )
            elif self.extras == SCATTER:
                for lane in range(MAX_LANES):
                    if share[lane] > 0:
                        add_skew_scatter(c, self.skewness + g * s.p, x + lane, sites + lane,
                                         posterior + lane, share[lane], slots.spare,
                                         extras + s.q * s.q)
        self.add_sums(g, &tiles, gradient)
        if self.extras == SKEW_SCAN:
            self.total_lanes(slots.spare, self.extras_width, extras)
        # So far the noise's place holds the derivative by omega^2 = noise + skewness^2.
        for j in range(s.p):
            by_slope = tiles.totals[j * (SUMS_HEAD + s.q) + SUM_SLOPE]  # by log(slope)
            noise, skewness = self.table[g * s.width + s.noise + j], self.skewness[g * s.p + j]
            gradient[s.skewness + j] = (
                2 * skewness * gradient[s.noise + j] + by_slope * noise * c.precision[j] / skewness
            )
            gradient[s.noise + j] -= 0.5 * by_slope * (1 / noise + c.precision[j])

    def count_evaluations(self, X, Py_ssize_t[::1] counter):
        """Make a one-thread pass, adding its (Phi, phi / Phi) evaluations to counter[0]."""
        if counter.shape[0] != 1:
            raise ValueError("The counter must have one element.")
        self.sweep_counter = counter
        try:
            self.statistics(X, None, None, 1)
        finally:
            self.sweep_counter = None

    def __cinit__(self):
        self.sweep_counter = None


cdef inline double log_joint(const Chunk* chunk, Py_ssize_t g, Py_ssize_t i) noexcept nogil:
    return chunk.log_prior[g * chunk.stride + i] + chunk.log_density[g * chunk.stride + i]


cdef void add_skew_scatter(
    const component_t* c, const double* skewness, const double* x, const double* sites,
    const double* posterior, double share, double* spare, double* scatter,
) noexcept nogil:
    """Add share * E[t tV] and share * E[tV tV'], the paper's e2 and E3, for the first lane.

    Given u, tV_j is a truncated normal whose mean the site makes linear in y_j.
    """
    cdef Py_ssize_t p = c.p, q = c.q, j, k, a, b
    cdef const double* z0 = posterior + POSTERIOR_HEAD * MAX_LANES
    cdef const double* z1 = z0 + q * MAX_LANES
    cdef const double* covariance = z1 + q * MAX_LANES
    cdef double t = posterior[T_MEAN * MAX_LANES], t_variance = posterior[T_VARIANCE * MAX_LANES]
    cdef double* mean = spare
    cdef double* by_t = spare + p
    cdef double* square = spare + 2 * p
    cdef double* by_z = spare + 3 * p
    cdef double* pulled = by_z + p * q  # C times by_z
    cdef double t_slope, y, y_square, precision, linear, unit, gain, pull, product
    for j in range(p):
        mean[j], square[j], by_t[j] = HALF_NORMAL_MEAN, 1, 0
        for a in range(q):
            by_z[j * q + a] = pulled[j * q + a] = 0
        if isnan(x[j * MAX_LANES]):
            continue
        precision, linear = sites[2 * j * MAX_LANES], sites[(2 * j + 1) * MAX_LANES]
        unit = skewness[j] * c.precision[j] / c.slope[j]  # sqrt(noise) / omega
        gain = unit * (c.slope[j] - precision / c.slope[j])
        t_slope, y, y_square = x[j * MAX_LANES] - c.loc[j], 0, 0
        for a in range(q):
            pull = 0
            for b in range(q):
                pull += covariance[(a * q + b) * MAX_LANES] * c.loadings[j * q + b]
            by_z[j * q + a], pulled[j * q + a] = gain * c.loadings[j * q + a], gain * pull
            t_slope -= z1[a * MAX_LANES] * c.loadings[j * q + a]
            y -= z0[a * MAX_LANES] * c.loadings[j * q + a]
            y_square += pull * c.loadings[j * q + a]
        y += t * t_slope
        y_square += y * y + t_variance * t_slope * t_slope
        mean[j], by_t[j] = gain * y + unit * linear / c.slope[j], gain * t_slope
        square[j] = unit * unit * (1 + (c.slope[j] ** 2 - precision) * y_square + linear * y)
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
