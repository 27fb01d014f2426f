"""The E-step of normal and t factor components, in closed form with SIMD across rows."""

import numpy as np

from libc.math cimport INFINITY, M_PI, isnan, log
from libc.string cimport memset

from msdbfa._core.gamma cimport digamma, log_t_mass
from msdbfa._core.layout cimport DF, LOC, SCATTER, WEIGHT, Shape
from msdbfa._core.runtime cimport MAX_LANES, active_isa


cdef extern from "simd/symmetric.h" nogil:
    ctypedef void (*covariance_kernel)(
        const component_t*, const double*, double*, double*
    ) noexcept nogil
    ctypedef void (*posterior_kernel)(
        const component_t*, const double*, const double*, int, double*, double*
    ) noexcept nogil
    ctypedef void (*gradient_kernel)(
        const component_t*, const double*, const double*, const double*, const double*, double*,
        double*,
    ) noexcept nogil
    ctypedef void (*lanes_kernel)(const double*, Py_ssize_t, double*) noexcept nogil
    covariance_kernel factor_covariance[3]
    posterior_kernel symmetric_posterior[3]
    gradient_kernel add_gradient[3]
    lanes_kernel add_lanes[3]


cdef inline double log_t_mean(double df, double n) noexcept nogil:
    return 0 if df == 0 else 0.5 * (digamma(0.5 * (df + n)) - log(0.5 * df))


