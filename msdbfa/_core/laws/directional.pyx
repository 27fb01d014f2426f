"""The E-step of factor components whose skewness is a dense p x r matrix.

The kernels find each row's Gram matrix, with SIMD across the rows of a tile. A MixingLaw then
integrates over the mixing variables; mixing.pyx explains both.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport M_PI, log

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.layout cimport SCATTER, SHAPES, Layout, blocks_of
from msdbfa._core.common.matrices cimport total
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa
from msdbfa._core.laws.estep cimport Chunk
from msdbfa._core.laws.mixing cimport Mixing, MixingTile, lay_out_mixing, mixing_size
from msdbfa._core.laws.symmetric cimport fill_tiles


cdef extern from "simd/laws/directional.h" nogil:
    ctypedef struct directional_t:
        Py_ssize_t p, q, m
        const double* loc
        const double* loadings
        const double* skewness
        const double* precision
        const double* log_variance
        double* complete
    enum:
        PAIR_COVARIANCE
    Py_ssize_t PAIR_SCORES(Py_ssize_t q)
    Py_ssize_t PAIR_GRAM(Py_ssize_t q, Py_ssize_t m)
    Py_ssize_t PAIR_SECOND(Py_ssize_t q, Py_ssize_t m)
    Py_ssize_t PAIR_SIZE(Py_ssize_t q, Py_ssize_t m)
    Py_ssize_t DIRECTIONAL_WORK(Py_ssize_t q, Py_ssize_t m)
    ctypedef void (*pairs_kernel)(
        const directional_t*, const double*, int, double*, double*
    ) noexcept nogil
    ctypedef void (*sums_kernel)(
        const directional_t*, const double*, const double*, Py_ssize_t, const double*,
        const Py_ssize_t*, Py_ssize_t, Py_ssize_t, double*, double*,
    ) noexcept nogil
    pairs_kernel fill_pairs[3]
    sums_kernel directional_sums[3]


# The parts of a chunk's scratch.
cdef struct Scratch:
    double* n_observed
    double* tiles  # the rows of the chunk
    double* pairs  # for each component, tiles of pair_size quantities
    double* work  # the kernels' workspace
    double* mixing_work
    double* sums  # one variable's gradient: its location, noise, loadings and skewness
    Py_ssize_t* active_tiles  # the tiles in which some row has a membership
    Py_ssize_t size  # the doubles in all the parts


cdef Scratch lay_out_scratch(
    DirectionalEStep law, double* memory, Py_ssize_t stride
) noexcept nogil:
    """Return a Scratch that points into `memory`, which may be NULL if only the size is wanted."""
    cdef Layout layout = law.layout
    cdef Py_ssize_t pairs = stride * (1 + layout.p)
    cdef Py_ssize_t work = pairs + layout.G * stride * law.pair_size
    cdef Py_ssize_t mixing_work = work + DIRECTIONAL_WORK(layout.q, 1 + layout.r) * MAX_LANES
    cdef Py_ssize_t sums = mixing_work + law.mixing.tile_scratch_size()
    cdef Py_ssize_t active = sums + 2 + layout.q + layout.r
    if memory == NULL:
        return Scratch(NULL, NULL, NULL, NULL, NULL, NULL, NULL, active + stride)
    return Scratch(
        memory, memory + stride, memory + pairs, memory + work, memory + mixing_work,
        memory + sums, <Py_ssize_t*> (memory + active), active + stride,
    )


cdef inline directional_t* component(DirectionalEStep law, Py_ssize_t g) noexcept nogil:
    """Return component g's parameters as the kernels take them."""
    return <directional_t*> law.components + g


