"""The coordinates of a model with a factor scale.

==========  ====================================================================================
Parameter   Coordinate
==========  ====================================================================================
loc         The centre, loc + skew_mean * skewness.
noise       sigma, where noise = floor + sigma^2 / variance_ratio. The variance ratio is
            1 + skew_variance * alpha^2, averaged over the cells whose noise is tied. So sigma^2
            is about the variable's specific variance, with that of the skewness included.
loadings    The loadings themselves.
skewness    For a diagonal skewness, asinh(alpha), where alpha = skewness / sqrt(noise). For a
            dense skewness, the skewness itself.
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
    BLOCK_CELLS = 1024  # the cells in one thread's job: enough work to repay handing it out

# sigma = 0 is a stationary point. So a starting sigma^2 is at least this fraction of the floor,
# plus a margin.
cdef double MIN_START_FRACTION = 0.02
# A starting sigma^2 has the floor as its margin, up to this much.
cdef double MAX_START_MARGIN = 1e-4


cdef class FactorCoordinates(Parametrisation):
    """The coordinates of a model with a factor scale. FactorParametrisation adds their metric.

    The work is split into blocks of variables. The blocks do not depend on the number of threads,
    so neither do the results.
    """

    def __init__(self, Structure model not None, rules, bounds, int n_threads):
        cdef Layout layout = model.layout
        Parametrisation.__init__(self, layout.p, layout.width, rules, bounds, n_threads)
        if self.G != layout.G or self.s != layout.s:
            raise ValueError("The shapes do not match the model's dimensions.")
        self.model = model
        self.layout = layout
        self.cells = <Cell*> self.memory.take_items(layout.G * layout.p, sizeof(Cell))
        self.n_tied = (layout.G if model.shared_noise else 1) * (layout.p if model.isotropic else 1)
        # Tied cells must lie in one block.
        self.block_size = max(layout.p, 1) if model.isotropic else blocks_of(BLOCK_CELLS, layout.G)
        self.n_blocks = blocks_of(layout.p, self.block_size)
        self.penalties = self.memory.take(self.n_blocks)
        if model.skew_kind == DENSE_SKEW:
            self.penalised_gradient = self.memory.take(self.size + layout.q * (layout.q + 1))

    cdef void run_on_blocks(
        self, ShortJob function, const double* x, const double* table, const double* table_gradient,
        double* out,
    ) noexcept nogil:
        """Call `function` for each block of variables, with a BlockJob of the given arrays."""
        cdef BlockJob job = BlockJob(<void*> self, x, table, table_gradient, out)
        run_all(function, &job, self.n_blocks, self.n_threads)

    cdef void set_variance_ratios(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        """Set the variance ratios of variables `first` to `end` - 1, from their cells' alphas."""
        cdef double variance_per_cell = self.model.skew_variance / self.n_tied
        cdef Py_ssize_t g, j
        for g in range(self.G):
            for j in range(first, end):
                self.cells[g * self.p + j].variance_ratio = 1
                self.cells[noise_owner_cell(self.model, g, j)].variance_ratio += (
                    variance_per_cell * self.cells[g * self.p + j].alpha ** 2
                )

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        cdef Layout layout = self.layout
        cdef const double* row
        cdef double* x_row
        cdef double floor
        cdef Py_ssize_t g, j, k
        Parametrisation.encode(self, table, x)
        for g in range(layout.G):
            row = table + g * layout.width
            x_row = x + g * layout.width
            if g == 0 or not self.model.shared_loadings:
                memcpy(
                    x_row + layout.loadings, row + layout.loadings,
                    layout.p * layout.q * sizeof(double),
                )
            for j in range(layout.p):
                x_row[layout.loc + j] = row[layout.loc + j]
                for k in range(
                    layout.skewness + j * layout.r, layout.skewness + (j + 1) * layout.r
                ):
                    x_row[layout.loc + j] += self.model.skew_mean * row[k]
                    x_row[k] = row[k]
                # For now the noise's place holds the variance, averaged over the tied cells.
                x[noise_owner(self.model, g, j)] += row[layout.noise + j] / self.n_tied * (
                    layout.G * row[WEIGHT] if self.model.shared_noise else 1
                )
        if self.model.skew_kind == DIAGONAL_SKEW:
            for g in range(layout.G):
                for j in range(layout.p):
                    k = g * layout.width + layout.skewness + j
                    self.cells[g * layout.p + j].alpha = table[k] / sqrt(
                        max(x[noise_owner(self.model, g, j)], self.model.noise_floor[j])
                    )
                    x[k] = asinh(self.cells[g * layout.p + j].alpha)
        self.set_variance_ratios(0, layout.p)
        for g in range(1 if self.model.shared_noise else layout.G):
            for j in range(1 if self.model.isotropic else layout.p):
                k = g * layout.width + layout.noise + j
                floor = self.model.noise_floor[j]
                x[k] = sqrt(
                    max(
                        (x[k] - floor) * self.cells[g * layout.p + j].variance_ratio,
                        min(floor, MAX_START_MARGIN) + MIN_START_FRACTION * floor,
                    )
                )

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        Parametrisation.decode(self, x, table)
        self.run_on_blocks(decode_job, x, NULL, NULL, table)

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        cdef double value = Parametrisation.objective(self, x, table, statistics, gradient)
        cdef const double* table_gradient = statistics + 1
        if self.model.skew_kind == DENSE_SKEW:
            table_gradient = <double*> memcpy(
                self.penalised_gradient, table_gradient, self.size * sizeof(double)
            )
            value -= self.model.subtract_penalty(
                table, self.penalised_gradient, self.penalised_gradient + self.size
            )
        self.run_on_blocks(gradient_job, x, table, table_gradient, gradient)
        return value - total(self.penalties, self.n_blocks)


