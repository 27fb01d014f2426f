# Linear algebra on small row-major matrices, where a call to LAPACK would cost more than the work.
#
# A `root` is a lower triangular Cholesky factor as `cholesky` writes it: the diagonal holds the
# reciprocals of the factor's diagonal, so that solving needs no division. A `stride` is the
# distance between the starts of two rows.

from libc.math cimport log, sqrt


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    """Return the inner product of two vectors of length n."""
    # Four partial sums can run in parallel. The compiler may not reorder a single sum to do so.
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef Py_ssize_t i, n_unrolled = n - n % 4
    for i in range(0, n_unrolled, 4):
        s0 += a[i] * b[i]
        s1 += a[i + 1] * b[i + 1]
        s2 += a[i + 2] * b[i + 2]
        s3 += a[i + 3] * b[i + 3]
    if n % 4 > 0:
        s0 += a[n_unrolled] * b[n_unrolled]
    if n % 4 > 1:
        s1 += a[n_unrolled + 1] * b[n_unrolled + 1]
    if n % 4 > 2:
        s2 += a[n_unrolled + 2] * b[n_unrolled + 2]
    return (s0 + s1) + (s2 + s3)


cdef inline double total(const double* x, Py_ssize_t n) noexcept nogil:
    """Return the sum of the n values of x."""
    cdef double even_sum = 0, odd_sum = 0
    cdef Py_ssize_t i
    for i in range(n // 2):
        even_sum += x[2 * i]
        odd_sum += x[2 * i + 1]
    return even_sum + odd_sum + (x[n - 1] if n % 2 else 0)


cdef inline void add_scaled(
    double* target, double scale, const double* x, Py_ssize_t n
) noexcept nogil:
    """Add `scale` times x to `target`, where both vectors have length n."""
    cdef Py_ssize_t i
    for i in range(n):
        target[i] += scale * x[i]


cdef inline void add_outer(
    double* matrix, double scale, const double* x, Py_ssize_t n
) noexcept nogil:
    """Add `scale` times x x' to an n x n matrix."""
    cdef Py_ssize_t a
    for a in range(n):
        add_scaled(matrix + a * n, scale * x[a], x, n)


cdef inline void solve_lower(
    const double* root, Py_ssize_t size, Py_ssize_t stride, double* x
) noexcept nogil:
    """Overwrite x with inverse(L) x, where L is the Cholesky factor stored in `root`."""
    cdef Py_ssize_t k
    for k in range(size):
        x[k] = (x[k] - dot(root + k * stride, x, k)) * root[k * stride + k]


cdef inline void solve_upper(
    const double* root, Py_ssize_t size, Py_ssize_t stride, double* x
) noexcept nogil:
    """Overwrite x with inverse(L') x, where L is the Cholesky factor stored in `root`."""
    cdef Py_ssize_t k
    for k in range(size - 1, -1, -1):
        x[k] *= root[k * stride + k]
        add_scaled(x, -x[k], root + k * stride, k)


cdef inline void cholesky(
    double* matrix, Py_ssize_t size, Py_ssize_t stride, double min_pivot
) noexcept nogil:
    """Overwrite a matrix's lower triangle with its Cholesky factor, with the diagonal inverted.

    A pivot is raised to `min_pivot`, and to the size of its own rounding error, so the
    factorisation never fails.
    """
    cdef Py_ssize_t k
    cdef double* row
    for k in range(size):
        row = matrix + k * stride
        solve_lower(matrix, k, stride, row)
        row[k] = 1 / sqrt(max(row[k] - dot(row, row, k), min_pivot, 1e-15 * row[k], 1e-300))


cdef inline void cholesky_solve(const double* root, Py_ssize_t size, double* x) noexcept nogil:
    """Overwrite x with inverse(L L') x, where L is the Cholesky factor stored in `root`."""
    solve_lower(root, size, size, x)
    solve_upper(root, size, size, x)


cdef inline double log_det_inverse(const double* root, Py_ssize_t size) noexcept nogil:
    """Return log det inverse(L), where L is the Cholesky factor stored in `root`.

    The product of the diagonal is guarded against underflow only, so L L' - I must be positive
    semidefinite.
    """
    cdef Py_ssize_t k
    cdef double product = 1, log_product = 0
    for k in range(size):
        product *= root[k * size + k]
        if product < 1e-100:
            log_product = log_product + log(product)
            product = 1
    return log_product + log(product)


cdef inline void invert(double* matrix, double* inverse, Py_ssize_t n) noexcept nogil:
    """Write the inverse of a positive definite matrix, and leave its Cholesky root in `matrix`."""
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
    Py_ssize_t n_columns, double* scratch,
) noexcept nogil:
    """Multiply a p x n_columns matrix, in place and from the left, by a scale in factor form.

    The scale is diag(noise) + loadings loadings'. `scratch` has room for q values.
    """
    cdef Py_ssize_t j, k
    for k in range(n_columns):
        for j in range(q):
            scratch[j] = 0
        for j in range(p):
            add_scaled(scratch, matrix[j * n_columns + k], loadings + j * q, q)
        for j in range(p):
            matrix[j * n_columns + k] = (
                noise[j] * matrix[j * n_columns + k] + dot(loadings + j * q, scratch, q)
            )
