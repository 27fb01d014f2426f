# Linear algebra on small row-major matrices, where a call to LAPACK would cost more than the work.

from libc.math cimport sqrt


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    # Four chains, because the compiler may not reorder a sum.
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef Py_ssize_t i = 0
    while i + 4 <= n:
        s0 += a[i] * b[i]
        s1 += a[i + 1] * b[i + 1]
        s2 += a[i + 2] * b[i + 2]
        s3 += a[i + 3] * b[i + 3]
        i += 4
    while i < n:
        s0 += a[i] * b[i]
        i += 1
    return (s0 + s1) + (s2 + s3)


cdef inline void add_scaled(double* to, double scale, const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        to[i] += scale * x[i]


cdef inline void cholesky(double* matrix, Py_ssize_t n) noexcept nogil:
    """Overwrite the lower triangle with its factor. A pivot lost to rounding is kept positive."""
    cdef Py_ssize_t a, b
    cdef double rest
    for a in range(n):
        for b in range(a + 1):
            rest = matrix[a * n + b] - dot(matrix + a * n, matrix + b * n, b)
            if b < a:
                matrix[a * n + b] = rest / matrix[b * n + b]
            else:
                matrix[a * n + a] = sqrt(max(rest, 1e-14 * matrix[a * n + a] + 1e-300))


cdef inline void cholesky_solve(const double* factor, double* x, Py_ssize_t n) noexcept nogil:
    """Overwrite x with the solution of (factor factor') y = x."""
    cdef Py_ssize_t a
    for a in range(n):
        x[a] = (x[a] - dot(factor + a * n, x, a)) / factor[a * n + a]
    for a in range(n - 1, -1, -1):
        x[a] /= factor[a * n + a]
        add_scaled(x, -x[a], factor + a * n, a)


cdef inline void invert(double* matrix, double* inverse, Py_ssize_t n) noexcept nogil:
    """Invert a positive definite matrix, which is left holding its Cholesky factor."""
    cdef Py_ssize_t a, b
    cholesky(matrix, n)
    for a in range(n):
        for b in range(n):
            inverse[a * n + b] = a == b
        cholesky_solve(matrix, inverse + a * n, n)


cdef inline void factor_precision(
    const double* loadings, const double* noise, Py_ssize_t p, Py_ssize_t q, double* out
) noexcept nogil:
    """Write I + loadings' diag(1 / noise) loadings, the q x q matrix in Woodbury's identity."""
    cdef Py_ssize_t j, a
    for a in range(q * q):
        out[a] = a % (q + 1) == 0
    for j in range(p):
        for a in range(q):
            add_scaled(out + a * q, loadings[j * q + a] / noise[j], loadings + j * q, q)


cdef inline void times_scale(
    const double* loadings, const double* noise, Py_ssize_t p, Py_ssize_t q, double common,
    double scale, double* matrix, Py_ssize_t columns, double* work,
) noexcept nogil:
    """Multiply a p x columns matrix by scale * (diag(noise) + common * loadings loadings')."""
    cdef Py_ssize_t j, k
    for k in range(columns):
        for j in range(q):
            work[j] = 0
        for j in range(p):
            add_scaled(work, matrix[j * columns + k], loadings + j * q, q)
        for j in range(p):
            matrix[j * columns + k] = scale * (
                noise[j] * matrix[j * columns + k] + common * dot(loadings + j * q, work, q)
            )
