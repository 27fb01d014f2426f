"""The coordinates of a dense skewness that lies in the factors: Delta = loadings K.

K (q x r) takes the first places of the skewness. All else is as where Delta is free.
"""

from libc.string cimport memcpy, memset

from msdbfa._core.common.layout cimport WEIGHT, Layout
from msdbfa._core.common.matrices cimport (
    add_outer, add_scaled, cholesky, cholesky_solve, dot, factor_precision, invert,
)
from msdbfa._core.optimise.factor_coordinates cimport FactorCoordinates
from msdbfa._core.optimise.parametrisation cimport Parametrisation

cdef double FACTOR_RIDGE = 0.1  # bounds the steps of K along a factor that has nearly vanished
cdef double MIN_PIVOT = 1e-8  # such a factor takes none of a start's skewness


cdef class SkewnessInFactors(Parametrisation):
    """`free` is the parametrisation with a free Delta."""

    cdef FactorCoordinates free
    cdef Layout at
    cdef double* free_x
    cdef double* metrics  # G x q x q: the inverse information about a column of K
    cdef double* work

    def __init__(self, FactorCoordinates free not None, rules, bounds):
        Parametrisation.__init__(self, free.p, free.width, rules, bounds, free.n_threads)
        cdef Layout at = free.at
        if self.G != at.G or at.q > at.p:
            raise ValueError("The shapes or the factors do not match the model's dimensions.")
        self.free, self.at, self.free_x = free, at, self.memory.take(self.size)
        self.metrics = self.memory.take(at.G * at.q * at.q)
        self.work = self.memory.take(at.q * (2 * at.q + at.G * at.r + 1))

    cdef inline Py_ssize_t loadings_of(self, Py_ssize_t g) noexcept nogil:
        return (0 if self.free.model.shared_loadings else g * self.width) + self.at.loadings

    cdef void store(self, const double* K, double* skewness) noexcept nogil:
        memset(skewness, 0, self.at.p * self.at.r * sizeof(double))
        memcpy(skewness, K, self.at.q * self.at.r * sizeof(double))

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        """Project Delta on the loadings, by least squares in units of the noise."""
        cdef Layout at = self.at
        cdef Py_ssize_t q = at.q, g, j, k
        cdef double* K = self.work + q * q  # by columns
        cdef const double* row
        cdef const double* loadings
        self.free.encode(table, x)
        for g in range(at.G):
            row, loadings = table + g * at.width, x + self.loadings_of(g)
            memset(self.work, 0, q * (q + at.r) * sizeof(double))
            for j in range(at.p):
                add_outer(self.work, 1 / row[at.noise + j], loadings + j * q, q)
                for k in range(at.r):
                    add_scaled(K + k * q, row[at.skewness + j * at.r + k] / row[at.noise + j],
                               loadings + j * q, q)
            cholesky(self.work, q, q, MIN_PIVOT)
            for k in range(at.r):
                cholesky_solve(self.work, q, K + k * q)
            self.store(K, x + g * at.width + at.skewness)

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        cdef Layout at = self.at
        cdef Py_ssize_t g, j, k, first
        memcpy(self.free_x, x, self.size * sizeof(double))
        for g in range(at.G):
            first = g * at.width + at.skewness
            for j in range(at.p):
                for k in range(at.r):
                    self.free_x[first + j * at.r + k] = dot(
                        x + self.loadings_of(g) + j * at.q, x + first + k * at.q, at.q
                    )
        self.free.decode(self.free_x, table)

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        cdef Layout at = self.at
        cdef double value = self.free.objective(self.free_x, table, statistics, gradient), slope
        cdef Py_ssize_t q = at.q, g, j, k, first, loadings
        for g in range(at.G):
            first = g * at.width + at.skewness
            memset(self.work, 0, q * at.r * sizeof(double))
            for j in range(at.p):
                loadings = self.loadings_of(g) + j * q
                for k in range(at.r):
                    slope = gradient[first + j * at.r + k]
                    add_scaled(self.work + k * q, slope, x + loadings, q)
                    add_scaled(gradient + loadings, slope, x + first + k * q, q)
            self.store(self.work, gradient + first)
        return value

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        """A row's information is skew_variance loadings' inverse(scale) loadings."""
        cdef Layout at = self.at
        cdef Py_ssize_t q = at.q, g, a
        cdef double* covariance = self.work + q * q
        cdef const double* row
        cdef double size
        self.free.set_metric(self.free_x, table, statistics)
        for g in range(at.G):
            row, size = table + g * at.width, max(statistics[1 + g * at.width + WEIGHT], 1e-6)
            factor_precision(row + at.loadings, row + at.noise, at.p, q, self.work)
            invert(self.work, covariance, q)
            for a in range(q * q):
                self.work[a] = size * self.free.model.skew_variance * (
                    (1 + FACTOR_RIDGE) * (a % (q + 1) == 0) - covariance[a]
                )
            invert(self.work, self.metrics + g * q * q, q)

    cdef void apply_metric(self, double* vector) noexcept nogil:
        cdef Layout at = self.at
        cdef Py_ssize_t q = at.q, size = q * at.r, g, k
        for g in range(at.G):
            for k in range(size):
                self.work[g * size + k] = dot(
                    self.metrics + (g * q + k % q) * q,
                    vector + g * at.width + at.skewness + k - k % q, q,
                )
        self.free.apply_metric(vector)
        for g in range(at.G):
            self.store(self.work + g * size, vector + g * at.width + at.skewness)

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        return self.free.limit_step(x, gradient, slope, direction)

    cdef void snap_to_bounds(self, double* table) noexcept nogil:
        self.free.snap_to_bounds(table)
