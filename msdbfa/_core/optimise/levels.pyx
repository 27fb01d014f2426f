"""The coordinates that nominal, ordinal and count columns add to those of a factor scale.

=============  =================================================================================
probabilities  their logarithms, up to a constant for each column
thresholds     the logarithms of the gaps, likewise. The outer two fix the variable's origin and
               unit, so they are held.
=============  =================================================================================

An ordinal or count variable has no skewness. One with two levels has a single threshold, so its
noise is held to fix its unit.
"""

from libc.math cimport exp, fabs, log, sqrt
from libc.string cimport memcpy

from msdbfa._core.common.layout cimport WEIGHT, Layout
from msdbfa._core.common.matrices cimport dot, total
from msdbfa._core.optimise.factor_coordinates cimport FactorCoordinates
from msdbfa._core.optimise.level_prior cimport Column, LevelPrior
from msdbfa._core.optimise.parametrisation cimport Parametrisation

cdef double HELD_NOISE = 0.5  # about what one group of a two-level variable starts with
cdef double MAX_LOG_STEP = 8  # enough for a probability to fall to its prior in one step
cdef double MAX_GAP_STEP = 1


cdef class LevelParametrisation(Parametrisation):
    """`latent` is the parametrisation of the factor model alone."""

    cdef FactorCoordinates latent
    cdef LevelPrior prior
    cdef Layout at
    cdef bint holds_noise
    cdef Py_ssize_t* held  # places in a row
    cdef Py_ssize_t n_held
    cdef double* penalised  # the statistics, with the prior
    cdef double* metric  # like a table: the inverse information of this class's own coordinates

    def __init__(self, FactorCoordinates latent not None, LevelPrior prior not None, rules, bounds):
        Parametrisation.__init__(self, latent.p, latent.width, rules, bounds, latent.n_threads)
        cdef Layout at = latent.at
        if self.G != at.G or prior.at.width != at.width or prior.at.G != at.G:
            raise ValueError("The shapes or the prior do not match the model's dimensions.")
        self.latent, self.prior, self.at = latent, prior, at
        self.penalised, self.metric = self.memory.take(1 + self.size), self.memory.take(self.size)
        kinds = prior.kinds
        self.holds_noise = not latent.model.isotropic or len(kinds.binary) == at.p
        held = [at.skewness + j for j in (*kinds.counts, *kinds.ordinal) if at.r]
        held += [at.noise + j for j in kinds.binary if self.holds_noise]
        self.n_held = len(held)
        self.held = <Py_ssize_t*> self.memory.take_items(len(held), sizeof(Py_ssize_t))
        for k, place in enumerate(held):
            self.held[k] = place

    cdef void hold(self, double* vector) noexcept nogil:
        cdef Py_ssize_t g, k
        for g in range(self.G):
            for k in range(self.n_held):
                vector[g * self.width + self.held[k]] = 0

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        cdef Layout at = self.at
        cdef double* start = <double*> memcpy(self.metric, table, self.size * sizeof(double))
        cdef const Column* column
        cdef Py_ssize_t g, k, place
        for g in range(at.G):
            for k in range(self.prior.n_ordinal if self.holds_noise else 0):
                if self.prior.ordinal[k].n_levels == 2:
                    set_binary_unit(at, self.prior.ordinal + k, start + g * at.width)
            for k in range(self.n_held):
                if self.held[k] >= at.skewness:
                    start[g * at.width + self.held[k]] = 0
        self.latent.encode(start, x)
        for g in range(at.G):
            for place in range(g * at.width + at.levels, g * at.width + at.levels + at.n_levels):
                x[place] = log(table[place])
        for k in range(self.prior.n_ordinal):
            column = self.prior.ordinal + k
            for place in range(column.first + 1, column.first + column.n_levels - 1):
                x[place] = log(table[place] - table[place - 1])

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        cdef const Column* column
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
                memcpy(table + g * self.width + column.first, table + column.first,
                       (column.n_levels - 1) * sizeof(double))

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        cdef double* raw = self.penalised + 1
        cdef const Column* column
        cdef double value, size
        cdef Py_ssize_t g, k, first, place
        memcpy(self.penalised, statistics, (1 + self.size) * sizeof(double))
        self.penalised[0] -= self.prior.subtract(table, raw)
        value = self.latent.objective(x, table, self.penalised, gradient)
        self.hold(gradient)
        for g in range(self.G):
            for k in range(self.prior.n_nominal):
                column = self.prior.nominal + k
                first = g * self.width + column.first
                size = dot(table + first, raw + first, column.n_levels)
                for place in range(first, first + column.n_levels):
                    gradient[place] = table[place] * (raw[place] - size)
        for k in range(self.prior.n_ordinal):
            column = self.prior.ordinal + k
            for g in range(1, self.G):
                for place in range(column.first, column.first + column.n_levels - 1):
                    raw[place] += raw[g * self.width + place]
            first = column.first
            chain_thresholds(table + first, raw + first, column.n_levels - 1, gradient + first)
        return value

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        cdef const double* raw = self.penalised + 1
        cdef const Column* column
        cdef double size, n = 0
        cdef Py_ssize_t g, k, first, place
        self.latent.recent_gain = self.recent_gain
        self.latent.set_metric(x, table, self.penalised)
        for g in range(self.G):
            n += raw[g * self.width + WEIGHT]
            for k in range(self.prior.n_nominal):
                column = self.prior.nominal + k
                first = g * self.width + column.first
                size = dot(table + first, raw + first, column.n_levels)
                for place in range(first, first + column.n_levels):
                    # Between the expected and the observed count, so that a first step is EM's.
                    self.metric[place] = 1 / (table[place] * logarithmic_mean(size, raw[place]))
        for k in range(self.prior.n_ordinal):
            column = self.prior.ordinal + k
            for place in range(1, column.n_levels - 1):
                self.metric[column.first + place] = 1 / (1 + n * column.shares[place])

    cdef void apply_metric(self, double* vector) noexcept nogil:
        cdef Py_ssize_t g, place
        self.hold(vector)
        self.latent.apply_metric(vector)
        self.hold(vector)
        for g in range(self.G):
            for place in range(min(self.at.thresholds, self.at.levels), self.width):
                vector[g * self.width + place] *= self.metric[g * self.width + place]

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        cdef double step = self.latent.limit_step(x, gradient, slope, direction), longest
        cdef Py_ssize_t g, place
        for g in range(self.G):
            for place in range(min(self.at.thresholds, self.at.levels), self.width):
                longest = MAX_GAP_STEP if place < self.at.levels else MAX_LOG_STEP
                if step * fabs(direction[g * self.width + place]) > longest:
                    step = longest / fabs(direction[g * self.width + place])
        return step

    cdef void snap_to_bounds(self, double* table) noexcept nogil:
        self.latent.snap_to_bounds(table)


