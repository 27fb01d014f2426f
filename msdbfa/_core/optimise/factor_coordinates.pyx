"""The coordinates of a model with a factor scale.

==========  ====================================================================================
loc         the centre, loc + skew_mean * skewness
noise       sigma, in noise = floor + sigma^2 / stretch; stretch = 1 + skew_variance * alpha^2
            (averaged over tied cells), so that sigma^2 is the specific variance, skew included
loadings    themselves
skewness    asinh(alpha) with alpha = skewness / sqrt(noise) if diagonal, else itself
==========  ====================================================================================
"""

from libc.math cimport asinh, exp, log, sqrt
from libc.string cimport memcpy

from msdbfa._core.common.layout cimport WEIGHT, blocks_of
from msdbfa._core.common.matrices cimport add_scaled, total
from msdbfa._core.common.skewness cimport PENALTY_RATE, PENALTY_SIZE, penalty_slope
from msdbfa._core.common.threads cimport run_all
from msdbfa._core.optimise.structure cimport DENSE_SKEW, DIAGONAL_SKEW, noise_owner

cdef enum:
    BLOCK_CELLS = 1024  # in one thread's job: enough work to repay handing it out

# sigma = 0 is stationary, so a start keeps sigma^2 above this share of the floor.
cdef double MIN_START = 0.02
cdef double USUAL_FLOOR = 1e-4  # up to this size, the whole floor is added to that


