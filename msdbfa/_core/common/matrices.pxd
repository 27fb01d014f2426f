# Linear algebra on small row-major matrices, where a call to LAPACK would cost more than the work.

from libc.math cimport log, sqrt


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    # Four chains, because the compiler may not reorder a sum.
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef Py_ssize_t i, whole = n - n % 4
    for i in range(0, whole, 4):
        s0 += a[i] * b[i]
        s1 += a[i + 1] * b[i + 1]
        s2 += a[i + 2] * b[i + 2]
        s3 += a[i + 3] * b[i + 3]
    if n % 4 > 0:
        s0 += a[whole] * b[whole]
    if n % 4 > 1:
        s1 += a[whole + 1] * b[whole + 1]
    if n % 4 > 2:
        s2 += a[whole + 2] * b[whole + 2]
    return (s0 + s1) + (s2 + s3)


cdef inline double total(const double* x, Py_ssize_t n) noexcept nogil:
    cdef double even = 0, odd = 0
    cdef Py_ssize_t i
    for i in range(n // 2):
        even += x[2 * i]
        odd += x[2 * i + 1]
    return even + odd + (x[n - 1] if n % 2 else 0)


cdef inline void add_scaled(double* to, double scale, const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        to[i] += scale * x[i]


cdef inline void add_outer(
    double* matrix, double scale, const double* x, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t a
    for a in range(n):
        add_scaled(matrix + a * n, scale * x[a], x, n)


cdef inline void solve_lower(
    const double* root, Py_ssize_t size, Py_ssize_t stride, double* x
) noexcept nogil:
    """Overwrite x with inverse(root) x."""
    cdef Py_ssize_t k
    for k in range(size):
        x[k] = (x[k] - dot(root + k * stride, x, k)) * root[k * stride + k]


cdef inline void solve_upper(
    const double* root, Py_ssize_t size, Py_ssize_t stride, double* x
) noexcept nogil:
    """Overwrite x with inverse(root') x."""
    cdef Py_ssize_t k
    for k in range(size - 1, -1, -1):
        x[k] *= root[k * stride + k]
        add_scaled(x, -x[k], root + k * stride, k)


cdef inline void cholesky(
    double* matrix, Py_ssize_t size, Py_ssize_t stride, double min_pivot
) noexcept nogil:
    """Overwrite the lower triangle with its factor, the `root`, whose diagonal is kept inverted.

    A pivot that rounding has taken below `min_pivot`, or has swamped, is raised.
    """
    cdef Py_ssize_t k
    cdef double* row
    for k in range(size):
        row = matrix + k * stride
        solve_lower(matrix, k, stride, row)
        row[k] = 1 / sqrt(max(row[k] - dot(row, row, k), min_pivot, 1e-15 * row[k], 1e-300))


cdef inline void cholesky_solve(const double* root, Py_ssize_t size, double* x) noexcept nogil:
    """Overwrite x with inverse(root root') x."""
    solve_lower(root, size, size, x)
    solve_upper(root, size, size, x)


cdef inline double log_volume(const double* root, Py_ssize_t size) noexcept nogil:
    """Return the log determinant of inverse(root), for a matrix that is at least I."""
    cdef Py_ssize_t k
    cdef double product = 1, log_product = 0
    for k in range(size):
        product *= root[k * size + k]
        if product < 1e-100:
            log_product, product = log_product + log(product), 1
    return log_product + log(product)


cdef inline void invert(double* matrix, double* inverse, Py_ssize_t n) noexcept nogil:
    """Invert a positive definite matrix, which is left holding its root."""
    cdef Py_ssize_t a, b
    cholesky(matrix, n, n, 0)
    for a in range(n):
        for b in range(n):
            inverse[a * n + b] = a == b
        cholesky_solve(matrix, n, inverse + a * n)


cdef inline double quadratic_form(
    const double* matrix, const double* x, Py_ssize_t n
) noexcept nogil:
    """Return x' matrix x."""
    cdef double value = 0
    cdef Py_ssize_t a
    for a in range(n):
        value += x[a] * dot(matrix + a * n, x, n)
    return value


cdef inline void factor_precision(
    const double* loadings, const double* noise, Py_ssize_t p, Py_ssize_t q, double* out
) noexcept nogil:
    """Write I + loadings' diag(1 / noise) loadings, the q x q matrix in Woodbury's identity."""
    cdef Py_ssize_t j, a
    for a in range(q * q):
        out[a] = a % (q + 1) == 0
    for j in range(p):
        add_outer(out, 1 / noise[j], loadings + j * q, q)


cdef inline void times_scale(
    const double* loadings, const double* noise, Py_ssize_t p, Py_ssize_t q, double* matrix,
    Py_ssize_t columns, double* work,
) noexcept nogil:
    """Multiply a p x columns matrix by diag(noise) + loadings loadings'."""
    cdef Py_ssize_t j, k
    for k in range(columns):
        for j in range(q):
            work[j] = 0
        for j in range(p):
            add_scaled(work, matrix[j * columns + k], loadings + j * q, q)
        for j in range(p):
            matrix[j * columns + k] = (
                noise[j] * matrix[j * columns + k] + dot(loadings + j * q, work, q)
            )