cdef inline double logarithmic_mean(double a, double b) noexcept nogil:
    return 0.5 * (a + b) if fabs(a - b) < 0.1 * a else (a - b) / log(a / b)


cdef void softmax(const double* x, Py_ssize_t n, double* out) noexcept nogil:
    cdef double highest = x[0], unit
    cdef Py_ssize_t k
    for k in range(n):
        highest = max(highest, x[k])
    for k in range(n):
        out[k] = exp(x[k] - highest)
    unit = 1 / total(out, n)
    for k in range(n):
        out[k] *= unit


cdef void set_binary_unit(Layout at, const Column* column, double* row) noexcept nogil:
    """Give a two-level variable the held noise, without a change in its law."""
    cdef Py_ssize_t j = column.variable, a
    cdef double unit = sqrt(HELD_NOISE / row[at.noise + j]), threshold = row[column.first]
    row[at.noise + j] = HELD_NOISE
    row[at.loc + j] = threshold + unit * (row[at.loc + j] - threshold)
    for a in range(at.q):
        row[at.loadings + j * at.q + a] *= unit


cdef void decode_thresholds(const double* x, Py_ssize_t n, double* thresholds) noexcept nogil:
    """Write those of n thresholds that lie between the outer two."""
    cdef double highest = thresholds[n - 1], span = highest - thresholds[0]
    cdef Py_ssize_t k
    if n < 3:
        return
    softmax(x + 1, n - 1, thresholds + 1)
    for k in range(1, n):
        thresholds[k] = thresholds[k - 1] + span * thresholds[k]
    thresholds[n - 1] = highest


cdef void chain_thresholds(
    const double* thresholds, const double* raw, Py_ssize_t n, double* gradient
) noexcept nogil:
    """A wider gap moves all the later thresholds up, and then all shrink back into the span."""
    cdef double later = 0, mean = 0
    cdef Py_ssize_t k
    if n < 3:
        return
    for k in range(1, n - 1):
        mean += raw[k] * (thresholds[k] - thresholds[0]) / (thresholds[n - 1] - thresholds[0])
    for k in range(n - 1, 0, -1):
        later += raw[k] if k < n - 1 else 0
        gradient[k] = (thresholds[k] - thresholds[k - 1]) * (later - mean)
