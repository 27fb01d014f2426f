from msdbfa._core.laws.estep cimport EStep


# What a law says of w = (t, t s) given one row, where s multiplies the skewness. m = 1 + r.
cdef struct Mixing:
    double log_mass  # log E[t^n exp(-w'Kw / 2)] under the law of w, for n observed variables
    double df_score  # the derivative of log_mass by df
    double* second  # m x m: E[ww']
    double* shift  # r: E[s]


cdef class DirectionalEStep(EStep):
    cdef double* complete  # each component's pair, as far as it is the same for all complete rows

    cdef Py_ssize_t mixing_scratch(self) noexcept nogil
    cdef void mix(
        self, Py_ssize_t g, const double* gram, Py_ssize_t n_observed, double* scratch, Mixing* out
    ) noexcept nogil
