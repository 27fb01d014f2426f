/* One kernel source, one symbol for each instruction set.
 *
 * A header declares a kernel with KERNEL_TABLE. Its source defines KERNEL(name), followed by
 * DEFINE_TABLE(name), and Cython calls name[active_isa()](...). The table is defined beside the
 * kernel, so that a module can include a header for its types without linking its kernels.
 */
#ifndef MSDBFA_DISPATCH_H
#define MSDBFA_DISPATCH_H

#include <stddef.h>

/* The most doubles in a vector. Buffers that kernels read whole are padded to a multiple. */
#define MAX_LANES 8

/* GCC and Clang have vector types, and Microsoft's compiler has none. clang-cl is Clang without
 * __GNUC__. */
#if (defined(__GNUC__) || defined(__clang__)) && !defined(MSDBFA_SCALAR)
#define HAS_VECTORS 1
#else
#define HAS_VECTORS 0
#endif

#if defined(MSDBFA_ISA_AVX512)
#define KERNEL(name) name##_avx512
#elif defined(MSDBFA_ISA_AVX2)
#define KERNEL(name) name##_avx2
#elif defined(MSDBFA_ISA_PORTABLE)
#define KERNEL(name) name##_portable
#endif

#define KERNEL_TABLE(result, name, parameters)                   \
    typedef result name##_function parameters;                   \
    name##_function name##_portable, name##_avx2, name##_avx512; \
    extern name##_function *const name[3]

/* A source is compiled several times, and only its portable copy holds the table. */
#if !defined(MSDBFA_ISA_PORTABLE)
#define DEFINE_TABLE(name) extern name##_function *const name[3]
#elif defined(MSDBFA_X86)
#define DEFINE_TABLE(name) \
    name##_function *const name[3] = {name##_portable, name##_avx2, name##_avx512}
#else
#define DEFINE_TABLE(name) \
    name##_function *const name[3] = {name##_portable, name##_portable, name##_portable}
#endif

#endif
