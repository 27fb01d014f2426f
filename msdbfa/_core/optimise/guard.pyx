"""The checks that keep a component with few rows from making the likelihood infinite."""

import numpy as np

from libc.math cimport INFINITY

from msdbfa._core.common.buffers cimport doubles, output
from msdbfa._core.common.layout cimport SHAPES, WEIGHT, make_layout

cdef double DF_SAFETY = 1.1  # over the df at which the likelihood becomes unbounded
cdef double WIDE_DF_SAFETY = 1.5  # the same where rows are so few that the ascent drifts there
cdef double MAX_DF_BOUND = 150  # unless the columns are more; it leaves the estimate some room
cdef double DF_SLACK = 0.9  # a run restarts only once its df is below this share of what it needs
cdef double NEAR_FLOOR = 2  # a noise variance within this factor of its floor is on it
cdef double FLOORS_PER_DF = 4  # variables on the floor for each df; with more, rows lie far inside
cdef double SPIKE_SHARE = 0.5  # with more of its variables on the floor, a small one is a spike
cdef double EPSILON = 2.220446049250313e-16

ON_FLOOR = NEAR_FLOOR
VERDICTS = ("sound", "collapsed", "needs higher df")


cdef inline double unbounded_df(double size, Py_ssize_t p, double on_flat) noexcept nogil:
    return on_flat * p / max(size - on_flat, EPSILON)


cdef void fill_min_df(
    const double* sizes, const double* repeats, Py_ssize_t G, Py_ssize_t p, Flats flats, double* out
) noexcept nogil:
    cdef Py_ssize_t g
    for g in range(G):
        out[g] = DF_SAFETY * unbounded_df(sizes[g], p, repeats[g] + flats.usual)
        if out[g] > MAX_DF_BOUND:
            out[g] = min(
                WIDE_DF_SAFETY * unbounded_df(sizes[g], p, repeats[g] + flats.widest),
                max(MAX_DF_BOUND, p),
            )


def min_df(sizes, Py_ssize_t p, flats):
    """Return the df that components with these numbers of rows need.

    Where df < k p / (rows - k), the likelihood grows without limit as a component shrinks onto a
    flat through k rows (Kent and Tyler). `flats` holds k - 1 for the usual flat, and for the widest
    one, which a fit finds only where the rows are very few for the columns.
    """
    needed, once = np.empty(len(sizes)), np.ones(len(sizes))
    fill_min_df(
        doubles(sizes, once.shape, "The sizes"), output(once), len(sizes), p,
        Flats(flats[0], flats[1]), output(needed),
    )
    return needed


