from msdbfa._core.integrate.general.panels cimport TailSeries
from msdbfa._core.integrate.general.types cimport Box, Expectations, Wanted


# All that depends on df alone.
ctypedef struct Law:
    double df
    double log_constant[4]  # of the standard density, by dimension
    double log_weight_gap[4]  # E[log W] - log E[W] given X, by dimension
    TailSeries tail[2]  # for two and three dimensions


cdef void prepare_law(Law* law, double df, int max_dimension) noexcept nogil
cdef void integrate_by_quadrature(
    const Law* law, const Box* box, Wanted wanted, double rtol, Expectations* out
) noexcept nogil
