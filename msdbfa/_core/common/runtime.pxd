cdef extern from "simd/dispatch.h":
    enum:
        MAX_LANES  # the number of doubles in the widest SIMD vector

# The instruction set (ISA) in use, as an index into a table of kernels.
cdef int active_isa() noexcept nogil
