"""The coordinates that nominal, ordinal and count columns add to those of a factor scale.

=============  =================================================================================
probabilities  Their logarithms, up to a constant for each column.
thresholds     The logarithms of the spacings between them, up to a constant for each column.
               The outer two thresholds are fixed, which sets the variable's origin and unit.
=============  =================================================================================

An ordinal or count variable has no skewness. An ordinal variable with two levels has a single
threshold, so its noise is fixed in order to set its unit.
"""

from libc.math cimport exp, fabs, log, sqrt
from libc.string cimport memcpy

from msdbfa._core.common.layout cimport WEIGHT, Layout
from msdbfa._core.common.matrices cimport dot, total
from msdbfa._core.optimise.factor_coordinates cimport FactorCoordinates
from msdbfa._core.optimise.level_prior cimport LevelColumn, LevelPrior
from msdbfa._core.optimise.parametrisation cimport Parametrisation

# The fixed noise of a two-level variable. It is about the variance that one group starts with.
cdef double BINARY_NOISE = 0.5
# Enough for a probability to fall to its prior in one step.
cdef double MAX_LOG_PROBABILITY_STEP = 8
cdef double MAX_LOG_SPACING_STEP = 1


cdef class LevelParametrisation(Parametrisation):
    """The parametrisation of a model with nominal, ordinal or count columns.

    `latent` is the parametrisation of the factor model alone, which handles the other parameters.
    """

    cdef FactorCoordinates latent
    cdef LevelPrior prior
    cdef Layout layout
    cdef bint fixes_binary_noise
    cdef Py_ssize_t* fixed_places  # the indices, in a row, of the coordinates that never move
    cdef Py_ssize_t n_fixed
    cdef double* penalised_statistics  # the last statistics, with the prior's terms added
    # Laid out like a table: the inverse information of the probabilities and the thresholds.
    cdef double* metric

    def __init__(self, FactorCoordinates latent not None, LevelPrior prior not None, rules, bounds):
        Parametrisation.__init__(self, latent.p, latent.width, rules, bounds, latent.n_threads)
        cdef Layout layout = latent.layout
        if self.G != layout.G or prior.layout.width != layout.width or prior.layout.G != layout.G:
            raise ValueError("The shapes or the prior do not match the model's dimensions.")
        self.latent = latent
        self.prior = prior
        self.layout = layout
        self.penalised_statistics = self.memory.take(1 + self.size)
        self.metric = self.memory.take(self.size)
        kinds = prior.kinds
        self.fixes_binary_noise = not latent.model.isotropic or len(kinds.binary) == layout.p
        fixed_places = [layout.skewness + j for j in (*kinds.counts, *kinds.ordinal) if layout.r]
        fixed_places += [layout.noise + j for j in kinds.binary if self.fixes_binary_noise]
        self.n_fixed = len(fixed_places)
        self.fixed_places = <Py_ssize_t*> self.memory.take_items(
            len(fixed_places), sizeof(Py_ssize_t)
        )
        for k, place in enumerate(fixed_places):
            self.fixed_places[k] = place

    cdef void zero_fixed(self, double* vector) noexcept nogil:
        """Set the entries of a gradient or a step to 0 for the coordinates that never move."""
        cdef Py_ssize_t g, k
        for g in range(self.G):
            for k in range(self.n_fixed):
                vector[g * self.width + self.fixed_places[k]] = 0

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        cdef Layout layout = self.layout
        # The metric is not set yet, so its memory can hold an adjusted copy of the table.
        cdef double* start = <double*> memcpy(self.metric, table, self.size * sizeof(double))
        cdef const LevelColumn* column
        cdef Py_ssize_t g, k, place
        for g in range(layout.G):
            if self.fixes_binary_noise:
                for k in range(self.prior.n_ordinal):
                    if self.prior.ordinal[k].n_levels == 2:
                        rescale_binary_variable(
                            layout, self.prior.ordinal + k, start + g * layout.width
                        )
            for k in range(self.n_fixed):
                if self.fixed_places[k] >= layout.skewness:
                    start[g * layout.width + self.fixed_places[k]] = 0
        self.latent.encode(start, x)
        for g in range(layout.G):
            for place in range(
                g * layout.width + layout.levels, g * layout.width + layout.levels + layout.n_levels
            ):
                x[place] = log(table[place])
        for k in range(self.prior.n_ordinal):
            column = self.prior.ordinal + k
            for place in range(column.first + 1, column.first + column.n_levels - 1):
                x[place] = log(table[place] - table[place - 1])

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        cdef const LevelColumn* column
        cdef Py_ssize_t g, k, first
        self.latent.decode(x, table)
        for g in range(self.G):
            for k in range(self.prior.n_nominal):
                first = g * self.width + self.prior.nominal[k].first
                softmax(x + first, self.prior.nominal[k].n_levels, table + first)
        for k in range(self.prior.n_ordinal):
            column = self.prior.ordinal + k
            decode_thresholds(x + column.first, column.n_levels - 1, table + column.first)
            for g in range(1, self.G):
                memcpy(
                    table + g * self.width + column.first, table + column.first,
                    (column.n_levels - 1) * sizeof(double),
                )

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        cdef double* table_gradient = self.penalised_statistics + 1
        cdef const LevelColumn* column
        cdef double value, column_total
        cdef Py_ssize_t g, k, first, place
        memcpy(self.penalised_statistics, statistics, (1 + self.size) * sizeof(double))
        self.penalised_statistics[0] -= self.prior.subtract_penalty(table, table_gradient)
        value = self.latent.objective(x, table, self.penalised_statistics, gradient)
        self.zero_fixed(gradient)
        for g in range(self.G):
            for k in range(self.prior.n_nominal):
                column = self.prior.nominal + k
                first = g * self.width + column.first
                column_total = dot(table + first, table_gradient + first, column.n_levels)
                for place in range(first, first + column.n_levels):
                    gradient[place] = table[place] * (table_gradient[place] - column_total)
        for k in range(self.prior.n_ordinal):
            column = self.prior.ordinal + k
            # The components share the thresholds, whose coordinates are in the first row.
            for g in range(1, self.G):
                for place in range(column.first, column.first + column.n_levels - 1):
                    table_gradient[place] += table_gradient[g * self.width + place]
            first = column.first
            write_threshold_gradient(
                table + first, table_gradient + first, column.n_levels - 1, gradient + first
            )
        return value

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        cdef const double* table_gradient = self.penalised_statistics + 1
        cdef const LevelColumn* column
        cdef double column_total, n = 0
        cdef Py_ssize_t g, k, first, place
        self.latent.recent_gain = self.recent_gain
        self.latent.set_metric(x, table, self.penalised_statistics)
        for g in range(self.G):
            n += table_gradient[g * self.width + WEIGHT]
            for k in range(self.prior.n_nominal):
                column = self.prior.nominal + k
                first = g * self.width + column.first
                column_total = dot(table + first, table_gradient + first, column.n_levels)
                for place in range(first, first + column.n_levels):
                    # The information is a mean of the level's expected and observed counts, chosen
                    # so that a first step is the step of EM.
                    self.metric[place] = (
                        1 / (table[place] * logarithmic_mean(column_total, table_gradient[place]))
                    )
        for k in range(self.prior.n_ordinal):
            column = self.prior.ordinal + k
            for place in range(1, column.n_levels - 1):
                self.metric[column.first + place] = 1 / (1 + n * column.proportions[place])

    cdef void apply_metric(self, double* vector) noexcept nogil:
        cdef Py_ssize_t g, place
        self.zero_fixed(vector)
        self.latent.apply_metric(vector)
        self.zero_fixed(vector)
        for g in range(self.G):
            for place in range(min(self.layout.thresholds, self.layout.levels), self.width):
                vector[g * self.width + place] *= self.metric[g * self.width + place]

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        cdef double step = self.latent.limit_step(x, gradient, slope, direction)
        cdef double max_change
        cdef Py_ssize_t g, place
        for g in range(self.G):
            for place in range(min(self.layout.thresholds, self.layout.levels), self.width):
                max_change = (
                    MAX_LOG_SPACING_STEP if place < self.layout.levels else MAX_LOG_PROBABILITY_STEP
                )
                if step * fabs(direction[g * self.width + place]) > max_change:
                    step = max_change / fabs(direction[g * self.width + place])
        return step

    cdef void snap_to_bounds(self, double* table) noexcept nogil:
        self.latent.snap_to_bounds(table)