cdef class SymmetricLaw(Law):
    """Normal (infinite df) or t components with scale loadings loadings' + diag(noise)."""

    def __init__(self, table, dimensions, int extras, double cutoff):
        Law.__init__(self, table, dimensions, extras, cutoff)
        self.prepare(False)
        self.extras_width = self.shape.q ** 2 + 1 if extras == SCATTER else 0
        self.pair_cost = 20 + 0.2 * self.shape.p * (self.shape.q + 2) ** 2

    cdef int prepare(self, bint widen) except -1:
        """Set up the components. `widen` adds the squared skewness to the noise."""
        cdef Shape s = self.shape
        cdef Py_ssize_t tile = POSTERIOR_SIZE(s.q) * MAX_LANES, g, j
        cdef Py_ssize_t work = (s.p + WORK_SIZE(s.q)) * MAX_LANES
        self.memory = Buffer(work + s.G * (tile + s.p + sizeof(Component) // sizeof(double) + 1))
        cdef double* zeros = self.memory.data
        cdef double* posteriors = zeros + work
        cdef double* precisions = posteriors + s.G * tile
        cdef const double* row
        cdef Component* c
        cdef double variance
        self.components = <Component*> (precisions + s.G * s.p)
        memset(zeros, 0, s.p * MAX_LANES * sizeof(double))
        for g in range(s.G):
            row, c = self.table + g * s.width, self.components + g
            c.kernel = component_t(
                s.p, s.q, 0 if row[DF] == INFINITY else row[DF], row + LOC, row + s.loadings,
                precisions + g * s.p, NULL, NULL, NULL, posteriors + g * tile,
            )
            c.log_normaliser = 0
            for j in range(s.p):
                variance = row[s.noise + j] + (row[s.skewness + j] ** 2 if widen else 0)
                precisions[g * s.p + j] = 1 / variance
                c.log_normaliser -= 0.5 * log(2 * M_PI * variance)
            c.log_t_mass = log_t_mass(c.kernel.df, s.p)
            c.log_t_mean = log_t_mean(c.kernel.df, s.p)
            factor_covariance[active_isa()](
                &c.kernel, zeros, posteriors + g * tile, zeros + s.p * MAX_LANES
            )
        return 0

    cdef Tiles tiles(self, double* scratch, Py_ssize_t stride) noexcept nogil:
        cdef Py_ssize_t p = self.shape.p, q = self.shape.q
        cdef Tiles t
        t.x = scratch
        t.n_observed = t.x + stride * p
        t.posteriors = t.n_observed + stride
        t.sums = t.posteriors + self.shape.G * stride * POSTERIOR_SIZE(q)
        t.work = t.sums + p * (SUMS_HEAD + q) * MAX_LANES
        t.totals = t.work + WORK_SIZE(q) * MAX_LANES
        t.end = t.totals + (p * (SUMS_HEAD + q) // MAX_LANES + 1) * MAX_LANES
        return t

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride) noexcept nogil:
        cdef Py_ssize_t p = self.shape.p, q = self.shape.q
        return (stride * (p + 1 + self.shape.G * POSTERIOR_SIZE(q))
                + (p * (SUMS_HEAD + q) + WORK_SIZE(q) + p * (SUMS_HEAD + q) // MAX_LANES + 1)
                * MAX_LANES)

    cdef double log_normaliser(
        self, Py_ssize_t g, const double* row, double n_observed
    ) noexcept nogil:
        """The log of the constants in front of the row's normal factors."""
        cdef double value = self.components[g].log_normaliser
        cdef Py_ssize_t j
        if n_observed == 0:
            return 0
        if n_observed < self.shape.p:
            for j in range(self.shape.p):
                if isnan(row[j]):
                    value += 0.5 * log(2 * M_PI / self.components[g].kernel.precision[j])
        return value

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        cdef Py_ssize_t p = self.shape.p, first = 0, g, i, lane, count
        cdef Tiles tiles = self.tiles(chunk.scratch, chunk.stride)
        cdef double* posterior
        cdef double* out
        cdef Component* c
        cdef bint complete
        while first < chunk.n:
            count = min(MAX_LANES, chunk.n - first)
            complete = transpose(
                chunk.X + first * p, count, p, tiles.x + first * p, tiles.n_observed + first
            )
            for g in range(self.shape.G):
                c = self.components + g
                posterior = (
                    tiles.posteriors + (g * chunk.stride + first) * POSTERIOR_SIZE(self.shape.q)
                )
                symmetric_posterior[active_isa()](
                    &c.kernel, tiles.x + first * p, tiles.n_observed + first, complete, posterior,
                    tiles.work,
                )
                out = chunk.log_density + g * chunk.stride + first
                for lane in range(MAX_LANES):
                    out[lane] = (
                        posterior[LOG_MASS * MAX_LANES + lane] + (c.log_normaliser + c.log_t_mass)
                    )
                    posterior[LOG_T_MEAN * MAX_LANES + lane] += c.log_t_mean
                if complete:
                    continue
                for lane in range(count):
                    i = first + lane
                    if tiles.n_observed[i] < p:
                        out[lane] = (
                            posterior[LOG_MASS * MAX_LANES + lane]
                            + self.log_normaliser(g, chunk.X + i * p, tiles.n_observed[i])
                            + log_t_mass(c.kernel.df, tiles.n_observed[i])
                        )
                        posterior[LOG_T_MEAN * MAX_LANES + lane] += (
                            log_t_mean(c.kernel.df, tiles.n_observed[i]) - c.log_t_mean
                        )
            first += MAX_LANES

    cdef void add_statistics(
        self, Chunk* chunk, Py_ssize_t g, double* gradient, double* extras
    ) noexcept nogil:
        cdef Tiles tiles = self.tiles(chunk.scratch, chunk.stride)
        cdef Py_ssize_t first = 0
        self.clear_sums(&tiles)
        while first < chunk.n:
            self.add_tile(
                g, tiles.x + first * self.shape.p, NULL,
                tiles.posteriors + (g * chunk.stride + first) * POSTERIOR_SIZE(self.shape.q),
                chunk.share + g * chunk.stride + first, &tiles, gradient, extras,
            )
            first += MAX_LANES
        self.add_sums(g, &tiles, gradient)

    cdef void clear_sums(self, Tiles* tiles) noexcept nogil:
        memset(tiles.sums, 0, (tiles.work - tiles.sums) * sizeof(double))

    cdef void add_tile(
        self, Py_ssize_t g, const double* x, const double* sites, const double* posterior,
        const double* share, Tiles* tiles, double* gradient, double* extras,
    ) noexcept nogil:
        """Add one tile to the sums, and to the parts of the statistics that need only u."""
        cdef Py_ssize_t q = self.shape.q, lane
        cdef double size = 0, t_square = 0, log_t = 0
        for lane in range(MAX_LANES):
            size += share[lane]
        if size == 0:
            return
        for lane in range(MAX_LANES):
            t_square += share[lane] * (
                posterior[T_MEAN * MAX_LANES + lane] ** 2 + posterior[T_VARIANCE * MAX_LANES + lane]
            )
            log_t += share[lane] * posterior[LOG_T_MEAN * MAX_LANES + lane]
        gradient[DF] += log_t - 0.5 * t_square
        add_gradient[active_isa()](
            &self.components[g].kernel, x, sites, posterior, share, tiles.sums, tiles.work
        )
        if self.extras == SCATTER:
            extras[q * q] += t_square
            for lane in range(MAX_LANES):
                add_factor_scatter(posterior + lane, share[lane], q, extras)

    cdef void add_sums(self, Py_ssize_t g, Tiles* tiles, double* gradient) noexcept nogil:
        """Finish the gradient, as far as it does not go through the skewness."""
        cdef Shape s = self.shape
        cdef const component_t* c = &self.components[g].kernel
        cdef const double* sums
        cdef Py_ssize_t j, a
        self.total_lanes(tiles.sums, s.p * (SUMS_HEAD + s.q), tiles.totals)
        for j in range(s.p):
            sums = tiles.totals + j * (SUMS_HEAD + s.q)
            gradient[LOC + j] = sums[SUM_LOC]
            gradient[s.noise + j] = 0.5 * c.precision[j] * (
                sums[SUM_SQUARE] * c.precision[j] - sums[SUM_OBSERVED]
            )
            for a in range(s.q):
                gradient[s.loadings + j * s.q + a] = sums[SUMS_HEAD + a]
        if c.df == 0:
            gradient[DF] = 0
        else:
            gradient[DF] += 0.5 * gradient[WEIGHT] * (log(0.5 * c.df) + 1 - digamma(0.5 * c.df))

    cdef void total_lanes(self, const double* tile, Py_ssize_t n, double* out) noexcept nogil:
        add_lanes[active_isa()](tile, n, out)

    def factor_scores(self, const double[:, ::1] X, Py_ssize_t g):
        """Return E[U | x] under component g, (n, q)."""
        cdef Py_ssize_t p = self.shape.p, q = self.shape.q, first = 0, count, lane, a
        if X.shape[1] != p or not 0 <= g < self.shape.G:
            raise ValueError("X or the component does not match the model.")
        scores = np.empty((X.shape[0], q))
        cdef double[:, ::1] out = scores
        cdef Buffer scratch = Buffer(self.scratch_size(MAX_LANES))
        cdef Tiles tiles = self.tiles(scratch.data, MAX_LANES)
        cdef bint complete
        with nogil:
            while first < X.shape[0]:
                count = min(MAX_LANES, X.shape[0] - first)
                complete = transpose(&X[first, 0], count, p, tiles.x, tiles.n_observed)
                symmetric_posterior[active_isa()](
                    &self.components[g].kernel, tiles.x, tiles.n_observed, complete,
                    tiles.posteriors, tiles.work,
                )
                for lane in range(count):
                    for a in range(q):
                        out[first + lane, a] = tiles.posteriors[
                            (POSTERIOR_HEAD + q + a) * MAX_LANES + lane
                        ]
                first += MAX_LANES
        return scores


cdef bint transpose(
    const double* rows, Py_ssize_t count, Py_ssize_t p, double* tile, double* n_observed
) noexcept nogil:
    """Lay rows out as a tile, repeating the last to fill it. Tell whether it has no NaN."""
    cdef Py_ssize_t lane, j
    cdef const double* row[MAX_LANES]
    cdef double seen[MAX_LANES]
    cdef bint complete = True
    for lane in range(MAX_LANES):
        row[lane] = rows + min(lane, count - 1) * p
        seen[lane] = 0
    for j in range(p):
        for lane in range(MAX_LANES):
            tile[j * MAX_LANES + lane] = row[lane][j]
    for j in range(p):
        for lane in range(MAX_LANES):
            seen[lane] += tile[j * MAX_LANES + lane]  # NaN spreads through the sum
    for lane in range(MAX_LANES):
        n_observed[lane] = p
        if isnan(seen[lane]):
            complete = False
            for j in range(p):
                n_observed[lane] -= isnan(row[lane][j]) != 0
    return complete


cdef void add_factor_scatter(
    const double* posterior, double share, Py_ssize_t q, double* scatter
) noexcept nogil:
    """Add share * E[zz'] for the first lane of `posterior`."""
    cdef const double* z0 = posterior + POSTERIOR_HEAD * MAX_LANES
    cdef const double* z1 = z0 + q * MAX_LANES
    cdef const double* covariance = z1 + q * MAX_LANES
    cdef double t = posterior[T_MEAN * MAX_LANES], spread = posterior[T_VARIANCE * MAX_LANES]
    cdef Py_ssize_t a, b
    for a in range(q):
        for b in range(q):
            scatter[a * q + b] += share * (
                (z0[a * MAX_LANES] + t * z1[a * MAX_LANES])
                * (z0[b * MAX_LANES] + t * z1[b * MAX_LANES])
                + spread * z1[a * MAX_LANES] * z1[b * MAX_LANES]
                + covariance[(a * q + b) * MAX_LANES]
            )
