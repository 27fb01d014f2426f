"""The canonical fundamental skew-t law: X = loc + Delta V + (normal) / t, with t V half-normal.

Given a row, V has an r-dimensional t law that is truncated to the positive orthant.
"""

from libc.math cimport INFINITY, isfinite, log, log1p, sqrt

from msdbfa._core.common.layout cimport SHAPES
from msdbfa._core.common.matrices cimport dot, invert
from msdbfa._core.common.runtime cimport active_isa
from msdbfa._core.common.special cimport digamma, log_t_mass
from msdbfa._core.integrate.general.general_t cimport BoxResult, integrate_box, scratch_size
from msdbfa._core.integrate.general.quadrature cimport Law as BoxLaw
from msdbfa._core.integrate.general.quadrature cimport prepare_law
from msdbfa._core.integrate.general.types cimport PROBABILITY, WEIGHTED, Box
from msdbfa._core.laws.mixing cimport Mixing, MixingLaw, MixingTile

from msdbfa._core.integrate.general.general_t import MAX_DIMENSION


cdef extern from "simd/laws/fundamental.h" nogil:
    ctypedef void (*direction_kernel)(
        double, const double*, const double*, double*, double*, double*
    ) noexcept nogil
    direction_kernel mix_one_direction[3]

cdef enum:
    QUADRATURE_DIMENSIONS = 3  # orthant integrals of more dimensions use a lattice rule

# The df for which the kernel of one direction is used. With a lower df its series are long, and
# with a higher df they lose digits.
cdef double MIN_KERNEL_DF = 0.5, MAX_KERNEL_DF = 1e6