cdef void decode_job(void* job, Py_ssize_t block, int thread) noexcept nogil:
    """Decode one block of variables."""
    decode_block(<FactorCoordinates> (<BlockJob*> job).coordinates, <BlockJob*> job, block)


cdef void gradient_job(void* job, Py_ssize_t block, int thread) noexcept nogil:
    """Write the gradient of one block of variables."""
    write_block_gradient(<FactorCoordinates> (<BlockJob*> job).coordinates, <BlockJob*> job, block)


cdef void decode_block(FactorCoordinates self, BlockJob* job, Py_ssize_t block) noexcept nogil:
    """Write the parameters of one block of variables at the coordinates job.x to job.out."""
    cdef Layout layout = self.layout
    cdef Py_ssize_t first = block * self.block_size
    cdef Py_ssize_t end = min(first + self.block_size, layout.p)
    cdef Py_ssize_t g, j, k
    cdef bint is_diagonal = self.model.skew_kind == DIAGONAL_SKEW
    cdef const double* x
    cdef const double* loadings
    cdef double* row
    cdef Cell* cell
    cdef double exponential, sigma
    if is_diagonal:
        for g in range(layout.G):
            for j in range(first, end):
                cell = self.cells + g * layout.p + j
                exponential = exp(job.x[g * layout.width + layout.skewness + j])
                cell.alpha = 0.5 * (exponential - 1 / exponential)  # sinh
                cell.cosh = 0.5 * (exponential + 1 / exponential)
    self.set_variance_ratios(first, end)
    for g in range(layout.G):
        x = job.x + g * layout.width
        row = job.out + g * layout.width
        loadings = (job.x if self.model.shared_loadings else x) + layout.loadings
        memcpy(
            row + layout.loadings + first * layout.q, loadings + first * layout.q,
            (end - first) * layout.q * sizeof(double),
        )
        for j in range(first, end):
            sigma = job.x[noise_owner(self.model, g, j)]
            cell = self.cells + noise_owner_cell(self.model, g, j)
            row[layout.noise + j] = self.model.noise_floor[j] + sigma ** 2 / cell.variance_ratio
            row[layout.loc + j] = x[layout.loc + j]
            for k in range(layout.skewness + j * layout.r, layout.skewness + (j + 1) * layout.r):
                row[k] = x[k]
                if is_diagonal:
                    row[k] = self.cells[g * layout.p + j].alpha * sqrt(row[layout.noise + j])
                row[layout.loc + j] -= self.model.skew_mean * row[k]


