"""The checks that keep a component with few rows from making the likelihood infinite."""

import numpy as np

from libc.math cimport INFINITY

from msdbfa._core.common.buffers cimport doubles, output
from msdbfa._core.common.layout cimport SHAPES, WEIGHT, make_layout

# The lower bound on df is this multiple of the df below which the likelihood is unbounded.
cdef double DF_SAFETY = 1.1
# The multiple where rows are so few for the columns that a run drifts onto the widest flat.
cdef double WIDE_DF_SAFETY = 1.5
# The lower bound on df is at most the larger of this and p, which leaves the estimate some room.
cdef double MAX_DF_BOUND = 150
cdef double DF_SLACK = 0.9  # a run restarts only once a df is below this fraction of the needed df
cdef double NEAR_FLOOR = 2  # a noise variance within this factor of its floor counts as on it
# A component needs one df for every so many variables on the noise floor. With fewer df, the mixing
# variable would let it fit those variables much more tightly than the floor allows.
cdef double FLOORS_PER_DF = 4
# A small component is a spike if more than this fraction of its variables are on the noise floor.
cdef double SPIKE_FRACTION = 0.5
cdef double EPSILON = 2.220446049250313e-16

ON_FLOOR = NEAR_FLOOR  # for Python, which cannot see a C constant
VERDICTS = ("healthy", "collapsed", "needs higher df")  # in the order of the enum Verdict


cdef inline double critical_df(double size, Py_ssize_t p, double rows_on_flat) noexcept nogil:
    """Return the df below which a component can shrink without limit onto `rows_on_flat` rows."""
    return rows_on_flat * p / max(size - rows_on_flat, EPSILON)


cdef void fill_min_df(
    const double* sizes, const double* repeats, Py_ssize_t G, Py_ssize_t p, Flats flats, double* out
) noexcept nogil:
    """Write each component's `min_df`, given that its commonest row counts `repeats` times."""
    cdef Py_ssize_t g
    for g in range(G):
        out[g] = DF_SAFETY * critical_df(sizes[g], p, repeats[g] + flats.usual)
        if out[g] > MAX_DF_BOUND:
            out[g] = min(
                WIDE_DF_SAFETY * critical_df(sizes[g], p, repeats[g] + flats.widest),
                max(MAX_DF_BOUND, p),
            )


def min_df(sizes, Py_ssize_t p, flats):
    """Return the lower bounds on the df of components with the given numbers of rows.

    Where df < k p / (rows - k), the likelihood grows without limit as a component shrinks onto a
    flat (an affine subspace) through k rows (Kent and Tyler). `flats` holds k - 1 for the usual
    flat and for the widest flat, which a fit finds only where the rows are very few for the
    columns.
    """
    needed_df = np.empty(len(sizes))
    repeats = np.ones(len(sizes))
    fill_min_df(
        doubles(sizes, repeats.shape, "The sizes"), output(repeats), len(sizes), p,
        Flats(flats[0], flats[1]), output(needed_df),
    )
    return needed_df


