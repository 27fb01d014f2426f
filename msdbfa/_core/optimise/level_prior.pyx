"""A weak prior that keeps every level of a nominal or an ordinal column possible in each component.

It acts like a fraction of a row in each component, spread over the levels in the table's shares.
So it is 0 where a component has those shares.
"""

import numpy as np

from libc.math cimport INFINITY, M_SQRT1_2, erfc, exp, fabs, log, sqrt

from msdbfa._core.common.buffers cimport doubles, output
from msdbfa._core.common.layout cimport make_layout
from msdbfa._core.common.matrices cimport add_scaled, dot
from msdbfa._core.common.skewness cimport HALF_NORMAL_MEAN, penalty_at, penalty_slope

cdef double MIN_PROBABILITY = 1e-300


cdef class LevelPrior:
    """`weight` is that fraction of a row."""

    def __init__(self, dimensions, double weight):
        self.at, self.kinds, self.memory = make_layout(dimensions), dimensions.kinds, Memory()
        self.weight = weight
        self.n_nominal, self.n_ordinal = len(self.kinds.nominal_shares), len(self.kinds.ordinal)
        self.nominal = self.columns_of(self.kinds.nominal_shares, self.at.levels, 0)
        self.ordinal = self.columns_of(self.kinds.ordinal_shares, self.at.thresholds, 1)
        for k, j in enumerate(self.kinds.ordinal):
            if not 0 <= j < self.at.p:
                raise ValueError("The kinds of the variables do not match the model.")
            self.ordinal[k].variable = j

    cdef Column* columns_of(self, all_shares, Py_ssize_t first, Py_ssize_t fewer) except NULL:
        """Describe columns that each take so many `fewer` places than they have levels."""
        cdef Column* columns = <Column*> self.memory.take_items(len(all_shares), sizeof(Column))
        cdef Py_ssize_t k, level
        for k, shares in enumerate(all_shares):
            columns[k] = Column(0, first, len(shares), self.memory.take(len(shares)))
            for level in range(len(shares)):
                columns[k].shares[level] = shares[level]
            first += len(shares) - fewer
        return columns

    cdef double subtract(self, const double* table, double* gradient) noexcept nogil:
        """Return the penalty, and take its derivatives from `gradient`."""
        cdef double total = 0, share, probability
        cdef Py_ssize_t k, level
        for _ in range(self.at.G):
            for k in range(self.n_nominal):
                for level in range(self.nominal[k].n_levels):
                    share = self.nominal[k].shares[level]
                    probability = table[self.nominal[k].first + level]
                    total += self.weight * share * log(share / probability)
                    gradient[self.nominal[k].first + level] += self.weight * share / probability
            for k in range(self.n_ordinal):
                total += of_ordinal(self.at, self.ordinal + k, self.weight, table, gradient)
                if self.ordinal[k].n_levels == 2:
                    total += of_slope(self.at, self.ordinal[k].variable, table, gradient)
            table += self.at.width
            gradient += self.at.width
        return total

    def penalty(self, table):
        """Return the penalty of a parameter table, and its gradient."""
        cdef const double* parameters = doubles(table, (self.at.G, self.at.width), "The table")
        gradient = np.zeros_like(table)
        return self.subtract(parameters, output(gradient)), -gradient


cdef double of_ordinal(
    Layout at, const Column* column, double weight, const double* row, double* gradient
) noexcept nogil:
    """Take the levels' probabilities from a normal law, whatever the component's tails."""
    cdef Py_ssize_t j = column.variable, level
    cdef const double* loadings = row + at.loadings + j * at.q
    cdef double deviation = sqrt(row[at.noise + j] + dot(loadings, loadings, at.q))
    cdef double lower = -INFINITY, lower_tail = 0, last_ratio = 0, total = 0, by_variance = 0
    cdef double upper, upper_tail, probability, ratio, slope
    for level in range(column.n_levels):
        upper = INFINITY
        if level < column.n_levels - 1:
            upper = (row[column.first + level] - row[at.loc + j]) / deviation
        upper_tail = 0.5 * erfc(fabs(upper) * M_SQRT1_2)
        probability = max(MIN_PROBABILITY, (
            1 - lower_tail - upper_tail if lower < 0 <= upper else fabs(upper_tail - lower_tail)
        ))
        total += weight * column.shares[level] * log(column.shares[level] / probability)
        ratio = weight * column.shares[level] / probability
        if level > 0:
            slope = 0.5 * HALF_NORMAL_MEAN * exp(-0.5 * lower ** 2) / deviation
            slope *= last_ratio - ratio
            gradient[column.first + level - 1] += slope
            gradient[at.loc + j] -= slope
            by_variance -= 0.5 * slope * lower / deviation
        lower, lower_tail, last_ratio = upper, upper_tail, ratio
    gradient[at.noise + j] += by_variance
    add_scaled(gradient + at.loadings + j * at.q, 2 * by_variance, loadings, at.q)
    return total


cdef double of_slope(Layout at, Py_ssize_t j, const double* row, double* gradient) noexcept nogil:
    """Keep the factors from deciding a two-level variable outright.

    Its loadings over the root of its noise are the slopes of a probit, like a skewness's alpha. So
    they get the same penalty.
    """
    cdef const double* loadings = row + at.loadings + j * at.q
    cdef double square = dot(loadings, loadings, at.q) / row[at.noise + j]
    cdef double slope = penalty_slope(square) / row[at.noise + j]
    gradient[at.noise + j] += slope * square
    add_scaled(gradient + at.loadings + j * at.q, -2 * slope, loadings, at.q)
    return penalty_at(square)
