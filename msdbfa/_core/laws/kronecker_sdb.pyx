"""The E-step of SDB matrix components, by expectation propagation.

The kernels treat the two sides of the Kronecker scale differently. The dense side, of size a with
qa factors, enters one dense system. The other side, of size b with qb factors, is integrated out
one index at a time. Either the rows or the columns can be the dense side, and the cheaper choice is
taken. kronecker_sdb.h defines A, B, T and the latent a x qb matrix V.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, M_PI, isnan, log, sqrt
from libc.string cimport memset

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.layout cimport SHAPES, Layout
from msdbfa._core.common.matrices cimport add_scaled, dot
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa
from msdbfa._core.common.special cimport digamma
from msdbfa._core.laws.estep cimport Chunk, EStep
from msdbfa._core.laws.kronecker_scale cimport (
    KroneckerScale, add_log_determinant_gradient, side_precision, side_t, side_variance,
)
from msdbfa._core.laws.sdb_terms cimport NORMAL_DF, log_t_constant, nonzero_skewness


cdef extern from "simd/laws/kronecker_sdb.h" nogil:
    enum:
        PRECISION, TERMS_HEAD, CELL_SIZE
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

# After one sweep, a log density can still rise by at most this many times the size of its step.
cdef double STEP_ALLOWANCE = 2


cdef struct Component:
    matrix_sdb_t kernel
    double v_variance  # the square of the unit in which the kernels measure V
    double log_constant  # the log density's constant, before any cell is counted
    double* log_normalisers  # what each observed cell adds to log_constant, in the data's order


# The parts of a chunk's scratch. Only the pairs that matter after one sweep are kept in slots.
cdef struct Scratch:
    double* work
    double* sums
    double* log_joint_bounds  # G x stride: the most that each log joint density can become
    double* best_log_joint  # each row's highest log joint density after one sweep
    Py_ssize_t* rows  # G x stride: the rows in each component's slots
    Py_ssize_t* counts  # G: the number of rows in each component's slots
    double* slots


def sweep_cost(a, qa, b, qb):
    """Estimate the multiplications in a sweep, if the dense side has size a and qa factors."""
    return float(a * qb) ** 3 + b * a * a * (0.5 * qb * qb + qa + a + 10) + b * qa**3


cdef class KroneckerSdbEStep(EStep):
    """The E-step of SDB skew-t components with a Kronecker scale.

    A row's sweeps of expectation propagation end when its step is below `tolerance`.
    """

    cdef KroneckerScale scale
    cdef const matrix_kernels_t* kernels
    cdef Component* components
    cdef Py_ssize_t dense_index  # 0 if the dense side is that of the rows, 1 for the columns
    cdef Py_ssize_t slot_size, sums_size
    cdef double tolerance

    def __init__(self, dimensions, double cutoff, double tolerance):
        EStep.__init__(self, dimensions, 0, cutoff)
        cdef Layout layout = self.layout
        if layout.r != 1 or layout.s != 1:
            raise ValueError("An SDB model has a df, and one skewness for each variable.")
        self.scale = KroneckerScale(dimensions)
        self.tolerance = tolerance
        self.kernels = matrix_sdb_kernels[active_isa()]()
        rows, columns = dimensions.sides
        costs = sweep_cost(*rows, *columns), sweep_cost(*columns, *rows)
        self.dense_index = 1 if costs[1] < costs[0] else 0
        self.pair_cost = 0.5 * min(costs)
        cdef const side_t* dense_side = self.scale.sides + self.dense_index
        cdef const side_t* other_side = self.scale.sides + 1 - self.dense_index
        self.slot_size = layout.p * CELL_SIZE * self.kernels.lanes
        self.sums_size = (
            3 * layout.p + 2 * dense_side.n * dense_side.n + other_side.n * other_side.q
        )
        self.components = <Component*> self.memory.take_items(layout.G, sizeof(Component))
        cdef Py_ssize_t g
        for g in range(layout.G):
            self.components[g].log_normalisers = self.memory.take(layout.p)
            self.components[g].kernel = matrix_sdb_t(
                a=dense_side.n, b=other_side.n, qa=dense_side.q, qb=other_side.q,
                a_step=dense_side.step, b_step=other_side.step, df=0, loc=NULL, A=NULL, T=NULL,
                B=self.memory.take(other_side.n * other_side.q),
                prior=self.memory.take(dense_side.n * dense_side.n),
                noise=self.memory.take(layout.p), skewness=self.memory.take(layout.p),
                terms=self.memory.take(layout.p * TERMS_HEAD),
            )

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        cdef Py_ssize_t g
        self.table = table
        self.scale.set_parameters(table)
        for g in range(self.layout.G):
            self.prepare(g, table + g * self.layout.width)

    cdef void prepare(self, Py_ssize_t g, const double* row) noexcept nogil:
        """Put component g's row of a parameter table into the form that the kernels take."""
        cdef const side_t* dense_side = self.scale.sides + 2 * g + self.dense_index
        cdef const side_t* other_side = self.scale.sides + 2 * g + 1 - self.dense_index
        cdef Component* component = self.components + g
        cdef matrix_sdb_t* kernel = &component.kernel
        cdef double skewness, noise
        cdef Py_ssize_t i, k, place
        kernel.df = 0 if row[SHAPES] > NORMAL_DF else row[SHAPES]
        kernel.loc = row + self.layout.loc
        kernel.A = dense_side.loadings
        kernel.T = other_side.noise
        component.v_variance = 0
        # In units of the root of the dense side's trace, V has a prior precision of at least I.
        for i in range(kernel.a):
            component.v_variance += side_variance(dense_side, i)
        for k in range(kernel.a * kernel.a):
            kernel.prior[k] = (
                component.v_variance * side_precision(dense_side, k // kernel.a, k % kernel.a)
            )
        for k in range(kernel.b * kernel.qb):
            kernel.B[k] = sqrt(component.v_variance) * other_side.loadings[k]
        for k in range(self.layout.p):
            place = data_index(kernel, k)
            noise = dense_side.noise[k % kernel.a] * other_side.noise[k // kernel.a]
            skewness = nonzero_skewness(row[self.layout.skewness + place], noise)
            kernel.noise[k] = noise
            kernel.skewness[k] = skewness
            component.log_normalisers[place] = -0.5 * log(0.5 * M_PI * (noise + skewness ** 2))
        self.kernels.prepare(kernel)
        component.log_constant = (
            0.5 * kernel.qb * (kernel.a * log(component.v_variance) - dense_side.log_determinant)
        )
        component.log_constant += log_t_constant(kernel.df)

    cdef Py_ssize_t lay_out_scratch(
        self, Scratch* scratch, double* memory, Py_ssize_t stride
    ) noexcept nogil:
        """Point the arrays of `scratch` into `memory`, and return the doubles that they need.

        `scratch` may be NULL if only that number is wanted.
        """
        cdef Py_ssize_t n_pairs = self.layout.G * stride
        # The other variables are offsets into `memory`.
        cdef Py_ssize_t slots = self.kernels.work_size(&self.components.kernel)
        cdef Py_ssize_t sums = slots + n_pairs * self.layout.p * CELL_SIZE
        cdef Py_ssize_t bounds = sums + self.sums_size
        cdef Py_ssize_t rows = bounds + n_pairs + stride
        if scratch != NULL:
            scratch.work = memory
            scratch.slots = memory + slots
            scratch.sums = memory + sums
            scratch.log_joint_bounds = memory + bounds
            scratch.best_log_joint = memory + bounds + n_pairs
            scratch.rows = <Py_ssize_t*> (memory + rows)
            scratch.counts = <Py_ssize_t*> (memory + rows + n_pairs)
        return rows + n_pairs + self.layout.G

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        return self.lay_out_scratch(NULL, NULL, stride)

    cdef void propagate(
        self, Chunk* chunk, Scratch* scratch, Py_ssize_t g, bint one_sweep
    ) noexcept nogil:
        """Run expectation propagation on the rows that `scratch` lists for component g.

        Write their log densities and the bounds on their log joint densities. With `one_sweep`, the
        results are approximate and the slots are not kept.
        """
        cdef const Component* component = self.components + g
        cdef const double* rows[MAX_LANES]
        cdef double rivals[MAX_LANES]
        cdef double constants[MAX_LANES]
        cdef double log_mass[MAX_LANES]
        cdef double steps[MAX_LANES]
        cdef bint is_empty[MAX_LANES]
        cdef Py_ssize_t lanes = self.kernels.lanes
        cdef Py_ssize_t start = g * chunk.stride
        cdef Py_ssize_t first = 0, lane, i, j, pair
        while first < scratch.counts[g]:
            for lane in range(lanes):
                i = scratch.rows[start + min(first + lane, scratch.counts[g] - 1)]
                rows[lane] = chunk.X + i * self.layout.p
                constants[lane] = component.log_constant
                is_empty[lane] = True
                for j in range(self.layout.p):
                    if not isnan(rows[lane][j]):
                        constants[lane] += component.log_normalisers[j]
                        is_empty[lane] = False
                rivals[lane] = (
                    scratch.best_log_joint[i] - chunk.log_prior[start + i] - constants[lane]
                )
            self.kernels.propagate(
                &component.kernel, rows, rivals, INFINITY if one_sweep else self.tolerance,
                scratch.slots + (0 if one_sweep else (start + first) // lanes * self.slot_size),
                log_mass, steps, scratch.work,
            )
            for lane in range(min(lanes, scratch.counts[g] - first)):
                pair = start + scratch.rows[start + first + lane]
                chunk.log_density[pair] = 0 if is_empty[lane] else log_mass[lane] + constants[lane]
                scratch.log_joint_bounds[pair] = (
                    chunk.log_prior[pair] + chunk.log_density[pair] + STEP_ALLOWANCE * steps[lane]
                )
            first += lanes

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        """Give every pair one sweep, and then propagate in full the pairs that may matter."""
        cdef Scratch scratch
        cdef Py_ssize_t G = self.layout.G, g, i, pair
        self.lay_out_scratch(&scratch, chunk.scratch, chunk.stride)
        for i in range(chunk.n):
            scratch.best_log_joint[i] = -INFINITY
        for g in range(G):
            scratch.counts[g] = chunk.n
            for i in range(chunk.n):
                scratch.rows[g * chunk.stride + i] = i
        if G == 1:
            self.propagate(chunk, &scratch, 0, False)
            return
        for g in range(G):
            self.propagate(chunk, &scratch, g, True)
            for i in range(chunk.n):
                pair = g * chunk.stride + i
                scratch.best_log_joint[i] = max(
                    scratch.best_log_joint[i], chunk.log_prior[pair] + chunk.log_density[pair]
                )
        for g in range(G):
            scratch.counts[g] = 0
            for i in range(chunk.n):
                scratch.rows[g * chunk.stride + scratch.counts[g]] = i
                scratch.counts[g] += (
                    scratch.log_joint_bounds[g * chunk.stride + i]
                    >= scratch.best_log_joint[i] - self.cutoff
                )
            self.propagate(chunk, &scratch, g, False)

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef Scratch scratch
        cdef matrix_sums_t sums
        cdef double lane_memberships[MAX_LANES]
        cdef const matrix_sdb_t* kernel = &self.components.kernel
        cdef Py_ssize_t p = self.layout.p, lanes = self.kernels.lanes, g, k, start
        cdef double size, slot_total = 0
        self.lay_out_scratch(&scratch, chunk.scratch, chunk.stride)
        for g in range(self.layout.G):
            start = g * chunk.stride
            size = 0
            memset(scratch.sums, 0, self.sums_size * sizeof(double))
            sums = matrix_sums_t(
                loc=scratch.sums, variance=scratch.sums + p, slope=scratch.sums + 2 * p,
                A=gradient + self.scale.offsets[self.dense_index] + kernel.a,
                T=gradient + self.scale.offsets[1 - self.dense_index], B=scratch.sums + 3 * p,
                scatter=scratch.sums + 3 * p + kernel.b * kernel.qb, t_score=0,
            )
            # Go through the lanes of all the slots, and add each slot at its last lane.
            for k in range((scratch.counts[g] + lanes - 1) // lanes * lanes):
                lane_memberships[k % lanes] = (
                    chunk.memberships[start + scratch.rows[start + k]] if k < scratch.counts[g]
                    else 0
                )
                slot_total += lane_memberships[k % lanes]
                if k % lanes == lanes - 1 and slot_total > 0:
                    self.kernels.add_sums(
                        &self.components[g].kernel,
                        scratch.slots + (start + k) // lanes * self.slot_size, lane_memberships,
                        &sums, scratch.work,
                    )
                    size += slot_total
                    slot_total = 0
            self.apply_chain_rule(g, &sums, size, gradient)
            gradient += self.layout.width

    cdef void apply_chain_rule(
        self, Py_ssize_t g, const matrix_sums_t* sums, double size, double* gradient
    ) noexcept nogil:
        """Turn the kernels' sums into the gradient with respect to component g's parameters.

        `size` is the component's summed memberships. sums.A and sums.T point into `gradient`.
        """
        cdef const side_t* dense_side = self.scale.sides + 2 * g + self.dense_index
        cdef const matrix_sdb_t* kernel = &self.components[g].kernel
        cdef double* dense_gradient = gradient + self.scale.offsets[self.dense_index]
        cdef double* scatter_times_prior = sums.scatter + kernel.a * kernel.a
        cdef double v_variance = self.components[g].v_variance, precision, d_noise, d_scale
        cdef Py_ssize_t a = kernel.a, i, k
        for k in range(self.layout.p):
            precision = kernel.terms[k * TERMS_HEAD + PRECISION]
            i = data_index(kernel, k)
            gradient[self.layout.loc + i] = sums.loc[k]
            gradient[self.layout.skewness + i] = (
                2 * kernel.skewness[k] * sums.variance[k]
                + sums.slope[k] * kernel.noise[k] * precision / kernel.skewness[k]
            )
            d_noise = sums.variance[k] - 0.5 * sums.slope[k] * (1 / kernel.noise[k] + precision)
            dense_gradient[k % a] += d_noise * kernel.T[k // a]
            sums.T[k // a] += d_noise * dense_side.noise[k % a]
        add_scaled(sums.T + kernel.b, sqrt(v_variance), sums.B, kernel.b * kernel.qb)
        # The qb columns of V are a normal sample whose covariance is the dense side.
        add_log_determinant_gradient(dense_side, -0.5 * kernel.qb * size, dense_gradient)
        for i in range(a):
            for k in range(i):
                sums.scatter[k * a + i] = sums.scatter[i * a + k]
        for i in range(a):
            for k in range(a):
                scatter_times_prior[k] = dot(sums.scatter + k * a, kernel.prior + i * a, a)
            for k in range(a):
                d_scale = 0.5 * dot(scatter_times_prior, kernel.prior + k * a, a) / v_variance
                dense_gradient[i] += d_scale * (i == k)
                add_scaled(sums.A + i * kernel.qa, 2 * d_scale, kernel.A + k * kernel.qa, kernel.qa)
        if kernel.df:
            gradient[SHAPES] = (
                sums.t_score + 0.5 * size * (log(0.5 * kernel.df) - digamma(0.5 * kernel.df))
            )

    def latent_means(self, table, X, Py_ssize_t g):
        """Return the posterior means of the rows' latent variables under component g.

        These are inverse(scale) E[normal part / t | x], (n, p), and E[1 / t | x], (n, 1).
        """
        if not 0 <= g < self.layout.G:
            raise ValueError("The component does not match the model.")
        cdef Py_ssize_t n = len(X)
        cdef Py_ssize_t p = self.layout.p, lanes = self.kernels.lanes, first, lane
        cdef const double* x = doubles(X, (n, p), "X")
        solved = np.empty((n + lanes, p))
        inverse_t = np.empty((n + lanes, 1))
        cdef const matrix_sdb_t* kernel = &self.components[g].kernel
        cdef Memory memory = Memory()
        cdef double* work = memory.take(self.kernels.work_size(kernel))
        cdef double* slot = memory.take(self.slot_size)
        cdef const double* rows[MAX_LANES]
        cdef double rivals[MAX_LANES]
        cdef double unused[MAX_LANES]
        self.load(table)
        for first in range(0, n, lanes):
            for lane in range(lanes):
                rows[lane] = x + min(first + lane, n - 1) * p
                rivals[lane] = -INFINITY
            self.kernels.propagate(kernel, rows, rivals, self.tolerance, slot, unused, unused, work)
            self.kernels.means(
                kernel, slot, output(solved) + first * p, output(inverse_t) + first, work
            )
            PyErr_CheckSignals()
        return solved[:n], inverse_t[:n]


cdef inline Py_ssize_t data_index(const matrix_sdb_t* kernel, Py_ssize_t k) noexcept nogil:
    """Return the index, in a row of the data, of the cell that the kernels number k."""
    return k % kernel.a * kernel.a_step + k // kernel.a * kernel.b_step
