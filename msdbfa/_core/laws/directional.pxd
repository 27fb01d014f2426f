from msdbfa._core.laws.estep cimport EStep
from msdbfa._core.laws.mixing cimport MixingLaw


cdef class DirectionalEStep(EStep):
    cdef MixingLaw mixing
    cdef double* complete  # each component's pair, as far as it is the same for all complete rows
