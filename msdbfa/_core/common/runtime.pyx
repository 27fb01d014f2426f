"""What the processor and the build offer: the instruction set and OpenMP."""

import os


cdef extern from "simd/processor.h":
    const char* PORTABLE_INSTRUCTIONS
    bint HAS_VECTORS
    int best_isa()

cdef extern from "common/openmp.h":
    int OPENMP_VERSION
    int omp_get_max_threads()
    int omp_get_num_procs()

KERNELS = ("portable", "avx2", "avx512")
cdef int isa = 0  # the instruction set in use, as an index into KERNELS


cdef int active_isa() noexcept nogil:
    """Return the index of the instruction set in use: 0 for portable, 1 for AVX2, 2 for AVX-512."""
    return isa


def available_kernels():
    """Return the kernels that this processor can run, slowest first."""
    return KERNELS[:best_isa() + 1]


def active_kernel():
    """Return the name of the kernel in use."""
    return KERNELS[isa]


def has_vectors():
    """Tell whether the compiler gave the kernels any vector instructions."""
    return HAS_VECTORS


def portable_instructions():
    """Return the name of the vector instructions in the portable kernel, such as NEON."""
    return PORTABLE_INSTRUCTIONS.decode()


def cap_kernel(name):
    """Use the kernel `name`, or the fastest that this processor can run if that is slower."""
    global isa
    if name not in KERNELS:
        raise ValueError(f"MSDBFA_SIMD must be one of {', '.join(KERNELS)}; got {name!r}.")
    isa = min(<int> KERNELS.index(name), best_isa())


def openmp_version():
    """Return the date of the OpenMP standard built against, or 0 in a serial build."""
    return OPENMP_VERSION


def openmp_max_threads():
    """Return OpenMP's limit for the calling thread, which threadpoolctl can lower."""
    return omp_get_max_threads()


def openmp_processors():
    """Return the number of cores that OpenMP saw when it was loaded."""
    return omp_get_num_procs()


cap_kernel(os.environ.get("MSDBFA_SIMD", "").strip().lower() or "avx512")
