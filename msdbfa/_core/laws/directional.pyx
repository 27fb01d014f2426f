"""The E-step of factor components whose skewness is a dense p x r matrix; see `mixing`.

It has SIMD across rows, which lie in tiles as for the symmetric laws.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport M_PI, log

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.layout cimport SCATTER, SHAPES, Layout, blocks_of
from msdbfa._core.common.matrices cimport total
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa
from msdbfa._core.laws.estep cimport Chunk
from msdbfa._core.laws.mixing cimport Mixing, MixingTile, mixing_in, mixing_size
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
    double* tiles
    double* pairs  # G sets of tiles
    double* work  # of the kernels
    double* mixing_work
    double* sums  # of one variable
    Py_ssize_t* active  # the tiles that have a share
    Py_ssize_t size


cdef Scratch scratch_in(DirectionalEStep law, double* memory, Py_ssize_t stride) noexcept nogil:
    """Point the parts into `memory`, which may be NULL if only their size is wanted."""
    cdef Layout at = law.at
    cdef Py_ssize_t pairs = stride * (1 + at.p), work = pairs + at.G * stride * law.pair_size
    cdef Py_ssize_t mixing_work = work + DIRECTIONAL_WORK(at.q, 1 + at.r) * MAX_LANES
    cdef Py_ssize_t sums = mixing_work + law.mixing.tile_scratch_size()
    cdef Py_ssize_t active = sums + 2 + at.q + at.r
    if memory == NULL:
        return Scratch(NULL, NULL, NULL, NULL, NULL, NULL, NULL, active + stride)
    return Scratch(
        memory, memory + stride, memory + pairs, memory + work, memory + mixing_work,
        memory + sums, <Py_ssize_t*> (memory + active), active + stride,
    )


cdef inline directional_t* component(DirectionalEStep law, Py_ssize_t g) noexcept nogil:
    return <directional_t*> law.components + g


cdef void add_scatter(Layout at, const double* pair, double share, double* scatter) noexcept nogil:
    """Add share times E[zz'] and E[ww'], for the first lane of a tile of pairs."""
    cdef Py_ssize_t q = at.q, m = 1 + at.r, a, b, k
    cdef const double* scores = pair + PAIR_SCORES(q) * MAX_LANES
    cdef double second
    for a in range(q * q):
        scatter[a] += share * pair[(PAIR_COVARIANCE + a) * MAX_LANES]
    for k in range(m * m):
        second = share * pair[(PAIR_SECOND(q, m) + k) * MAX_LANES]
        scatter[q * q + k] += second
        for a in range(q):
            for b in range(q):
                scatter[a * q + b] += second * (
                    scores[(k // m * q + a) * MAX_LANES] * scores[(k % m * q + b) * MAX_LANES]
                )


cdef class DirectionalEStep(EStep):
    """`mixing` must have the same dimensions."""

    def __init__(self, dimensions, int extras, double cutoff, MixingLaw mixing not None):
        EStep.__init__(self, dimensions, extras, cutoff)
        cdef Layout at = self.at
        cdef Py_ssize_t m = 1 + at.r, g
        if mixing.at.width != at.width or mixing.at.G != at.G:
            raise ValueError("The mixing law does not match the model.")
        self.mixing, self.pair_size = mixing, PAIR_SIZE(at.q, m) + at.s
        self.extras_width = at.q * at.q + m * m if extras == SCATTER else 0
        self.pair_cost = mixing.tile_cost + 0.2 * at.p * m * (2 + at.q + at.r)
        self.components = self.memory.take_items(at.G, sizeof(directional_t))
        self.noise_terms = self.memory.take(2 * at.G * at.p)
        self.prepare_work = self.memory.take(DIRECTIONAL_WORK(at.q, m) * MAX_LANES)
        cdef double* complete = self.memory.take(at.G * self.pair_size * MAX_LANES)
        for g in range(at.G):
            component(self, g)[0] = directional_t(
                at.p, at.q, m, NULL, NULL, NULL, self.noise_terms + 2 * g * at.p,
                self.noise_terms + (2 * g + 1) * at.p, complete + g * self.pair_size * MAX_LANES,
            )

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        cdef Layout at = self.at
        cdef Py_ssize_t g, j
        cdef directional_t* c
        cdef const double* row
        self.table = table
        self.mixing.set_parameters(table)
        for g in range(at.G):
            c, row = component(self, g), table + g * at.width
            c.loc, c.loadings, c.skewness = row + at.loc, row + at.loadings, row + at.skewness
            for j in range(at.p):
                self.noise_terms[2 * g * at.p + j] = 1 / row[at.noise + j]
                self.noise_terms[(2 * g + 1) * at.p + j] = log(2 * M_PI * row[at.noise + j])
            fill_pairs[active_isa()](c, NULL, False, c.complete, self.prepare_work)

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        return scratch_in(self, NULL, stride).size

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        cdef Layout at = self.at
        cdef Scratch s = scratch_in(self, chunk.scratch, chunk.stride)
        cdef bint holes = fill_tiles(chunk.X, chunk.n, at.p, s.tiles, s.n_observed)
        cdef Py_ssize_t m = 1 + at.r, g, i, first, lane
        cdef MixingTile tile
        cdef double* pairs
        for g in range(at.G):
            for i in range(blocks_of(chunk.n, MAX_LANES)):
                first = i * MAX_LANES
                pairs = s.pairs + (g * chunk.stride + first) * self.pair_size
                fill_pairs[active_isa()](
                    component(self, g), s.tiles + first * at.p, holes, pairs, s.work
                )
                tile = MixingTile(
                    min(MAX_LANES, chunk.n - first), pairs + PAIR_GRAM(at.q, m) * MAX_LANES,
                    s.n_observed + first, chunk.log_density + g * chunk.stride + first,
                    pairs + PAIR_SIZE(at.q, m) * MAX_LANES,
                    pairs + PAIR_SECOND(at.q, m) * MAX_LANES,
                )
                self.mixing.mix_tile(g, &tile, s.mixing_work)
                for lane in range(tile.count):
                    tile.log_mass[lane] = (
                        tile.log_mass[lane] + pairs[lane] if tile.n_observed[lane] else 0
                    )

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef Layout at = self.at
        cdef Scratch s = scratch_in(self, chunk.scratch, chunk.stride)
        cdef Py_ssize_t scores = PAIR_SIZE(at.q, 1 + at.r), g, i, j, k, n_active
        cdef const double* share
        cdef const double* pairs
        cdef const double* pair
        for g in range(at.G):
            share, n_active = chunk.share + g * chunk.stride, 0
            pairs = s.pairs + g * chunk.stride * self.pair_size
            for i in range(blocks_of(chunk.n, MAX_LANES)):
                s.active[n_active] = i
                n_active += total(share + i * MAX_LANES, MAX_LANES) > 0
            for j in range(at.p):
                directional_sums[active_isa()](
                    component(self, g), s.tiles, pairs, self.pair_size * MAX_LANES, share,
                    s.active, n_active, j, s.sums, s.work,
                )
                gradient[at.loc + j], gradient[at.noise + j] = s.sums[0], s.sums[1]
                for k in range(at.q):
                    gradient[at.loadings + j * at.q + k] = s.sums[2 + k]
                for k in range(at.r):
                    gradient[at.skewness + j * at.r + k] = s.sums[2 + at.q + k]
            for i in range(chunk.n):
                if share[i] > 0:
                    pair = pairs + (i - i % MAX_LANES) * self.pair_size + i % MAX_LANES
                    for k in range(at.s):
                        gradient[SHAPES + k] += share[i] * pair[(scores + k) * MAX_LANES]
                    if self.extras == SCATTER:
                        add_scatter(at, pair, share[i], extras + g * self.extras_width)
            gradient += at.width

    def latent_means(self, table, X, Py_ssize_t g):
        """Return E[z / t | x], (n, q), and E[s | x], (n, r), under component g."""
        cdef Layout at = self.at
        if not 0 <= g < at.G:
            raise ValueError("The component does not match the model.")
        cdef Py_ssize_t n = len(X), m = 1 + at.r, i, lane, a, k
        cdef const double* rows = doubles(X, (n, at.p), "X")
        means = np.empty((n, at.q + at.r))
        cdef double* out = output(means)
        cdef Memory memory = Memory()
        cdef Scratch s = scratch_in(self, memory.take(self.scratch_size(MAX_LANES, 1)), MAX_LANES)
        cdef double* gram = memory.take(m * m + mixing_size(at))
        cdef Mixing mixing = mixing_in(at, gram + m * m)
        cdef const double* scores
        cdef bint holes
        self.load(table)
        for i in range(n):
            lane = i % MAX_LANES
            if lane == 0:
                holes = fill_tiles(
                    rows + i * at.p, min(MAX_LANES, n - i), at.p, s.tiles, s.n_observed
                )
                fill_pairs[active_isa()](component(self, g), s.tiles, holes, s.pairs, s.work)
            for k in range(m * m):
                gram[k] = s.pairs[(PAIR_GRAM(at.q, m) + k) * MAX_LANES + lane]
            mixing.shift, scores = out + at.q, s.pairs + PAIR_SCORES(at.q) * MAX_LANES + lane
            self.mixing.mix(g, gram, <Py_ssize_t> s.n_observed[lane], s.mixing_work, &mixing)
            for a in range(at.q):
                out[a] = scores[a * MAX_LANES]
                for k in range(at.r):
                    out[a] += mixing.shift[k] * scores[((k + 1) * at.q + a) * MAX_LANES]
            out += at.q + at.r
            PyErr_CheckSignals()
        return means[:, :at.q], means[:, at.q:]
