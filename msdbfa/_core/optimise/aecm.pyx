"""The conditional maximisations of AECM.

Each maximises a quadratic, so it equals the current value plus the gradient of the log-likelihood
divided by the complete-data information. Written so, one formula serves every law, and a missing
cell is just one more latent variable. The penalty enters through its tangent bound.
"""

from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.layout cimport WEIGHT, Layout
from msdbfa._core.common.skewness cimport direction_slope, penalty_slope
from msdbfa._core.common.matrices cimport (
    add_outer,
    add_scaled,
    cholesky,
    cholesky_solve,
    dot,
    factor_precision,
    invert,
    times_scale,
)
from msdbfa._core.optimise.structure cimport DENSE_SKEW, DIAGONAL_SKEW, Structure, noise_owner


cdef class Updates:
    """Updates of a parameter table, in place, from statistics with the SCATTER extras."""

    cdef Structure model
    cdef Memory memory
    cdef Py_ssize_t m, extras_width  # m: 1 + the columns of the skewness matrix
    cdef double* gradient
    cdef double* extras
    cdef double* work

    def __init__(self, Structure model not None):
        cdef Layout at = model.at
        self.model = model
        self.m = 1 + (at.p if model.skew_kind == DIAGONAL_SKEW else at.r)
        self.extras_width = at.q * at.q + self.m * self.m
        self.memory = Memory()
        self.gradient = self.memory.take(at.G * (at.width + self.extras_width))
        self.extras = self.gradient + at.G * at.width
        self.work = self.memory.take(
            at.G * at.width + 3 * (at.q + self.m) ** 2 + at.p * (at.q + self.m + 2)
        )

    cdef double* load(self, table, statistics) except NULL:
        """Take the statistics, less the penalty's gradient, and return the table's data."""
        cdef Layout at = self.model.at
        cdef Py_ssize_t size = at.G * (at.width + self.extras_width)
        memcpy(self.gradient, doubles(statistics, (1 + size,), "The statistics") + 1,
               size * sizeof(double))
        self.model.subtract_penalty(
            doubles(table, (at.G, at.width), "The table"), self.gradient, self.work
        )
        return output(table)

    def first_cycle(self, table, statistics):
        """Update the weights, locations and skewness, with the factors integrated out."""
        cdef Layout at = self.model.at
        cdef double* rows = self.load(table, statistics)
        cdef double n = 0
        cdef Py_ssize_t g
        with nogil:
            for g in range(at.G):
                n += self.gradient[g * at.width + WEIGHT]
            for g in range(at.G):
                rows[g * at.width + WEIGHT] = self.gradient[g * at.width + WEIGHT] / n
                if self.model.skew_kind == DIAGONAL_SKEW:
                    self.update_diagonal_shift(g, rows + g * at.width)
                else:
                    self.update_dense_shift(g, rows + g * at.width)

    def second_cycle(self, table, statistics):
        """Update the loadings and then the noise."""
        cdef Layout at = self.model.at
        cdef double* rows = self.load(table, statistics)
        cdef double ridge
        cdef Py_ssize_t g, k
        with nogil:
            # The bound on the penalty acts as one more row, delta_k, with its own factors.
            for g in range(at.G if self.model.skew_kind == DENSE_SKEW else 0):
                for k in range(at.r):
                    ridge = self.dense_ridge(rows + g * at.width, k, self.work)
                    add_outer(self.extras + g * self.extras_width, ridge, self.work + at.q * at.q,
                              at.q)
            self.update_loadings(rows)
            self.update_noise(rows)

    cdef double dense_ridge(self, const double* row, Py_ssize_t k, double* work) noexcept nogil:
        """Twice the penalty's slope for column k. Leaves the column's scores at work + q^2."""
        return 2 * direction_slope(
            self.model.skew_penalty, self.model.direction_alpha_squared(row, k, work)
        )

    cdef void update_dense_shift(self, Py_ssize_t g, double* row) noexcept nogil:
        """(loc, Delta) += scale * gradient * inverse(E[ww']), all at once."""
        cdef Layout at = self.model.at
        cdef Py_ssize_t m = self.m, j, k
        cdef double* gradient = self.gradient + g * at.width
        cdef double* scatter = self.extras + g * self.extras_width + at.q * at.q
        cdef double* step = self.work
        for k in range(at.r):
            scatter[(k + 1) * (m + 1)] += self.dense_ridge(row, k, self.work)
        times_scale(row + at.loadings, row + at.noise, at.p, at.q, gradient + at.skewness, at.r,
                    step)
        times_scale(row + at.loadings, row + at.noise, at.p, at.q, gradient + at.loc, 1, step)
        cholesky(scatter, m, m, 0)
        for j in range(at.p):
            step[0] = gradient[at.loc + j]
            memcpy(step + 1, gradient + at.skewness + j * at.r, at.r * sizeof(double))
            cholesky_solve(scatter, m, step)
            row[at.loc + j] += step[0]
            add_scaled(row + at.skewness + j * at.r, 1, step + 1, at.r)

    cdef void update_diagonal_shift(self, Py_ssize_t g, double* row) noexcept nogil:
        """Solve the paper's equations for loc and the diagonal of Delta together."""
        cdef Layout at = self.model.at
        cdef Py_ssize_t p = at.p, q = at.q, j, k, a
        cdef double* gradient = self.gradient + g * at.width
        cdef const double* scatter = self.extras + g * self.extras_width + q * q
        cdef const double* loadings = row + at.loadings
        cdef const double* noise = row + at.noise
        cdef double* system = self.work
        cdef double* step = system + p * p
        cdef double* pulled = step + p
        cdef double* covariance = pulled + q
        cdef double precision
        factor_precision(loadings, noise, p, q, covariance + q * q)
        invert(covariance + q * q, covariance, q)
        for j in range(p):
            for a in range(q):
                pulled[a] = dot(covariance + a * q, loadings + j * q, q) / noise[j]
            for k in range(j + 1):
                precision = ((j == k) - dot(pulled, loadings + k * q, q)) / noise[k]
                system[j * p + k] = precision * (
                    scatter[(1 + j) * (p + 1) + 1 + k]
                    - scatter[1 + j] * scatter[1 + k] / scatter[0]
                )
            system[j * (p + 1)] += 2 * self.model.skew_penalty / noise[j] * penalty_slope(
                row[at.skewness + j] ** 2 / noise[j]
            )
            step[j] = gradient[at.skewness + j] - gradient[at.loc + j] * scatter[1 + j] / scatter[0]
        cholesky(system, p, p, 0)
        cholesky_solve(system, p, step)
        times_scale(loadings, noise, p, q, gradient + at.loc, 1, pulled)
        for j in range(p):
            row[at.loc + j] += (gradient[at.loc + j] - scatter[1 + j] * step[j]) / scatter[0]
            row[at.skewness + j] += step[j]

    cdef void update_loadings(self, double* table) noexcept nogil:
        """Also turn each noise gradient into the change in its sum of squared residuals."""
        cdef Layout at = self.model.at
        cdef Py_ssize_t q = at.q, tied = at.G if self.model.shared_loadings else 1, first, g, j, a
        cdef double* step = self.work
        cdef double* system = step + q
        cdef double* gradient
        cdef const double* scatter
        cdef double noise, change
        for first in range(at.G // tied):
            for j in range(at.p):
                memset(step, 0, q * (q + 1) * sizeof(double))
                for g in range(first, first + tied):
                    add_scaled(step, 1, self.gradient + g * at.width + at.loadings + j * q, q)
                    add_scaled(system, 1 / table[g * at.width + at.noise + j],
                               self.extras + g * self.extras_width, q * q)
                cholesky(system, q, q, 0)
                cholesky_solve(system, q, step)
                for g in range(first, first + tied):
                    gradient = self.gradient + g * at.width
                    scatter = self.extras + g * self.extras_width
                    noise = table[g * at.width + at.noise + j]
                    change = 2 * noise * (
                        noise * gradient[at.noise + j]
                        - dot(step, gradient + at.loadings + j * q, q)
                    )
                    for a in range(q):
                        change += step[a] * dot(scatter + a * q, step, q)
                    gradient[at.noise + j] = change
                    add_scaled(table + g * at.width + at.loadings + j * q, 1, step, q)

    cdef void update_noise(self, double* table) noexcept nogil:
        cdef Layout at = self.model.at
        cdef double* sizes = self.work  # like a table
        cdef Py_ssize_t g, j, cell, owner
        memset(sizes, 0, at.G * at.width * sizeof(double))
        for g in range(at.G):
            for j in range(at.p):
                cell, owner = g * at.width + at.noise + j, noise_owner(self.model, g, j)
                sizes[owner] += self.gradient[g * at.width + WEIGHT]
                if owner != cell:
                    self.gradient[owner] += self.gradient[cell]
        for g in range(at.G):
            for j in range(at.p):
                cell, owner = g * at.width + at.noise + j, noise_owner(self.model, g, j)
                table[cell] = max(
                    table[cell] + self.gradient[owner] / sizes[owner], self.model.noise_floor[j]
                )
