"""The coordinates of a mixture with common factor loadings.

A component has m = 1 + q + r vectors of length p: its centre, the columns of its loadings, and the
columns of its skewness. Each is the common p x q matrix A times q coefficients, and a centre also
has the common intercept added. The components share their noise.

These coordinates are not laid out like a table. For each component they hold its weight and shapes,
its thresholds and levels, and its m x q coefficients. Then come the noise, the intercept, and the
columns of A.

A step of the intercept or of A within the span of A does what a step of the coefficients can do. So
the metric moves those two only across the span, and their information is then orthogonal to that of
the coefficients.
"""

from libc.math cimport sin, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.common.layout cimport WEIGHT, Layout
from msdbfa._core.common.matrices cimport add_outer, add_scaled, dot, invert
from msdbfa._core.optimise.parametrisation cimport Parametrisation
from msdbfa._core.optimise.structure cimport Structure

cdef double FACTOR_RIDGE = 0.1  # bounds the steps along a factor that has nearly vanished
# A starting column of A has this much of an arbitrary vector, which decides the column's direction
# if the start spans fewer than q dimensions.
cdef double ARBITRARY_PART = 1e-12
# One step may change a component's coefficients by twice their size plus this much, in standard
# deviations of the noise. An outlying row would otherwise cause a step that is far too long.
cdef double COEFFICIENT_STEP = 3


