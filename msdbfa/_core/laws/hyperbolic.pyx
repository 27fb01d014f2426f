"""Generalised hyperbolic laws, X = loc + W skewness + sqrt(W) (normal).

W has a density proportional to w^(order - 1) exp(-(chi / w + psi w) / 2), before a row is seen and
after. Its integral is a Bessel function K. As one over y = log W, the trapezoid rule converges
geometrically. So one sum gives log K and its moments, at any order and with no skewness too.
"""

from libc.math cimport INFINITY, M_PI, exp, fabs, log

from msdbfa._core.common.buffers cimport doubles
from msdbfa._core.common.layout cimport SHAPES
from msdbfa._core.common.matrices cimport add_scaled, dot
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa
from msdbfa._core.common.special cimport digamma, stirling_remainder
from msdbfa._core.laws.mixing cimport Mixing, MixingLaw, MixingTile


cdef extern from "simd/laws/hyperbolic.h" nogil:
    enum:
        ORDER, CHI, PSI, PEAK, MODE, LOG_WIDTH, LOG_MEAN, MEAN, INVERSE_MEAN, GIG_SIZE
    ctypedef void (*gig_kernel)(double*, int) noexcept nogil
    gig_kernel integrate_gig[3]

cdef enum:
    N_GIG = 3  # the order, chi and psi

cdef double NORMAL_CHI = 1e12  # from here on, W is 1


cdef struct Gig:
    double peak  # the W at which y has its mode
    double mode, log_width  # of y: its peak, and the log of the integral over the peak's height
    double log_mean, mean, inverse_mean  # of W


cdef struct Prior:
    double values[N_GIG]
    double log_constant  # makes `log_kernel` the log density of y
    Gig moments


cdef inline Gig gig_in(const double* lane) noexcept nogil:
    """Return the results in one lane of the kernel's tile."""
    return Gig(
        lane[PEAK * MAX_LANES], lane[MODE * MAX_LANES], lane[LOG_WIDTH * MAX_LANES],
        lane[LOG_MEAN * MAX_LANES], lane[MEAN * MAX_LANES], lane[INVERSE_MEAN * MAX_LANES],
    )


cdef Gig gig(double order, double chi, double psi) noexcept nogil:
    """Integrate one law."""
    cdef double tile[GIG_SIZE * MAX_LANES]
    cdef Py_ssize_t lane
    for lane in range(MAX_LANES):
        tile[ORDER * MAX_LANES + lane] = order
        tile[CHI * MAX_LANES + lane], tile[PSI * MAX_LANES + lane] = chi, psi
    integrate_gig[active_isa()](tile, 1)
    return gig_in(tile)


cdef Gig gamma(double order, double chi, double psi) noexcept nogil:
    """The same where chi or psi is 0, so that W or its reciprocal is gamma.

    The mean of the other one is left at that of the mode.
    """
    cdef double a = fabs(order), peak = 2 * a / psi if order > 0 else chi / (2 * a)
    cdef double gap = digamma(a) - log(a) if order > 0 else log(a) - digamma(a)
    cdef double log_width = 0.5 * log(2 * M_PI / a) + stirling_remainder(a)
    return Gig(peak, log(peak), log_width, log(peak) + gap, peak, 1 / peak)


cdef inline double log_kernel(const double* values, const Gig* at) noexcept nogil:
    """The log density of y at a mode but for a constant, with no term that grows near W = 1."""
    return values[ORDER] * at.mode - 0.5 * (at.peak - 1) * (values[PSI] - values[CHI] / at.peak)