cdef void add_scatter(
    Layout layout, const double* pair, double membership, double* scatter
) noexcept nogil:
    """Add one row's E[zz'] and E[ww'] to `scatter`, weighted by its membership.

    `pair` points to the row's lane in a tile of pairs.
    """
    cdef Py_ssize_t q = layout.q
    cdef Py_ssize_t m = 1 + layout.r
    cdef Py_ssize_t a, b, k
    cdef const double* scores = pair + PAIR_SCORES(q) * MAX_LANES
    cdef double weighted_moment
    for a in range(q * q):
        scatter[a] += membership * pair[(PAIR_COVARIANCE + a) * MAX_LANES]
    for k in range(m * m):
        weighted_moment = membership * pair[(PAIR_SECOND(q, m) + k) * MAX_LANES]
        scatter[q * q + k] += weighted_moment
        for a in range(q):
            for b in range(q):
                scatter[a * q + b] += weighted_moment * (
                    scores[(k // m * q + a) * MAX_LANES] * scores[(k % m * q + b) * MAX_LANES]
                )


cdef class DirectionalEStep(EStep):
    """The E-step of factor components whose mixing variables have the law `mixing`.

    `mixing` must have been made for the same `dimensions`.
    """

    def __init__(self, dimensions, int extras, double cutoff, MixingLaw mixing not None):
        EStep.__init__(self, dimensions, extras, cutoff)
        cdef Layout layout = self.layout
        cdef Py_ssize_t m = 1 + layout.r
        cdef Py_ssize_t g
        if mixing.layout.width != layout.width or mixing.layout.G != layout.G:
            raise ValueError("The mixing law does not match the model.")
        self.mixing = mixing
        self.pair_size = PAIR_SIZE(layout.q, m) + layout.s
        self.extras_width = layout.q * layout.q + m * m if extras == SCATTER else 0
        self.pair_cost = mixing.tile_cost + 0.2 * layout.p * m * (2 + layout.q + layout.r)
        self.components = self.memory.take_items(layout.G, sizeof(directional_t))
        self.noise_terms = self.memory.take(2 * layout.G * layout.p)
        self.prepare_work = self.memory.take(DIRECTIONAL_WORK(layout.q, m) * MAX_LANES)
        cdef double* complete_pairs = self.memory.take(layout.G * self.pair_size * MAX_LANES)
        for g in range(layout.G):
            component(self, g)[0] = directional_t(
                layout.p, layout.q, m, NULL, NULL, NULL, self.noise_terms + 2 * g * layout.p,
                self.noise_terms + (2 * g + 1) * layout.p,
                complete_pairs + g * self.pair_size * MAX_LANES,
            )

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        cdef Layout layout = self.layout
        cdef Py_ssize_t g, j
        cdef directional_t* kernel
        cdef const double* row
        self.table = table
        self.mixing.set_parameters(table)
        for g in range(layout.G):
            kernel = component(self, g)
            row = table + g * layout.width
            kernel.loc = row + layout.loc
            kernel.loadings = row + layout.loadings
            kernel.skewness = row + layout.skewness
            for j in range(layout.p):
                self.noise_terms[2 * g * layout.p + j] = 1 / row[layout.noise + j]
                self.noise_terms[(2 * g + 1) * layout.p + j] = log(2 * M_PI * row[layout.noise + j])
            # Without rows, the kernel fills in the terms that all complete rows share.
            fill_pairs[active_isa()](kernel, NULL, False, kernel.complete, self.prepare_work)

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        return lay_out_scratch(self, NULL, stride).size

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        """Write every pair's log density, and keep its posterior for `add_statistics`."""
        cdef Layout layout = self.layout
        cdef Scratch scratch = lay_out_scratch(self, chunk.scratch, chunk.stride)
        cdef bint has_missing = fill_tiles(
            chunk.X, chunk.n, layout.p, scratch.tiles, scratch.n_observed
        )
        cdef Py_ssize_t m = 1 + layout.r
        cdef Py_ssize_t g, i, first, lane
        cdef MixingTile tile
        cdef double* pairs
        for g in range(layout.G):
            for i in range(blocks_of(chunk.n, MAX_LANES)):
                first = i * MAX_LANES
                pairs = scratch.pairs + (g * chunk.stride + first) * self.pair_size
                fill_pairs[active_isa()](
                    component(self, g), scratch.tiles + first * layout.p, has_missing, pairs,
                    scratch.work,
                )
                tile = MixingTile(
                    count=min(MAX_LANES, chunk.n - first),
                    gram=pairs + PAIR_GRAM(layout.q, m) * MAX_LANES,
                    n_observed=scratch.n_observed + first,
                    log_mass=chunk.log_density + g * chunk.stride + first,
                    shape_scores=pairs + PAIR_SIZE(layout.q, m) * MAX_LANES,
                    second_moments=pairs + PAIR_SECOND(layout.q, m) * MAX_LANES,
                )
                self.mixing.integrate_tile(g, &tile, scratch.mixing_work)
                # A pair's first quantity is the log of its normal constants. An empty row has the
                # density 1.
                for lane in range(tile.count):
                    tile.log_mass[lane] = (
                        tile.log_mass[lane] + pairs[lane] if tile.n_observed[lane] else 0
                    )

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef Layout layout = self.layout
        cdef Scratch scratch = lay_out_scratch(self, chunk.scratch, chunk.stride)
        cdef Py_ssize_t first_shape_score = PAIR_SIZE(layout.q, 1 + layout.r)
        cdef Py_ssize_t g, i, j, k, n_active
        cdef const double* memberships
        cdef const double* pairs
        cdef const double* pair
        for g in range(layout.G):
            memberships = chunk.memberships + g * chunk.stride
            n_active = 0
            pairs = scratch.pairs + g * chunk.stride * self.pair_size
            for i in range(blocks_of(chunk.n, MAX_LANES)):
                scratch.active_tiles[n_active] = i
                n_active += total(memberships + i * MAX_LANES, MAX_LANES) > 0
            for j in range(layout.p):
                directional_sums[active_isa()](
                    component(self, g), scratch.tiles, pairs, self.pair_size * MAX_LANES,
                    memberships, scratch.active_tiles, n_active, j, scratch.sums, scratch.work,
                )
                gradient[layout.loc + j] = scratch.sums[0]
                gradient[layout.noise + j] = scratch.sums[1]
                for k in range(layout.q):
                    gradient[layout.loadings + j * layout.q + k] = scratch.sums[2 + k]
                for k in range(layout.r):
                    gradient[layout.skewness + j * layout.r + k] = scratch.sums[2 + layout.q + k]
            for i in range(chunk.n):
                if memberships[i] > 0:
                    pair = pairs + (i - i % MAX_LANES) * self.pair_size + i % MAX_LANES
                    for k in range(layout.s):
                        gradient[SHAPES + k] += (
                            memberships[i] * pair[(first_shape_score + k) * MAX_LANES]
                        )
                    if self.extras == SCATTER:
                        add_scatter(layout, pair, memberships[i], extras + g * self.extras_width)
            gradient += layout.width

    def latent_means(self, table, X, Py_ssize_t g):
        """Return the posterior means of the rows' latent variables under component g.

        These are the factor scores E[z / t | x], (n, q), and E[s | x], (n, r), for the variables s
        that multiply the skewness.
        """
        cdef Layout layout = self.layout
        if not 0 <= g < layout.G:
            raise ValueError("The component does not match the model.")
        cdef Py_ssize_t n = len(X)
        cdef Py_ssize_t m = 1 + layout.r
        cdef Py_ssize_t i, lane, a, k
        cdef const double* rows = doubles(X, (n, layout.p), "X")
        means = np.empty((n, layout.q + layout.r))
        cdef double* out = output(means)
        cdef Memory memory = Memory()
        cdef Scratch scratch = lay_out_scratch(
            self, memory.take(self.scratch_size(MAX_LANES, 1)), MAX_LANES
        )
        cdef double* gram = memory.take(m * m + mixing_size(layout))
        cdef Mixing mixing = lay_out_mixing(layout, gram + m * m)
        cdef const double* scores
        cdef bint has_missing
        self.load(table)
        for i in range(n):
            lane = i % MAX_LANES
            if lane == 0:
                has_missing = fill_tiles(
                    rows + i * layout.p, min(MAX_LANES, n - i), layout.p, scratch.tiles,
                    scratch.n_observed,
                )
                fill_pairs[active_isa()](
                    component(self, g), scratch.tiles, has_missing, scratch.pairs, scratch.work
                )
            for k in range(m * m):
                gram[k] = scratch.pairs[(PAIR_GRAM(layout.q, m) + k) * MAX_LANES + lane]
            mixing.skew_means = out + layout.q
            scores = scratch.pairs + PAIR_SCORES(layout.q) * MAX_LANES + lane
            self.mixing.integrate_row(
                g, gram, <Py_ssize_t> scratch.n_observed[lane], scratch.mixing_work, &mixing
            )
            for a in range(layout.q):
                out[a] = scores[a * MAX_LANES]
                for k in range(layout.r):
                    out[a] += mixing.skew_means[k] * scores[((k + 1) * layout.q + a) * MAX_LANES]
            out += layout.q + layout.r
            PyErr_CheckSignals()
        return means[:, :layout.q], means[:, layout.q:]
