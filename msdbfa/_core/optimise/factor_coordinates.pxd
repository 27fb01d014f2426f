from msdbfa._core.common.layout cimport Layout
from msdbfa._core.common.threads cimport ShortJob
from msdbfa._core.optimise.parametrisation cimport Parametrisation
from msdbfa._core.optimise.structure cimport Structure


# One variable of one component. The last two are kept by the first of the cells that share noise.
cdef struct Cell:
    double alpha, cosh
    double stretch
    double by_noise  # the derivative of the objective, with alpha held


# What a job on a block of variables reads and writes. All are laid out like a table.
cdef struct Arrays:
    void* owner
    const double* x
    const double* table
    const double* raw  # the gradient by the table
    double* out


cdef class FactorCoordinates(Parametrisation):
    cdef Structure model
    cdef Layout at
    cdef Cell* cells  # G x p
    cdef double tied_cells  # how many share one noise variance
    cdef Py_ssize_t block_size, n_blocks
    cdef double* penalties  # of each block
    cdef double* penalised  # the gradient by the table, if the skewness is dense

    cdef void each_block(
        self, ShortJob job, const double* x, const double* table, const double* raw, double* out
    ) noexcept nogil
    cdef void measure_stretch(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil


cdef inline Py_ssize_t owner_cell(Structure model, Py_ssize_t g, Py_ssize_t j) noexcept nogil:
    return (0 if model.shared_noise else g * model.at.p) + (0 if model.isotropic else j)
