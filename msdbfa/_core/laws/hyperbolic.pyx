"""The generalised hyperbolic skew-t law, X = loc + W skewness + sqrt(W) (normal).

Its density holds a Bessel function K of order (df + p) / 2. That is the integral of
exp(order y - a e^y - b e^-y) over y = -log W, for which the trapezoid rule converges
geometrically. So one sum gives log K and its moments, at any order and with no skewness too.
"""

from libc.math cimport INFINITY, M_PI, exp, expm1, hypot, log, sqrt

from msdbfa._core.laws.directional cimport DirectionalEStep, Mixing
from msdbfa._core.common.special cimport digamma, stirling_remainder
from msdbfa._core.common.layout cimport SHAPES

cdef double NORMAL_DF = 1e12
cdef double LAPLACE_CURVATURE = 1e8  # above this, rounding outweighs the error of Laplace's rule
cdef double LEAST_PRODUCT = 1e-30  # of a and b; it ends the sum where E[W] is infinite
cdef double NEGLIGIBLE = 1e-12


# Moments of u, the distance of y from the mode.
cdef struct Sums:
    double mass, mean, growth, decay  # the integral, E[u], E[e^u] and E[e^-u]


cdef Sums integrate(double a, double b) noexcept nogil:
    """Integrate exp(-a (e^u - 1 - u) - b (e^-u - 1 + u))."""
    if not a + b < LAPLACE_CURVATURE:
        return Sums(sqrt(2 * M_PI / (a + b)), 0, 1, 1)
    cdef Sums sums = Sums(1, 0, 1, 1)
    cdef double step = 1 / sqrt(2 * (a + b) + 12), ratio = exp(step), u, up, down, value
    for _ in range(2):
        u, up, down = 0, 1, 1
        while True:
            u, up, down = u + step, up * ratio, down / ratio
            value = exp(-a * (up - 1 - u) - b * (down - 1 + u))
            sums.mass += value
            sums.mean += value * u
            sums.growth += value * up
            sums.decay += value * down
            if not value * (up + down) > NEGLIGIBLE:
                break
        step, ratio = -step, 1 / ratio
    return Sums(
        sums.mass * step, sums.mean / sums.mass, sums.growth / sums.mass, sums.decay / sums.mass
    )


cdef class HyperbolicEStep(DirectionalEStep):
    """Here t = 1 / sqrt(W) and s = W, so w = (t, 1 / t)."""

    def __init__(self, dimensions, int extras, double cutoff):
        DirectionalEStep.__init__(self, dimensions, extras, cutoff)
        if self.at.r != 1:
            raise ValueError("This law has one direction of skewness.")
        self.pair_cost += 400

    cdef void mix(
        self, Py_ssize_t g, const double* gram, Py_ssize_t n_observed, double* scratch, Mixing* out
    ) noexcept nogil:
        cdef double df = self.table[g * self.at.width + SHAPES]
        out.second[0] = out.second[1] = out.second[2] = out.second[3] = out.shift[0] = 1
        if df > NORMAL_DF:
            out.log_mass, out.df_score = -0.5 * (gram[0] + gram[3]) - gram[1], 0
            return
        cdef double order = 0.5 * (df + n_observed), spread = df + gram[0]
        cdef double root = max(sqrt(spread) * sqrt(gram[3]), sqrt(4 * LEAST_PRODUCT))
        cdef double a = 0.5 * (order + hypot(order, root)), b = 0.25 * root * (root / a)
        cdef double mode = 2 * a / spread, y = log(mode)
        cdef Sums sums = integrate(a, b)
        out.log_mass = (
            0.5 * log(df / (4 * M_PI)) - stirling_remainder(0.5 * df) - 0.5 * df * (expm1(y) - y)
            + 0.5 * (n_observed * y - gram[0] * mode) - gram[1] - b + log(sums.mass)
        )
        if not out.log_mass > -INFINITY:
            out.log_mass = -INFINITY
        out.second[0], out.second[3] = mode * sums.growth, sums.decay / mode
        out.df_score = 0.5 * (
            log(0.5 * df) + 1 - digamma(0.5 * df) + y + sums.mean - out.second[0]
        )
        if n_observed or df > 2:  # or else W has no mean, and its typical value stands in
            out.shift[0] = out.second[3]
