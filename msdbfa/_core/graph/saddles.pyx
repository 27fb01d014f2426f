"""The least density between two groups of rows, relative to the lower of their peaks.

The rows of both groups are projected on the groups' linear discriminant. Each half of the rows is
projected on the direction that the other half gives, since in many columns a discriminant
separates its own rows by chance.
"""

import numpy as np

from libc.math cimport INFINITY, exp, floor, sqrt

from msdbfa._core.common.buffers cimport Memory, doubles, integers, output
from msdbfa._core.common.matrices cimport cholesky, cholesky_solve, dot

cdef enum:
    BINS = 40  # of the histogram between the two groups' medians
    GRID = 2 * BINS + 1  # the histogram goes on for half that distance beyond each median
    MIN_ROWS = 4  # each half of a group needs two rows for a spread

cdef double BANDWIDTH = 0.1  # of the smoothing kernel, over the distance between the medians
cdef double POISSON_SHIFT = 0.375  # Anscombe's: the root of a count plus this has a variance of 1/4
cdef double STANDARD_ERRORS = 1.0  # are added to a valley's count, as the lowest of many is taken
cdef double TINY = 1e-7  # the coordinates have about unit variance


cdef double median(double* values, Py_ssize_t n) noexcept nogil:
    """Return the value of rank n // 2 by Hoare's selection, which reorders the values."""
    cdef Py_ssize_t low = 0, high = n - 1, rank = n // 2, i, j
    cdef double pivot
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i += 1
                j -= 1
        if j < rank:
            low = i
        if rank < i:
            high = j
    return values[rank]


