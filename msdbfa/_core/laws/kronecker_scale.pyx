"""Scales that are the Kronecker product of two factor scales: of the rows, and of the columns."""

from libc.math cimport log

from msdbfa._core.common.layout cimport make_layout
from msdbfa._core.common.matrices cimport dot, factor_precision, invert, times_scale
from msdbfa._core.common.runtime cimport MAX_LANES, active_isa


cdef extern from "simd/laws/kronecker.h" nogil:
    Py_ssize_t KRONECKER_WORK(Py_ssize_t p, Py_ssize_t size)
    ctypedef void (*solve_kernel)(
        const side_t*, const double*, Py_ssize_t, double*, double*
    ) noexcept nogil
    ctypedef void (*gradient_kernel)(
        const side_t*, const double*, const double*, Py_ssize_t, double*, double*
    ) noexcept nogil
    solve_kernel kronecker_solve[3]
    gradient_kernel kronecker_gradient[3]


cdef class KroneckerScale:
    """The scales of all the components. An item is one matrix, flattened by rows."""

    def __init__(self, dimensions):
        self.at, self.memory = make_layout(dimensions), Memory()
        cdef Py_ssize_t a, b, qa, qb, g, s
        (a, qa), (b, qb) = dimensions.sides
        if a * b != self.at.p or self.at.q or not (0 <= qa <= a and 0 <= qb <= b):
            raise ValueError("The sides do not match the model's dimensions.")
        self.offsets[0] = self.at.sides
        self.offsets[1] = dimensions.layout.columns["column_noise"].start
        self.work_size = MAX_LANES * KRONECKER_WORK(self.at.p, self.at.width - self.at.sides)
        self.cost = self.at.p * (2 + 0.3 * (qa + qb))
        self.spare = self.memory.take(2 * (qa * qa + qb * qb))
        self.sides = <side_t*> self.memory.take_items(2 * self.at.G, sizeof(side_t))
        cdef side_t* side
        for g in range(self.at.G):
            for s in range(2):
                side = self.sides + 2 * g + s
                (side.n, side.q), side.step = dimensions.sides[s], 1 if s else b
                side.precision = self.memory.take(side.n * (1 + side.q))
                side.pulled = side.precision + side.n

    cdef void set_parameters(self, const double* table) noexcept nogil:
        """Prepare for a parameter table, which must stay as it is while this is in use."""
        cdef side_t* side
        cdef double* covariance
        cdef Py_ssize_t k, i, a, q
        for k in range(2 * self.at.G):
            side = self.sides + k
            side.noise, q = table + k // 2 * self.at.width + self.offsets[k % 2], side.q
            side.loadings, side.log_determinant = side.noise + side.n, 0
            covariance = self.spare + q * q
            factor_precision(side.loadings, side.noise, side.n, q, self.spare)
            invert(self.spare, covariance, q)
            for a in range(q):
                side.log_determinant -= 2 * log(self.spare[a * (q + 1)])
            for i in range(side.n):
                side.precision[i] = 1 / side.noise[i]
                side.log_determinant += log(side.noise[i])
                for a in range(q):
                    side.pulled[i * q + a] = side.precision[i] * dot(
                        covariance + a * q, side.loadings + i * q, q
                    )

    cdef double log_determinant(self, Py_ssize_t g) noexcept nogil:
        cdef const side_t* sides = self.sides + 2 * g
        return sides[1].n * sides[0].log_determinant + sides[0].n * sides[1].log_determinant

    cdef void multiply(self, Py_ssize_t g, double* item, double* work) noexcept nogil:
        """Overwrite one item with the scale times it."""
        cdef const side_t* rows = self.sides + 2 * g
        cdef const side_t* columns = rows + 1
        cdef Py_ssize_t i
        times_scale(rows.loadings, rows.noise, rows.n, rows.q, item, columns.n, work)
        for i in range(rows.n):
            times_scale(
                columns.loadings, columns.noise, columns.n, columns.q, item + i * columns.n, 1, work
            )

    cdef void solve(
        self, Py_ssize_t g, const double* items, Py_ssize_t n, double* out, double* work
    ) noexcept nogil:
        kronecker_solve[active_isa()](self.sides + 2 * g, items, n, out, work)

    cdef void add_gradient(
        self, Py_ssize_t g, const double* items, const double* mixed, Py_ssize_t n,
        double* gradient, double* work,
    ) noexcept nogil:
        """Add to component g's row of a gradient; see kronecker.h."""
        kronecker_gradient[active_isa()](
            self.sides + 2 * g, items, mixed, n, gradient + self.at.sides, work
        )
