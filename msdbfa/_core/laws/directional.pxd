from msdbfa._core.laws.estep cimport EStep
from msdbfa._core.laws.mixing cimport MixingLaw


cdef class DirectionalEStep(EStep):
    cdef MixingLaw mixing
    cdef void* components
    cdef double* noise_terms  # G x 2 x p: the precisions, and the logs of the normal constants
    cdef double* prepare_work
    cdef Py_ssize_t pair_size  # the quantities of one tile, with the scores of the shapes last
