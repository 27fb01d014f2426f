"""Generalised hyperbolic laws, X = loc + W skewness + sqrt(W) (normal).

Both the prior of W and its posterior given a row are generalised inverse Gaussian (GIG), with a
density proportional to w^(order - 1) exp(-(chi / w + psi w) / 2). The integral of that function is
a Bessel function K. Written as an integral over y = log W, it is found by the trapezoid rule, which
converges geometrically. So one sum gives log K and the moments of W, at any order, and also where
there is no skewness.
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
    N_GIG = 3  # the parameters of a GIG law: its order, chi and psi

cdef double NORMAL_CHI = 1e12  # with a larger chi, W is taken as 1 and the law as normal


# The results of integrating a GIG law over y = log W.
cdef struct Gig:
    double peak  # exp(mode)
    double mode  # the mode of y
    double log_width  # the log of the integral over y, divided by the integrand at the mode
    double log_mean, mean, inverse_mean  # E[log W], E[W] and E[1 / W]


# One component's law of W before any row is seen.
cdef struct Prior:
    double parameters[N_GIG]  # indexed by ORDER, CHI and PSI
    double log_constant  # added to `log_kernel`, this gives the log density of y
    Gig moments


cdef inline Gig read_gig(const double* lane) noexcept nogil:
    """Return the results in one lane of the kernel's tile."""
    return Gig(
        lane[PEAK * MAX_LANES], lane[MODE * MAX_LANES], lane[LOG_WIDTH * MAX_LANES],
        lane[LOG_MEAN * MAX_LANES], lane[MEAN * MAX_LANES], lane[INVERSE_MEAN * MAX_LANES],
    )


cdef Gig integrate_one_gig(double order, double chi, double psi) noexcept nogil:
    """Integrate a single GIG law, whose chi and psi are both positive."""
    cdef double tile[GIG_SIZE * MAX_LANES]
    cdef Py_ssize_t lane
    for lane in range(MAX_LANES):
        tile[ORDER * MAX_LANES + lane] = order
        tile[CHI * MAX_LANES + lane] = chi
        tile[PSI * MAX_LANES + lane] = psi
    integrate_gig[active_isa()](tile, 1)
    return read_gig(tile)


cdef Gig integrate_gamma(double order, double chi, double psi) noexcept nogil:
    """Integrate a GIG law whose chi or psi is 0, so that W or 1 / W has a gamma law.

    Only that gamma variable gets its true mean. The mean of its reciprocal, which may be infinite,
    is replaced by the value at the mode.
    """
    cdef double shape = fabs(order)
    cdef double peak = 2 * shape / psi if order > 0 else chi / (2 * shape)
    cdef double log_mean_offset = (
        digamma(shape) - log(shape) if order > 0 else log(shape) - digamma(shape)
    )
    cdef double log_width = 0.5 * log(2 * M_PI / shape) + stirling_remainder(shape)
    return Gig(peak, log(peak), log_width, log(peak) + log_mean_offset, peak, 1 / peak)


cdef inline double log_kernel(const double* parameters, const Gig* point) noexcept nogil:
    """Return the log density of y under a GIG law, up to a constant, at the mode of `point`.

    The constant is chosen so that no term is large near W = 1.
    """
    return (
        parameters[ORDER] * point.mode
        - 0.5 * (point.peak - 1) * (parameters[PSI] - parameters[CHI] / point.peak)
    )


cdef void integrate_prior(Prior* prior) noexcept nogil:
    """Fill in a prior's moments and constant from its parameters."""
    cdef const double* parameters = prior.parameters
    if parameters[CHI] * parameters[PSI] == 0:
        prior.moments = integrate_gamma(parameters[ORDER], parameters[CHI], parameters[PSI])
    else:
        prior.moments = integrate_one_gig(parameters[ORDER], parameters[CHI], parameters[PSI])
    prior.log_constant = -log_kernel(parameters, &prior.moments) - prior.moments.log_width


