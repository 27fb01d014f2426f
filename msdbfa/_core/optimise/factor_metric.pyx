"""A block approximation to the inverse of Fisher's information for a factor scale, in O(pq^2).

Given the other variables, one variable is nearly skew-normal, with its noise increased by the
variance that comes from the uncertain factors. The information of that law gives a 3 x 3 block for
the variable's centre, sigma and alpha, which factor_coordinates.pyx defines. The scores of sigma
and alpha are regressed on the score of the centre, and what is left of them is orthogonal to it.

The centres and the loadings then have the metric of a normal factor model. Each specific variance
in that model is an effective variance: the inverse of the information about the centre. That can be
far below the true variance, because a sharp edge locates a variable very well.
"""

from libc.math cimport M_SQRT1_2, cosh, erfc, exp, fabs, frexp, sinh, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.common.layout cimport SHAPES, WEIGHT, Layout
from msdbfa._core.common.matrices cimport add_outer, add_scaled, dot, invert, quadratic_form
from msdbfa._core.common.skewness cimport HALF_NORMAL_MEAN
from msdbfa._core.optimise.factor_coordinates cimport (
    BlockJob, Cell, FactorCoordinates, noise_owner_cell,
)
from msdbfa._core.optimise.parametrisation cimport Parametrisation
from msdbfa._core.optimise.structure cimport DENSE_SKEW, DIAGONAL_SKEW, noise_owner

cdef enum:
    # The information of the skew-normal law is tabulated against 1 + |alpha|.
    N_OCTAVES = 10  # the number of doublings of 1 + |alpha| that the table covers
    ENTRIES_PER_OCTAVE = 16
    NODES_PER_SIDE = 60  # an entry's integral has this many nodes on each side of 0

# A step within the span of the loadings is divided by 1 + SPAN_DAMPING * (the recent gain for each
# row). While the span is still turning, the gradients that L-BFGS remembers leak into it by about
# that gain, and the metric would magnify them.
cdef double SPAN_DAMPING = 3
cdef double FACTOR_RIDGE = 0.1  # bounds the steps of a factor that has nearly vanished
# A row's information about alpha gains about this much over df, because the mean of a skewed
# variable moves with the mixing variable.
cdef double TAIL_INFORMATION = 0.3
# Information about alpha that is added once for a component, whatever its size: a minimum, and an
# amount for each unit of the skewness penalty.
cdef double MIN_ALPHA_INFORMATION = 0.3, PENALTY_INFORMATION = 0.7
# One step may move sigma by twice its size, plus SIGMA_STEP times the root of its floor. The second
# term is at most MAX_SIGMA_STEP, in standardised units.
cdef double SIGMA_STEP = 30, MAX_SIGMA_STEP = 0.3
# One step may move a loading by twice its size, plus this much in standardised units. Without a
# limit, an outlying row would cause a step that is the square of the one that fits it.
cdef double LOADING_STEP = 3
# Clipping single cells is preferred to shortening the whole step, if the clipped step is expected
# to gain more than this fraction of what the shortened step would.
cdef double MIN_CLIPPED_GAIN = 0.2


# One row's information about a skew-normal's loc, skewness and noise.
cdef struct Information:
    double variance  # the inverse of the information about loc
    # The coefficients of the skewness's score and the noise's score, regressed on loc's score.
    double skew_on_loc, noise_on_loc
    # The 2 x 2 information about the skewness and the noise that is left after those regressions.
    double skew, cross, noise


# The metric of one variable of one component.
cdef struct CellMetric:
    double effective_variance  # the specific variance that the information about the centre implies
    double effective_fraction  # effective_variance over the true specific variance
    # The coefficients of the regression of one coordinate's score on another's.
    double sigma_on_centre, alpha_on_centre, sigma_on_alpha
    # The inverse information that is left about each. Only the owner of a tied noise has a sigma.
    double alpha, sigma


cdef Information INFORMATION_TABLE[N_OCTAVES * ENTRIES_PER_OCTAVE + 1]