cdef class FundamentalMixing(MixingLaw):
    """The mixing variables t and V of the canonical fundamental skew-t law.

    `rtol` is the relative tolerance of the integral over the orthant. With more than three
    directions, a positive `fixed_points` fixes the number of points in place of `rtol`, which keeps
    the objective smooth. If `moments` is false, only the densities are computed.
    """

    cdef BoxLaw* box_laws  # G: the t law of the orthant integral, for a complete row
    cdef double* log_t_masses  # G: log_t_mass, for a complete row
    cdef double* score_constants  # G: the part of the df's derivative that no row changes
    cdef double rtol
    cdef int fixed_points
    cdef bint with_moments

    def __init__(self, dimensions, double rtol, int fixed_points=0, bint moments=True):
        MixingLaw.__init__(self, dimensions)
        cdef Py_ssize_t r = self.layout.r
        if not 1 <= r <= MAX_DIMENSION:
            raise ValueError(f"This law has 1 to {MAX_DIMENSION} directions of skewness.")
        self.rtol = rtol
        self.fixed_points = fixed_points
        self.with_moments = moments
        self.cost += 300 * 8.0 ** r if r <= QUADRATURE_DIMENSIONS else (
            r * r * (2e3 if fixed_points else 2e4)
        )
        self.tile_cost = 40 if r == 1 else self.cost
        self.scratch_size = r * (3 * r + 3) + scratch_size(r)
        self.box_laws = <BoxLaw*> self.memory.take_items(self.layout.G, sizeof(BoxLaw))
        self.log_t_masses = self.memory.take(self.layout.G)
        self.score_constants = self.memory.take(self.layout.G)

    cdef void set_parameters(self, const double* table) noexcept nogil:
        cdef Py_ssize_t g
        cdef double df
        self.table = table
        for g in range(self.layout.G):
            df = table[g * self.layout.width + SHAPES]
            prepare_law(self.box_laws + g, df + self.layout.p, self.layout.r)
            self.log_t_masses[g] = log_t_mass(df, self.layout.p)
            self.score_constants[g] = 0.5 * (log(0.5 * df) + 1 - digamma(0.5 * df))

    cdef void integrate_tile(
        self, Py_ssize_t g, const MixingTile* tile, double* scratch
    ) noexcept nogil:
        """Fill in a tile's results, with a kernel if there is one direction and a moderate df."""
        cdef double df = self.table[g * self.layout.width + SHAPES]
        cdef double n_observed
        cdef Py_ssize_t lane
        if self.layout.r > 1 or not MIN_KERNEL_DF <= df <= MAX_KERNEL_DF:
            MixingLaw.integrate_tile(self, g, tile, scratch)
            return
        mix_one_direction[active_isa()](
            df, tile.gram, tile.n_observed, tile.log_mass, tile.second_moments, tile.shape_scores
        )
        for lane in range(tile.count):
            n_observed = tile.n_observed[lane]
            tile.log_mass[lane] += (
                self.log_t_masses[g] if n_observed == self.layout.p else log_t_mass(df, n_observed)
            )
            tile.shape_scores[lane] += self.score_constants[g]

    cdef void integrate_row(
        self, Py_ssize_t g, const double* gram, Py_ssize_t n_observed, double* scratch, Mixing* out
    ) noexcept nogil:
        """Integrate over t and V for one row, as the probability of an orthant under a t law."""
        cdef Py_ssize_t r = self.layout.r
        cdef Py_ssize_t m = r + 1
        cdef Py_ssize_t a, b
        cdef double df = self.table[g * self.layout.width + SHAPES]
        cdef double distance = gram[0], t_scale = 1
        cdef double* precision = scratch
        cdef double* scale = precision + r * r
        cdef double* lower = scale + r * r
        cdef double* upper = lower + r
        cdef BoxResult box
        cdef BoxLaw incomplete_law
        cdef const BoxLaw* law = self.box_laws + g
        for a in range(r):
            for b in range(r):
                # Given t and the row, this is the precision of t V before its truncation.
                precision[a * r + b] = gram[(1 + a) * m + 1 + b] + (a == b)
        invert(precision, scale, r)
        out.log_mass = r * log(2.0)
        for a in range(r):
            lower[a] = -INFINITY
            upper[a] = -dot(scale + a * r, gram + 1, r)
            distance += upper[a] * gram[1 + a]
            out.log_mass += log(precision[a * (r + 1)])
        # The squared Mahalanobis distance under Sigma + Delta Delta', which rounding can make
        # negative.
        distance = max(distance, 0)
        if df == INFINITY:
            out.log_mass -= 0.5 * distance
        else:
            t_scale = sqrt((df + n_observed) / (df + distance))
            out.log_mass += (
                log_t_mass(df, n_observed) - 0.5 * (df + n_observed) * log1p(distance / df)
            )
        for a in range(r):
            upper[a] *= t_scale
        if n_observed < self.layout.p:
            prepare_law(&incomplete_law, df + n_observed, r)
            law = &incomplete_law
        box.mean = out.skew_means
        box.weighted_mean = upper + r
        box.second = upper + 2 * r
        cdef Box orthant = Box(r, lower, upper, scale)
        integrate_box(
            law, &orthant, WEIGHTED if self.with_moments else PROBABILITY, self.rtol,
            self.fixed_points, box.second + r * r, &box,
        )
        out.log_mass += box.log_p
        if self.with_moments:
            store_moments(r, upper, t_scale, df, &box, out)


cdef void store_moments(
    Py_ssize_t r, const double* upper, double t_scale, double df, const BoxResult* box, Mixing* out
) noexcept nogil:
    """Turn the moments of the orthant integral into E[ww'], E[V] and the df's derivative.

    If X is the integral's t vector and W its gamma weight, then V = (upper - X) / t_scale and
    t^2 = t_scale^2 W.
    """
    cdef Py_ssize_t m = r + 1
    cdef Py_ssize_t a, b
    cdef double first_moment
    out.second_moments[0] = t_scale * t_scale * box.weight
    for a in range(r):
        first_moment = upper[a] * box.weight - box.weighted_mean[a]
        out.second_moments[1 + a] = out.second_moments[(1 + a) * m] = t_scale * first_moment
        for b in range(r):
            out.second_moments[(1 + a) * m + 1 + b] = (
                first_moment * upper[b] - upper[a] * box.weighted_mean[b] + box.second[a * r + b]
            )
        # With nothing observed and df <= 1 there is no mean, and a typical value stands in.
        out.skew_means[a] = (upper[a] - box.mean[a]) / t_scale if isfinite(box.mean[a]) else 1
    out.shape_scores[0] = (
        0 if df == INFINITY
        else 0.5 * (
            log(0.5 * df) + 1 - digamma(0.5 * df) + 2 * log(t_scale) + box.log_weight
            - out.second_moments[0]
        )
    )
