"""Unconstrained coordinates in which the likelihood is nearly quadratic, and their metric.

Coordinates lie like a parameter table. A shared value lives in its first place, and the other
places stay zero.

==========  ====================================================================================
weight      its logarithm, up to a constant
df          an angle: 1 / df runs between its bounds as sin^2, so a bound is an ordinary optimum
loc         the centre, loc + skew_mean * skewness
noise       sigma, in noise = floor + sigma^2 / stretch; stretch = 1 + skew_variance * alpha^2
            (averaged over tied cells), so that sigma^2 is the specific variance, skew included
skewness    asinh(alpha) with alpha = skewness / sqrt(noise) if diagonal, else itself
==========  ====================================================================================

The metric is a block approximation to the inverse of Fisher's information, in O(pq^2).
"""

from libc.math cimport asin, asinh, cos, exp, fabs, log, sin, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.layout cimport DF, LOC, WEIGHT, Shape
from msdbfa._core.small_matrix cimport add_scaled, dot, factor_precision, invert, times_scale
from msdbfa._core.structure cimport DENSE_SKEW, DIAGONAL_SKEW, FIXED_DF, FREE_DF


cdef class Chart:
    """The map between coordinates and parameter tables. It remembers the last table decoded."""

    def __init__(self, Structure model not None):
        cdef Shape s = model.shape
        self.model, self.size = model, s.G * s.width
        cdef Py_ssize_t total = 5 * self.size + (s.G + 1) * (s.p + s.q * s.q) + 2 * s.q * (s.q + 1)
        self.memory = Buffer(total)
        memset(self.memory.data, 0, total * sizeof(double))
        # The first five lie like a table.
        self.alpha = self.memory.data
        self.stretch = self.alpha + self.size
        self.raw_gradient = self.stretch + self.size
        self.diagonal = self.raw_gradient + self.size
        self.anchor = self.diagonal + self.size  # the table at which the metric was set
        self.specific = self.anchor + self.size  # (G + 1) x p; the last row is pooled
        self.factor_metric = self.specific + (s.G + 1) * s.p
        self.work = self.factor_metric + (s.G + 1) * s.q * s.q
        self.tied_cells = (s.G if model.shared_noise else 1) * (s.p if model.isotropic else 1)

    cdef void measure_stretch(self) noexcept nogil:
        cdef Shape s = self.model.shape
        cdef Py_ssize_t g, j
        for g in range(s.G):
            for j in range(s.p):
                self.stretch[g * s.width + s.noise + j] = 1
        if self.model.skew_kind == DIAGONAL_SKEW:
            for g in range(s.G):
                for j in range(s.p):
                    self.stretch[self.model.noise_owner(g, j)] += (
                        self.model.skew_variance / self.tied_cells
                        * self.alpha[g * s.width + s.skewness + j] ** 2
                    )

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        """Find coordinates near `table`: ties averaged, and just inside the bounds."""
        cdef Shape s = self.model.shape
        cdef double low = 1 / self.model.max_df, floor, part
        cdef Py_ssize_t g, j, k, at, owner
        memset(x, 0, self.size * sizeof(double))
        for g in range(s.G):
            at = g * s.width
            x[at + WEIGHT] = log(table[at + WEIGHT])
            if self.model.df_mode != FIXED_DF:
                part = (1 / table[at + DF] - low) / self.model.df_span(g)
                x[DF + (at if self.model.df_mode == FREE_DF else 0)] += (
                    asin(sqrt(min(max(part, 1e-3), 0.98)))
                    * (1 if self.model.df_mode == FREE_DF else table[at + WEIGHT])
                )
            if g == 0 or not self.model.shared_loadings:
                memcpy(x + at + s.loadings, table + at + s.loadings, s.p * s.q * sizeof(double))
            for j in range(s.p):
                x[at + LOC + j] = table[at + LOC + j]
                for k in range(at + s.skewness + j * s.r, at + s.skewness + (j + 1) * s.r):
                    x[at + LOC + j] += self.model.skew_mean * table[k]
                    x[k] = table[k]
                x[self.model.noise_owner(g, j)] += (
                    table[at + s.noise + j] / self.tied_cells
                    * (s.G * table[at + WEIGHT] if self.model.shared_noise else 1)
                )
        if self.model.skew_kind == DIAGONAL_SKEW:
            for g in range(s.G):
                for j in range(s.p):
                    at = g * s.width + s.skewness + j
                    self.alpha[at] = table[at] / sqrt(
                        max(x[self.model.noise_owner(g, j)], self.model.noise_floor[j])
                    )
                    x[at] = asinh(self.alpha[at])
        self.measure_stretch()
        for g in range(s.G):
            for j in range(s.p):
                owner, floor = self.model.noise_owner(g, j), self.model.noise_floor[j]
                if owner == g * s.width + s.noise + j:
                    # sigma = 0 is stationary, so a start there could never leave the floor.
                    x[owner] = sqrt(
                        max((x[owner] - floor) * self.stretch[owner], 1e-4 + floor / 50)
                    )

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        """Write the parameters at x. A fixed df is left as it is."""
        cdef Shape s = self.model.shape
        cdef double low = 1 / self.model.max_df, total = 0, growth
        cdef Py_ssize_t g, j, k, at, owner
        for g in range(s.G):
            table[g * s.width + WEIGHT] = exp(x[g * s.width + WEIGHT])
            total += table[g * s.width + WEIGHT]
            if self.model.skew_kind == DIAGONAL_SKEW:
                for at in range(g * s.width + s.skewness, (g + 1) * s.width):
                    growth = exp(x[at])
                    self.alpha[at] = 0.5 * (growth - 1 / growth)
        self.measure_stretch()
        for g in range(s.G):
            at = g * s.width
            table[at + WEIGHT] /= total
            if self.model.df_mode != FIXED_DF:
                owner = DF + (at if self.model.df_mode == FREE_DF else 0)
                table[at + DF] = 1 / (low + self.model.df_span(g) * sin(x[owner]) ** 2)
            memcpy(table + at + s.loadings,
                   x + (0 if self.model.shared_loadings else at) + s.loadings,
                   s.p * s.q * sizeof(double))
            for j in range(s.p):
                owner = self.model.noise_owner(g, j)
                table[at + s.noise + j] = (
                    self.model.noise_floor[j] + x[owner] * x[owner] / self.stretch[owner]
                )
                table[at + LOC + j] = x[at + LOC + j]
                for k in range(at + s.skewness + j * s.r, at + s.skewness + (j + 1) * s.r):
                    table[k] = (x[k] if self.model.skew_kind == DENSE_SKEW
                                else self.alpha[k] * sqrt(table[at + s.noise + j]))
                    table[at + LOC + j] -= self.model.skew_mean * table[k]

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        """Return the penalised log-likelihood at x, and write its gradient in coordinates."""
        cdef Shape s = self.model.shape
        cdef double* raw = self.raw_gradient
        cdef double n = 0, penalty, by_stretch
        cdef Py_ssize_t g, j, k, at, owner
        memcpy(raw, statistics + 1, self.size * sizeof(double))
        penalty = self.model.subtract_penalty(table, raw, self.work)
        memset(gradient, 0, self.size * sizeof(double))
        for g in range(s.G):
            n += raw[g * s.width + WEIGHT]
        for g in range(s.G):
            at = g * s.width
            gradient[at + WEIGHT] = raw[at + WEIGHT] - n * table[at + WEIGHT]
            if self.model.df_mode != FIXED_DF:
                owner = DF + (at if self.model.df_mode == FREE_DF else 0)
                raw[at + DF] *= -table[at + DF] ** 2  # now by 1 / df
                gradient[owner] += raw[at + DF] * self.model.df_span(g) * sin(2 * x[owner])
            add_scaled(gradient + (0 if self.model.shared_loadings else at) + s.loadings, 1,
                       raw + at + s.loadings, s.p * s.q)
            for j in range(s.p):
                gradient[at + LOC + j] = raw[at + LOC + j]
                for k in range(at + s.skewness + j * s.r, at + s.skewness + (j + 1) * s.r):
                    gradient[k] = raw[k] - self.model.skew_mean * raw[at + LOC + j]
                    if self.model.skew_kind == DIAGONAL_SKEW:
                        raw[at + s.noise + j] += (
                            0.5 * gradient[k] * table[k] / table[at + s.noise + j]
                        )
                        gradient[k] *= sqrt(table[at + s.noise + j])
                owner = self.model.noise_owner(g, j)
                if owner != at + s.noise + j:
                    raw[owner] += raw[at + s.noise + j]
        for g in range(s.G):
            for j in range(s.p):
                owner, at = self.model.noise_owner(g, j), g * s.width + s.skewness + j
                gradient[owner] = 2 * raw[owner] * x[owner] / self.stretch[owner]
                if self.model.skew_kind == DIAGONAL_SKEW:
                    by_stretch = -raw[owner] * (x[owner] / self.stretch[owner]) ** 2
                    gradient[at] = sqrt(1 + self.alpha[at] ** 2) * (
                        gradient[at] + by_stretch * 2 * self.model.skew_variance * self.alpha[at]
                        / self.tied_cells
                    )
        return statistics[0] - penalty

    cdef void set_metric(self, const double* x, const double* table) noexcept nogil:
        """Set the metric at the point last given to `objective`."""
        cdef Shape s = self.model.shape
        cdef double* information = self.diagonal
        cdef double* covariance = self.work + s.q * s.q
        cdef double* pooled = self.specific + s.G * s.p
        cdef double* specific
        cdef const double* loadings
        cdef double span, size, n = 0, precision, alpha, growth, df
        cdef Py_ssize_t g, j, a, at, owner
        memcpy(self.anchor, table, self.size * sizeof(double))
        memset(information, 0, self.size * sizeof(double))
        memset(pooled, 0, s.p * sizeof(double))
        for g in range(s.G):
            at, specific = g * s.width, self.specific + g * s.p
            loadings, df = table + at + s.loadings, table[at + DF]
            size = max(self.raw_gradient[at + WEIGHT], 1e-6)
            n += size
            information[at + WEIGHT] = size
            if self.model.df_mode != FIXED_DF:
                owner = DF + (at if self.model.df_mode == FREE_DF else 0)
                span = self.model.df_span(g)
                information[owner] += (
                    size * df_information(df, s.p) * (span * sin(2 * x[owner])) ** 2
                    + 2 * span * fabs(self.raw_gradient[at + DF] * cos(2 * x[owner])) + sqrt(size)
                )
            for j in range(s.p):
                specific[j] = table[at + s.noise + j]
                if self.model.skew_kind == DIAGONAL_SKEW:
                    specific[j] += self.model.skew_variance * table[at + s.skewness + j] ** 2
                pooled[j] += size / specific[j]
            set_factor_metric(s, loadings, specific, size, self.work,
                              self.factor_metric + g * s.q * s.q)
            for j in range(s.p):
                precision = specific[j]  # becomes the diagonal of the inverse covariance
                for a in range(s.q):
                    precision -= loadings[j * s.q + a] * dot(
                        covariance + a * s.q, loadings + j * s.q, s.q
                    )
                precision = max(precision, 0) / specific[j] ** 2
                owner = self.model.noise_owner(g, j)
                growth = specific[j] / (table[at + s.noise + j] * self.stretch[owner])
                # Near sigma = 0 the information vanishes, and the gradient gives the curvature.
                information[owner] += 2 * size * (precision * x[owner] * growth) ** 2 + (
                    0.5 * sqrt(size / self.tied_cells) * precision * growth
                )
                if owner == at + s.noise + j:
                    information[owner] -= 2 * min(self.raw_gradient[owner], 0) / self.stretch[owner]
                if self.model.skew_kind == DIAGONAL_SKEW:
                    alpha = self.alpha[at + s.skewness + j]
                    information[at + s.skewness + j] = 0.3 + 0.7 * self.model.skew_penalty
                    information[at + s.skewness + j] += size * (
                        alpha_information(alpha, precision * specific[j], df, self.tied_cells,
                                          self.model.skew_variance)
                    )
        if self.model.shared_loadings:
            for j in range(s.p):
                pooled[j] = n / pooled[j]
            set_factor_metric(s, table + s.loadings, pooled, n, self.work,
                              self.factor_metric + s.G * s.q * s.q)
        for at in range(self.size):
            if information[at] > 0:
                self.diagonal[at] = 1 / information[at]

    cdef void apply_metric(self, double* vector) noexcept nogil:
        """Turn a gradient into a step, in place."""
        cdef Shape s = self.model.shape
        cdef const double* loadings
        cdef const double* specific
        cdef double* row
        cdef double per_row
        cdef Py_ssize_t g, j, at, source
        for g in range(s.G):
            at = g * s.width
            loadings, specific = self.anchor + at + s.loadings, self.specific + g * s.p
            row = vector + at
            per_row = self.diagonal[at + WEIGHT]
            row[WEIGHT] *= per_row
            row[DF] *= self.diagonal[at + DF]
            for j in range(s.p):
                row[s.noise + j] *= self.diagonal[at + s.noise + j]
                if self.model.skew_kind == DIAGONAL_SKEW:
                    row[s.skewness + j] *= self.diagonal[at + s.skewness + j]
            times_scale(loadings, specific, s.p, s.q, 1, per_row, row + LOC, 1, self.work)
            if self.model.skew_kind == DENSE_SKEW:
                times_scale(loadings, specific, s.p, s.q, 1, per_row / self.model.skew_variance,
                            row + s.skewness, s.r, self.work)
            if g > 0 and self.model.shared_loadings:
                continue
            source = s.G if self.model.shared_loadings else g
            # Within the span of the loadings the information is doubled.
            times_scale(loadings, self.specific + source * s.p, s.p, s.q, 0.5, 1,
                        row + s.loadings, s.q, self.work)
            for j in range(s.p):
                memcpy(self.work, row + s.loadings + j * s.q, s.q * sizeof(double))
                for at in range(s.q):
                    row[s.loadings + j * s.q + at] = dot(
                        self.factor_metric + (source * s.q + at) * s.q, self.work, s.q
                    )

    cdef double longest_step(self, const double* x, const double* direction) noexcept nogil:
        """The multiple of `direction`, up to 1, within which the coordinates stay trustworthy."""
        cdef Shape s = self.model.shape
        cdef double reach = 1
        cdef Py_ssize_t g, j, at
        for g in range(s.G):
            at = g * s.width
            reach = max(reach, fabs(direction[at + WEIGHT]), fabs(direction[at + DF]) / 0.3)
            for j in range(s.p):
                reach = max(reach, fabs(direction[at + s.noise + j])
                            / (2 * fabs(x[at + s.noise + j]) + 0.3))
                if self.model.skew_kind == DIAGONAL_SKEW:
                    reach = max(reach, fabs(direction[at + s.skewness + j]))
        return 1 / reach

    cdef void snap_df(self, double* table) noexcept nogil:
        """Put a df on its bound where the last gradient shows that it was only creeping there."""
        cdef Shape s = self.model.shape
        cdef double slope, information, bound, gap
        cdef Py_ssize_t g, h
        if self.model.df_mode == FIXED_DF:
            return
        for g in range(s.G):
            slope = information = 0
            for h in range(s.G):
                if h == g or self.model.df_mode != FREE_DF:
                    slope += self.raw_gradient[h * s.width + DF]
                    information += self.raw_gradient[h * s.width + WEIGHT] * df_information(
                        table[g * s.width + DF], s.p
                    )
            bound = self.model.min_df[g] if slope > 0 else self.model.max_df
            gap = 1 / bound - 1 / table[g * s.width + DF]
            if gap * gap * information < min(slope * gap, 0.1):
                table[g * s.width + DF] = bound