cdef void integrate_prior(Prior* prior) noexcept nogil:
    cdef const double* values = prior.values
    if values[CHI] * values[PSI] == 0:
        prior.moments = gamma(values[ORDER], values[CHI], values[PSI])
    else:
        prior.moments = gig(values[ORDER], values[CHI], values[PSI])
    prior.log_constant = -log_kernel(values, &prior.moments) - prior.moments.log_width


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
        self.family, self.guard = self.memory.take(size), guard
        self.cost, self.tile_cost = 300, 40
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

    cdef inline double guarded(self, double distance, double n, double* fade) noexcept nogil:
        """Return the squared distance that stands for a row's, and write 1 less its slope."""
        fade[0] = exp(-distance / (self.guard * n)) if self.guard * n > 0 else 0
        return distance + self.guard * n * fade[0]

    cdef void mix(
        self, Py_ssize_t g, const double* gram, Py_ssize_t n_observed, double* scratch, Mixing* out
    ) noexcept nogil:
        cdef const Prior* prior = self.priors + g
        cdef double fade, distance = self.guarded(gram[0], n_observed, &fade)
        cdef Py_ssize_t k
        if prior.values[CHI] > NORMAL_CHI:
            out.second[0] = out.second[1] = out.second[2] = out.second[3] = out.shift[0] = 1
            out.log_mass = -0.5 * (gram[0] + gram[3]) - gram[1]
            for k in range(self.at.s):
                out.scores[k] = 0
            return
        cdef Gig seen = prior.moments
        if n_observed:
            seen = gig(prior.values[ORDER] - 0.5 * n_observed, prior.values[CHI] + distance,
                       prior.values[PSI] + gram[3])
        elif prior.values[PSI] == 0 and prior.values[ORDER] < -1:
            # An inverse gamma's. Otherwise W has no mean, and its typical value stands in.
            seen.mean = 0.5 * prior.values[CHI] / (-prior.values[ORDER] - 1)
        out.log_mass = log_mass(prior, &seen, n_observed, distance, gram[3]) - gram[1]
        out.shift[0] = seen.mean
        self.store_moments(prior, &seen, fade, out.second, out.scores, 1)

    cdef void mix_tile(self, Py_ssize_t g, const MixingTile* tile, double* scratch) noexcept nogil:
        cdef const Prior* prior = self.priors + g
        cdef const double* length = tile.gram + 3 * MAX_LANES  # of the skewness, squared
        cdef double laws[GIG_SIZE * MAX_LANES]
        cdef double distance[MAX_LANES]
        cdef double fade[MAX_LANES]
        cdef Py_ssize_t lane
        cdef Gig seen
        if prior.values[CHI] > NORMAL_CHI:
            MixingLaw.mix_tile(self, g, tile, scratch)
            return
        for lane in range(MAX_LANES):
            distance[lane] = self.guarded(tile.gram[lane], tile.n_observed[lane], fade + lane)
            laws[ORDER * MAX_LANES + lane] = prior.values[ORDER] - 0.5 * tile.n_observed[lane]
            laws[CHI * MAX_LANES + lane] = prior.values[CHI] + distance[lane]
            laws[PSI * MAX_LANES + lane] = prior.values[PSI] + length[lane]
        integrate_gig[active_isa()](laws, tile.count)
        for lane in range(tile.count):
            seen = gig_in(laws + lane) if tile.n_observed[lane] else prior.moments
            tile.log_mass[lane] = log_mass(
                prior, &seen, tile.n_observed[lane], distance[lane], length[lane]
            ) - tile.gram[MAX_LANES + lane]
            self.store_moments(
                prior, &seen, fade[lane], tile.second + lane, tile.scores + lane, MAX_LANES
            )

    cdef inline void store_moments(
        self, const Prior* prior, const Gig* seen, double fade, double* second, double* scores,
        Py_ssize_t step,
    ) noexcept nogil:
        """Write E[ww'] and the derivatives by the shapes to every `step`-th place."""
        cdef double slopes[N_GIG]
        cdef Py_ssize_t k
        second[0], second[3 * step] = seen.inverse_mean * (1 - fade), seen.mean
        second[step] = second[2 * step] = 1
        slopes[ORDER] = seen.log_mean - prior.moments.log_mean
        slopes[CHI] = 0.5 * (prior.moments.inverse_mean - seen.inverse_mean)
        slopes[PSI] = 0.5 * (prior.moments.mean - seen.mean)
        for k in range(self.at.s):
            scores[k * step] = dot(slopes, self.family + (1 + k) * N_GIG, N_GIG)


cdef inline double log_mass(
    const Prior* prior, const Gig* seen, double n_observed, double distance, double length
) noexcept nogil:
    """Return a row's log mass, less the term that does not depend on W."""
    cdef double value = (
        prior.log_constant + log_kernel(prior.values, seen) + seen.log_width
        - 0.5 * (n_observed * seen.mode + distance / seen.peak + length * seen.peak)
    )
    return value if value > -INFINITY else -INFINITY
