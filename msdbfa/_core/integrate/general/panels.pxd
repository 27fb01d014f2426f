from msdbfa._core.integrate.general.types cimport Wanted


cdef extern from "simd/general/panels.h" nogil:
    enum:
        TAIL_TERMS
        MAX_FEATURES

    ctypedef struct TailSeries:
        double stretch
        double mass[TAIL_TERMS]
        double log_b[TAIL_TERMS]
        double mass_at_centre
        double log_b_at_centre

    ctypedef struct Integrand:
        int d
        int n_features
        Wanted wanted
        double power
        double lower[3]
        double upper[3]
        double slope[3]
        double unit[3]
        double cholesky[3][3]
        const TailSeries* tail

    ctypedef struct PanelSums:
        double sum[MAX_FEATURES]
        double error[MAX_FEATURES]


cdef double integrate_features(
    const Integrand* f, double df, double tail_index, double rtol, double* sums, double* work
) noexcept nogil
