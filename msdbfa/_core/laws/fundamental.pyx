"""The canonical fundamental skew-t law: X = loc + Delta V + (normal) / t, with t V half-normal.

Given a row, V is an r-dimensional t cut to the positive orthant.
"""

from libc.math cimport INFINITY, isfinite, log, log1p, sqrt

from msdbfa._core.laws.mixing cimport Mixing, MixingLaw, MixingTile
from msdbfa._core.common.special cimport digamma, log_t_mass
from msdbfa._core.integrate.general.general_t cimport BoxResult, integrate_box, scratch_size
from msdbfa._core.integrate.general.quadrature cimport Law as BoxLaw
from msdbfa._core.integrate.general.quadrature cimport prepare_law
from msdbfa._core.integrate.general.types cimport PROBABILITY, WEIGHTED, Box
from msdbfa._core.common.layout cimport SHAPES
from msdbfa._core.common.matrices cimport dot, invert
from msdbfa._core.common.runtime cimport active_isa

from msdbfa._core.integrate.general.general_t import MAX_DIMENSION


cdef extern from "simd/laws/fundamental.h" nogil:
    ctypedef void (*direction_kernel)(
        double, const double*, const double*, double*, double*, double*
    ) noexcept nogil
    direction_kernel mix_one_direction[3]

cdef enum:
    QUADRATURE_DIMENSIONS = 3

# The kernel's sums grow long below the first df, and lose digits above the second.
cdef double MIN_KERNEL_DF = 0.5, MAX_KERNEL_DF = 1e6


cdef class FundamentalMixing(MixingLaw):
    """`rtol` is that of the orthant integral. Without `moments`, only densities are valid.

    Beyond three directions, `fixed_points` above 0 replaces `rtol` and keeps the objective smooth.
    """

    cdef BoxLaw* laws  # each component's, for a complete row
    cdef double* log_t_masses  # the same
    cdef double* score_constants
    cdef double rtol
    cdef int fixed_points
    cdef bint moments

    def __init__(self, dimensions, double rtol, int fixed_points=0, bint moments=True):
        MixingLaw.__init__(self, dimensions)
        cdef Py_ssize_t r = self.at.r
        if not 1 <= r <= MAX_DIMENSION:
            raise ValueError(f"This law has 1 to {MAX_DIMENSION} directions of skewness.")
        self.rtol, self.fixed_points, self.moments = rtol, fixed_points, moments
        self.cost += 300 * 8.0 ** r if r <= QUADRATURE_DIMENSIONS else (
            r * r * (2e3 if fixed_points else 2e4)
        )
        self.tile_cost = 40 if r == 1 else self.cost
        self.scratch_size = r * (3 * r + 3) + scratch_size(r)
        self.laws = <BoxLaw*> self.memory.take_items(self.at.G, sizeof(BoxLaw))
        self.log_t_masses = self.memory.take(self.at.G)
        self.score_constants = self.memory.take(self.at.G)

    cdef void set_parameters(self, const double* table) noexcept nogil:
        cdef Py_ssize_t g
        cdef double df
        self.table = table
        for g in range(self.at.G):
            df = table[g * self.at.width + SHAPES]
            prepare_law(self.laws + g, df + self.at.p, self.at.r)
            self.log_t_masses[g] = log_t_mass(df, self.at.p)
            self.score_constants[g] = 0.5 * (log(0.5 * df) + 1 - digamma(0.5 * df))

    cdef void mix_tile(self, Py_ssize_t g, const MixingTile* tile, double* scratch) noexcept nogil:
        cdef double df = self.table[g * self.at.width + SHAPES], n
        cdef Py_ssize_t lane
        if self.at.r > 1 or not MIN_KERNEL_DF <= df <= MAX_KERNEL_DF:
            MixingLaw.mix_tile(self, g, tile, scratch)
            return
        mix_one_direction[active_isa()](
            df, tile.gram, tile.n_observed, tile.log_mass, tile.second, tile.scores
        )
        for lane in range(tile.count):
            n = tile.n_observed[lane]
            tile.log_mass[lane] += self.log_t_masses[g] if n == self.at.p else log_t_mass(df, n)
            tile.scores[lane] += self.score_constants[g]

    cdef void mix(
        self, Py_ssize_t g, const double* gram, Py_ssize_t n_observed, double* scratch, Mixing* out
    ) noexcept nogil:
        cdef Py_ssize_t r = self.at.r, m = r + 1, a, b
        cdef double df = self.table[g * self.at.width + SHAPES], distance = gram[0], mixing = 1
        cdef double* precision = scratch
        cdef double* scale = precision + r * r
        cdef double* lower = scale + r * r
        cdef double* upper = lower + r
        cdef BoxResult box
        cdef BoxLaw own_law
        cdef const BoxLaw* law = self.laws + g
        for a in range(r):
            for b in range(r):
                precision[a * r + b] = gram[(1 + a) * m + 1 + b] + (a == b)
        invert(precision, scale, r)
        out.log_mass = r * log(2.0)
        for a in range(r):
            lower[a], upper[a] = -INFINITY, -dot(scale + a * r, gram + 1, r)
            distance += upper[a] * gram[1 + a]
            out.log_mass += log(precision[a * (r + 1)])
        distance = max(distance, 0)
        if df == INFINITY:
            out.log_mass -= 0.5 * distance
        else:
            mixing = sqrt((df + n_observed) / (df + distance))
            out.log_mass += (
                log_t_mass(df, n_observed) - 0.5 * (df + n_observed) * log1p(distance / df)
            )
        for a in range(r):
            upper[a] *= mixing
        if n_observed < self.at.p:
            prepare_law(&own_law, df + n_observed, r)
            law = &own_law
        box.mean, box.weighted_mean, box.second = out.shift, upper + r, upper + 2 * r
        cdef Box orthant = Box(r, lower, upper, scale)
        integrate_box(law, &orthant, WEIGHTED if self.moments else PROBABILITY, self.rtol,
                      self.fixed_points, box.second + r * r, &box)
        out.log_mass += box.log_p
        if self.moments:
            store_moments(r, upper, mixing, df, &box, out)


cdef void store_moments(
    Py_ssize_t r, const double* upper, double mixing, double df, const BoxResult* box, Mixing* out
) noexcept nogil:
    """With the box's t vector X and weight W, V = (upper - X) / mixing and t^2 = mixing^2 W."""
    cdef Py_ssize_t m = r + 1, a, b
    cdef double first
    out.second[0] = mixing * mixing * box.weight
    for a in range(r):
        first = upper[a] * box.weight - box.weighted_mean[a]
        out.second[1 + a] = out.second[(1 + a) * m] = mixing * first
        for b in range(r):
            out.second[(1 + a) * m + 1 + b] = (
                first * upper[b] - upper[a] * box.weighted_mean[b] + box.second[a * r + b]
            )
        # With nothing observed and df <= 1 there is no mean, and a typical value stands in.
        out.shift[a] = (upper[a] - box.mean[a]) / mixing if isfinite(box.mean[a]) else 1
    out.scores[0] = 0 if df == INFINITY else 0.5 * (
        log(0.5 * df) + 1 - digamma(0.5 * df) + 2 * log(mixing) + box.log_weight - out.second[0]
    )