cdef class Guard:
    """Watches one run for a component that has collapsed, or that needs a higher df.

    Parameters
    ----------
    limits : msdbfa._fit.bounds.Limits
        What holds for all the runs of a problem.
    sound_sizes : ndarray of shape (G,)
        A smaller component has collapsed.
    may_be_tiny : ndarray of shape (G,)
        1 for a component that is believed even as a spike on a few rows, and 0 for the others.
    allows_collapse : bool
        Whether the run goes on however small its components become.
    """

    def __init__(self, limits, sound_sizes, may_be_tiny, bint allows_collapse):
        cdef Layout at = make_layout(limits.dimensions)
        cdef Py_ssize_t k
        self.at, self.memory, self.arrays = at, Memory(), (limits, sound_sizes, may_be_tiny)
        self.noise_floor = doubles(limits.noise_floor, (at.p,), "The noise floor")
        self.repeats = doubles(limits.repeats, (at.G,), "The repeats")
        self.sound_sizes = doubles(sound_sizes, (at.G,), "The sound sizes")
        self.may_be_tiny = doubles(may_be_tiny, (at.G,), "may_be_tiny")
        self.flats, self.n_rows = Flats(limits.flats[0], limits.flats[1]), limits.n_rows
        self.diagonal_skew, self.allows_collapse = limits.diagonal_skew, allows_collapse
        self.min_size = 0 if allows_collapse else INFINITY
        for k in range(at.G):
            self.min_size = min(self.min_size, self.sound_sizes[k])
        self.sizes = self.memory.take(3 * at.G + 2 * at.s)
        self.needed, self.granted = self.sizes + at.G, self.sizes + 2 * at.G
        self.df_per_unit, self.is_shared = self.sizes + 3 * at.G, self.sizes + 3 * at.G + at.s
        for k in range(at.s):
            mode, df_per_unit = limits.shape_rules[k]
            self.df_per_unit[k] = 0 if mode == "fixed" else df_per_unit
            self.is_shared[k] = mode == "shared"

    cdef void find_needed(self, const double* table) noexcept nogil:
        """Find the df that suit these mixing weights, and these variables on the noise floor.

        With m of them, a component slips under the floor by a mixing variable of about 1 + m / df.
        """
        cdef Layout at = self.at
        cdef double lowest_shape = INFINITY, variance, n_pinned
        cdef const double* row
        cdef Py_ssize_t g, k
        for g in range(at.G):
            self.sizes[g] = self.n_rows * table[g * at.width + WEIGHT]
            for k in range(at.s):
                lowest_shape = min(lowest_shape, table[g * at.width + SHAPES + k])
        fill_min_df(self.sizes, self.repeats, at.G, at.p, self.flats, self.needed)
        if at.p <= FLOORS_PER_DF * lowest_shape:
            return
        for g in range(at.G):
            row, n_pinned = table + g * at.width, 0
            for k in range(at.p):
                variance = row[at.noise + k]
                if self.diagonal_skew:
                    variance += row[at.skewness + k] ** 2
                n_pinned += variance < NEAR_FLOOR * self.noise_floor[k]
            self.needed[g] = max(self.needed[g], n_pinned / FLOORS_PER_DF)

    cdef bint is_spike(self, const double* table, Py_ssize_t g) noexcept nogil:
        """Tell whether a component, too small for a df to protect, has shrunk onto a few rows."""
        cdef const double* noise = table + g * self.at.width + self.at.noise
        cdef Py_ssize_t n_on_floor = 0, j
        if self.may_be_tiny[g] or self.needed[g] < max(MAX_DF_BOUND, self.at.p):
            return False
        for j in range(self.at.p):
            n_on_floor += noise[j] < NEAR_FLOOR * self.noise_floor[j]
        return n_on_floor > SPIKE_SHARE * self.at.p

    cdef Verdict judge(self, const double* table, const double* sizes) noexcept nogil:
        cdef Layout at = self.at
        cdef double most = 0, needed
        cdef bint has_grown = False
        cdef Py_ssize_t g, k
        self.find_needed(table)
        for g in range(at.G):
            if not self.allows_collapse and (
                sizes[g] < self.sound_sizes[g] or self.is_spike(table, g)
            ):
                return COLLAPSED
            has_grown |= DF_SLACK * self.needed[g] > max(self.granted[g], 1)
            most = max(most, self.needed[g])
        if not has_grown:
            return SOUND
        for g in range(at.G):
            for k in range(at.s):
                needed = most if self.is_shared[k] else self.needed[g]
                if self.df_per_unit[k] and (
                    table[g * at.width + SHAPES + k] * self.df_per_unit[k] < DF_SLACK * needed
                ):
                    return NEEDS_HIGHER_DF
        return SOUND

    def verdict(self, table, sizes):
        """Return one of VERDICTS, for a parameter table and its components' summed memberships."""
        cdef const double* parameters = doubles(table, (self.at.G, self.at.width), "The table")
        return VERDICTS[<int> self.judge(parameters, doubles(sizes, (self.at.G,), "The sizes"))]

    def grant_df(self, table):
        """Return the least df of each component, for a run that begins at this table.

        They never fall from one call to the next, so a run's restarts come to an end.
        """
        granted = np.empty(self.at.G)
        cdef double* out = output(granted)
        cdef Py_ssize_t g
        self.find_needed(doubles(table, (self.at.G, self.at.width), "The table"))
        for g in range(self.at.G):
            out[g] = self.granted[g] = max(self.granted[g], self.needed[g])
        return granted
