"""A block approximation to the inverse of Fisher's information for a factor scale, in O(pq^2).

Given the other variables, one variable is nearly skew-normal, with its noise widened by the doubt
about the factors. That law's information gives a 3 x 3 block for the centre, sigma and alpha.
Shearing makes the last two orthogonal to the centre. The centres and the loadings then have the
metric of a normal factor model, whose specific variances are as small as the information about a
centre makes them look: a sharp edge locates a variable far better than its variance suggests.
"""

from libc.math cimport M_SQRT1_2, cosh, erfc, exp, fabs, frexp, sinh, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.common.layout cimport SHAPES, WEIGHT, Layout
from msdbfa._core.common.matrices cimport add_outer, add_scaled, dot, invert, quadratic_form
from msdbfa._core.common.skewness cimport HALF_NORMAL_MEAN
from msdbfa._core.optimise.factor_coordinates cimport Arrays, Cell, FactorCoordinates, owner_cell
from msdbfa._core.optimise.parametrisation cimport Parametrisation
from msdbfa._core.optimise.structure cimport DENSE_SKEW, DIAGONAL_SKEW, noise_owner

cdef enum:
    OCTAVES = 10  # of 1 + |alpha| in the table
    STEPS = 16  # in an octave
    NODES = 60  # on each side, in the table's integrals

# Steps within the span of the loadings shrink by 1 + this times the recent gain for each row. While
# the span turns, remembered gradients leak into it by about that gain, and it magnifies them.
cdef double SPAN_DAMPING = 3
cdef double FACTOR_RIDGE = 0.1  # bounds the steps of a factor that has nearly vanished
cdef double TAIL_INFORMATION = 0.3  # about alpha, times df: the mean moves with the mixing variable
cdef double MIN_ALPHA_INFORMATION = 0.3, PENALTY_INFORMATION = 0.7  # of the whole sample
# One step may move sigma by twice its size, plus this many times the root of its floor, up to a
# limit in standard units.
cdef double SIGMA_STEP = 30, MAX_SIGMA_STEP = 0.3
# One step may move a loading by twice its size, plus this much in standard units. A row far out
# asks for the square of the step that would fit it.
cdef double LOADING_STEP = 3
cdef double KEPT_SLOPE = 0.2  # what clipping must keep of the gain of a plainly shortened step


# One row's information about a skew-normal's loc, skewness and noise.
cdef struct Information:
    double variance  # the inverse of that about loc
    double skew_shear, noise_shear  # the regressions of the other scores on that of loc
    double skew, cross, noise  # what those scores have left


cdef struct Block:  # the metric of one cell; `sigma` is kept by the owner of the noise
    double specific, sharpness  # the latter is the former over the variable's own variance
    double sigma_shear, alpha_shear
    double coupling  # the regression of sigma's score on alpha's
    double alpha, sigma  # the inverse information


cdef Information TABLE[OCTAVES * STEPS + 1]


cdef Information integrate_information(double alpha) noexcept:
    """Sum the products of the scores, at noise + skewness^2 = 1 and alpha >= 0."""
    cdef double noise = 1 / (1 + alpha * alpha), root = sqrt(noise), y, u, mass, hazard, weight
    cdef double reach = 0.3 * root, step = 8.0 / NODES + 0.02 * (1 - root)
    cdef double score[3]
    cdef double sums[3][3]
    cdef int i, a, b
    memset(sums, 0, sizeof(sums))
    for i in range(-NODES, NODES + 1):
        u = step * i
        y, mass = reach * sinh(u), erfc(-alpha * reach * sinh(u) * M_SQRT1_2)
        if mass < 1e-100 or fabs(y) > 12:
            continue
        hazard = HALF_NORMAL_MEAN * exp(-0.5 * (alpha * y) ** 2) / mass
        weight = 0.5 * HALF_NORMAL_MEAN * exp(-0.5 * y * y) * mass * step * reach * cosh(u)
        score[0] = y - alpha * hazard
        score[1] = root * (alpha * (y * y - 1) + hazard * y)
        score[2] = 0.5 * (y * y - 1 - hazard * alpha * y * (1 / noise + 1))
        for a in range(3):
            for b in range(3):
                sums[a][b] += weight * score[a] * score[b]
    return Information(
        1 / sums[0][0], sums[0][1] / sums[0][0], sums[0][2] / sums[0][0],
        sums[1][1] - sums[0][1] ** 2 / sums[0][0],
        sums[1][2] - sums[0][1] * sums[0][2] / sums[0][0],
        sums[2][2] - sums[0][2] ** 2 / sums[0][0],
    )