cdef class FactorCoordinates(Parametrisation):
    """Wide models are worked on in blocks of variables, which do not depend on the threads."""

    def __init__(self, Structure model not None, rules, bounds, int n_threads):
        cdef Layout at = model.at
        Parametrisation.__init__(self, at.p, at.width, rules, bounds, n_threads)
        if self.G != at.G or self.s != at.s:
            raise ValueError("The shapes do not match the model's dimensions.")
        self.model, self.at = model, at
        self.cells = <Cell*> self.memory.take_items(at.G * at.p, sizeof(Cell))
        self.tied_cells = (at.G if model.shared_noise else 1) * (at.p if model.isotropic else 1)
        # Tied cells must lie in one block.
        self.block_size = max(at.p, 1) if model.isotropic else blocks_of(BLOCK_CELLS, at.G)
        self.n_blocks = blocks_of(at.p, self.block_size)
        self.penalties = self.memory.take(self.n_blocks)
        if model.skew_kind == DENSE_SKEW:
            self.penalised = self.memory.take(self.size + at.q * (at.q + 1))

    cdef void each_block(
        self, ShortJob job, const double* x, const double* table, const double* raw, double* out
    ) noexcept nogil:
        cdef Arrays arrays = Arrays(<void*> self, x, table, raw, out)
        run_all(job, &arrays, self.n_blocks, self.n_threads)

    cdef void measure_stretch(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        cdef double share = self.model.skew_variance / self.tied_cells
        cdef Py_ssize_t g, j
        for g in range(self.G):
            for j in range(first, end):
                self.cells[g * self.p + j].stretch = 1
                self.cells[owner_cell(self.model, g, j)].stretch += (
                    share * self.cells[g * self.p + j].alpha ** 2
                )

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        cdef Layout at = self.at
        cdef const double* row
        cdef double* own
        cdef double floor
        cdef Py_ssize_t g, j, k
        Parametrisation.encode(self, table, x)
        for g in range(at.G):
            row, own = table + g * at.width, x + g * at.width
            if g == 0 or not self.model.shared_loadings:
                memcpy(own + at.loadings, row + at.loadings, at.p * at.q * sizeof(double))
            for j in range(at.p):
                own[at.loc + j] = row[at.loc + j]
                for k in range(at.skewness + j * at.r, at.skewness + (j + 1) * at.r):
                    own[at.loc + j] += self.model.skew_mean * row[k]
                    own[k] = row[k]
                x[noise_owner(self.model, g, j)] += (
                    row[at.noise + j] / self.tied_cells
                    * (at.G * row[WEIGHT] if self.model.shared_noise else 1)
                )
        for g in range(at.G if self.model.skew_kind == DIAGONAL_SKEW else 0):
            for j in range(at.p):
                k = g * at.width + at.skewness + j
                self.cells[g * at.p + j].alpha = table[k] / sqrt(
                    max(x[noise_owner(self.model, g, j)], self.model.noise_floor[j])
                )
                x[k] = asinh(self.cells[g * at.p + j].alpha)
        self.measure_stretch(0, at.p)
        for g in range(1 if self.model.shared_noise else at.G):
            for j in range(1 if self.model.isotropic else at.p):
                k, floor = g * at.width + at.noise + j, self.model.noise_floor[j]
                x[k] = sqrt(max((x[k] - floor) * self.cells[g * at.p + j].stretch,
                                min(floor, USUAL_FLOOR) + MIN_START * floor))

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        Parametrisation.decode(self, x, table)
        self.each_block(decode_job, x, NULL, NULL, table)

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        cdef double value = Parametrisation.objective(self, x, table, statistics, gradient)
        cdef const double* raw = statistics + 1
        if self.model.skew_kind == DENSE_SKEW:
            raw = <double*> memcpy(self.penalised, raw, self.size * sizeof(double))
            value -= self.model.subtract_penalty(table, self.penalised, self.penalised + self.size)
        self.each_block(chain_job, x, table, raw, gradient)
        return value - total(self.penalties, self.n_blocks)


cdef void decode_job(void* arrays, Py_ssize_t block, int thread) noexcept nogil:
    decode_block(<FactorCoordinates> (<Arrays*> arrays).owner, <Arrays*> arrays, block)


cdef void chain_job(void* arrays, Py_ssize_t block, int thread) noexcept nogil:
    chain_block(<FactorCoordinates> (<Arrays*> arrays).owner, <Arrays*> arrays, block)


cdef void decode_block(FactorCoordinates self, Arrays* arrays, Py_ssize_t block) noexcept nogil:
    cdef Layout at = self.at
    cdef Py_ssize_t first = block * self.block_size, end = min(first + self.block_size, at.p)
    cdef Py_ssize_t g, j, k
    cdef bint diagonal = self.model.skew_kind == DIAGONAL_SKEW
    cdef const double* x
    cdef double* row
    cdef Cell* cell
    cdef double growth
    for g in range(at.G if diagonal else 0):
        for j in range(first, end):
            cell, growth = self.cells + g * at.p + j, exp(arrays.x[g * at.width + at.skewness + j])
            cell.alpha, cell.cosh = 0.5 * (growth - 1 / growth), 0.5 * (growth + 1 / growth)
    self.measure_stretch(first, end)
    for g in range(at.G):
        x, row = arrays.x + g * at.width, arrays.out + g * at.width
        memcpy(row + at.loadings + first * at.q,
               (arrays.x if self.model.shared_loadings else x) + at.loadings + first * at.q,
               (end - first) * at.q * sizeof(double))
        for j in range(first, end):
            row[at.noise + j] = self.model.noise_floor[j] + (
                arrays.x[noise_owner(self.model, g, j)] ** 2
                / self.cells[owner_cell(self.model, g, j)].stretch
            )
            row[at.loc + j] = x[at.loc + j]
            for k in range(at.skewness + j * at.r, at.skewness + (j + 1) * at.r):
                row[k] = x[k]
                if diagonal:
                    row[k] = self.cells[g * at.p + j].alpha * sqrt(row[at.noise + j])
                row[at.loc + j] -= self.model.skew_mean * row[k]


cdef void chain_block(FactorCoordinates self, Arrays* arrays, Py_ssize_t block) noexcept nogil:
    """Apply the chain rule, and the penalty of a diagonal skewness."""
    cdef Layout at = self.at
    cdef Py_ssize_t first = block * self.block_size, end = min(first + self.block_size, at.p)
    cdef Py_ssize_t g, j, k, start = at.loadings + first * at.q
    cdef bint diagonal = self.model.skew_kind == DIAGONAL_SKEW
    cdef const double* raw
    cdef double* gradient
    cdef Cell* cell
    cdef Cell* owner
    cdef double weight = self.model.skew_penalty, product = 1, log_product = 0, root, ratio
    for g in range(at.G):
        raw, gradient = arrays.raw + g * at.width, arrays.out + g * at.width
        if g > 0 and self.model.shared_loadings:
            add_scaled(arrays.out + start, 1, raw + start, (end - first) * at.q)
        else:
            memcpy(gradient + start, raw + start, (end - first) * at.q * sizeof(double))
        for j in range(first, end):
            cell, owner = self.cells + g * at.p + j, self.cells + owner_cell(self.model, g, j)
            cell.by_noise, gradient[at.loc + j] = 0, raw[at.loc + j]
            owner.by_noise += raw[at.noise + j]
            for k in range(at.skewness + j * at.r, at.skewness + (j + 1) * at.r):
                gradient[k] = raw[k] - self.model.skew_mean * raw[at.loc + j]
            if diagonal:
                k, root = at.skewness + j, sqrt(arrays.table[g * at.width + at.noise + j])
                owner.by_noise += 0.5 * gradient[k] * cell.alpha / root
                gradient[k] = (
                    gradient[k] * root - 2 * weight * cell.alpha * penalty_slope(cell.alpha ** 2)
                )
                product *= 1 + PENALTY_RATE * cell.alpha ** 2
                if product > 1e100:
                    log_product, product = log_product + log(product), 1
    self.penalties[block] = weight * PENALTY_SIZE * (log_product + log(product))
    for g in range(at.G):
        for j in range(first, end):
            cell, owner = self.cells + g * at.p + j, self.cells + owner_cell(self.model, g, j)
            ratio = arrays.x[noise_owner(self.model, g, j)] / owner.stretch
            arrays.out[g * at.width + at.noise + j] = 2 * cell.by_noise * ratio
            if diagonal:
                k = g * at.width + at.skewness + j
                arrays.out[k] = cell.cosh * (arrays.out[k] - owner.by_noise * ratio * ratio * (
                    2 * self.model.skew_variance * cell.alpha / self.tied_cells
                ))
