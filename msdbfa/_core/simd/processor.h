/* Which kernels this processor can run, and which instructions the portable kernel has. */
#ifndef MSDBFA_PROCESSOR_H
#define MSDBFA_PROCESSOR_H

#include "dispatch.h"

#if !HAS_VECTORS
#define PORTABLE_INSTRUCTIONS "no vectors"
#elif defined(__aarch64__)
#define PORTABLE_INSTRUCTIONS "NEON"
#elif defined(__SSE2__)
#define PORTABLE_INSTRUCTIONS "SSE2"
#else
#define PORTABLE_INSTRUCTIONS "generic vectors"
#endif

#ifdef MSDBFA_X86
#include <cpuid.h>

/* The bits of XCR0 by which the operating system promises to save each set of registers. */
#define AVX_STATE 0x06
#define AVX512_STATE 0xe6

static int has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

/* Return the highest index into a kernel table. __builtin_cpu_supports would need a runtime
 * library that clang-cl does not link. */
static int best_isa(void) {
    unsigned eax, ebx, ecx, edx, state;
    if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !has_all(ecx, bit_OSXSAVE | bit_AVX | bit_FMA))
        return 0;
    __asm__ volatile("xgetbv" : "=a"(state), "=d"(edx) : "c"(0));
    if (!has_all(state, AVX_STATE) || !__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) ||
        !has_all(ebx, bit_AVX2))
        return 0;
    return has_all(state, AVX512_STATE) && has_all(ebx, bit_AVX512F | bit_AVX512DQ) ? 2 : 1;
}
#else
static int best_isa(void) { return 0; }
#endif

#endif
