from msdbfa._core.integrate.factor.sites cimport IntegralState


# Rows of data whose integrals differ only in their upper limits.
cdef struct GridRows:
    Py_ssize_t n
    IntegralState** states  # one for each thread, each with the rows' common slopes and df
    # Puts a row's limits in the state, and returns a term to add to the row's log integral.
    double (*set_limits)(IntegralState* state, Py_ssize_t row, const void* task) noexcept nogil
    const void* task  # passed on to `set_limits`
    const double* rtol  # (n,)
    double* log_values  # (n,): the results
    # (n,): on entry, NaN marks a row to integrate. A row that could not be integrated is left with
    # NaN or infinity.
    double* errors


cdef int integrate_on_grid(const GridRows* rows, int n_threads) except -1
