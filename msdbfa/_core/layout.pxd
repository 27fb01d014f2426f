# How parameters and summed statistics lie in memory. `msdbfa._parameters` is the Python view.
#
# A parameter table has one row for each component:
#     weight, df, loc (p), noise (p), loadings (p x q), skewness (p x r)
# The statistics of a pass are one flat array, so that they add over rows and machines:
#     the log-likelihood, its gradient as a table, then the extras of each component.
# In the gradient table, the place of the weight holds the component's size n_g.

cdef enum:
    WEIGHT = 0
    DF = 1
    LOC = 2

cdef enum Extras:
    NO_EXTRAS = 0
    # For AECM, the summed E[zz'] (q x q) and then E[ww'] ((1 + m) x (1 + m)). The model is
    # t x = (loc, Delta) w + loadings z + noise with w[0] = t, and Delta has m columns.
    SCATTER = 1
    # For each variable, the leave-one-out log-likelihood at each of the law's trial skewnesses.
    SKEW_SCAN = 2

cdef struct Shape:
    Py_ssize_t G, p, q, r
    Py_ssize_t noise, loadings, skewness, width  # offsets in a row, and its length


cdef inline Shape make_shape(dimensions) except *:
    cdef Shape s
    s.G, s.p, s.q, s.r = dimensions
    if s.G < 1 or s.p < 1 or s.q < 0 or s.r < 0:
        raise ValueError(f"Impossible model dimensions {dimensions}.")
    s.noise = LOC + s.p
    s.loadings = s.noise + s.p
    s.skewness = s.loadings + s.p * s.q
    s.width = s.skewness + s.p * s.r
    return s


cdef inline int check_table(const double[:, ::1] table, Shape s) except -1:
    if table.shape[0] != s.G or table.shape[1] != s.width:
        raise ValueError("The parameter table does not match the model's dimensions.")
    return 0
