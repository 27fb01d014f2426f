"""The E-step of SDB matrix components, by expectation propagation; see kronecker_sdb.h."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, M_PI, copysign, isnan, log, sqrt
from libc.string cimport memset

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.layout cimport SHAPES, Layout
from msdbfa._core.common.matrices cimport add_scaled, dot
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa
from msdbfa._core.common.special cimport digamma, stirling_remainder
from msdbfa._core.laws.estep cimport Chunk, EStep
from msdbfa._core.laws.kronecker_scale cimport (
    KroneckerScale, add_log_determinant, side_precision, side_t, side_variance,
)


cdef extern from "simd/laws/kronecker_sdb.h" nogil:
    enum:
        PRECISION, TERMS_HEAD, CELL_SIZE
    const double TINY_ALPHA, NORMAL_DF
    ctypedef struct matrix_sdb_t:
        Py_ssize_t a, b, qa, qb, a_step, b_step
        double df
        const double* loc
        const double* A
        const double* T
        double* B
        double* prior
        double* noise
        double* skewness
        double* terms
    ctypedef struct matrix_sums_t:
        double* loc
        double* variance
        double* slope
        double* A
        double* T
        double* B
        double* scatter
        double t_score
    ctypedef struct matrix_kernels_t:
        int lanes
        Py_ssize_t (*work_size)(const matrix_sdb_t*) noexcept nogil
        void (*prepare)(const matrix_sdb_t*) noexcept nogil
        void (*propagate)(
            const matrix_sdb_t*, const double**, const double*, double, double*, double*, double*,
            double*,
        ) noexcept nogil
        void (*add_sums)(
            const matrix_sdb_t*, double*, const double*, matrix_sums_t*, double*
        ) noexcept nogil
        void (*means)(const matrix_sdb_t*, double*, double*, double*, double*) noexcept nogil
    ctypedef const matrix_kernels_t* (*kernel_table)() noexcept nogil
    kernel_table matrix_sdb_kernels[3]

cdef double STEP_ALLOWANCE = 2  # times its first step: the most that a log density has left to gain


cdef struct Component:
    matrix_sdb_t kernel
    double unit  # of V, squared
    double log_constant  # of a row with no cell
    double* log_normalisers  # what each cell adds to that, in the order of the data


# A chunk's scratch. Only the pairs that matter after one sweep get a slot of their own.
cdef struct Scratch:
    double* work
    double* sums
    double* reach  # G x stride: the most that each log joint density may come to
    double* best  # of each row, after one sweep
    Py_ssize_t* rows  # G x stride: those that are in each component's slots
    Py_ssize_t* counts  # G
    double* slots


def sweep_cost(a, qa, b, qb):
    """Return the rough multiplications in a sweep, if the side (a, qa) plays the rows."""
    return float(a * qb) ** 3 + b * a * a * (0.5 * qb * qb + qa + a + 10) + b * qa**3


cdef class KroneckerSdbEStep(EStep):
    """`tolerance` ends the sweeps."""

    cdef KroneckerScale scale
    cdef const matrix_kernels_t* kernels
    cdef Component* components
    cdef Py_ssize_t dense  # the side that plays the rows
    cdef Py_ssize_t slot_size, sums_size
    cdef double tolerance

    def __init__(self, dimensions, double cutoff, double tolerance):
        EStep.__init__(self, dimensions, 0, cutoff)
        cdef Layout at = self.at
        if at.r != 1 or at.s != 1:
            raise ValueError("An SDB model has a df, and one skewness for each variable.")
        self.scale, self.tolerance = KroneckerScale(dimensions), tolerance
        self.kernels = matrix_sdb_kernels[active_isa()]()
        rows, columns = dimensions.sides
        costs = sweep_cost(*rows, *columns), sweep_cost(*columns, *rows)
        self.dense, self.pair_cost = costs[1] < costs[0], 0.5 * min(costs)
        cdef const side_t* one = self.scale.sides + self.dense
        cdef const side_t* other = self.scale.sides + 1 - self.dense
        self.slot_size = at.p * CELL_SIZE * self.kernels.lanes
        self.sums_size = 3 * at.p + 2 * one.n * one.n + other.n * other.q
        self.components = <Component*> self.memory.take_items(at.G, sizeof(Component))
        cdef Py_ssize_t g
        for g in range(at.G):
            self.components[g].log_normalisers = self.memory.take(at.p)
            self.components[g].kernel = matrix_sdb_t(
                one.n, other.n, one.q, other.q, one.step, other.step, 0, NULL, NULL, NULL,
                self.memory.take(other.n * other.q), self.memory.take(one.n * one.n),
                self.memory.take(at.p), self.memory.take(at.p), self.memory.take(at.p * TERMS_HEAD),
            )

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        cdef Py_ssize_t g
        self.table = table
        self.scale.set_parameters(table)
        for g in range(self.at.G):
            self.prepare(g, table + g * self.at.width)

    cdef void prepare(self, Py_ssize_t g, const double* row) noexcept nogil:
        cdef const side_t* one = self.scale.sides + 2 * g + self.dense
        cdef const side_t* other = self.scale.sides + 2 * g + 1 - self.dense
        cdef Component* own = self.components + g
        cdef matrix_sdb_t* c = &own.kernel
        cdef double skewness, noise
        cdef Py_ssize_t i, k, place
        c.df = 0 if row[SHAPES] > NORMAL_DF else row[SHAPES]
        c.loc, c.A, c.T, own.unit = row + self.at.loc, one.loadings, other.noise, 0
        for i in range(c.a):
            own.unit += side_variance(one, i)
        for k in range(c.a * c.a):
            c.prior[k] = own.unit * side_precision(one, k // c.a, k % c.a)
        for k in range(c.b * c.qb):
            c.B[k] = sqrt(own.unit) * other.loadings[k]
        for k in range(self.at.p):
            place, noise = place_of(c, k), one.noise[k % c.a] * other.noise[k // c.a]
            skewness = row[self.at.skewness + place]
            if skewness ** 2 < TINY_ALPHA ** 2 * noise:
                skewness = copysign(TINY_ALPHA * sqrt(noise), skewness)
            c.noise[k], c.skewness[k] = noise, skewness
            own.log_normalisers[place] = -0.5 * log(0.5 * M_PI * (noise + skewness ** 2))
        self.kernels.prepare(c)
        own.log_constant = 0.5 * c.qb * (c.a * log(own.unit) - one.log_determinant)
        if c.df:
            own.log_constant += 0.5 * log(c.df / M_PI) - stirling_remainder(0.5 * c.df)

    cdef Py_ssize_t lay_out(self, Scratch* to, double* memory, Py_ssize_t stride) noexcept nogil:
        """Point the arrays into `memory`, and return their total length."""
        cdef Py_ssize_t pairs = self.at.G * stride
        cdef Py_ssize_t sums = self.kernels.work_size(&self.components.kernel)
        cdef Py_ssize_t slots = sums + pairs * self.at.p * CELL_SIZE, reach = slots + self.sums_size
        if to != NULL:
            to[0] = Scratch(
                memory, memory + slots, memory + reach, memory + reach + pairs,
                <Py_ssize_t*> (memory + reach + pairs + stride),
                <Py_ssize_t*> (memory + reach + 2 * pairs + stride), memory + sums,
            )
        return reach + 2 * pairs + stride + self.at.G

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        return self.lay_out(NULL, NULL, stride)

    cdef void sweep(self, Chunk* chunk, Scratch* s, Py_ssize_t g, bint once) noexcept nogil:
        """Propagate component g's listed rows, for one sweep or for as many as they need."""
        cdef const Component* own = self.components + g
        cdef const double* rows[MAX_LANES]
        cdef double rivals[MAX_LANES]
        cdef double constants[MAX_LANES]
        cdef double log_mass[MAX_LANES]
        cdef double steps[MAX_LANES]
        cdef bint is_empty[MAX_LANES]
        cdef Py_ssize_t lanes = self.kernels.lanes, start = g * chunk.stride, first = 0, lane, i, j
        while first < s.counts[g]:
            for lane in range(lanes):
                i = s.rows[start + min(first + lane, s.counts[g] - 1)]
                rows[lane], constants[lane] = chunk.X + i * self.at.p, own.log_constant
                is_empty[lane] = True
                for j in range(self.at.p):
                    if not isnan(rows[lane][j]):
                        constants[lane] += own.log_normalisers[j]
                        is_empty[lane] = False
                rivals[lane] = s.best[i] - chunk.log_prior[start + i] - constants[lane]
            self.kernels.propagate(
                &own.kernel, rows, rivals, INFINITY if once else self.tolerance,
                s.slots + (0 if once else (start + first) // lanes * self.slot_size),
                log_mass, steps, s.work,
            )
            for lane in range(min(lanes, s.counts[g] - first)):
                i = start + s.rows[start + first + lane]
                chunk.log_density[i] = 0 if is_empty[lane] else log_mass[lane] + constants[lane]
                s.reach[i] = chunk.log_prior[i] + chunk.log_density[i]
                s.reach[i] += STEP_ALLOWANCE * steps[lane]
            first += lanes

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        cdef Scratch s
        cdef Py_ssize_t G = self.at.G, g, i, pair
        self.lay_out(&s, chunk.scratch, chunk.stride)
        for i in range(chunk.n):
            s.best[i] = -INFINITY
        for g in range(G):
            s.counts[g] = chunk.n
            for i in range(chunk.n):
                s.rows[g * chunk.stride + i] = i
        if G == 1:
            self.sweep(chunk, &s, 0, False)
            return
        for g in range(G):
            self.sweep(chunk, &s, g, True)
            for i in range(chunk.n):
                pair = g * chunk.stride + i
                s.best[i] = max(s.best[i], chunk.log_prior[pair] + chunk.log_density[pair])
        for g in range(G):
            s.counts[g] = 0
            for i in range(chunk.n):
                s.rows[g * chunk.stride + s.counts[g]] = i
                s.counts[g] += s.reach[g * chunk.stride + i] >= s.best[i] - self.cutoff
            self.sweep(chunk, &s, g, False)

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef Scratch s
        cdef matrix_sums_t sums
        cdef double shares[MAX_LANES]
        cdef const matrix_sdb_t* c = &self.components.kernel
        cdef Py_ssize_t p = self.at.p, lanes = self.kernels.lanes, g, k, start
        cdef double size, in_slot = 0
        self.lay_out(&s, chunk.scratch, chunk.stride)
        for g in range(self.at.G):
            start, size = g * chunk.stride, 0
            memset(s.sums, 0, self.sums_size * sizeof(double))
            sums = matrix_sums_t(
                s.sums, s.sums + p, s.sums + 2 * p, gradient + self.scale.offsets[self.dense] + c.a,
                gradient + self.scale.offsets[1 - self.dense], s.sums + 3 * p,
                s.sums + 3 * p + c.b * c.qb, 0,
            )
            for k in range((s.counts[g] + lanes - 1) // lanes * lanes):
                shares[k % lanes] = chunk.share[start + s.rows[start + k]] if k < s.counts[g] else 0
                in_slot += shares[k % lanes]
                if k % lanes == lanes - 1 and in_slot > 0:
                    self.kernels.add_sums(
                        &self.components[g].kernel, s.slots + (start + k) // lanes * self.slot_size,
                        shares, &sums, s.work,
                    )
                    size, in_slot = size + in_slot, 0
            self.chain(g, &sums, size, gradient)
            gradient += self.at.width

    cdef void chain(
        self, Py_ssize_t g, const matrix_sums_t* sums, double size, double* gradient
    ) noexcept nogil:
        """Take the kernel's sums to the gradient by the parameters."""
        cdef const side_t* one = self.scale.sides + 2 * g + self.dense
        cdef const matrix_sdb_t* c = &self.components[g].kernel
        cdef double* by_one = gradient + self.scale.offsets[self.dense]
        cdef double* line = sums.scatter + c.a * c.a
        cdef double unit = self.components[g].unit, precision, by_noise, by_scale
        cdef Py_ssize_t a = c.a, i, k
        for k in range(self.at.p):
            precision, i = c.terms[k * TERMS_HEAD + PRECISION], place_of(c, k)
            gradient[self.at.loc + i] = sums.loc[k]
            gradient[self.at.skewness + i] = (
                2 * c.skewness[k] * sums.variance[k]
                + sums.slope[k] * c.noise[k] * precision / c.skewness[k]
            )
            by_noise = sums.variance[k] - 0.5 * sums.slope[k] * (1 / c.noise[k] + precision)
            by_one[k % a] += by_noise * c.T[k // a]
            sums.T[k // a] += by_noise * one.noise[k % a]
        add_scaled(sums.T + c.b, sqrt(unit), sums.B, c.b * c.qb)
        # The prior of V is a normal sample of qb rows.
        add_log_determinant(one, -0.5 * c.qb * size, by_one)
        for i in range(a):
            for k in range(i):
                sums.scatter[k * a + i] = sums.scatter[i * a + k]
        for i in range(a):
            for k in range(a):
                line[k] = dot(sums.scatter + k * a, c.prior + i * a, a)
            for k in range(a):
                by_scale = 0.5 * dot(line, c.prior + k * a, a) / unit
                by_one[i] += by_scale * (i == k)
                add_scaled(sums.A + i * c.qa, 2 * by_scale, c.A + k * c.qa, c.qa)
        if c.df:
            gradient[SHAPES] = sums.t_score + 0.5 * size * (log(0.5 * c.df) - digamma(0.5 * c.df))

    def latent_means(self, table, X, Py_ssize_t g):
        """Return inverse(scale) E[normal part / t | x], (n, p), and E[1 / t | x], (n, 1)."""
        if not 0 <= g < self.at.G:
            raise ValueError("The component does not match the model.")
        cdef Py_ssize_t n = len(X), p = self.at.p, lanes = self.kernels.lanes, first, lane
        cdef const double* x = doubles(X, (n, p), "X")
        solved, inverse_t = np.empty((n + lanes, p)), np.empty((n + lanes, 1))
        cdef const matrix_sdb_t* c = &self.components[g].kernel
        cdef Memory memory = Memory()
        cdef double* work = memory.take(self.kernels.work_size(c))
        cdef double* slot = memory.take(self.slot_size)
        cdef const double* rows[MAX_LANES]
        cdef double rivals[MAX_LANES]
        cdef double unused[MAX_LANES]
        self.load(table)
        for first in range(0, n, lanes):
            for lane in range(lanes):
                rows[lane], rivals[lane] = x + min(first + lane, n - 1) * p, -INFINITY
            self.kernels.propagate(c, rows, rivals, self.tolerance, slot, unused, unused, work)
            self.kernels.means(c, slot, output(solved) + first * p, output(inverse_t) + first, work)
            PyErr_CheckSignals()
        return solved[:n], inverse_t[:n]


cdef inline Py_ssize_t place_of(const matrix_sdb_t* c, Py_ssize_t k) noexcept nogil:
    """Where the kernel's cell k lies in a row of the data."""
    return k % c.a * c.a_step + k // c.a * c.b_step