cdef Information integrate_information(double alpha) noexcept:
    """Return the Information of the skew-normal law with alpha >= 0 and noise + skewness^2 = 1.

    The expected products of the scores are integrated by the trapezoid rule in u, where the
    variable is y = node_scale * sinh(u). That puts most nodes near the law's sharp edge at 0.
    """
    cdef double noise = 1 / (1 + alpha * alpha)
    cdef double noise_sd = sqrt(noise)
    cdef double y, u, twice_cdf, hazard, weight
    cdef double node_scale = 0.3 * noise_sd
    cdef double step = 8.0 / NODES_PER_SIDE + 0.02 * (1 - noise_sd)
    cdef double score[3]  # for loc, the skewness and the noise
    cdef double sums[3][3]
    cdef int i, a, b
    memset(sums, 0, sizeof(sums))
    for i in range(-NODES_PER_SIDE, NODES_PER_SIDE + 1):
        u = step * i
        y = node_scale * sinh(u)
        twice_cdf = erfc(-alpha * node_scale * sinh(u) * M_SQRT1_2)
        if twice_cdf < 1e-100 or fabs(y) > 12:
            continue
        hazard = HALF_NORMAL_MEAN * exp(-0.5 * (alpha * y) ** 2) / twice_cdf
        weight = (
            0.5 * HALF_NORMAL_MEAN * exp(-0.5 * y * y) * twice_cdf * step * node_scale * cosh(u)
        )
        score[0] = y - alpha * hazard
        score[1] = noise_sd * (alpha * (y * y - 1) + hazard * y)
        score[2] = 0.5 * (y * y - 1 - hazard * alpha * y * (1 / noise + 1))
        for a in range(3):
            for b in range(3):
                sums[a][b] += weight * score[a] * score[b]
    return Information(
        1 / sums[0][0], sums[0][1] / sums[0][0], sums[0][2] / sums[0][0],
        sums[1][1] - sums[0][1] ** 2 / sums[0][0],
        sums[1][2] - sums[0][1] * sums[0][2] / sums[0][0],
        sums[2][2] - sums[0][2] ** 2 / sums[0][0],
    )