cdef class CommonLoadings(Parametrisation):
    """A parametrisation in which the components differ only within the span of one matrix.

    `free` is the parametrisation of `model`, which has shared noise and no other constraint. It
    handles the weights, the shapes, the noise, the thresholds, the levels and the penalties.
    """

    cdef Parametrisation free
    cdef Layout layout
    cdef double skew_variance
    cdef Py_ssize_t m
    cdef Py_ssize_t n_trailing  # the number of a component's thresholds and levels
    cdef Py_ssize_t stride  # the number of a component's coordinates
    cdef Py_ssize_t noise, intercept, basis  # where these begin in x; the basis is A, by columns
    # Four vectors in the coordinates of `free`. The first is the last point decoded.
    cdef double* free_x
    cdef double* free_gradient
    cdef double* free_best
    cdef double* free_step
    # The metric, and the values at the point where it was set.
    cdef double* metric_basis  # q x p
    cdef double* metric_noise  # p
    cdef double* gram  # q x q: A' diag(1 / noise) A
    cdef double* inverse_gram
    cdef double* span_metric  # (1 + q) x (1 + q): for one variable's intercept and row of A
    cdef double* covariances  # G x q x q: of a row's least-squares factors, over the size
    cdef double* factor_metrics  # G x q x q: one row's inverse information about the loadings
    cdef double* vectors  # (1 + q) x p, as workspace
    cdef double* work

    def __init__(self, Parametrisation free not None, Structure model not None, rules, bounds):
        Parametrisation.__init__(self, free.p, free.width, rules, bounds, free.n_threads)
        cdef Layout layout = model.layout
        cdef Py_ssize_t p = layout.p, q = layout.q
        if (self.G, self.width, free.G) != (layout.G, layout.width, layout.G) or not 0 < q < p:
            raise ValueError("The shapes or the factors do not match the model's dimensions.")
        self.free = free
        self.layout = layout
        self.skew_variance = model.skew_variance
        self.m = 1 + q + layout.r
        self.n_trailing = layout.width - (layout.skewness + p * layout.r)
        self.stride = layout.loc + self.n_trailing + self.m * q
        self.noise = layout.G * self.stride
        self.intercept = self.noise + p
        self.basis = self.intercept + p
        self.n_coordinates = self.basis + q * p
        self.free_x = self.memory.take(self.size)
        self.free_gradient = self.memory.take(self.size)
        self.free_best = self.memory.take(self.size)
        self.free_step = self.memory.take(self.size)
        self.metric_basis = self.memory.take(q * p)
        self.metric_noise = self.memory.take(p)
        self.gram = self.memory.take(q * q)
        self.inverse_gram = self.memory.take(q * q)
        self.span_metric = self.memory.take((1 + q) * (1 + q))
        self.covariances = self.memory.take(layout.G * q * q)
        self.factor_metrics = self.memory.take(layout.G * q * q)
        self.vectors = self.memory.take((1 + q) * p)
        self.work = self.memory.take(5 * (1 + q) * (1 + q))

    cdef inline Py_ssize_t coefficients(self, Py_ssize_t g, Py_ssize_t k) noexcept nogil:
        """Return where the q coefficients of component g's vector k begin in x."""
        return (g + 1) * self.stride - (self.m - k) * self.layout.q

    cdef inline Py_ssize_t vector_start(self, Py_ssize_t g, Py_ssize_t k) noexcept nogil:
        """Return the place in a table of the first entry of component g's vector k."""
        if k == 0:
            return g * self.width + self.layout.loc
        if k <= self.layout.q:
            return g * self.width + self.layout.loadings + k - 1
        return g * self.width + self.layout.skewness + k - 1 - self.layout.q

    cdef inline Py_ssize_t vector_spacing(self, Py_ssize_t k) noexcept nogil:
        """Return the distance in a table between the entries of a component's vector k."""
        return 1 if k == 0 else self.layout.q if k <= self.layout.q else self.layout.r

    cdef void read_vector(
        self, const double* table, Py_ssize_t g, Py_ssize_t k, double* out
    ) noexcept nogil:
        """Copy component g's vector k from an array that is laid out like a table."""
        cdef Py_ssize_t spacing = self.vector_spacing(k), j
        table += self.vector_start(g, k)
        for j in range(self.p):
            out[j] = table[j * spacing]

    cdef void copy_to_free(self, const double* x, double* free_x) noexcept nogil:
        """Copy the coordinates that `free` handles to their places in its own vector."""
        cdef Py_ssize_t g
        memcpy(free_x + self.layout.noise, x + self.noise, self.p * sizeof(double))
        for g in range(self.G):
            memcpy(free_x + g * self.width, x + g * self.stride, self.layout.loc * sizeof(double))
            memcpy(
                free_x + (g + 1) * self.width - self.n_trailing,
                x + g * self.stride + self.layout.loc, self.n_trailing * sizeof(double),
            )

    cdef void copy_from_free(self, const double* free_x, double* x) noexcept nogil:
        """Undo `copy_to_free`."""
        cdef Py_ssize_t g
        memcpy(x + self.noise, free_x + self.layout.noise, self.p * sizeof(double))
        for g in range(self.G):
            memcpy(x + g * self.stride, free_x + g * self.width, self.layout.loc * sizeof(double))
            memcpy(
                x + g * self.stride + self.layout.loc,
                free_x + (g + 1) * self.width - self.n_trailing, self.n_trailing * sizeof(double),
            )

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        """Write coordinates near `table`, by Gram-Schmidt on its vectors in units of the noise.

        Each column of A is the longest residual that is left, so a table whose vectors span q
        dimensions is given back exactly.
        """
        cdef Py_ssize_t p = self.p, q = self.layout.q, g, k, j, a, b, longest
        cdef double* residuals = self.free_gradient  # G x m x p, which is no more than a table
        cdef double* noise_sd = self.vectors
        cdef double* residual
        cdef double* column
        cdef double length, max_length, total_weight = 0
        memset(x, 0, self.n_coordinates * sizeof(double))
        self.free.encode(table, self.free_x)
        self.copy_from_free(self.free_x, x)
        for j in range(p):
            noise_sd[j] = sqrt(table[self.layout.noise + j])
        for g in range(self.G):
            total_weight += table[g * self.width + WEIGHT]
        for g in range(self.G):
            add_scaled(
                x + self.intercept, table[g * self.width + WEIGHT] / total_weight,
                self.free_x + self.vector_start(g, 0), p,
            )
        for g in range(self.G):
            for k in range(self.m):
                residual = residuals + (g * self.m + k) * p
                self.read_vector(self.free_x, g, k, residual)
                for j in range(p):
                    residual[j] = (residual[j] - (k == 0) * x[self.intercept + j]) / noise_sd[j]
        for a in range(q):
            longest = 0
            max_length = 0
            for k in range(self.G * self.m):
                length = dot(residuals + k * p, residuals + k * p, p)
                if length > max_length:
                    longest = k
                    max_length = length
            column = x + self.basis + a * p
            for j in range(p):
                column[j] = residuals[longest * p + j] + ARBITRARY_PART * sin((a + 1.0) * (j + 1))
            for b in range(a):
                residual = x + self.basis + b * p
                add_scaled(column, -dot(column, residual, p), residual, p)
            length = sqrt(dot(column, column, p))
            for j in range(p):
                column[j] /= length
            for g in range(self.G):
                for k in range(self.m):
                    residual = residuals + (g * self.m + k) * p
                    x[self.coefficients(g, k) + a] = dot(residual, column, p)
                    add_scaled(residual, -x[self.coefficients(g, k) + a], column, p)
        for a in range(q):
            for j in range(p):
                x[self.basis + a * p + j] *= noise_sd[j]
        memset(residuals, 0, self.size * sizeof(double))

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        cdef Py_ssize_t p = self.p, g, k, j, a, spacing
        cdef double* vector = self.vectors
        cdef double* out
        self.copy_to_free(x, self.free_x)
        for g in range(self.G):
            for k in range(self.m):
                if k == 0:
                    memcpy(vector, x + self.intercept, p * sizeof(double))
                else:
                    memset(vector, 0, p * sizeof(double))
                for a in range(self.layout.q):
                    add_scaled(vector, x[self.coefficients(g, k) + a], x + self.basis + a * p, p)
                out = self.free_x + self.vector_start(g, k)
                spacing = self.vector_spacing(k)
                for j in range(p):
                    out[j * spacing] = vector[j]
        self.free.decode(self.free_x, table)

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        """Return the objective, with each vector's gradient passed on to A and its coefficients."""
        cdef double value = self.free.objective(self.free_x, table, statistics, self.free_gradient)
        cdef Py_ssize_t p = self.p, g, k, a, place
        cdef double* d_vector = self.vectors
        self.copy_from_free(self.free_gradient, gradient)
        memset(gradient + self.intercept, 0, (1 + self.layout.q) * p * sizeof(double))
        for g in range(self.G):
            for k in range(self.m):
                self.read_vector(self.free_gradient, g, k, d_vector)
                if k == 0:
                    add_scaled(gradient + self.intercept, 1, d_vector, p)
                for a in range(self.layout.q):
                    place = self.coefficients(g, k) + a
                    gradient[place] = dot(d_vector, x + self.basis + a * p, p)
                    add_scaled(gradient + self.basis + a * p, x[place], d_vector, p)
        return value

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        """Set the metric of `free`, that of the coefficients, and that across the span of A."""
        cdef Py_ssize_t p = self.p, q = self.layout.q, g, j, a, b
        cdef double* information = self.work + 4 * (1 + q) * (1 + q)
        self.free.recent_gain = self.recent_gain
        self.free.set_metric(self.free_x, table, statistics)
        memcpy(self.metric_basis, x + self.basis, q * p * sizeof(double))
        memcpy(self.metric_noise, table + self.layout.noise, p * sizeof(double))
        for a in range(q):
            for j in range(p):
                self.vectors[j] = self.metric_basis[a * p + j] / self.metric_noise[j]
            for b in range(q):
                self.gram[a * q + b] = dot(self.vectors, self.metric_basis + b * p, p)
        memcpy(self.work, self.gram, q * q * sizeof(double))
        invert(self.work, self.inverse_gram, q)
        memset(information, 0, (1 + q) * (1 + q) * sizeof(double))
        for g in range(self.G):
            self.set_component_metric(
                g, x + self.coefficients(g, 0), max(statistics[1 + g * self.width + WEIGHT], 1e-6),
                information,
            )
        invert(information, self.span_metric, 1 + q)

    cdef void set_component_metric(
        self, Py_ssize_t g, const double* coefficients, double size, double* span_information
    ) noexcept nogil:
        """Set the metric of component g's coefficients, and add to the information across the span.

        A row's least-squares factors have the covariance S = Omega + inverse(gram), where Omega is
        that of the true factors. The information across the span is the second moment of 1 and the
        factors' conditional mean, whose covariance is Omega inverse(S) Omega.
        """
        cdef Py_ssize_t q = self.layout.q, k, a, b
        cdef const double* loadings = coefficients + q
        cdef double* omega = self.work
        cdef double* matrix = omega + q * q
        cdef double* precision = matrix + q * q
        cdef double* vector = precision + q * q
        memset(omega, 0, q * q * sizeof(double))
        for k in range(1, self.m):
            add_outer(omega, 1 if k <= q else self.skew_variance, coefficients + k * q, q)
        for a in range(q * q):
            matrix[a] = omega[a] + self.inverse_gram[a]
            self.covariances[g * q * q + a] = matrix[a] / size
        invert(matrix, precision, q)
        for a in range(q):
            multiply(precision, loadings + a * q, q, vector)
            for b in range(q):
                matrix[a * q + b] = dot(vector, loadings + b * q, q) + FACTOR_RIDGE * (a == b)
            multiply(precision, omega + a * q, q, vector)
            for b in range(q):
                span_information[(1 + a) * (1 + q) + 1 + b] += size * (
                    dot(vector, omega + b * q, q) + FACTOR_RIDGE * self.inverse_gram[a * q + b]
                )
        invert(matrix, self.factor_metrics + g * q * q, q)
        vector[0] = 1
        memcpy(vector + 1, coefficients, q * sizeof(double))
        add_outer(span_information, size, vector, 1 + q)

    cdef void apply_metric(self, double* vector) noexcept nogil:
        cdef Py_ssize_t g
        self.copy_to_free(vector, self.free_step)
        self.free.apply_metric(self.free_step)
        self.copy_from_free(self.free_step, vector)
        for g in range(self.G):
            self.apply_component_metric(g, vector + self.coefficients(g, 0))
        self.apply_span_metric(vector + self.intercept)

    cdef void apply_component_metric(self, Py_ssize_t g, double* coefficients) noexcept nogil:
        """Turn the gradient for component g's coefficients into a step, as in a factor model."""
        cdef Py_ssize_t q = self.layout.q, k, a
        cdef const double* factor_metric = self.factor_metrics + g * q * q
        cdef double* loadings = coefficients + q
        for k in range(self.m):
            memcpy(self.work, coefficients + k * q, q * sizeof(double))
            multiply(self.covariances + g * q * q, self.work, q, coefficients + k * q)
        for a in range((1 + q) * q, self.m * q):
            coefficients[a] /= self.skew_variance
        memcpy(self.work, loadings, q * q * sizeof(double))
        memset(loadings, 0, q * q * sizeof(double))
        for k in range(q):
            for a in range(q):  # within the span of the loadings the information is doubled
                add_scaled(loadings + k * q, 0.5 * factor_metric[k * q + a], self.work + a * q, q)

    cdef void apply_span_metric(self, double* vectors) noexcept nogil:
        """Turn the gradient for the intercept and the columns of A into a step across the span."""
        cdef Py_ssize_t p = self.p, q = self.layout.q, k, j, a
        cdef double* across
        for k in range(1 + q):
            across = self.vectors + k * p
            for j in range(p):
                across[j] = self.metric_noise[j] * vectors[k * p + j]
            for a in range(q):
                self.work[a] = dot(self.metric_basis + a * p, vectors + k * p, p)
            for a in range(q):
                add_scaled(
                    across, -dot(self.inverse_gram + a * q, self.work, q),
                    self.metric_basis + a * p, p,
                )
        memset(vectors, 0, (1 + q) * p * sizeof(double))
        for k in range(1 + q):
            for a in range(1 + q):
                add_scaled(
                    vectors + k * p, self.span_metric[k * (1 + q) + a], self.vectors + a * p, p
                )

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        """Return the step that `free` allows, if no column of A moves by more than its length."""
        cdef Py_ssize_t p = self.p, q = self.layout.q, g, j, a, first
        cdef double step, change, max_change
        self.copy_to_free(x, self.free_best)
        self.copy_to_free(gradient, self.free_gradient)
        self.copy_to_free(direction, self.free_step)
        step = self.free.limit_step(self.free_best, self.free_gradient, slope, self.free_step)
        self.copy_from_free(self.free_step, direction)
        for a in range(q):
            change = 0
            for j in range(p):
                change += direction[self.basis + a * p + j] ** 2 / self.metric_noise[j]
            if step * step * change > self.gram[a * (q + 1)]:
                step = sqrt(self.gram[a * (q + 1)] / change)
        for g in range(self.G):
            first = self.coefficients(g, 1)
            change = sqrt(dot(direction + first, direction + first, q * q))
            max_change = 2 * sqrt(dot(x + first, x + first, q * q)) + COEFFICIENT_STEP
            if step * change > max_change:
                step = max_change / change
        return step

    cdef void snap_to_bounds(self, double* table) noexcept nogil:
        self.free.snap_to_bounds(table)


cdef inline void multiply(
    const double* matrix, const double* vector, Py_ssize_t n, double* out
) noexcept nogil:
    """Write an n x n matrix times a vector."""
    cdef Py_ssize_t a
    for a in range(n):
        out[a] = dot(matrix + a * n, vector, n)
