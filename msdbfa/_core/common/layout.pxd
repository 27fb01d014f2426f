# How parameters and summed statistics lie in memory.
#
# A parameter table has one row for each component. _model/layout.py declares its blocks, and a
# Layout holds the offsets that it gives them. The weight and the law's shapes come first.
#
# The statistics of a pass are one flat array, so that they add over rows and machines:
#     the log-likelihood, its gradient as a table, then the extras of each component.
# In the gradient table, the place of the weight holds the component's size n_g.

cdef enum:
    WEIGHT = 0
    SHAPES = 1

cdef enum Extras:
    NO_EXTRAS = 0
    # For AECM, the summed E[zz'] (q x q) and then E[ww'] ((1 + m) x (1 + m)). The model is
    # t x = (loc, Delta) w + loadings z + noise with w[0] = t, and Delta has m columns.
    SCATTER = 1
    # For each variable, the leave-one-out log-likelihood at each of the law's trial skewnesses.
    SKEW_SCAN = 2

cdef struct Layout:
    Py_ssize_t G, p, q, r, s
    Py_ssize_t loc, noise, loadings, skewness, sides, width  # offsets in a row, and its length
    Py_ssize_t thresholds, levels, n_levels  # of the ordinal variables, and of the nominal columns


cdef inline Layout make_layout(dimensions) except *:
    cdef Layout at
    at.G, at.p, at.q, at.r, at.s = dimensions[:5]
    if at.G < 1 or at.p < 0 or at.q < 0 or at.r < 0 or at.s < 0:
        raise ValueError("The model's dimensions are impossible.")
    _, columns, at.width = dimensions.layout
    at.loc, at.noise = columns["loc"].start, columns["noise"].start
    at.loadings, at.skewness = columns["loadings"].start, columns["skewness"].start
    at.sides = columns["row_noise"].start if "row_noise" in columns else at.width
    at.thresholds = columns["thresholds"].start if "thresholds" in columns else at.width
    at.levels = columns["levels"].start if "levels" in columns else at.width
    at.n_levels = columns["levels"].stop - at.levels if "levels" in columns else 0
    return at


cdef inline Py_ssize_t blocks_of(Py_ssize_t n, Py_ssize_t size) noexcept nogil:
    return (n + size - 1) // size
