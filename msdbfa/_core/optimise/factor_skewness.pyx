"""The coordinates of a dense skewness that lies in the factors: Delta = loadings K.

The q x r matrix K is stored by columns in the first places of the skewness, and the other places
hold zeros. All the other coordinates are those of the model whose Delta is free.
"""

from libc.string cimport memcpy, memset

from msdbfa._core.common.layout cimport WEIGHT, Layout
from msdbfa._core.common.matrices cimport (
    add_outer, add_scaled, cholesky, cholesky_solve, dot, factor_precision, invert,
)
from msdbfa._core.optimise.factor_coordinates cimport FactorCoordinates
from msdbfa._core.optimise.parametrisation cimport Parametrisation

cdef double FACTOR_RIDGE = 0.1  # bounds the steps of K along a factor that has nearly vanished
cdef double MIN_PIVOT = 1e-8  # keeps a start's skewness out of a factor that has nearly vanished


cdef class SkewnessInFactors(Parametrisation):
    """A parametrisation that keeps the skewness in the span of the loadings.

    `free` is the parametrisation of the same model with an unconstrained Delta.
    """

    cdef FactorCoordinates free
    cdef Layout layout
    cdef double* free_x  # the last point decoded, in the coordinates of `free`
    cdef double* metrics  # G x q x q: the inverse information about a column of K
    cdef double* work

    def __init__(self, FactorCoordinates free not None, rules, bounds):
        Parametrisation.__init__(self, free.p, free.width, rules, bounds, free.n_threads)
        cdef Layout layout = free.layout
        if self.G != layout.G or layout.q > layout.p:
            raise ValueError("The shapes or the factors do not match the model's dimensions.")
        self.free = free
        self.layout = layout
        self.free_x = self.memory.take(self.size)
        self.metrics = self.memory.take(layout.G * layout.q * layout.q)
        self.work = self.memory.take(layout.q * (2 * layout.q + layout.G * layout.r + 1))

    cdef inline Py_ssize_t loadings_offset(self, Py_ssize_t g) noexcept nogil:
        """Return where component g's loadings begin in the coordinates."""
        return (0 if self.free.model.shared_loadings else g * self.width) + self.layout.loadings

    cdef void store_in_skewness(self, const double* K, double* skewness) noexcept nogil:
        """Copy K to the first places of one component's skewness, and zero the other places."""
        memset(skewness, 0, self.layout.p * self.layout.r * sizeof(double))
        memcpy(skewness, K, self.layout.q * self.layout.r * sizeof(double))

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        """Write coordinates near `table`, with K from a weighted regression of Delta."""
        cdef Layout layout = self.layout
        cdef Py_ssize_t q = layout.q, g, j, k
        cdef double* K = self.work + q * q  # by columns
        cdef const double* row
        cdef const double* loadings
        self.free.encode(table, x)
        for g in range(layout.G):
            row = table + g * layout.width
            loadings = x + self.loadings_offset(g)
            memset(self.work, 0, q * (q + layout.r) * sizeof(double))
            for j in range(layout.p):
                add_outer(self.work, 1 / row[layout.noise + j], loadings + j * q, q)
                for k in range(layout.r):
                    add_scaled(
                        K + k * q, row[layout.skewness + j * layout.r + k] / row[layout.noise + j],
                        loadings + j * q, q,
                    )
            cholesky(self.work, q, q, MIN_PIVOT)
            for k in range(layout.r):
                cholesky_solve(self.work, q, K + k * q)
            self.store_in_skewness(K, x + g * layout.width + layout.skewness)

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        cdef Layout layout = self.layout
        cdef Py_ssize_t g, j, k, first
        memcpy(self.free_x, x, self.size * sizeof(double))
        for g in range(layout.G):
            first = g * layout.width + layout.skewness
            for j in range(layout.p):
                for k in range(layout.r):
                    self.free_x[first + j * layout.r + k] = dot(
                        x + self.loadings_offset(g) + j * layout.q, x + first + k * layout.q,
                        layout.q,
                    )
        self.free.decode(self.free_x, table)

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        """Return the objective, with the gradient for Delta passed on to K and to the loadings."""
        cdef Layout layout = self.layout
        cdef double value = self.free.objective(self.free_x, table, statistics, gradient)
        cdef double d_skewness
        cdef Py_ssize_t q = layout.q, g, j, k, first, first_loading
        for g in range(layout.G):
            first = g * layout.width + layout.skewness
            memset(self.work, 0, q * layout.r * sizeof(double))
            for j in range(layout.p):
                first_loading = self.loadings_offset(g) + j * q
                for k in range(layout.r):
                    d_skewness = gradient[first + j * layout.r + k]
                    add_scaled(self.work + k * q, d_skewness, x + first_loading, q)
                    add_scaled(gradient + first_loading, d_skewness, x + first + k * q, q)
            self.store_in_skewness(self.work, gradient + first)
        return value

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        """Set the metric of `free`, and that of K.

        One row's information about a column of K is skew_variance loadings' inverse(scale)
        loadings.
        """
        cdef Layout layout = self.layout
        cdef Py_ssize_t q = layout.q, g, a
        cdef double* covariance = self.work + q * q
        cdef const double* row
        cdef double size
        self.free.set_metric(self.free_x, table, statistics)
        for g in range(layout.G):
            row = table + g * layout.width
            size = max(statistics[1 + g * layout.width + WEIGHT], 1e-6)
            factor_precision(row + layout.loadings, row + layout.noise, layout.p, q, self.work)
            invert(self.work, covariance, q)
            for a in range(q * q):
                self.work[a] = size * self.free.model.skew_variance * (
                    (1 + FACTOR_RIDGE) * (a % (q + 1) == 0) - covariance[a]
                )
            invert(self.work, self.metrics + g * q * q, q)

    cdef void apply_metric(self, double* vector) noexcept nogil:
        cdef Layout layout = self.layout
        cdef Py_ssize_t q = layout.q
        cdef Py_ssize_t k_size = q * layout.r
        cdef Py_ssize_t g, k
        for g in range(layout.G):
            for k in range(k_size):
                self.work[g * k_size + k] = dot(
                    self.metrics + (g * q + k % q) * q,
                    vector + g * layout.width + layout.skewness + k - k % q, q,
                )
        self.free.apply_metric(vector)
        for g in range(layout.G):
            self.store_in_skewness(
                self.work + g * k_size, vector + g * layout.width + layout.skewness
            )

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        return self.free.limit_step(x, gradient, slope, direction)

    cdef void snap_to_bounds(self, double* table) noexcept nogil:
        self.free.snap_to_bounds(table)
