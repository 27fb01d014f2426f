"""A weak prior that keeps every level of a nominal or an ordinal column possible in each component.

The prior acts like a fraction of a row in each component, spread over the levels in the proportions
that they have in the whole data. It is written as a penalty, which is 0 where a component has those
proportions.
"""

import numpy as np

from libc.math cimport INFINITY, M_SQRT1_2, erfc, exp, fabs, log, sqrt

from msdbfa._core.common.buffers cimport doubles, output
from msdbfa._core.common.layout cimport make_layout
from msdbfa._core.common.matrices cimport add_scaled, dot
from msdbfa._core.common.skewness cimport HALF_NORMAL_MEAN, penalty_at, penalty_slope

cdef double MIN_PROBABILITY = 1e-300


cdef class LevelPrior:
    """The prior on the levels' probabilities. It is worth `weight` rows in each component."""

    def __init__(self, dimensions, double weight):
        self.layout = make_layout(dimensions)
        self.kinds = dimensions.kinds
        self.memory = Memory()
        self.weight = weight
        self.n_nominal = len(self.kinds.nominal_shares)
        self.n_ordinal = len(self.kinds.ordinal)
        self.nominal = self.describe_columns(self.kinds.nominal_shares, self.layout.levels, False)
        self.ordinal = self.describe_columns(
            self.kinds.ordinal_shares, self.layout.thresholds, True
        )
        for k, j in enumerate(self.kinds.ordinal):
            if not 0 <= j < self.layout.p:
                raise ValueError("The kinds of the variables do not match the model.")
            self.ordinal[k].variable = j

    cdef LevelColumn* describe_columns(
        self, all_proportions, Py_ssize_t first, bint is_ordinal
    ) except NULL:
        """Return a LevelColumn for each column, given the proportions of its levels.

        The columns' parameters follow one another from index `first` of a row of a table. A nominal
        column has one probability for each level, and an ordinal column one threshold fewer.
        """
        cdef LevelColumn* columns = <LevelColumn*> self.memory.take_items(
            len(all_proportions), sizeof(LevelColumn)
        )
        cdef Py_ssize_t k, level
        for k, proportions in enumerate(all_proportions):
            columns[k] = LevelColumn(0, first, len(proportions), self.memory.take(len(proportions)))
            for level in range(len(proportions)):
                columns[k].proportions[level] = proportions[level]
            first += len(proportions) - 1 if is_ordinal else len(proportions)
        return columns

    cdef double subtract_penalty(self, const double* table, double* gradient) noexcept nogil:
        """Return the penalty of a parameter table, and subtract its derivatives from `gradient`."""
        cdef double total = 0, proportion, probability
        cdef Py_ssize_t k, level
        for _ in range(self.layout.G):
            for k in range(self.n_nominal):
                for level in range(self.nominal[k].n_levels):
                    proportion = self.nominal[k].proportions[level]
                    probability = table[self.nominal[k].first + level]
                    total += self.weight * proportion * log(proportion / probability)
                    gradient[self.nominal[k].first + level] += (
                        self.weight * proportion / probability
                    )
            for k in range(self.n_ordinal):
                total += subtract_ordinal_penalty(
                    self.layout, self.ordinal + k, self.weight, table, gradient
                )
                if self.ordinal[k].n_levels == 2:
                    total += subtract_binary_penalty(
                        self.layout, self.ordinal[k].variable, table, gradient
                    )
            table += self.layout.width
            gradient += self.layout.width
        return total

    def penalty(self, table):
        """Return the penalty of a parameter table, and its gradient."""
        cdef const double* parameters = doubles(
            table, (self.layout.G, self.layout.width), "The table"
        )
        gradient = np.zeros_like(table)
        return self.subtract_penalty(parameters, output(gradient)), -gradient


cdef double subtract_ordinal_penalty(
    Layout layout, const LevelColumn* column, double weight, const double* row, double* gradient
) noexcept nogil:
    """Return one component's penalty for an ordinal column, and subtract its derivatives.

    The levels' probabilities are taken from a normal law, whatever the component's tails.
    """
    cdef Py_ssize_t j = column.variable, level
    cdef const double* loadings = row + layout.loadings + j * layout.q
    cdef double sd = sqrt(row[layout.noise + j] + dot(loadings, loadings, layout.q))
    cdef double lower = -INFINITY, lower_tail = 0, previous_ratio = 0, total = 0
    cdef double d_variance = 0
    cdef double upper, upper_tail, probability, ratio, d_threshold
    for level in range(column.n_levels):
        upper = INFINITY
        if level < column.n_levels - 1:
            upper = (row[column.first + level] - row[layout.loc + j]) / sd
        # Working with the smaller tail at each end keeps a small probability accurate.
        upper_tail = 0.5 * erfc(fabs(upper) * M_SQRT1_2)
        if lower < 0 <= upper:
            probability = 1 - lower_tail - upper_tail
        else:
            probability = fabs(upper_tail - lower_tail)
        probability = max(MIN_PROBABILITY, probability)
        total += weight * column.proportions[level] * log(column.proportions[level] / probability)
        ratio = weight * column.proportions[level] / probability
        if level > 0:
            # The normal density at the threshold: HALF_NORMAL_MEAN / 2 is 1 / sqrt(2 pi).
            d_threshold = 0.5 * HALF_NORMAL_MEAN * exp(-0.5 * lower ** 2) / sd
            d_threshold *= previous_ratio - ratio
            gradient[column.first + level - 1] += d_threshold
            gradient[layout.loc + j] -= d_threshold
            d_variance -= 0.5 * d_threshold * lower / sd
        lower = upper
        lower_tail = upper_tail
        previous_ratio = ratio
    gradient[layout.noise + j] += d_variance
    add_scaled(gradient + layout.loadings + j * layout.q, 2 * d_variance, loadings, layout.q)
    return total


cdef double subtract_binary_penalty(
    Layout layout, Py_ssize_t j, const double* row, double* gradient
) noexcept nogil:
    """Return one component's penalty for a two-level variable j, and subtract its derivatives.

    The penalty keeps the factors from deciding the variable outright. The variable's loadings over
    the root of its noise are the slopes of a probit, as a skewness's alpha is, so they get the
    penalty of an alpha.
    """
    cdef const double* loadings = row + layout.loadings + j * layout.q
    cdef double alpha_squared = dot(loadings, loadings, layout.q) / row[layout.noise + j]
    cdef double slope = penalty_slope(alpha_squared) / row[layout.noise + j]
    gradient[layout.noise + j] += slope * alpha_squared
    add_scaled(gradient + layout.loadings + j * layout.q, -2 * slope, loadings, layout.q)
    return penalty_at(alpha_squared)
