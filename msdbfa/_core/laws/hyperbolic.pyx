"""Generalised hyperbolic laws, X = loc + W skewness + sqrt(W) (normal).

W has a density proportional to w^(order - 1) exp(-(chi / w + psi w) / 2), before a row is seen and
after. Its integral is a Bessel function K. As one over y = log W, the trapezoid rule converges
geometrically. So one sum gives log K and its moments, at any order and with no skewness too.
"""

from libc.math cimport INFINITY, M_PI, exp, expm1, fabs, hypot, log, sqrt

from msdbfa._core.common.buffers cimport doubles
from msdbfa._core.common.layout cimport SHAPES
from msdbfa._core.common.matrices cimport add_scaled, dot
from msdbfa._core.common.special cimport digamma, stirling_remainder
from msdbfa._core.laws.mixing cimport Mixing, MixingLaw

cdef enum:
    ORDER, CHI, PSI, N_GIG

cdef double NORMAL_CHI = 1e12  # from here on, W is 1
cdef double LAPLACE_CURVATURE = 1e8  # above this, rounding outweighs the error of Laplace's rule
cdef double LEAST_ROOT = 2e-15  # of chi psi; it ends the sum where a moment is infinite
cdef double LEAST_RATE = 1e-100  # stands for 0 at a location, where the density may be infinite
cdef double NEGLIGIBLE = 1e-12


# Moments of u, the distance of y from the mode.
cdef struct Sums:
    double mass, mean, growth, decay  # the integral, E[u], E[e^u] and E[e^-u]


cdef struct Gig:
    double mode, log_width  # of y: its peak, and the log of the integral over the peak's height
    double log_mean, mean, inverse_mean  # of W


cdef struct Prior:
    double values[N_GIG]
    double log_constant  # makes `log_kernel` the log density of y
    Gig moments


cdef Sums integrate(double a, double b) noexcept nogil:
    """Integrate exp(-a (e^u - 1 - u) - b (e^-u - 1 + u))."""
    if not a + b < LAPLACE_CURVATURE:
        return Sums(sqrt(2 * M_PI / (a + b)), (b - a) / (a + b) / (2 * (a + b)), 1, 1)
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


cdef Gig gig(double order, double chi, double psi, bint is_gamma) noexcept nogil:
    """Integrate W or its reciprocal, whichever has the positive order.

    For one that `is_gamma`, the mean of the other is left at that of the mode.
    """
    cdef double rate = max(psi if order > 0 else chi, LEAST_RATE), size = fabs(order)
    cdef double root = 0 if is_gamma else max(sqrt(chi) * sqrt(psi), LEAST_ROOT)
    cdef double a = 0.5 * (size + hypot(size, root)), peak = 2 * a / rate, y = log(peak)
    cdef Sums sums
    if is_gamma:
        sums = Sums(sqrt(2 * M_PI / a) * exp(stirling_remainder(a)), digamma(a) - log(a), 1, 1)
    else:
        sums = integrate(a, 0.25 * root * (root / a))
    if order > 0:
        return Gig(y, log(sums.mass), y + sums.mean, peak * sums.growth, sums.decay / peak)
    return Gig(-y, log(sums.mass), -y - sums.mean, sums.decay / peak, peak * sums.growth)


cdef inline double log_kernel(const double* values, double y) noexcept nogil:
    """The log density of y but for a constant, with no term that grows near W = 1."""
    return values[ORDER] * y - 0.5 * (values[CHI] * expm1(-y) + values[PSI] * expm1(y))


cdef void integrate_prior(Prior* prior) noexcept nogil:
    cdef const double* values = prior.values
    prior.moments = gig(values[ORDER], values[CHI], values[PSI], values[CHI] * values[PSI] == 0)
    prior.log_constant = -log_kernel(values, prior.moments.mode) - prior.moments.log_width


