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
    """The Kronecker scales of all the components.

    The methods work on a x b matrices, each flattened by rows into a vector of p = a b cells.
    """

    def __init__(self, dimensions):
        self.layout = make_layout(dimensions)
        self.memory = Memory()
        cdef Py_ssize_t a, b, qa, qb, g, k
        (a, qa), (b, qb) = dimensions.sides
        if a * b != self.layout.p or self.layout.q or not (0 <= qa <= a and 0 <= qb <= b):
            raise ValueError("The sides do not match the model's dimensions.")
        self.offsets[0] = self.layout.sides
        self.offsets[1] = dimensions.layout.columns["column_noise"].start
        self.work_size = (
            MAX_LANES * KRONECKER_WORK(self.layout.p, self.layout.width - self.layout.sides)
        )
        self.cost = self.layout.p * (2 + 0.3 * (qa + qb))
        self.prepare_work = self.memory.take(2 * (qa * qa + qb * qb))
        self.sides = <side_t*> self.memory.take_items(2 * self.layout.G, sizeof(side_t))
        cdef side_t* side
        for g in range(self.layout.G):
            for k in range(2):
                side = self.sides + 2 * g + k
                side.n, side.q = dimensions.sides[k]
                side.step = 1 if k else b
                side.precision = self.memory.take(side.n * (1 + side.q))
                side.pulled = side.precision + side.n

    cdef void set_parameters(self, const double* table) noexcept nogil:
        """Invert the sides of a parameter table, which must not change while they are in use."""
        cdef side_t* side
        cdef double* covariance
        cdef Py_ssize_t k, i, a, q
        for k in range(2 * self.layout.G):
            side = self.sides + k
            side.noise = table + k // 2 * self.layout.width + self.offsets[k % 2]
            q = side.q
            side.loadings = side.noise + side.n
            side.log_determinant = 0
            covariance = self.prepare_work + q * q
            # Woodbury's identity gives the inverse and the determinant from a q x q matrix.
            factor_precision(side.loadings, side.noise, side.n, q, self.prepare_work)
            invert(self.prepare_work, covariance, q)
            for a in range(q):
                side.log_determinant -= 2 * log(self.prepare_work[a * (q + 1)])
            for i in range(side.n):
                side.precision[i] = 1 / side.noise[i]
                side.log_determinant += log(side.noise[i])
                for a in range(q):
                    side.pulled[i * q + a] = side.precision[i] * dot(
                        covariance + a * q, side.loadings + i * q, q
                    )

    cdef double log_determinant(self, Py_ssize_t g) noexcept nogil:
        """Return the log determinant of component g's p x p scale."""
        cdef const side_t* sides = self.sides + 2 * g
        return sides[1].n * sides[0].log_determinant + sides[0].n * sides[1].log_determinant

    cdef void multiply(self, Py_ssize_t g, double* matrix, double* work) noexcept nogil:
        """Multiply one flattened matrix by component g's scale, in place."""
        cdef const side_t* rows = self.sides + 2 * g
        cdef const side_t* columns = rows + 1
        cdef Py_ssize_t i
        times_scale(rows.loadings, rows.noise, rows.n, rows.q, matrix, columns.n, work)
        for i in range(rows.n):
            times_scale(
                columns.loadings, columns.noise, columns.n, columns.q, matrix + i * columns.n, 1,
                work,
            )

    cdef void solve(
        self, Py_ssize_t g, const double* matrices, Py_ssize_t n, double* out, double* work
    ) noexcept nogil:
        """Write the inverse of component g's scale times each of n flattened matrices to `out`."""
        kronecker_solve[active_isa()](self.sides + 2 * g, matrices, n, out, work)

    cdef void add_gradient(
        self, Py_ssize_t g, const double* matrices, const double* multipliers, Py_ssize_t n,
        double* gradient, double* work,
    ) noexcept nogil:
        """Add the derivatives for both sides' noise and loadings to component g's gradient.

        The derivative with respect to the whole scale is taken to be the sum, over the n flattened
        matrices, of multiplier (inverse(scale) matrix)' / 2. Over all the calls for one gradient,
        that sum must be symmetric.
        """
        kronecker_gradient[active_isa()](
            self.sides + 2 * g, matrices, multipliers, n, gradient + self.layout.sides, work
        )