cdef inline double logarithmic_mean(double a, double b) noexcept nogil:
    """Return (a - b) / log(a / b), or the arithmetic mean where a and b are close."""
    return 0.5 * (a + b) if fabs(a - b) < 0.1 * a else (a - b) / log(a / b)


cdef void softmax(const double* x, Py_ssize_t n, double* out) noexcept nogil:
    """Write the n probabilities that are proportional to exp(x)."""
    cdef double highest = x[0], inverse_total
    cdef Py_ssize_t k
    for k in range(n):
        highest = max(highest, x[k])
    for k in range(n):
        out[k] = exp(x[k] - highest)
    inverse_total = 1 / total(out, n)
    for k in range(n):
        out[k] *= inverse_total


cdef void rescale_binary_variable(
    Layout layout, const LevelColumn* column, double* row
) noexcept nogil:
    """Rescale a two-level variable to have BINARY_NOISE, with its probabilities unchanged."""
    cdef Py_ssize_t j = column.variable, a
    cdef double scale = sqrt(BINARY_NOISE / row[layout.noise + j])
    cdef double threshold = row[column.first]
    row[layout.noise + j] = BINARY_NOISE
    row[layout.loc + j] = threshold + scale * (row[layout.loc + j] - threshold)
    for a in range(layout.q):
        row[layout.loadings + j * layout.q + a] *= scale


cdef void decode_thresholds(const double* x, Py_ssize_t n, double* thresholds) noexcept nogil:
    """Write the inner thresholds from the log spacings x[1:n]. The outer two stay fixed."""
    cdef double highest = thresholds[n - 1]
    cdef double span = highest - thresholds[0]
    cdef Py_ssize_t k
    if n < 3:
        return
    softmax(x + 1, n - 1, thresholds + 1)
    for k in range(1, n):
        thresholds[k] = thresholds[k - 1] + span * thresholds[k]
    thresholds[n - 1] = highest


cdef void write_threshold_gradient(
    const double* thresholds, const double* table_gradient, Py_ssize_t n, double* gradient
) noexcept nogil:
    """Turn the gradient for n thresholds into the gradient for the logarithms of their spacings.

    A wider spacing moves all the later thresholds up, and then all the thresholds shrink back
    between the outer two.
    """
    cdef double d_later = 0, d_shrinkage = 0
    cdef Py_ssize_t k
    if n < 3:
        return
    for k in range(1, n - 1):
        d_shrinkage += (
            table_gradient[k] * (thresholds[k] - thresholds[0])
            / (thresholds[n - 1] - thresholds[0])
        )
    for k in range(n - 1, 0, -1):
        d_later += table_gradient[k] if k < n - 1 else 0
        gradient[k] = (thresholds[k] - thresholds[k - 1]) * (d_later - d_shrinkage)