def gig_moments(double order, double chi, double psi):
    """Return the log of the density's integral, E[log W], E[W] and E[1 / W], for chi, psi > 0."""
    cdef Prior prior
    prior.values[ORDER], prior.values[CHI], prior.values[PSI] = order, chi, psi
    integrate_prior(&prior)
    cdef Gig found = prior.moments
    return -prior.log_constant - 0.5 * (chi + psi), found.log_mean, found.mean, found.inverse_mean


cdef class HyperbolicMixing(MixingLaw):
    """Here t = 1 / sqrt(W) and s = W, so w = (t, 1 / t).

    (order, chi, psi) is (1, shapes) times `family`. A `guard` above 0 smoothly keeps a row's
    squared distance from the location above that much for each of its variables.
    """

    cdef double* family
    cdef Prior* priors
    cdef double guard

    def __init__(self, dimensions, family, double guard=0):
        MixingLaw.__init__(self, dimensions)
        cdef Py_ssize_t size = (1 + self.at.s) * N_GIG
        if self.at.r != 1:
            raise ValueError("This law has one direction of skewness.")
        self.family, self.guard, self.cost = self.memory.take(size), guard, 400
        add_scaled(self.family, 1, doubles(family, (1 + self.at.s, N_GIG), "The family"), size)
        self.priors = <Prior*> self.memory.take_items(self.at.G, sizeof(Prior))

    cdef void set_parameters(self, const double* table) noexcept nogil:
        cdef Py_ssize_t g, k, i
        for g in range(self.at.G):
            for i in range(N_GIG):
                self.priors[g].values[i] = self.family[i]
                for k in range(self.at.s):
                    if self.family[(1 + k) * N_GIG + i]:  # a shape may be infinite
                        self.priors[g].values[i] += (
                            table[g * self.at.width + SHAPES + k] * self.family[(1 + k) * N_GIG + i]
                        )
            if self.priors[g].values[CHI] <= NORMAL_CHI:
                integrate_prior(self.priors + g)

    cdef void mix(
        self, Py_ssize_t g, const double* gram, Py_ssize_t n_observed, double* scratch, Mixing* out
    ) noexcept nogil:
        cdef const Prior* prior = self.priors + g
        cdef double slopes[N_GIG]
        cdef double least = self.guard * n_observed, distance = gram[0], fade = 0
        cdef Py_ssize_t k
        out.second[0] = out.second[1] = out.second[2] = out.second[3] = out.shift[0] = 1
        if prior.values[CHI] > NORMAL_CHI:
            out.log_mass = -0.5 * (gram[0] + gram[3]) - gram[1]
            for k in range(self.at.s):
                out.scores[k] = 0
            return
        if least > 0:
            fade = exp(-distance / least)
            distance += least * fade
        cdef Gig seen = prior.moments
        if n_observed:
            seen = gig(prior.values[ORDER] - 0.5 * n_observed, prior.values[CHI] + distance,
                       prior.values[PSI] + gram[3], False)
        elif prior.values[PSI] == 0 and prior.values[ORDER] < -1:
            # An inverse gamma's. Otherwise W has no mean, and its typical value stands in.
            seen.mean = 0.5 * prior.values[CHI] / (-prior.values[ORDER] - 1)
        cdef double peak = exp(seen.mode)
        out.log_mass = (
            prior.log_constant + log_kernel(prior.values, seen.mode) + seen.log_width
            - 0.5 * (n_observed * seen.mode + distance / peak + gram[3] * peak) - gram[1]
        )
        if not out.log_mass > -INFINITY:
            out.log_mass = -INFINITY
        out.second[0] = seen.inverse_mean * (1 - fade)
        out.second[3] = out.shift[0] = seen.mean
        slopes[ORDER] = seen.log_mean - prior.moments.log_mean
        slopes[CHI] = 0.5 * (prior.moments.inverse_mean - seen.inverse_mean)
        slopes[PSI] = 0.5 * (prior.moments.mean - seen.mean)
        for k in range(self.at.s):
            out.scores[k] = dot(slopes, self.family + (1 + k) * N_GIG, N_GIG)
