/* One kernel source, one symbol for each instruction set.
 *
 * A header declares a kernel with KERNEL_TABLE, its source defines KERNEL(name), and Cython
 * calls name[active_isa()](...).
 */
#ifndef MSDBFA_DISPATCH_H
#define MSDBFA_DISPATCH_H

#include <stddef.h>

/* The most doubles in a vector. Buffers that kernels read whole are padded to a multiple. */
#define MAX_LANES 8

#if defined(MSDBFA_ISA_AVX512)
#define KERNEL(name) name##_avx512
#elif defined(MSDBFA_ISA_AVX2)
#define KERNEL(name) name##_avx2
#elif defined(MSDBFA_ISA_PORTABLE)
#define KERNEL(name) name##_portable
#endif

#if defined(KERNEL)
#define KERNEL_TABLE(result, name, parameters) result KERNEL(name) parameters
#elif defined(MSDBFA_X86)
#define KERNEL_TABLE(result, name, parameters)                                          \
    result name##_portable parameters, name##_avx2 parameters, name##_avx512 parameters; \
    static result(*const name[3]) parameters = {name##_portable, name##_avx2, name##_avx512}
#else
#define KERNEL_TABLE(result, name, parameters) \
    result name##_portable parameters;         \
    static result(*const name[3]) parameters = {name##_portable, name##_portable, name##_portable}
#endif

#endif
