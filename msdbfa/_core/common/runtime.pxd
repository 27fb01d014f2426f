cdef extern from "simd/dispatch.h":
    enum:
        MAX_LANES

# The index into a kernel table.
cdef int active_isa() noexcept nogil