def gig_moments(double order, double chi, double psi):
    """Return the log of the normalising integral of a GIG law, E[log W], E[W] and E[1 / W].

    Both chi and psi must be positive.
    """
    cdef Prior prior
    prior.parameters[ORDER] = order
    prior.parameters[CHI] = chi
    prior.parameters[PSI] = psi
    integrate_prior(&prior)
    cdef Gig moments = prior.moments
    cdef double log_integral = -prior.log_constant - 0.5 * (chi + psi)
    return log_integral, moments.log_mean, moments.mean, moments.inverse_mean


cdef class HyperbolicMixing(MixingLaw):
    """The mixing variable W of a generalised hyperbolic law.

    In the terms of mixing.pyx, t = 1 / sqrt(W) and s = W, so w = (t, 1 / t). A component's
    (order, chi, psi) is the row vector (1, shapes) times the matrix `family`.

    A positive `guard` smoothly keeps a row's squared distance from the location above `guard` times
    its number of observed variables, because the density can be infinite at the location.
    """

    cdef double* family  # (1 + s) x N_GIG
    cdef Prior* priors
    cdef double min_distance  # for each observed variable

    def __init__(self, dimensions, family, double guard=0):
        MixingLaw.__init__(self, dimensions)
        cdef Py_ssize_t size = (1 + self.layout.s) * N_GIG
        if self.layout.r != 1:
            raise ValueError("This law has one direction of skewness.")
        self.family = self.memory.take(size)
        self.min_distance = guard
        self.cost = 300
        self.tile_cost = 40
        add_scaled(self.family, 1, doubles(family, (1 + self.layout.s, N_GIG), "The family"), size)
        self.priors = <Prior*> self.memory.take_items(self.layout.G, sizeof(Prior))

    cdef void set_parameters(self, const double* table) noexcept nogil:
        cdef Py_ssize_t g, k, i
        for g in range(self.layout.G):
            for i in range(N_GIG):
                self.priors[g].parameters[i] = self.family[i]
                for k in range(self.layout.s):
                    if self.family[(1 + k) * N_GIG + i]:  # a shape may be infinite
                        self.priors[g].parameters[i] += (
                            table[g * self.layout.width + SHAPES + k]
                            * self.family[(1 + k) * N_GIG + i]
                        )
            if self.priors[g].parameters[CHI] <= NORMAL_CHI:
                integrate_prior(self.priors + g)

    cdef inline double guarded_distance(
        self, double distance, double n_observed, double* lost_slope
    ) noexcept nogil:
        """Return a row's squared distance, smoothly raised to at least min_distance * n_observed.

        `lost_slope` receives 1 minus the derivative of the result with respect to `distance`.
        """
        cdef double floor = self.min_distance * n_observed
        lost_slope[0] = exp(-distance / floor) if floor > 0 else 0
        return distance + floor * lost_slope[0]

    cdef void integrate_row(
        self, Py_ssize_t g, const double* gram, Py_ssize_t n_observed, double* scratch, Mixing* out
    ) noexcept nogil:
        """Integrate over W for one row with the given 2 x 2 Gram matrix, and fill `out`."""
        cdef const Prior* prior = self.priors + g
        cdef double lost_slope
        cdef double distance = self.guarded_distance(gram[0], n_observed, &lost_slope)
        cdef Py_ssize_t k
        if prior.parameters[CHI] > NORMAL_CHI:
            for k in range(4):
                out.second_moments[k] = 1
            out.skew_means[0] = 1
            out.log_mass = -0.5 * (gram[0] + gram[3]) - gram[1]
            for k in range(self.layout.s):
                out.shape_scores[k] = 0
            return
        cdef Gig posterior = prior.moments
        if n_observed:
            posterior = integrate_one_gig(
                prior.parameters[ORDER] - 0.5 * n_observed, prior.parameters[CHI] + distance,
                prior.parameters[PSI] + gram[3],
            )
        elif prior.parameters[PSI] == 0 and prior.parameters[ORDER] < -1:
            # The mean of an inverse gamma law. At a higher order W has no mean, and keeps its value
            # at the mode.
            posterior.mean = 0.5 * prior.parameters[CHI] / (-prior.parameters[ORDER] - 1)
        out.log_mass = log_mass(prior, &posterior, n_observed, distance, gram[3]) - gram[1]
        out.skew_means[0] = posterior.mean
        self.store_moments(prior, &posterior, lost_slope, out.second_moments, out.shape_scores, 1)

    cdef void integrate_tile(
        self, Py_ssize_t g, const MixingTile* tile, double* scratch
    ) noexcept nogil:
        """Integrate over W for all the rows of a tile at once."""
        cdef const Prior* prior = self.priors + g
        # Delta' inverse(Sigma) Delta.
        cdef const double* skewness_square = tile.gram + 3 * MAX_LANES
        cdef double gig_tile[GIG_SIZE * MAX_LANES]
        cdef double distance[MAX_LANES]
        cdef double lost_slope[MAX_LANES]
        cdef Py_ssize_t lane
        cdef Gig posterior
        if prior.parameters[CHI] > NORMAL_CHI:
            MixingLaw.integrate_tile(self, g, tile, scratch)
            return
        for lane in range(MAX_LANES):
            distance[lane] = self.guarded_distance(
                tile.gram[lane], tile.n_observed[lane], lost_slope + lane
            )
            gig_tile[ORDER * MAX_LANES + lane] = (
                prior.parameters[ORDER] - 0.5 * tile.n_observed[lane]
            )
            gig_tile[CHI * MAX_LANES + lane] = prior.parameters[CHI] + distance[lane]
            gig_tile[PSI * MAX_LANES + lane] = prior.parameters[PSI] + skewness_square[lane]
        integrate_gig[active_isa()](gig_tile, tile.count)
        for lane in range(tile.count):
            posterior = read_gig(gig_tile + lane) if tile.n_observed[lane] else prior.moments
            tile.log_mass[lane] = (
                log_mass(
                    prior, &posterior, tile.n_observed[lane], distance[lane], skewness_square[lane]
                )
                - tile.gram[MAX_LANES + lane]
            )
            self.store_moments(
                prior, &posterior, lost_slope[lane], tile.second_moments + lane,
                tile.shape_scores + lane, MAX_LANES,
            )

    cdef inline void store_moments(
        self, const Prior* prior, const Gig* posterior, double lost_slope, double* second_moments,
        double* shape_scores, Py_ssize_t stride,
    ) noexcept nogil:
        """Write E[ww'] and the derivatives with respect to the shapes, at intervals of `stride`."""
        cdef double gig_scores[N_GIG]
        cdef Py_ssize_t k
        second_moments[0] = posterior.inverse_mean * (1 - lost_slope)
        second_moments[3 * stride] = posterior.mean
        second_moments[stride] = second_moments[2 * stride] = 1
        gig_scores[ORDER] = posterior.log_mean - prior.moments.log_mean
        gig_scores[CHI] = 0.5 * (prior.moments.inverse_mean - posterior.inverse_mean)
        gig_scores[PSI] = 0.5 * (prior.moments.mean - posterior.mean)
        for k in range(self.layout.s):
            shape_scores[k * stride] = dot(gig_scores, self.family + (1 + k) * N_GIG, N_GIG)


cdef inline double log_mass(
    const Prior* prior, const Gig* posterior, double n_observed, double distance,
    double skewness_square,
) noexcept nogil:
    """Return a row's log mass, without the Gram matrix's cross term, which does not depend on W.

    A result that is NaN becomes -inf.
    """
    cdef double value = (
        prior.log_constant + log_kernel(prior.parameters, posterior) + posterior.log_width
        - 0.5 * (
            n_observed * posterior.mode + distance / posterior.peak
            + skewness_square * posterior.peak
        )
    )
    return value if value > -INFINITY else -INFINITY
