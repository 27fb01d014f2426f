# How parameters and summed statistics lie in memory.
#
# A parameter table has one row for each component. _model/layout.py divides a row into blocks, and
# a Layout holds the offset of each block. The mixing weight and the law's shape parameters (such
# as df) come first.
#
# The statistics of a pass are one flat array, so that they add over rows and machines:
#     the log-likelihood, its gradient as a table, then the extras of each component.
# In the gradient table, the column of the mixing weight holds the component's size n_g.

# Offsets in a row of the parameter table.
cdef enum:
    WEIGHT = 0
    SHAPES = 1

# The statistics that a pass sums for each component besides the gradient.
cdef enum Extras:
    NO_EXTRAS = 0
    # For AECM, the summed E[zz'] (q x q) and then E[ww'] ((1 + m) x (1 + m)). The model is
    # t x = (loc, Delta) w + loadings z + noise with w[0] = t, and Delta has m columns.
    SCATTER = 1
    # For each variable, the leave-one-out log-likelihood at each of the law's trial skewnesses.
    SKEW_SCAN = 2

cdef struct Layout:
    # The numbers of components, variables, factors, columns of skewness and shape parameters.
    Py_ssize_t G, p, q, r, s
    Py_ssize_t loc, noise, loadings, skewness  # the offsets of these blocks in a row
    Py_ssize_t sides  # the offset of the row and column scales of a matrix-valued law
    Py_ssize_t width  # the length of a row
    Py_ssize_t thresholds  # the offset of the thresholds of the ordinal variables
    Py_ssize_t levels, n_levels  # the offset and the length of the nominal columns' block


cdef inline Layout make_layout(dimensions) except *:
    """Return the Layout of a `Dimensions`. An optional block that is absent starts at `width`."""
    cdef Layout layout
    layout.G, layout.p, layout.q, layout.r, layout.s = dimensions[:5]
    if layout.G < 1 or layout.p < 0 or layout.q < 0 or layout.r < 0 or layout.s < 0:
        raise ValueError("The model's dimensions are impossible.")
    _, blocks, layout.width = dimensions.layout
    layout.loc = blocks["loc"].start
    layout.noise = blocks["noise"].start
    layout.loadings = blocks["loadings"].start
    layout.skewness = blocks["skewness"].start
    layout.sides = blocks["row_noise"].start if "row_noise" in blocks else layout.width
    layout.thresholds = blocks["thresholds"].start if "thresholds" in blocks else layout.width
    layout.levels = blocks["levels"].start if "levels" in blocks else layout.width
    layout.n_levels = blocks["levels"].stop - layout.levels if "levels" in blocks else 0
    return layout


cdef inline Py_ssize_t blocks_of(Py_ssize_t n, Py_ssize_t block_size) noexcept nogil:
    """Return the number of blocks of `block_size` items that are needed to hold n items."""
    return (n + block_size - 1) // block_size
