from msdbfa._core.laws.estep cimport EStep
from msdbfa._core.laws.mixing cimport MixingLaw


cdef class DirectionalEStep(EStep):
    cdef MixingLaw mixing
    cdef void* components  # G of the struct directional_t
    cdef double* noise_terms  # G x 2 x p: 1 / noise, and then log(2 pi noise)
    cdef double* prepare_work
    # The quantities that are stored for a (row, component) pair: those of directional.h, and then
    # the derivatives with respect to the shapes.
    cdef Py_ssize_t pair_size
