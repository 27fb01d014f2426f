/* Included first, this makes GCC or Clang refuse what Microsoft's compiler would. */
#ifdef WITH_PYTHON
#define _USE_MATH_DEFINES
#include <Python.h>
#include <pythread.h>
#include <structmember.h>
#include <stdlib.h>
#undef PyMODINIT_FUNC
#define PyMODINIT_FUNC PyObject *
#define CYTHON_FALLTHROUGH
#endif
#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* The system's headers have had their extensions. Our code sees a compiler with none. */
#undef __GNUC__
#undef __clang__
#undef __SSE2__
#undef __x86_64__
#undef __aarch64__
#undef __SIZEOF_INT128__
#undef _Static_assert /* glibc makes it a macro, which hides that it is not C99 */
#define __attribute__(...) not in MSVC
#define __builtin_expect(...) not in MSVC
#define __builtin_prefetch(...) not in MSVC
#define __asm__ not in MSVC
#define __int128 not in MSVC
#define __restrict__ not in MSVC