cdef void fill_information_table() noexcept:
    """Tabulate the information at values of 1 + alpha that are evenly spaced in each octave."""
    cdef int k, octave_start
    cdef double fraction
    for k in range(N_OCTAVES * ENTRIES_PER_OCTAVE + 1):
        octave_start = 1 << (k // ENTRIES_PER_OCTAVE)
        fraction = <double> (k % ENTRIES_PER_OCTAVE) / ENTRIES_PER_OCTAVE
        INFORMATION_TABLE[k] = integrate_information(octave_start * (1 + fraction) - 1)


fill_information_table()


cdef Information skew_normal_information(double skewness, double noise) noexcept nogil:
    """Return the Information of a skew-normal law, by linear interpolation in the table."""
    cdef double variance = noise + skewness * skewness
    cdef double precision = 1 / variance
    cdef double signed_inverse_sd = sqrt(precision) if skewness > 0 else -sqrt(precision)
    cdef int octave
    cdef double alpha = sqrt(skewness * skewness / noise)
    cdef double position = frexp(min(1 + alpha, (1 << N_OCTAVES) - 1), &octave)
    # NaN must not index the table.
    position = (2 * position - 1) * ENTRIES_PER_OCTAVE if position > 0 else 0
    cdef const Information* low = (
        INFORMATION_TABLE + max(min(octave, N_OCTAVES) - 1, 0) * ENTRIES_PER_OCTAVE + <int> position
    )
    cdef const Information* high = low + 1
    cdef double high_weight = position - <int> position
    cdef double low_weight = 1 - high_weight
    return Information(
        (low_weight * low.variance + high_weight * high.variance) * variance,
        low_weight * low.skew_on_loc + high_weight * high.skew_on_loc,
        (low_weight * low.noise_on_loc + high_weight * high.noise_on_loc) * signed_inverse_sd,
        (low_weight * low.skew + high_weight * high.skew) * precision,
        (low_weight * low.cross + high_weight * high.cross) * precision * signed_inverse_sd,
        (low_weight * low.noise + high_weight * high.noise) * precision * precision,
    )


cdef inline void add_location_information(Information* information, double excess) noexcept nogil:
    """Add `excess` to the information about loc, and update the regressions on loc's score.

    Rows that are tied at a sharp edge fix loc far more firmly than the law expects. By the heat
    equation, the curvature that they add is minus twice the derivative with respect to the noise.
    """
    cdef double shrinkage = 1 / (1 + excess * information.variance)
    cdef double released = excess * shrinkage
    information.skew += released * information.skew_on_loc * information.skew_on_loc
    information.cross += released * information.skew_on_loc * information.noise_on_loc
    information.noise += released * information.noise_on_loc * information.noise_on_loc
    information.variance *= shrinkage
    information.skew_on_loc *= shrinkage
    information.noise_on_loc *= shrinkage


cdef class FactorParametrisation(FactorCoordinates):
    """The coordinates of a model with a factor scale, with their metric."""

    cdef CellMetric* cell_metrics  # G x p
    # p: the effective variances pooled over components, for shared loadings
    cdef double* pooled_variances
    # These three arrays have G + 1 entries. The last entry is for all the components together, as
    # shared loadings need.
    cdef double* sizes
    cdef double* covariances  # q x q each: the covariance of the factors given a row
    cdef double* factor_metrics  # q x q each: the inverse information about a row of the loadings
    cdef double* loadings  # G x p x q, as they were when the metric was set
    # Sums over variables: n_sums doubles for each block of variables, and then for their total.
    # Within those, each component has sums_width doubles.
    cdef double* sums
    cdef Py_ssize_t n_sums, sums_width
    cdef double* work

    def __init__(self, model, rules, bounds, int n_threads):
        FactorCoordinates.__init__(self, model, rules, bounds, n_threads)
        cdef Layout layout = self.layout
        cdef Py_ssize_t k
        self.cell_metrics = <CellMetric*> self.memory.take_items(
            layout.G * layout.p, sizeof(CellMetric)
        )
        for k in range(layout.G * layout.p):
            self.cell_metrics[k].effective_fraction = 1
        self.pooled_variances = self.memory.take(layout.p)
        self.sizes = self.memory.take(layout.G + 1)
        self.covariances = self.memory.take((layout.G + 1) * layout.q * layout.q)
        self.factor_metrics = self.memory.take((layout.G + 1) * layout.q * layout.q)
        self.loadings = self.memory.take(layout.G * layout.p * layout.q)
        self.sums_width = layout.q * (1 + layout.q + layout.r)
        # Padded, so that two blocks share no cache line.
        self.n_sums = (layout.G + 1) * self.sums_width + 8
        self.sums = self.memory.take((self.n_blocks + 1) * self.n_sums)
        self.work = self.memory.take(layout.q * layout.q)

    cdef double* add_up_block_sums(self) noexcept nogil:
        """Return the total of the sums of all the blocks of variables, added in a fixed order."""
        cdef double* total = self.sums + self.n_blocks * self.n_sums
        cdef Py_ssize_t block
        memset(total, 0, self.n_sums * sizeof(double))
        for block in range(self.n_blocks):
            add_scaled(total, 1, self.sums + block * self.n_sums, self.n_sums)
        return total

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        """Set the metric: first the q x q matrices of the factors, and then each cell's block."""
        cdef Py_ssize_t G = self.G, q = self.layout.q, g, a
        cdef double* gram
        cdef double* covariance
        Parametrisation.set_metric(self, x, table, statistics)
        self.sizes[G] = 0
        for g in range(G):
            self.sizes[g] = max(statistics[1 + g * self.width + WEIGHT], 1e-6)
            self.sizes[G] += self.sizes[g]
        self.run_on_blocks(gram_job, x, table, NULL, NULL)
        gram = self.add_up_block_sums()
        for g in range(G + 1 if self.model.shared_loadings else G):
            covariance = self.covariances + g * q * q
            for a in range(q):
                gram[a * (q + 1)] += 1
            invert(gram, covariance, q)
            # The information about a row of the loadings is size * (I - covariance), plus a ridge.
            for a in range(q * q):
                self.work[a] = self.sizes[g] * (
                    (1 + FACTOR_RIDGE) * (a % (q + 1) == 0) - covariance[a]
                )
            invert(self.work, self.factor_metrics + g * q * q, q)
            gram += self.sums_width
        self.run_on_blocks(cells_job, x, table, statistics + 1, NULL)

    cdef void sum_grams(self, const double* table, Py_ssize_t block) noexcept nogil:
        """Sum loadings' diag(1 / effective variance) loadings over one block of variables.

        The effective variances use the fractions that the previous metric found. The block's
        loadings are also copied to self.loadings.
        """
        cdef Layout layout = self.layout
        cdef Py_ssize_t first = block * self.block_size
        cdef Py_ssize_t end = min(first + self.block_size, layout.p)
        cdef Py_ssize_t g, j
        cdef double* gram = self.sums + block * self.n_sums
        cdef const double* row
        cdef CellMetric* metric
        memset(gram, 0, self.n_sums * sizeof(double))
        memset(self.pooled_variances + first, 0, (end - first) * sizeof(double))
        for g in range(layout.G):
            row = table + g * layout.width
            memcpy(
                self.loadings + (g * layout.p + first) * layout.q,
                row + layout.loadings + first * layout.q, (end - first) * layout.q * sizeof(double),
            )
            for j in range(first, end):
                metric = self.cell_metrics + g * layout.p + j
                metric.effective_variance = (
                    metric.effective_fraction * self.specific_variance(row, j)
                )
                add_outer(
                    gram + g * self.sums_width, 1 / metric.effective_variance,
                    row + layout.loadings + j * layout.q, layout.q,
                )
                if self.model.shared_loadings:
                    self.pooled_variances[j] += self.sizes[g] / metric.effective_variance
        if not self.model.shared_loadings:
            return
        for j in range(first, end):
            self.pooled_variances[j] = self.sizes[layout.G] / self.pooled_variances[j]
            add_outer(
                gram + layout.G * self.sums_width, 1 / self.pooled_variances[j],
                table + layout.loadings + j * layout.q, layout.q,
            )

    cdef inline double specific_variance(self, const double* row, Py_ssize_t j) noexcept nogil:
        """Return variable j's variance given the factors: its noise, and any diagonal skewness."""
        if self.model.skew_kind != DIAGONAL_SKEW:
            return row[self.layout.noise + j]
        return (
            row[self.layout.noise + j]
            + self.model.skew_variance * row[self.layout.skewness + j] ** 2
        )

    cdef void set_cell_metrics(self, const BlockJob* job, Py_ssize_t block) noexcept nogil:
        """Set the CellMetric of each component, for one block of variables."""
        cdef Layout layout = self.layout
        cdef Py_ssize_t first = block * self.block_size
        cdef Py_ssize_t end = min(first + self.block_size, layout.p)
        cdef Py_ssize_t g, j, owner
        cdef const double* row
        cdef CellMetric* metric
        cdef double factor_variance, variance, damping_scale, sigma_information, scaled_sigma
        cdef double damping
        for g in range(layout.G):
            row = job.table + g * layout.width
            damping = 0.5 * sqrt(self.sizes[g] / self.n_tied)
            for j in range(first, end):
                metric = self.cell_metrics + g * layout.p + j
                owner = noise_owner_cell(self.model, g, j)
                # The variance of the factors' part of variable j, given the whole row.
                factor_variance = quadratic_form(
                    self.covariances + g * layout.q * layout.q,
                    row + layout.loadings + j * layout.q, layout.q,
                )
                # Leave variable j itself out of what is given.
                factor_variance *= metric.effective_variance / max(
                    metric.effective_variance - factor_variance, 1e-9 * metric.effective_variance
                )
                variance = self.specific_variance(row, j)
                scaled_sigma = (
                    job.x[noise_owner(self.model, g, j)] / self.cells[owner].variance_ratio
                )
                if self.model.skew_kind == DIAGONAL_SKEW:
                    sigma_information = self.set_skewed_cell(
                        row, g, j, factor_variance, scaled_sigma,
                        job.table_gradient[g * layout.width + layout.noise + j],
                    )
                else:
                    sigma_information = (
                        2 * self.sizes[g] * (scaled_sigma / (variance + factor_variance)) ** 2
                    )
                # Near sigma = 0 the information vanishes. The curvature then comes from the
                # gradient, and the damping keeps it positive.
                damping_scale = variance / (
                    row[layout.noise + j] * self.cells[owner].variance_ratio
                    * (variance + factor_variance)
                )
                metric.sigma = (
                    -2 * min(self.cells[g * layout.p + j].d_noise, 0)
                    / self.cells[owner].variance_ratio
                )
                self.cell_metrics[owner].sigma += sigma_information + damping * damping_scale
        for g in range(layout.G):
            for j in range(first, end):
                metric = self.cell_metrics + g * layout.p + j
                metric.sigma = 1 / metric.sigma if metric.sigma > 0 else 0

    cdef double set_skewed_cell(
        self, const double* row, Py_ssize_t g, Py_ssize_t j, double factor_variance,
        double scaled_sigma, double d_noise,
    ) noexcept nogil:
        """Set the CellMetric of a skewed variable, apart from its sigma.

        Return the information about sigma that is left after the regressions on the centre and on
        alpha. `factor_variance` is the variance that the uncertain factors add to the variable,
        `scaled_sigma` is sigma / variance_ratio, and `d_noise` is the log-likelihood's derivative
        with respect to the noise.
        """
        cdef const Cell* skew_cell = self.cells + g * self.p + j
        cdef CellMetric* metric = self.cell_metrics + g * self.p + j
        cdef double noise = row[self.layout.noise + j]
        cdef double noise_sd = sqrt(noise)
        cdef double size = self.sizes[g]
        cdef double variance = self.specific_variance(row, j)
        cdef Information information = skew_normal_information(
            row[self.layout.skewness + j], noise + factor_variance
        )
        add_location_information(&information, max(0, -2 * d_noise / size))
        metric.effective_variance = min(
            max(information.variance - factor_variance, noise), variance
        )
        metric.effective_fraction = metric.effective_variance / variance
        # The derivatives of the noise and the skewness with respect to sigma and to asinh(alpha).
        cdef double noise_per_sigma = 2 * scaled_sigma
        cdef double skew_per_noise = 0.5 * skew_cell.alpha / noise_sd
        cdef double noise_per_alpha = -2 * scaled_sigma * scaled_sigma * (
            self.model.skew_variance * skew_cell.alpha * skew_cell.cosh / self.n_tied
        )
        cdef double skew_per_sigma = skew_per_noise * noise_per_sigma
        cdef double skew_per_alpha = skew_per_noise * noise_per_alpha + noise_sd * skew_cell.cosh
        cdef double skew_on_centre = information.skew_on_loc - self.model.skew_mean
        metric.sigma_on_centre = (
            skew_on_centre * skew_per_sigma + information.noise_on_loc * noise_per_sigma
        )
        metric.alpha_on_centre = (
            skew_on_centre * skew_per_alpha + information.noise_on_loc * noise_per_alpha
        )
        cdef double skew_alpha_information = (
            size * (information.skew * skew_per_alpha + information.cross * noise_per_alpha)
        )
        cdef double noise_alpha_information = (
            size * (information.cross * skew_per_alpha + information.noise * noise_per_alpha)
        )
        cdef double sigma_alpha_information = (
            skew_alpha_information * skew_per_sigma + noise_alpha_information * noise_per_sigma
        )
        metric.alpha = 1 / (
            max(
                skew_alpha_information * skew_per_alpha + noise_alpha_information * noise_per_alpha,
                0,
            )
            + MIN_ALPHA_INFORMATION + PENALTY_INFORMATION * self.model.skew_penalty
            + size * TAIL_INFORMATION * noise ** 2
            / (row[SHAPES] * variance * (variance + factor_variance))
        )
        metric.sigma_on_alpha = sigma_alpha_information * metric.alpha
        return max(
            0,
            size * (
                skew_per_sigma
                * (information.skew * skew_per_sigma + 2 * information.cross * noise_per_sigma)
                + information.noise * noise_per_sigma * noise_per_sigma
            )
            - sigma_alpha_information * metric.sigma_on_alpha,
        )

    cdef void apply_metric(self, double* vector) noexcept nogil:
        """Multiply a gradient by the metric in place, with damping in the loadings' span."""
        Parametrisation.apply_metric(self, vector)
        self.run_on_blocks(project_job, NULL, NULL, NULL, vector)
        cdef double* sums = self.add_up_block_sums()
        cdef double damping = 1 / (1 + SPAN_DAMPING * self.recent_gain / self.sizes[self.G])
        cdef Py_ssize_t k
        for k in range(self.n_sums):
            sums[k] *= damping
        self.run_on_blocks(apply_job, NULL, NULL, NULL, vector)

    cdef void project_on_loadings(self, const double* vector, Py_ssize_t block) noexcept nogil:
        """Sum loadings' v over one block of variables, for each p-vector v within `vector`.

        Those are the centres, each column of the loadings, and each column of a dense skewness.
        Each gives q sums.
        """
        cdef Layout layout = self.layout
        cdef Py_ssize_t first = block * self.block_size
        cdef Py_ssize_t end = min(first + self.block_size, layout.p)
        cdef Py_ssize_t q = layout.q
        cdef Py_ssize_t r = layout.r if self.model.skew_kind == DENSE_SKEW else 0
        cdef Py_ssize_t g, j, k
        cdef double* sums = self.sums + block * self.n_sums
        cdef const double* loadings
        memset(sums, 0, self.n_sums * sizeof(double))
        for g in range(layout.G):
            for j in range(first, end):
                loadings = self.loadings + (g * layout.p + j) * q
                add_scaled(sums, vector[layout.loc + j], loadings, q)
                if g == 0 or not self.model.shared_loadings:
                    for k in range(q):
                        add_scaled(
                            sums + (1 + k) * q, vector[layout.loadings + j * q + k], loadings, q
                        )
                for k in range(r):
                    add_scaled(
                        sums + (1 + q + k) * q, vector[layout.skewness + j * r + k], loadings, q
                    )
            vector += layout.width
            sums += self.sums_width

    cdef void apply_block_metric(self, double* vector, Py_ssize_t block) noexcept nogil:
        """Multiply one block of variables of `vector` by the metric, in place.

        The totals of `project_on_loadings` must be ready.
        """
        cdef Layout layout = self.layout
        cdef Py_ssize_t first = block * self.block_size
        cdef Py_ssize_t end = min(first + self.block_size, layout.p)
        cdef Py_ssize_t q = layout.q
        cdef Py_ssize_t r = layout.r if self.model.skew_kind == DENSE_SKEW else 0
        cdef Py_ssize_t g, j, k
        cdef Py_ssize_t factor_metric_index
        cdef bint is_diagonal = self.model.skew_kind == DIAGONAL_SKEW
        cdef double* work = self.sums + block * self.n_sums
        cdef const double* sums
        cdef const double* loadings
        cdef const CellMetric* metric
        cdef double* row
        cdef double inverse_size, sigma_step, effective_variance
        # Take from the scores of alpha and sigma what the regressions explain.
        if is_diagonal:
            for g in range(layout.G):
                row = vector + g * layout.width
                for j in range(first, end):
                    metric = self.cell_metrics + g * layout.p + j
                    row[layout.skewness + j] -= metric.alpha_on_centre * row[layout.loc + j]
                    vector[noise_owner(self.model, g, j)] -= (
                        metric.sigma_on_centre * row[layout.loc + j]
                        + metric.sigma_on_alpha * row[layout.skewness + j]
                    )
        for g in range(layout.G):
            row = vector + g * layout.width
            inverse_size = 1 / self.sizes[g]
            sums = self.sums + self.n_blocks * self.n_sums + g * self.sums_width
            factor_metric_index = layout.G if self.model.shared_loadings else g
            for j in range(first, end):
                metric = self.cell_metrics + g * layout.p + j
                loadings = self.loadings + (g * layout.p + j) * q
                row[layout.noise + j] *= metric.sigma
                row[layout.loc + j] = inverse_size * (
                    metric.effective_variance * row[layout.loc + j] + dot(loadings, sums, q)
                )
                # Go back from the orthogonal coordinates to alpha's and the centre's.
                if is_diagonal:
                    k = layout.skewness + j
                    sigma_step = vector[noise_owner(self.model, g, j)]
                    row[k] = metric.alpha * row[k] - metric.sigma_on_alpha * sigma_step
                    row[layout.loc + j] -= (
                        metric.sigma_on_centre * sigma_step + metric.alpha_on_centre * row[k]
                    )
                for k in range(r):
                    row[layout.skewness + j * r + k] = inverse_size / self.model.skew_variance * (
                        metric.effective_variance * row[layout.skewness + j * r + k]
                        + dot(loadings, sums + (1 + q + k) * q, q)
                    )
                if g > 0 and self.model.shared_loadings:
                    continue
                effective_variance = (
                    self.pooled_variances[j] if self.model.shared_loadings
                    else metric.effective_variance
                )
                for k in range(q):  # within the span of the loadings the information is doubled
                    work[k] = (
                        effective_variance * row[layout.loadings + j * q + k]
                        + 0.5 * dot(loadings, sums + (1 + k) * q, q)
                    )
                for k in range(q):
                    row[layout.loadings + j * q + k] = dot(
                        self.factor_metrics + (factor_metric_index * q + k) * q, work, q
                    )

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        """Return the multiple of `direction` that can be trusted, after any clipping of cells."""
        cdef double step = Parametrisation.limit_step(self, x, gradient, slope, direction)
        cdef double lost_slope = 0
        cdef double overshoot = self.clip_cells(x, gradient, direction, &lost_slope, False)
        cdef double max_change
        cdef Py_ssize_t g, k, first
        for g in range(self.G):
            first = g * self.width + self.layout.loadings
            for k in range(first, first + self.p * self.layout.q):
                max_change = 2 * fabs(x[k]) + LOADING_STEP
                if step * fabs(direction[k]) > max_change:
                    step = max_change / fabs(direction[k])
        if overshoot > 1 and slope - lost_slope > MIN_CLIPPED_GAIN * slope / overshoot:
            self.clip_cells(x, gradient, direction, &lost_slope, True)
            return step
        return min(step, 1 / overshoot)

    cdef double clip_cells(
        self, const double* x, const double* gradient, double* direction, double* lost_slope,
        bint should_clip,
    ) noexcept nogil:
        """Return the largest factor by which a cell's step in sigma or alpha exceeds its limit.

        The result is at least 1. Add to `lost_slope` the slope that shortening those cells' steps
        to their limits would lose. Only if `should_clip` is true are they shortened in `direction`.
        """
        cdef Layout layout = self.layout
        cdef double max_overshoot = 1, overshoot, sigma_step, max_change
        cdef Py_ssize_t g, j, sigma_index, alpha_index
        for g in range(layout.G):
            for j in range(layout.p):
                sigma_index = g * layout.width + layout.noise + j
                alpha_index = g * layout.width + layout.skewness + j
                overshoot = (
                    fabs(direction[alpha_index]) if self.model.skew_kind == DIAGONAL_SKEW else 0
                )
                sigma_step = fabs(direction[sigma_index])
                max_change = 2 * fabs(x[sigma_index])
                if sigma_step > max_change:
                    max_change += min(SIGMA_STEP * sqrt(self.model.noise_floor[j]), MAX_SIGMA_STEP)
                    overshoot = max(overshoot, sigma_step / max_change)
                if not overshoot > 1:
                    continue
                max_overshoot = max(max_overshoot, overshoot)
                lost_slope[0] += (
                    (1 - 1 / overshoot) * direction[sigma_index] * gradient[sigma_index]
                )
                if should_clip:
                    direction[sigma_index] /= overshoot
                if self.model.skew_kind == DIAGONAL_SKEW:
                    lost_slope[0] += (
                        (1 - 1 / overshoot) * direction[alpha_index] * gradient[alpha_index]
                    )
                    if should_clip:
                        direction[alpha_index] /= overshoot
        return max_overshoot


cdef void gram_job(void* context, Py_ssize_t block, int thread) noexcept nogil:
    """Call `sum_grams` for one block of variables."""
    cdef BlockJob* job = <BlockJob*> context
    (<FactorParametrisation> job.coordinates).sum_grams(job.table, block)


cdef void cells_job(void* context, Py_ssize_t block, int thread) noexcept nogil:
    """Call `set_cell_metrics` for one block of variables."""
    cdef BlockJob* job = <BlockJob*> context
    (<FactorParametrisation> job.coordinates).set_cell_metrics(job, block)


cdef void project_job(void* context, Py_ssize_t block, int thread) noexcept nogil:
    """Call `project_on_loadings` for one block of variables."""
    cdef BlockJob* job = <BlockJob*> context
    (<FactorParametrisation> job.coordinates).project_on_loadings(job.out, block)


cdef void apply_job(void* context, Py_ssize_t block, int thread) noexcept nogil:
    """Call `apply_block_metric` for one block of variables."""
    cdef BlockJob* job = <BlockJob*> context
    (<FactorParametrisation> job.coordinates).apply_block_metric(job.out, block)