cdef class Guard:
    """Watches one run for a component that has collapsed, or that needs a higher df.

    `limits` is the problem's CollapseLimits. A component that is smaller than its entry of
    `min_sizes`, (G,), has collapsed. So has a spike, which is a component that has shrunk onto a
    few rows, unless its entry of `may_be_tiny`, (G,), is 1. With `allows_collapse`, the run goes on
    however small its components become.
    """

    def __init__(self, limits, min_sizes, may_be_tiny, bint allows_collapse):
        cdef Layout layout = make_layout(limits.dimensions)
        cdef Py_ssize_t k
        self.layout = layout
        self.memory = Memory()
        self.arrays = (limits, min_sizes, may_be_tiny)
        self.noise_floor = doubles(limits.noise_floor, (layout.p,), "The noise floor")
        self.repeats = doubles(limits.repeats, (layout.G,), "The repeats")
        self.min_sizes = doubles(min_sizes, (layout.G,), "The minimum sizes")
        self.may_be_tiny = doubles(may_be_tiny, (layout.G,), "may_be_tiny")
        self.flats = Flats(limits.flats[0], limits.flats[1])
        self.shares_flat = limits.flats.is_shared
        self.n_rows = limits.n_rows
        self.diagonal_skew = limits.diagonal_skew
        self.allows_collapse = allows_collapse
        self.min_size = 0 if allows_collapse else INFINITY
        for k in range(layout.G):
            self.min_size = min(self.min_size, self.min_sizes[k])
        self.sizes = self.memory.take(3 * layout.G + 2 * layout.s)
        self.needed_df = self.sizes + layout.G
        self.df_bounds = self.sizes + 2 * layout.G
        self.df_per_unit = self.sizes + 3 * layout.G
        self.is_shared = self.sizes + 3 * layout.G + layout.s
        for k in range(layout.s):
            mode, df_per_unit = limits.shape_rules[k]
            self.df_per_unit[k] = 0 if mode == "fixed" else df_per_unit
            self.is_shared[k] = mode == "shared"

    cdef void find_needed_df(self, const double* table) noexcept nogil:
        """Set self.needed_df from the table's mixing weights and its variables on the noise floor.

        With m variables on the floor, a mixing variable of about 1 + m / df lets a component fit
        them more tightly than the floor allows.
        """
        cdef Layout layout = self.layout
        cdef double lowest_shape = INFINITY, variance, n_on_floor
        cdef const double* row
        cdef Py_ssize_t g, k
        for g in range(layout.G):
            self.sizes[g] = self.n_rows
            if not self.shares_flat:
                self.sizes[g] *= table[g * layout.width + WEIGHT]
            for k in range(layout.s):
                lowest_shape = min(lowest_shape, table[g * layout.width + SHAPES + k])
        fill_min_df(self.sizes, self.repeats, layout.G, layout.p, self.flats, self.needed_df)
        if layout.p <= FLOORS_PER_DF * lowest_shape:
            return
        for g in range(layout.G):
            row = table + g * layout.width
            n_on_floor = 0
            for k in range(layout.p):
                variance = row[layout.noise + k]
                if self.diagonal_skew:
                    variance += row[layout.skewness + k] ** 2
                n_on_floor += variance < NEAR_FLOOR * self.noise_floor[k]
            self.needed_df[g] = max(self.needed_df[g], n_on_floor / FLOORS_PER_DF)

    cdef bint is_spike(self, const double* table, Py_ssize_t g) noexcept nogil:
        """Tell whether component g has shrunk onto a few rows, too few for any df to help."""
        cdef const double* noise = table + g * self.layout.width + self.layout.noise
        cdef Py_ssize_t n_on_floor = 0, j
        if self.may_be_tiny[g] or self.needed_df[g] < max(MAX_DF_BOUND, self.layout.p):
            return False
        for j in range(self.layout.p):
            n_on_floor += noise[j] < NEAR_FLOOR * self.noise_floor[j]
        return n_on_floor > SPIKE_FRACTION * self.layout.p

    cdef Verdict judge(self, const double* table, const double* sizes) noexcept nogil:
        """Return the verdict on a parameter table whose components have the given sizes.

        A higher df is called for only if the need has grown since the last `update_min_df`, and
        some estimated shape falls short of it.
        """
        cdef Layout layout = self.layout
        cdef double max_needed_df = 0, needed_df
        cdef bint need_has_grown = False
        cdef Py_ssize_t g, k
        self.find_needed_df(table)
        for g in range(layout.G):
            if (
                not self.allows_collapse
                and (sizes[g] < self.min_sizes[g] or self.is_spike(table, g))
            ):
                return COLLAPSED
            if DF_SLACK * self.needed_df[g] > max(self.df_bounds[g], 1):
                need_has_grown = True
            max_needed_df = max(max_needed_df, self.needed_df[g])
        if not need_has_grown:
            return HEALTHY
        for g in range(layout.G):
            for k in range(layout.s):
                needed_df = max_needed_df if self.is_shared[k] else self.needed_df[g]
                if (
                    self.df_per_unit[k]
                    and (
                        table[g * layout.width + SHAPES + k] * self.df_per_unit[k]
                        < DF_SLACK * needed_df
                    )
                ):
                    return NEEDS_HIGHER_DF
        return HEALTHY

    def verdict(self, table, sizes):
        """Return one of VERDICTS, for a parameter table and its components' summed memberships."""
        cdef const double* parameters = doubles(
            table, (self.layout.G, self.layout.width), "The table"
        )
        return VERDICTS[<int> self.judge(parameters, doubles(sizes, (self.layout.G,), "The sizes"))]

    def update_min_df(self, table):
        """Return the lower bound on each component's df, for a run that begins at this table.

        The bounds never fall from one call to the next, so a run's restarts come to an end.
        """
        df_bounds = np.empty(self.layout.G)
        cdef double* out = output(df_bounds)
        cdef Py_ssize_t g
        self.find_needed_df(doubles(table, (self.layout.G, self.layout.width), "The table"))
        for g in range(self.layout.G):
            out[g] = self.df_bounds[g] = max(self.df_bounds[g], self.needed_df[g])
        return df_bounds
