"""The conditional maximisation steps of the AECM algorithm.

Each step maximises a quadratic, so its result is the current value plus the gradient of the
log-likelihood divided by the complete-data information. In that form one formula serves every law,
and a missing cell is just one more latent variable. The skewness penalty is replaced by its
tangent, which bounds it from above.
"""

from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.layout cimport WEIGHT, Layout
from msdbfa._core.common.matrices cimport (
    add_outer, add_scaled, cholesky, cholesky_solve, dot, factor_precision, invert, times_scale,
)
from msdbfa._core.common.skewness cimport direction_slope, penalty_slope
from msdbfa._core.optimise.structure cimport DENSE_SKEW, DIAGONAL_SKEW, Structure, noise_owner


cdef class AecmUpdates:
    """The two cycles of AECM. Each updates a parameter table in place.

    The statistics must come from a pass at that table, with the SCATTER extras of layout.pxd.
    """

    cdef Structure model
    cdef Memory memory
    cdef Py_ssize_t m  # 1 + the number of columns of the skewness matrix Delta
    cdef Py_ssize_t extras_width
    cdef double* gradient
    cdef double* extras  # for each component, the summed E[zz'] (q x q) and E[ww'] (m x m)
    cdef double* work

    def __init__(self, Structure model not None):
        cdef Layout layout = model.layout
        self.model = model
        self.m = 1 + (layout.p if model.skew_kind == DIAGONAL_SKEW else layout.r)
        self.extras_width = layout.q * layout.q + self.m * self.m
        self.memory = Memory()
        self.gradient = self.memory.take(layout.G * (layout.width + self.extras_width))
        self.extras = self.gradient + layout.G * layout.width
        self.work = self.memory.take(
            layout.G * layout.width + 3 * (layout.q + self.m) ** 2
            + layout.p * (layout.q + self.m + 2)
        )

    cdef double* load_statistics(self, table, statistics) except NULL:
        """Copy the statistics, subtract the penalty's gradient, and return the table's data."""
        cdef Layout layout = self.model.layout
        cdef Py_ssize_t size = layout.G * (layout.width + self.extras_width)
        memcpy(
            self.gradient, doubles(statistics, (1 + size,), "The statistics") + 1,
            size * sizeof(double),
        )
        self.model.subtract_penalty(
            doubles(table, (layout.G, layout.width), "The table"), self.gradient, self.work
        )
        return output(table)

    def first_cycle(self, table, statistics):
        """Update the weights, locations and skewness, with the factors integrated out."""
        cdef Layout layout = self.model.layout
        cdef double* parameters = self.load_statistics(table, statistics)
        cdef double n = 0
        cdef Py_ssize_t g
        with nogil:
            for g in range(layout.G):
                n += self.gradient[g * layout.width + WEIGHT]
            for g in range(layout.G):
                parameters[g * layout.width + WEIGHT] = self.gradient[g * layout.width + WEIGHT] / n
                if self.model.skew_kind == DIAGONAL_SKEW:
                    self.update_loc_and_diagonal_skewness(g, parameters + g * layout.width)
                else:
                    self.update_loc_and_dense_skewness(g, parameters + g * layout.width)

    def second_cycle(self, table, statistics):
        """Update the loadings and then the noise."""
        cdef Layout layout = self.model.layout
        cdef double* parameters = self.load_statistics(table, statistics)
        cdef double ridge
        cdef Py_ssize_t g, k
        with nogil:
            # The penalty's tangent acts like one more row for each direction of the skewness, so
            # the direction's factor scores are added to E[zz'].
            if self.model.skew_kind == DENSE_SKEW:
                for g in range(layout.G):
                    for k in range(layout.r):
                        ridge = self.dense_ridge(parameters + g * layout.width, k, self.work)
                        add_outer(
                            self.extras + g * self.extras_width, ridge,
                            self.work + layout.q * layout.q, layout.q,
                        )
            self.update_loadings(parameters)
            self.update_noise(parameters)

    cdef double dense_ridge(self, const double* row, Py_ssize_t k, double* work) noexcept nogil:
        """Return twice the slope of the penalty in alpha^2, for column k of a dense skewness.

        The column's factor scores are left at work + q^2.
        """
        return 2 * direction_slope(
            self.model.skew_penalty, self.model.direction_alpha_squared(row, k, work)
        )

    cdef void update_loc_and_dense_skewness(self, Py_ssize_t g, double* row) noexcept nogil:
        """Add scale * gradient * inverse(E[ww']) to component g's matrix (loc, Delta)."""
        cdef Layout layout = self.model.layout
        cdef Py_ssize_t m = self.m, j, k
        cdef double* gradient = self.gradient + g * layout.width
        cdef double* scatter = self.extras + g * self.extras_width + layout.q * layout.q
        cdef double* step = self.work
        for k in range(layout.r):
            scatter[(k + 1) * (m + 1)] += self.dense_ridge(row, k, self.work)
        times_scale(
            row + layout.loadings, row + layout.noise, layout.p, layout.q,
            gradient + layout.skewness, layout.r, step,
        )
        times_scale(
            row + layout.loadings, row + layout.noise, layout.p, layout.q, gradient + layout.loc, 1,
            step,
        )
        cholesky(scatter, m, m, 0)
        for j in range(layout.p):
            step[0] = gradient[layout.loc + j]
            memcpy(step + 1, gradient + layout.skewness + j * layout.r, layout.r * sizeof(double))
            cholesky_solve(scatter, m, step)
            row[layout.loc + j] += step[0]
            add_scaled(row + layout.skewness + j * layout.r, 1, step + 1, layout.r)

    cdef void update_loc_and_diagonal_skewness(self, Py_ssize_t g, double* row) noexcept nogil:
        """Update component g's location and diagonal skewness together.

        The location is eliminated from their normal equations, which leaves a p x p system for the
        skewness.
        """
        cdef Layout layout = self.model.layout
        cdef Py_ssize_t p = layout.p, q = layout.q, j, k, a
        cdef double* gradient = self.gradient + g * layout.width
        cdef const double* scatter = self.extras + g * self.extras_width + q * q
        cdef const double* loadings = row + layout.loadings
        cdef const double* noise = row + layout.noise
        cdef double* system = self.work
        cdef double* step = system + p * p
        cdef double* solved_loadings = step + p
        cdef double* covariance = solved_loadings + q
        cdef double precision
        factor_precision(loadings, noise, p, q, covariance + q * q)
        invert(covariance + q * q, covariance, q)
        for j in range(p):
            for a in range(q):
                solved_loadings[a] = dot(covariance + a * q, loadings + j * q, q) / noise[j]
            for k in range(j + 1):
                # Entry (j, k) of the inverse scale, by Woodbury's identity.
                precision = ((j == k) - dot(solved_loadings, loadings + k * q, q)) / noise[k]
                system[j * p + k] = precision * (
                    scatter[(1 + j) * (p + 1) + 1 + k]
                    - scatter[1 + j] * scatter[1 + k] / scatter[0]
                )
            system[j * (p + 1)] += (
                2 * self.model.skew_penalty / noise[j]
                * penalty_slope(row[layout.skewness + j] ** 2 / noise[j])
            )
            step[j] = (
                gradient[layout.skewness + j]
                - gradient[layout.loc + j] * scatter[1 + j] / scatter[0]
            )
        cholesky(system, p, p, 0)
        cholesky_solve(system, p, step)
        times_scale(loadings, noise, p, q, gradient + layout.loc, 1, solved_loadings)
        for j in range(p):
            row[layout.loc + j] += (
                (gradient[layout.loc + j] - scatter[1 + j] * step[j]) / scatter[0]
            )
            row[layout.skewness + j] += step[j]

    cdef void update_loadings(self, double* table) noexcept nogil:
        """Update the loadings, one variable at a time, pooling the components that share them.

        For `update_noise`, each noise derivative in self.gradient is replaced by the variable's
        expected sum of squared residuals under the new loadings, less size * noise.
        """
        cdef Layout layout = self.model.layout
        cdef Py_ssize_t q = layout.q
        cdef Py_ssize_t n_sharing = layout.G if self.model.shared_loadings else 1
        cdef Py_ssize_t first, g, j, a
        cdef double* step = self.work
        cdef double* system = step + q
        cdef double* gradient
        cdef const double* scatter
        cdef double noise, excess_squares
        for first in range(layout.G // n_sharing):
            for j in range(layout.p):
                memset(step, 0, q * (q + 1) * sizeof(double))
                for g in range(first, first + n_sharing):
                    add_scaled(
                        step, 1, self.gradient + g * layout.width + layout.loadings + j * q, q
                    )
                    add_scaled(
                        system, 1 / table[g * layout.width + layout.noise + j],
                        self.extras + g * self.extras_width, q * q,
                    )
                cholesky(system, q, q, 0)
                cholesky_solve(system, q, step)
                for g in range(first, first + n_sharing):
                    gradient = self.gradient + g * layout.width
                    scatter = self.extras + g * self.extras_width
                    noise = table[g * layout.width + layout.noise + j]
                    excess_squares = 2 * noise * (
                        noise * gradient[layout.noise + j]
                        - dot(step, gradient + layout.loadings + j * q, q)
                    )
                    for a in range(q):
                        excess_squares += step[a] * dot(scatter + a * q, step, q)
                    gradient[layout.noise + j] = excess_squares
                    add_scaled(table + g * layout.width + layout.loadings + j * q, 1, step, q)

    cdef void update_noise(self, double* table) noexcept nogil:
        """Update the noise, pooled where it is tied. `update_loadings` must come first."""
        cdef Layout layout = self.model.layout
        cdef double* sizes = self.work  # laid out like a table: the size behind each noise variance
        cdef Py_ssize_t g, j, cell, owner
        memset(sizes, 0, layout.G * layout.width * sizeof(double))
        for g in range(layout.G):
            for j in range(layout.p):
                cell = g * layout.width + layout.noise + j
                owner = noise_owner(self.model, g, j)
                sizes[owner] += self.gradient[g * layout.width + WEIGHT]
                if owner != cell:
                    self.gradient[owner] += self.gradient[cell]
        for g in range(layout.G):
            for j in range(layout.p):
                cell = g * layout.width + layout.noise + j
                owner = noise_owner(self.model, g, j)
                table[cell] = max(
                    table[cell] + self.gradient[owner] / sizes[owner], self.model.noise_floor[j]
                )
