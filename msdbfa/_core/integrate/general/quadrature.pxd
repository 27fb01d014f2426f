from msdbfa._core.integrate.general.panels cimport TailSeries
from msdbfa._core.integrate.general.types cimport Box, CentredMoments, Wanted


# The constants of a t law that depend on df alone. `prepare_law` fills them in.
ctypedef struct Law:
    double df
    double log_constant[4]  # the log normalising constant of the standard density, by dimension
    double log_weight_offset[4]  # E[log W] - log E[W] given X, by dimension
    TailSeries tail[2]  # the integral over the last coordinate, for two and for three dimensions


cdef void prepare_law(Law* law, double df, int max_dimension) noexcept nogil
cdef void integrate_by_quadrature(
    const Law* law, const Box* box, Wanted wanted, double rtol, CentredMoments* out
) noexcept nogil