cdef double lowest_saddle(const double* histogram, const double* kernel) noexcept nogil:
    """Return the least smoothed count between the medians, over the lower peak on either side."""
    cdef double density[GRID]
    cdef double right_peak[GRID]
    cdef double left_peak = 0, lowest = 1, valley
    cdef Py_ssize_t k
    for k in range(GRID - 1, -1, -1):
        density[k] = dot(kernel + GRID - 1 - k, histogram, GRID)
        right_peak[k] = density[k] if k == GRID - 1 else max(density[k], right_peak[k + 1])
    for k in range(GRID - BINS // 2):
        left_peak = max(left_peak, density[k])
        if k >= BINS // 2:
            valley = sqrt(density[k] + POISSON_SHIFT) + STANDARD_ERRORS / 2
            lowest = min(lowest, valley * valley / (min(left_peak, right_peak[k]) + POISSON_SHIFT))
    return lowest


cdef class RowGroups:
    """Groups of finite rows, which can be merged. `counts` weighs each row as so many rows.

    The rows of a group go to its two halves in turn.
    """

    cdef Memory memory
    cdef object arrays  # keeps the data of `X` and `count` alive
    cdef Py_ssize_t p, n_groups, width
    cdef const double* X
    cdef const double* count
    cdef double* sums  # for each half of each group: its weight, its sum, and its sum of squares
    cdef Py_ssize_t* n_rows  # of each group
    cdef Py_ssize_t* first_row  # each group's rows are a linked list, which ends in -1
    cdef Py_ssize_t* next_row
    cdef char* half  # of each row
    cdef double* scatter
    cdef double* means
    cdef double* slopes
    cdef double* positions
    cdef double* reordered
    cdef double kernel[2 * GRID - 1]

    def __init__(self, X, counts, groups):
        cdef Py_ssize_t n = len(X), p = X.shape[1], i, j, k, g
        if groups.min() < 0:
            raise ValueError("Groups must be numbered from 0.")
        cdef Memory memory = Memory()
        self.memory, self.arrays, self.p = memory, (X, counts), p
        self.n_groups, self.width = groups.max() + 1, 1 + p + p * p
        self.X, self.count = doubles(X, (n, p), "X"), doubles(counts, (n,), "The counts")
        cdef const Py_ssize_t* group = integers(groups, (n,), "The groups", memory)
        self.sums = memory.take(2 * self.n_groups * self.width)
        self.n_rows = <Py_ssize_t*> memory.take_items(2 * self.n_groups + n, sizeof(Py_ssize_t))
        self.first_row = self.n_rows + self.n_groups
        self.next_row = self.first_row + self.n_groups
        self.half = <char*> memory.take_items(n, 1)
        self.scatter, self.means = memory.take(p * p), memory.take(2 * p)
        self.slopes = memory.take(2 * p)
        self.positions, self.reordered = memory.take(n), memory.take(n)
        for k in range(2 * GRID - 1):  # with this height, a smoothed count has a count's variance
            self.kernel[k] = sqrt(2) * exp(-0.5 * ((k - GRID + 1) / (BINS * BANDWIDTH)) ** 2)
        cdef double* sums
        cdef const double* row
        cdef double weighted
        with nogil:
            for i in range(n):
                g, row = group[i], self.X + i * p
                self.next_row[i] = self.first_row[g] if self.n_rows[g] else -1
                self.first_row[g], self.half[i] = i, self.n_rows[g] % 2
                self.n_rows[g] += 1
                sums = self.sums + (2 * g + self.half[i]) * self.width
                sums[0] += self.count[i]
                for j in range(p):
                    weighted = self.count[i] * row[j]
                    sums[1 + j] += weighted
                    for k in range(j + 1):
                        sums[1 + p + j * p + k] += weighted * row[k]

    cdef int check_pair(self, Py_ssize_t a, Py_ssize_t b) except -1:
        """Raise ValueError unless a and b are two different groups that have rows."""
        if not (
            0 <= a < self.n_groups and 0 <= b < self.n_groups and a != b
            and self.n_rows[a] and self.n_rows[b]
        ):
            raise ValueError(f"{a} and {b} are not two of the groups.")
        return 0

    def merge(self, Py_ssize_t a, Py_ssize_t b):
        """Move the rows of group b to group a."""
        self.check_pair(a, b)
        cdef Py_ssize_t last = self.first_row[a], k
        while self.next_row[last] >= 0:
            last = self.next_row[last]
        self.next_row[last] = self.first_row[b]
        self.n_rows[a] += self.n_rows[b]
        self.n_rows[b] = 0
        for k in range(2 * self.width):
            self.sums[2 * a * self.width + k] += self.sums[2 * b * self.width + k]

    cdef double discriminant(self, Py_ssize_t a, Py_ssize_t b, int half) noexcept nogil:
        """Set one half's slopes, and return the offset. These put a's mean at 0 and b's at 1."""
        cdef Py_ssize_t p = self.p, j, k
        cdef const double* first = self.sums + (2 * a + half) * self.width
        cdef const double* second = self.sums + (2 * b + half) * self.width
        cdef double* mean_a = self.means
        cdef double* mean_b = self.means + p
        cdef double* slopes = self.slopes + half * p
        # With few rows for their columns, the scatter is drawn toward a sphere.
        cdef double shrinkage = p / (p + 2 * min(first[0], second[0])), trace = 0, variance
        for j in range(p):
            mean_a[j], mean_b[j] = first[1 + j] / first[0], second[1 + j] / second[0]
            slopes[j] = mean_b[j] - mean_a[j]
            for k in range(j + 1):
                variance = (
                    first[1 + p + j * p + k] / first[0] - mean_a[j] * mean_a[k]
                    + second[1 + p + j * p + k] / second[0] - mean_b[j] * mean_b[k]
                )
                self.scatter[j * p + k] = (1 - shrinkage) * variance
                trace += variance if k == j else 0
        for j in range(p):
            self.scatter[j * p + j] += shrinkage * trace / p + TINY
        cholesky(self.scatter, p, p, TINY)
        cholesky_solve(self.scatter, p, slopes)
        cdef double distance = max(dot(slopes, mean_b, p) - dot(slopes, mean_a, p), TINY * TINY)
        for j in range(p):
            slopes[j] /= distance
        return dot(slopes, mean_a, p)

    cdef double project(self, Py_ssize_t g, const double* offsets) noexcept nogil:
        """Set the positions of a group's rows on the discriminant, and return their median."""
        cdef Py_ssize_t i = self.first_row[g], k, other
        for k in range(self.n_rows[g]):
            other = 1 - self.half[i]
            self.positions[i] = self.reordered[k] = (
                dot(self.X + i * self.p, self.slopes + other * self.p, self.p) - offsets[other]
            )
            i = self.next_row[i]
        return median(self.reordered, self.n_rows[g])

    def saddle(self, Py_ssize_t a, Py_ssize_t b):
        """Return the least density between two groups over the lower peak, from 0 to 1."""
        self.check_pair(a, b)
        return self.saddle_between(a, b)

    def highest_saddles(self, centres):
        """Return each group's highest saddle, with its two nearest groups and any it is nearest to.

        Nearness is that of the groups' `centres`. A lone group has a saddle of 1.
        """
        cdef Py_ssize_t G = self.n_groups, p = self.p, a, b, j, nearest, _
        cdef const double* centre = doubles(centres, (G, p), "The centres")
        saddles = np.full(G, float(G == 1))
        cdef double* highest = output(saddles)
        cdef Memory memory = Memory()
        cdef char* is_adjacent = <char*> memory.take_items(G * G, 1)
        cdef double* distance = memory.take(G)
        cdef double height
        with nogil:
            for a in range(G):
                for b in range(G):
                    distance[b] = INFINITY if b == a else 0
                    for j in range(p):
                        distance[b] += (centre[a * p + j] - centre[b * p + j]) ** 2
                for _ in range(min(2, G - 1)):
                    nearest = 0
                    for b in range(G):
                        nearest = b if distance[b] < distance[nearest] else nearest
                    is_adjacent[min(a, nearest) * G + max(a, nearest)] = True
                    distance[nearest] = INFINITY
            for a in range(G):
                for b in range(a + 1, G):
                    if is_adjacent[a * G + b]:
                        height = self.saddle_between(a, b)
                        highest[a], highest[b] = max(highest[a], height), max(highest[b], height)
        return saddles

    cdef double saddle_between(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        """Return the saddle of two different groups."""
        if min(self.n_rows[a], self.n_rows[b]) < MIN_ROWS:
            return 1.0
        cdef double offsets[2]
        cdef double histogram[GRID]
        cdef double low, high, place
        cdef Py_ssize_t i, side
        offsets[0], offsets[1] = self.discriminant(a, b, 0), self.discriminant(a, b, 1)
        low, high = self.project(a, offsets), self.project(b, offsets)
        if not high - low > TINY:
            return 1.0
        for i in range(GRID):
            histogram[i] = 0
        for side in range(2):
            i = self.first_row[b if side else a]
            while i >= 0:
                place = floor(((self.positions[i] - low) / (high - low) + 0.5) * BINS + 0.5)
                if 0 <= place < GRID:
                    histogram[<Py_ssize_t> place] += self.count[i]
                i = self.next_row[i]
        return lowest_saddle(histogram, self.kernel)
