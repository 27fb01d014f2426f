"""The conditional maximisations of AECM.

Each maximises a quadratic, so it equals the current value plus the gradient of the log-likelihood
divided by the complete-data information. Written so, one formula serves every law, and a missing
cell is just one more latent variable. The penalty enters through its tangent bound.
"""

import numpy as np

from libc.math cimport log, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.buffer cimport Buffer
from msdbfa._core.chart cimport Chart
from msdbfa._core.gamma cimport digamma
from msdbfa._core.layout cimport DF, LOC, WEIGHT, Shape, check_table
from msdbfa._core.skewness cimport penalty_slope
from msdbfa._core.small_matrix cimport (
    add_scaled,
    cholesky,
    cholesky_solve,
    dot,
    factor_precision,
    invert,
    times_scale,
)
from msdbfa._core.structure cimport DENSE_SKEW, DIAGONAL_SKEW, FIXED_DF, FREE_DF, Structure


cdef class Updates:
    """Updates of a parameter table, in place, from statistics with the SCATTER extras."""

    cdef Structure model
    cdef Buffer memory
    cdef Py_ssize_t m, extras_width  # m: 1 + the columns of the skewness matrix
    cdef double* gradient
    cdef double* extras
    cdef double* work

    def __init__(self, Structure model not None):
        cdef Shape s = model.shape
        self.model = model
        self.m = 1 + (s.p if model.skew_kind == DIAGONAL_SKEW else s.r)
        self.extras_width = s.q * s.q + self.m * self.m
        self.memory = Buffer(
            s.G * (2 * s.width + self.extras_width) + 3 * (s.q + self.m) ** 2
            + s.p * (s.q + self.m + 2)
        )
        self.gradient = self.memory.data
        self.extras = self.gradient + s.G * s.width
        self.work = self.extras + s.G * self.extras_width

    def feasible(self, const double[:, ::1] table):
        """Return a table near the given one that keeps to the constraints and bounds."""
        check_table(table, self.model.shape)
        out = np.array(table)
        cdef double[:, ::1] view = out
        cdef Chart chart = Chart(self.model)
        chart.encode(&table[0, 0], self.gradient)
        chart.decode(self.gradient, &view[0, 0])
        return out

    cdef int load(self, double[:, ::1] table, const double[::1] statistics) except -1:
        cdef Shape s = self.model.shape
        check_table(table, s)
        if statistics.shape[0] != 1 + s.G * (s.width + self.extras_width):
            raise ValueError("The statistics do not match the model.")
        memcpy(self.gradient, &statistics[1], (statistics.shape[0] - 1) * sizeof(double))
        self.model.subtract_penalty(&table[0, 0], self.gradient, self.work)
        return 0

    def first_cycle(self, double[:, ::1] table, const double[::1] statistics):
        """Update the weights, locations, skewness and df, with the factors integrated out."""
        cdef Shape s = self.model.shape
        cdef double n = 0
        cdef Py_ssize_t g
        self.load(table, statistics)
        with nogil:
            self.update_df(&table[0, 0])
            for g in range(s.G):
                n += self.gradient[g * s.width + WEIGHT]
            for g in range(s.G):
                table[g, WEIGHT] = self.gradient[g * s.width + WEIGHT] / n
                if self.model.skew_kind == DIAGONAL_SKEW:
                    self.update_diagonal_shift(g, &table[g, 0])
                else:
                    self.update_dense_shift(g, &table[g, 0])

    def second_cycle(self, double[:, ::1] table, const double[::1] statistics):
        """Update the loadings and then the noise."""
        cdef Shape s = self.model.shape
        cdef Py_ssize_t g, k
        self.load(table, statistics)
        with nogil:
            if self.model.skew_kind == DENSE_SKEW:
                # The bound on the penalty acts as one more row, delta_k, with its own factors.
                for g in range(s.G):
                    for k in range(s.r):
                        add_penalty_scatter(
                            s, self.dense_ridge(&table[g, 0], k, self.work), self.work + s.q * s.q,
                            self.extras + g * self.extras_width,
                        )
            self.update_loadings(&table[0, 0])
            self.update_noise(&table[0, 0])

    cdef void update_df(self, double* table) noexcept nogil:
        cdef Shape s = self.model.shape
        cdef double slope, size
        cdef Py_ssize_t g, h
        for g in range(0 if self.model.df_mode == FIXED_DF else s.G):
            slope = size = 0
            for h in range(s.G):
                if h == g or self.model.df_mode != FREE_DF:
                    slope += self.gradient[h * s.width + DF]
                    size += self.gradient[h * s.width + WEIGHT]
            table[g * s.width + DF] = solve_df(
                df_score(table[g * s.width + DF]) - 2 * slope / size,
                self.model.min_df[g], self.model.max_df,
            )

    cdef double dense_ridge(self, const double* row, Py_ssize_t k, double* work) noexcept nogil:
        """Twice the penalty's slope for column k. Leaves the column's scores at work + q^2."""
        return 2 * self.model.skew_penalty * penalty_slope(
            self.model.direction_alpha_squared(row, k, work)
        )

    cdef void update_dense_shift(self, Py_ssize_t g, double* row) noexcept nogil:
        """(loc, Delta) += scale * gradient * inverse(E[ww']), all at once."""
        cdef Shape s = self.model.shape
        cdef Py_ssize_t m = self.m, j, k
        cdef double* gradient = self.gradient + g * s.width
        cdef double* scatter = self.extras + g * self.extras_width + s.q * s.q
        cdef double* step = self.work
        for k in range(s.r):
            scatter[(k + 1) * (m + 1)] += self.dense_ridge(row, k, self.work)
        times_scale(row + s.loadings, row + s.noise, s.p, s.q, 1, 1, gradient + s.skewness, s.r,
                    step)
        times_scale(row + s.loadings, row + s.noise, s.p, s.q, 1, 1, gradient + LOC, 1, step)
        cholesky(scatter, m)
        for j in range(s.p):
            step[0] = gradient[LOC + j]
            memcpy(step + 1, gradient + s.skewness + j * s.r, s.r * sizeof(double))
            cholesky_solve(scatter, step, m)
            row[LOC + j] += step[0]
            add_scaled(row + s.skewness + j * s.r, 1, step + 1, s.r)

    cdef void update_diagonal_shift(self, Py_ssize_t g, double* row) noexcept nogil:
        """Solve the paper's equations for loc and the diagonal of Delta together."""
        cdef Shape s = self.model.shape
        cdef Py_ssize_t p = s.p, q = s.q, j, k, a
        cdef double* gradient = self.gradient + g * s.width
        cdef const double* scatter = self.extras + g * self.extras_width + q * q
        cdef const double* loadings = row + s.loadings
        cdef const double* noise = row + s.noise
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
                row[s.skewness + j] ** 2 / noise[j]
            )
            step[j] = gradient[s.skewness + j] - gradient[LOC + j] * scatter[1 + j] / scatter[0]
        cholesky(system, p)
        cholesky_solve(system, step, p)
        times_scale(loadings, noise, p, q, 1, 1, gradient + LOC, 1, pulled)
        for j in range(p):
            row[LOC + j] += (gradient[LOC + j] - scatter[1 + j] * step[j]) / scatter[0]
            row[s.skewness + j] += step[j]

    cdef void update_loadings(self, double* table) noexcept nogil:
        """Also turn each noise gradient into the change in its sum of squared residuals."""
        cdef Shape s = self.model.shape
        cdef Py_ssize_t q = s.q, tied = s.G if self.model.shared_loadings else 1, first, g, j, a
        cdef double* step = self.work
        cdef double* system = step + q
        cdef double* gradient
        cdef const double* scatter
        cdef double noise, change
        for first in range(s.G // tied):
            for j in range(s.p):
                memset(step, 0, q * (q + 1) * sizeof(double))
                for g in range(first, first + tied):
                    add_scaled(step, 1, self.gradient + g * s.width + s.loadings + j * q, q)
                    add_scaled(system, 1 / table[g * s.width + s.noise + j],
                               self.extras + g * self.extras_width, q * q)
                cholesky(system, q)
                cholesky_solve(system, step, q)
                for g in range(first, first + tied):
                    gradient = self.gradient + g * s.width
                    scatter = self.extras + g * self.extras_width
                    noise = table[g * s.width + s.noise + j]
                    change = 2 * noise * (
                        noise * gradient[s.noise + j] - dot(step, gradient + s.loadings + j * q, q)
                    )
                    for a in range(q):
                        change += step[a] * dot(scatter + a * q, step, q)
                    gradient[s.noise + j] = change
                    add_scaled(table + g * s.width + s.loadings + j * q, 1, step, q)

    cdef void update_noise(self, double* table) noexcept nogil:
        cdef Shape s = self.model.shape
        cdef double* sizes = self.work  # like a table
        cdef Py_ssize_t g, j, at, owner
        memset(sizes, 0, s.G * s.width * sizeof(double))
        for g in range(s.G):
            for j in range(s.p):
                at, owner = g * s.width + s.noise + j, self.model.noise_owner(g, j)
                sizes[owner] += self.gradient[g * s.width + WEIGHT]
                if owner != at:
                    self.gradient[owner] += self.gradient[at]
        for g in range(s.G):
            for j in range(s.p):
                at, owner = g * s.width + s.noise + j, self.model.noise_owner(g, j)
                table[at] = max(
                    table[at] + self.gradient[owner] / sizes[owner], self.model.noise_floor[j]
                )


cdef inline double df_score(double df) noexcept nogil:
    return log(0.5 * df) - digamma(0.5 * df)


cdef double solve_df(double target, double low, double high) noexcept nogil:
    """Solve df_score(df) = target within the bounds. The score falls as df grows."""
    cdef double middle
    if df_score(high) >= target:
        return high
    if df_score(low) <= target:
        return low
    for _ in range(40):
        middle = sqrt(low * high)
        if df_score(middle) > target:
            low = middle
        else:
            high = middle
    return middle


cdef void add_penalty_scatter(
    Shape s, double ridge, const double* scores, double* scatter
) noexcept nogil:
    cdef Py_ssize_t a
    for a in range(s.q):
        add_scaled(scatter + a * s.q, ridge * scores[a], scores, s.q)
