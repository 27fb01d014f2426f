from msdbfa._core.common.layout cimport Layout
from msdbfa._core.common.threads cimport ShortJob
from msdbfa._core.optimise.parametrisation cimport Parametrisation
from msdbfa._core.optimise.structure cimport Structure


# One variable of one component. Where several cells have one noise variance, the first of them is
# its owner, and only the owner's variance_ratio and d_noise are in use.
cdef struct Cell:
    double alpha  # skewness / sqrt(noise), for a diagonal skewness
    double cosh  # the derivative of alpha with respect to its coordinate, asinh(alpha)
    double variance_ratio  # the variance of the noise and the skewness, over that of the noise
    double d_noise  # the objective's derivative with respect to the noise, at a fixed alpha


# The arguments of a job on one block of variables. All the arrays are laid out like a table.
cdef struct BlockJob:
    void* coordinates  # the FactorCoordinates
    const double* x
    const double* table
    const double* table_gradient  # the gradient with respect to the table
    double* out


cdef class FactorCoordinates(Parametrisation):
    cdef Structure model
    cdef Layout layout
    cdef Cell* cells  # G x p
    cdef double n_tied  # the number of cells that have one noise variance
    cdef Py_ssize_t block_size, n_blocks  # the variables are split into blocks for the threads
    cdef double* penalties  # the penalty of each block's diagonal skewness
    # For a dense skewness: the table's gradient with the penalty's subtracted, and then workspace.
    cdef double* penalised_gradient

    cdef void run_on_blocks(
        self, ShortJob function, const double* x, const double* table, const double* table_gradient,
        double* out,
    ) noexcept nogil
    cdef void set_variance_ratios(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil


cdef inline Py_ssize_t noise_owner_cell(Structure model, Py_ssize_t g, Py_ssize_t j) noexcept nogil:
    """Return the index of the first Cell whose noise is tied to variable j of component g."""
    return (0 if model.shared_noise else g * model.layout.p) + (0 if model.isotropic else j)