cdef inline double df_information(double df, Py_ssize_t p) noexcept nogil:
    """Roughly, one row's information about 1 / df."""
    return 0.5 * p * (p + 2) * (df / (df + p + 1)) ** 2


cdef inline double alpha_information(
    double alpha, double visible, double df, double tied_cells, double skew_variance
) noexcept nogil:
    """Roughly, one row's information about asinh(alpha).

    `visible` is the share of the variable's conditional variance that is its own.
    """
    cdef double square = alpha * alpha, stretch = 1 + skew_variance * square
    cdef double by_shape = 0.071 * square * square / (
        1 + square * (2 + square * (0.3 + 0.09 * fabs(alpha)))
    )
    cdef double by_tails = 0.3 / (df * stretch * stretch)  # the mean moves with the mixing radius
    cdef double by_variance = (
        2 * (1 - 1 / tied_cells) * (1 + square) * square * (skew_variance / stretch) ** 2
    )
    return visible * (by_tails + visible * (by_variance + visible * by_shape))


cdef void set_factor_metric(
    Shape s, const double* loadings, const double* specific, double size, double* work, double* out
) noexcept nogil:
    """Invert size * loadings' inverse(scale) loadings. Leave Cov(z | x) at work + q^2."""
    cdef double* covariance = work + s.q * s.q
    cdef Py_ssize_t a
    factor_precision(loadings, specific, s.p, s.q, work)
    invert(work, covariance, s.q)
    for a in range(s.q * s.q):
        # The ridge bounds the steps of a factor that has nearly vanished.
        work[a] = size * (1.1 * (a % (s.q + 1) == 0) - covariance[a])
    invert(work, out, s.q)