cdef void tabulate() noexcept:
    cdef int k
    for k in range(OCTAVES * STEPS + 1):
        TABLE[k] = integrate_information((1 << k // STEPS) * (1 + <double> (k % STEPS) / STEPS) - 1)


tabulate()


cdef Information skew_normal_information(double skewness, double noise) noexcept nogil:
    cdef double variance = noise + skewness * skewness, precision = 1 / variance
    cdef double signed_root = sqrt(precision) if skewness > 0 else -sqrt(precision)
    cdef int octave
    cdef double alpha = sqrt(skewness * skewness / noise)
    cdef double place = frexp(min(1 + alpha, (1 << OCTAVES) - 1), &octave)
    place = (2 * place - 1) * STEPS if place > 0 else 0  # NaN must not index the table
    cdef const Information* low = TABLE + max(min(octave, OCTAVES) - 1, 0) * STEPS + <int> place
    cdef const Information* high = low + 1
    cdef double up = place - <int> place, down = 1 - up
    return Information(
        (down * low.variance + up * high.variance) * variance,
        down * low.skew_shear + up * high.skew_shear,
        (down * low.noise_shear + up * high.noise_shear) * signed_root,
        (down * low.skew + up * high.skew) * precision,
        (down * low.cross + up * high.cross) * precision * signed_root,
        (down * low.noise + up * high.noise) * precision * precision,
    )


cdef inline void stiffen(Information* one, double excess) noexcept nogil:
    """Add information about loc alone.

    Rows that are tied at a sharp edge hold it far more firmly than the law expects. By the heat
    equation, the curvature that they add is minus twice the derivative by the noise.
    """
    cdef double kept = 1 / (1 + excess * one.variance), freed = excess * kept
    one.skew += freed * one.skew_shear * one.skew_shear
    one.cross += freed * one.skew_shear * one.noise_shear
    one.noise += freed * one.noise_shear * one.noise_shear
    one.variance *= kept
    one.skew_shear *= kept
    one.noise_shear *= kept


cdef class FactorParametrisation(FactorCoordinates):
    """The coordinates of a model with a factor scale, with their metric."""

    cdef Block* blocks  # G x p
    cdef double* pooled  # p: the specific variances that shared loadings see
    cdef double* sizes  # G + 1; the last of these and of the next two belongs to shared loadings
    cdef double* covariances  # of the factors given a row, q x q each
    cdef double* factor_metrics  # q x q each
    cdef double* loadings  # G x p x q, as they were when the metric was set
    cdef double* sums  # of each block of variables, over them; then their total
    cdef Py_ssize_t n_sums, sums_width
    cdef double* work

    def __init__(self, model, rules, bounds, int n_threads):
        FactorCoordinates.__init__(self, model, rules, bounds, n_threads)
        cdef Layout at = self.at
        cdef Py_ssize_t k
        self.blocks = <Block*> self.memory.take_items(at.G * at.p, sizeof(Block))
        for k in range(at.G * at.p):
            self.blocks[k].sharpness = 1
        self.pooled, self.sizes = self.memory.take(at.p), self.memory.take(at.G + 1)
        self.covariances = self.memory.take((at.G + 1) * at.q * at.q)
        self.factor_metrics = self.memory.take((at.G + 1) * at.q * at.q)
        self.loadings = self.memory.take(at.G * at.p * at.q)
        self.sums_width = at.q * (1 + at.q + at.r)
        self.n_sums = (at.G + 1) * self.sums_width + 8  # the 8 keep blocks off one cache line
        self.sums = self.memory.take((self.n_blocks + 1) * self.n_sums)
        self.work = self.memory.take(at.q * at.q)

    cdef double* add_blocks(self) noexcept nogil:
        cdef double* total = self.sums + self.n_blocks * self.n_sums
        cdef Py_ssize_t block
        memset(total, 0, self.n_sums * sizeof(double))
        for block in range(self.n_blocks):
            add_scaled(total, 1, self.sums + block * self.n_sums, self.n_sums)
        return total

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        cdef Py_ssize_t G = self.G, q = self.at.q, g, a
        cdef double* gram
        cdef double* covariance
        Parametrisation.set_metric(self, x, table, statistics)
        self.sizes[G] = 0
        for g in range(G):
            self.sizes[g] = max(statistics[1 + g * self.width + WEIGHT], 1e-6)
            self.sizes[G] += self.sizes[g]
        self.each_block(gram_job, x, table, NULL, NULL)
        gram = self.add_blocks()
        for g in range(G + self.model.shared_loadings):
            covariance = self.covariances + g * q * q
            for a in range(q):
                gram[a * (q + 1)] += 1
            invert(gram, covariance, q)
            for a in range(q * q):
                self.work[a] = self.sizes[g] * (
                    (1 + FACTOR_RIDGE) * (a % (q + 1) == 0) - covariance[a]
                )
            invert(self.work, self.factor_metrics + g * q * q, q)
            gram += self.sums_width
        self.each_block(cells_job, x, table, statistics + 1, NULL)

    cdef void sum_grams(self, const double* table, Py_ssize_t block) noexcept nogil:
        """Sum loadings' inverse(specific) loadings, with the sharpness of the last step."""
        cdef Layout at = self.at
        cdef Py_ssize_t first = block * self.block_size, end = min(first + self.block_size, at.p)
        cdef Py_ssize_t g, j
        cdef double* gram = self.sums + block * self.n_sums
        cdef const double* row
        cdef Block* cell
        memset(gram, 0, self.n_sums * sizeof(double))
        memset(self.pooled + first, 0, (end - first) * sizeof(double))
        for g in range(at.G):
            row = table + g * at.width
            memcpy(self.loadings + (g * at.p + first) * at.q, row + at.loadings + first * at.q,
                   (end - first) * at.q * sizeof(double))
            for j in range(first, end):
                cell = self.blocks + g * at.p + j
                cell.specific = cell.sharpness * self.own_variance(row, j)
                add_outer(gram + g * self.sums_width, 1 / cell.specific,
                          row + at.loadings + j * at.q, at.q)
                if self.model.shared_loadings:
                    self.pooled[j] += self.sizes[g] / cell.specific
        for j in range(first, end if self.model.shared_loadings else first):
            self.pooled[j] = self.sizes[at.G] / self.pooled[j]
            add_outer(gram + at.G * self.sums_width, 1 / self.pooled[j],
                      table + at.loadings + j * at.q, at.q)

    cdef inline double own_variance(self, const double* row, Py_ssize_t j) noexcept nogil:
        if self.model.skew_kind != DIAGONAL_SKEW:
            return row[self.at.noise + j]
        return row[self.at.noise + j] + self.model.skew_variance * row[self.at.skewness + j] ** 2

    cdef void set_cells(self, const Arrays* arrays, Py_ssize_t block) noexcept nogil:
        cdef Layout at = self.at
        cdef Py_ssize_t first = block * self.block_size, end = min(first + self.block_size, at.p)
        cdef Py_ssize_t g, j, owner
        cdef const double* row
        cdef Block* cell
        cdef double doubt, variance, growth, by_sigma, ratio, damping
        for g in range(at.G):
            row = arrays.table + g * at.width
            damping = 0.5 * sqrt(self.sizes[g] / self.tied_cells)
            for j in range(first, end):
                cell, owner = self.blocks + g * at.p + j, owner_cell(self.model, g, j)
                doubt = quadratic_form(
                    self.covariances + g * at.q * at.q, row + at.loadings + j * at.q, at.q
                )
                doubt *= cell.specific / max(cell.specific - doubt, 1e-9 * cell.specific)
                variance = self.own_variance(row, j)
                ratio = arrays.x[noise_owner(self.model, g, j)] / self.cells[owner].stretch
                if self.model.skew_kind == DIAGONAL_SKEW:
                    by_sigma = self.set_skewed_cell(
                        row, g, j, doubt, ratio, arrays.raw[g * at.width + at.noise + j]
                    )
                else:
                    by_sigma = 2 * self.sizes[g] * (ratio / (variance + doubt)) ** 2
                # Near sigma = 0 the information vanishes, and the gradient gives the curvature.
                growth = variance / (
                    row[at.noise + j] * self.cells[owner].stretch * (variance + doubt)
                )
                cell.sigma = (
                    -2 * min(self.cells[g * at.p + j].by_noise, 0) / self.cells[owner].stretch
                )
                self.blocks[owner].sigma += by_sigma + damping * growth
        for g in range(at.G):
            for j in range(first, end):
                cell = self.blocks + g * at.p + j
                cell.sigma = 1 / cell.sigma if cell.sigma > 0 else 0

    cdef double set_skewed_cell(
        self, const double* row, Py_ssize_t g, Py_ssize_t j, double doubt, double ratio,
        double noise_slope,
    ) noexcept nogil:
        """Set a cell's block, and return the information that is left about sigma."""
        cdef const Cell* point = self.cells + g * self.p + j
        cdef Block* cell = self.blocks + g * self.p + j
        cdef double noise = row[self.at.noise + j], root = sqrt(noise), size = self.sizes[g]
        cdef double variance = self.own_variance(row, j)
        cdef Information one = skew_normal_information(row[self.at.skewness + j], noise + doubt)
        stiffen(&one, max(0, -2 * noise_slope / size))
        cell.specific = min(max(one.variance - doubt, noise), variance)
        cell.sharpness = cell.specific / variance
        # How the noise and the skewness move with sigma, and with alpha's coordinate.
        cdef double noise_sigma = 2 * ratio, follows = 0.5 * point.alpha / root
        cdef double noise_alpha = -2 * ratio * ratio * (
            self.model.skew_variance * point.alpha * point.cosh / self.tied_cells
        )
        cdef double skew_sigma = follows * noise_sigma
        cdef double skew_alpha = follows * noise_alpha + root * point.cosh
        cdef double skew_shear = one.skew_shear - self.model.skew_mean
        cell.sigma_shear = skew_shear * skew_sigma + one.noise_shear * noise_sigma
        cell.alpha_shear = skew_shear * skew_alpha + one.noise_shear * noise_alpha
        cdef double by_skew = size * (one.skew * skew_alpha + one.cross * noise_alpha)
        cdef double by_noise = size * (one.cross * skew_alpha + one.noise * noise_alpha)
        cdef double cross = by_skew * skew_sigma + by_noise * noise_sigma
        cell.alpha = 1 / (
            max(by_skew * skew_alpha + by_noise * noise_alpha, 0) + MIN_ALPHA_INFORMATION
            + PENALTY_INFORMATION * self.model.skew_penalty
            + size * TAIL_INFORMATION * noise ** 2 / (row[SHAPES] * variance * (variance + doubt))
        )
        cell.coupling = cross * cell.alpha
        return max(0, size * (
            skew_sigma * (one.skew * skew_sigma + 2 * one.cross * noise_sigma)
            + one.noise * noise_sigma * noise_sigma
        ) - cross * cell.coupling)

    cdef void apply_metric(self, double* vector) noexcept nogil:
        Parametrisation.apply_metric(self, vector)
        self.each_block(project_job, NULL, NULL, NULL, vector)
        cdef double* sums = self.add_blocks()
        cdef double kept = 1 / (1 + SPAN_DAMPING * self.recent_gain / self.sizes[self.G])
        cdef Py_ssize_t k
        for k in range(self.n_sums):
            sums[k] *= kept
        self.each_block(apply_job, NULL, NULL, NULL, vector)

    cdef void project(self, const double* vector, Py_ssize_t block) noexcept nogil:
        """Sum loadings' times the vector's centres, loadings and dense skewness, a row each."""
        cdef Layout at = self.at
        cdef Py_ssize_t first = block * self.block_size, end = min(first + self.block_size, at.p)
        cdef Py_ssize_t q = at.q, r = at.r if self.model.skew_kind == DENSE_SKEW else 0, g, j, k
        cdef double* sums = self.sums + block * self.n_sums
        cdef const double* loadings
        memset(sums, 0, self.n_sums * sizeof(double))
        for g in range(at.G):
            for j in range(first, end):
                loadings = self.loadings + (g * at.p + j) * q
                add_scaled(sums, vector[at.loc + j], loadings, q)
                for k in range(0 if g and self.model.shared_loadings else q):
                    add_scaled(sums + (1 + k) * q, vector[at.loadings + j * q + k], loadings, q)
                for k in range(r):
                    add_scaled(sums + (1 + q + k) * q, vector[at.skewness + j * r + k], loadings, q)
            vector += at.width
            sums += self.sums_width

    cdef void apply(self, double* vector, Py_ssize_t block) noexcept nogil:
        cdef Layout at = self.at
        cdef Py_ssize_t first = block * self.block_size, end = min(first + self.block_size, at.p)
        cdef Py_ssize_t q = at.q, r = at.r if self.model.skew_kind == DENSE_SKEW else 0, g, j, k
        cdef Py_ssize_t source
        cdef bint diagonal = self.model.skew_kind == DIAGONAL_SKEW
        cdef double* spare = self.sums + block * self.n_sums
        cdef const double* sums
        cdef const double* loadings
        cdef const Block* cell
        cdef double* row
        cdef double per_row, sigma, specific
        for g in range(at.G if diagonal else 0):
            row = vector + g * at.width
            for j in range(first, end):
                cell = self.blocks + g * at.p + j
                row[at.skewness + j] -= cell.alpha_shear * row[at.loc + j]
                vector[noise_owner(self.model, g, j)] -= (
                    cell.sigma_shear * row[at.loc + j] + cell.coupling * row[at.skewness + j]
                )
        for g in range(at.G):
            row, per_row = vector + g * at.width, 1 / self.sizes[g]
            sums = self.sums + self.n_blocks * self.n_sums + g * self.sums_width
            source = at.G if self.model.shared_loadings else g
            for j in range(first, end):
                cell, loadings = self.blocks + g * at.p + j, self.loadings + (g * at.p + j) * q
                row[at.noise + j] *= cell.sigma
                row[at.loc + j] = per_row * (
                    cell.specific * row[at.loc + j] + dot(loadings, sums, q)
                )
                if diagonal:
                    k, sigma = at.skewness + j, vector[noise_owner(self.model, g, j)]
                    row[k] = cell.alpha * row[k] - cell.coupling * sigma
                    row[at.loc + j] -= cell.sigma_shear * sigma + cell.alpha_shear * row[k]
                for k in range(r):
                    row[at.skewness + j * r + k] = per_row / self.model.skew_variance * (
                        cell.specific * row[at.skewness + j * r + k]
                        + dot(loadings, sums + (1 + q + k) * q, q)
                    )
                if g and self.model.shared_loadings:
                    continue
                specific = self.pooled[j] if self.model.shared_loadings else cell.specific
                for k in range(q):  # within the span of the loadings the information is doubled
                    spare[k] = (specific * row[at.loadings + j * q + k]
                                + 0.5 * dot(loadings, sums + (1 + k) * q, q))
                for k in range(q):
                    row[at.loadings + j * q + k] = dot(
                        self.factor_metrics + (source * q + k) * q, spare, q
                    )

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        cdef double step = Parametrisation.limit_step(self, x, gradient, slope, direction), lost = 0
        cdef double reach = self.clip(x, gradient, direction, &lost, False), room
        cdef Py_ssize_t g, k, first
        for g in range(self.G):
            first = g * self.width + self.at.loadings
            for k in range(first, first + self.p * self.at.q):
                room = 2 * fabs(x[k]) + LOADING_STEP
                if step * fabs(direction[k]) > room:
                    step = room / fabs(direction[k])
        if reach > 1 and slope - lost > KEPT_SLOPE * slope / reach:
            self.clip(x, gradient, direction, &lost, True)
            return step
        return min(step, 1 / reach)

    cdef double clip(
        self, const double* x, const double* gradient, double* direction, double* lost, bint write
    ) noexcept nogil:
        """Return the most by which a cell oversteps, and add up the slope that clipping loses."""
        cdef Layout at = self.at
        cdef double most = 1, reach, sigma_step, room
        cdef Py_ssize_t g, j, sigma, alpha
        for g in range(at.G):
            for j in range(at.p):
                sigma, alpha = g * at.width + at.noise + j, g * at.width + at.skewness + j
                reach = fabs(direction[alpha]) if self.model.skew_kind == DIAGONAL_SKEW else 0
                sigma_step, room = fabs(direction[sigma]), 2 * fabs(x[sigma])
                if sigma_step > room:
                    room += min(SIGMA_STEP * sqrt(self.model.noise_floor[j]), MAX_SIGMA_STEP)
                    reach = max(reach, sigma_step / room)
                if not reach > 1:
                    continue
                most = max(most, reach)
                lost[0] += (1 - 1 / reach) * direction[sigma] * gradient[sigma]
                direction[sigma] /= reach if write else 1
                if self.model.skew_kind == DIAGONAL_SKEW:
                    lost[0] += (1 - 1 / reach) * direction[alpha] * gradient[alpha]
                    direction[alpha] /= reach if write else 1
        return most


cdef void gram_job(void* arrays, Py_ssize_t block, int thread) noexcept nogil:
    (<FactorParametrisation> (<Arrays*> arrays).owner).sum_grams((<Arrays*> arrays).table, block)


cdef void cells_job(void* arrays, Py_ssize_t block, int thread) noexcept nogil:
    (<FactorParametrisation> (<Arrays*> arrays).owner).set_cells(<Arrays*> arrays, block)


cdef void project_job(void* arrays, Py_ssize_t block, int thread) noexcept nogil:
    (<FactorParametrisation> (<Arrays*> arrays).owner).project((<Arrays*> arrays).out, block)


cdef void apply_job(void* arrays, Py_ssize_t block, int thread) noexcept nogil:
    (<FactorParametrisation> (<Arrays*> arrays).owner).apply((<Arrays*> arrays).out, block)
