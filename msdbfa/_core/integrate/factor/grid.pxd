from msdbfa._core.integrate.factor.sites cimport Box


cdef struct GridRows:
    Py_ssize_t n
    Box** boxes  # one for each thread, all with the slopes and the df that the rows share
    # Puts a row's limits in the box, and returns a term to add to its log integral.
    double (*set_limits)(Box* box, Py_ssize_t row, const void* task) noexcept nogil
    const void* task
    const double* rtol
    double* values
    double* errors  # NaN marks a row to do; one that is left gets NaN or infinity


cdef int integrate_on_grid(const GridRows* rows, int n_threads) except -1