cdef void write_block_gradient(
    FactorCoordinates self, BlockJob* job, Py_ssize_t block
) noexcept nogil:
    """Write one block's gradient with respect to the coordinates to job.out, by the chain rule.

    For a diagonal skewness, also store the block's penalty and subtract its derivatives.
    """
    cdef Layout layout = self.layout
    cdef Py_ssize_t first = block * self.block_size
    cdef Py_ssize_t end = min(first + self.block_size, layout.p)
    cdef Py_ssize_t g, j, k
    cdef Py_ssize_t first_loading = layout.loadings + first * layout.q
    cdef bint is_diagonal = self.model.skew_kind == DIAGONAL_SKEW
    cdef const double* table_gradient
    cdef double* gradient
    cdef Cell* cell
    cdef Cell* owner
    cdef double penalty_weight = self.model.skew_penalty, product = 1, log_product = 0
    cdef double noise_sd, scaled_sigma
    for g in range(layout.G):
        table_gradient = job.table_gradient + g * layout.width
        gradient = job.out + g * layout.width
        if g > 0 and self.model.shared_loadings:
            add_scaled(
                job.out + first_loading, 1, table_gradient + first_loading, (end - first) * layout.q
            )
        else:
            memcpy(
                gradient + first_loading, table_gradient + first_loading,
                (end - first) * layout.q * sizeof(double),
            )
        for j in range(first, end):
            cell = self.cells + g * layout.p + j
            owner = self.cells + noise_owner_cell(self.model, g, j)
            cell.d_noise = 0
            gradient[layout.loc + j] = table_gradient[layout.loc + j]
            owner.d_noise += table_gradient[layout.noise + j]
            for k in range(layout.skewness + j * layout.r, layout.skewness + (j + 1) * layout.r):
                gradient[k] = (
                    table_gradient[k] - self.model.skew_mean * table_gradient[layout.loc + j]
                )
            if is_diagonal:
                k = layout.skewness + j
                noise_sd = sqrt(job.table[g * layout.width + layout.noise + j])
                owner.d_noise += 0.5 * gradient[k] * cell.alpha / noise_sd
                gradient[k] = (
                    gradient[k] * noise_sd
                    - 2 * penalty_weight * cell.alpha * penalty_slope(cell.alpha ** 2)
                )
                # The penalty is a sum of logarithms, and one logarithm of a product is faster.
                product *= 1 + PENALTY_RATE * cell.alpha ** 2
                if product > 1e100:
                    log_product += log(product)
                    product = 1
    self.penalties[block] = penalty_weight * PENALTY_SIZE * (log_product + log(product))
    # Each owner's d_noise is now complete. The noise depends on sigma, and through the variance
    # ratio on the alphas.
    for g in range(layout.G):
        for j in range(first, end):
            cell = self.cells + g * layout.p + j
            owner = self.cells + noise_owner_cell(self.model, g, j)
            scaled_sigma = job.x[noise_owner(self.model, g, j)] / owner.variance_ratio
            job.out[g * layout.width + layout.noise + j] = 2 * cell.d_noise * scaled_sigma
            if is_diagonal:
                k = g * layout.width + layout.skewness + j
                job.out[k] = cell.cosh * (
                    job.out[k]
                    - owner.d_noise * scaled_sigma * scaled_sigma
                    * (2 * self.model.skew_variance * cell.alpha / self.n_tied)
                )
