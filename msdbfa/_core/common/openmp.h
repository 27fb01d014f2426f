/* All that the core asks of OpenMP, and stand-ins for a build without it.
 *
 * The Windows wheel is compiled by Clang, but uses Microsoft's OpenMP library, vcomp140.dll, as
 * scikit-learn's wheel does. Clang's own library ends the process if it meets Intel's, which comes
 * with MKL and PyTorch. Clang cannot translate a pragma for Microsoft's library, so with
 * MSDBFA_VCOMP this file makes the two calls that Microsoft's compiler would.
 */
#ifndef MSDBFA_OPENMP_H
#define MSDBFA_OPENMP_H

#include <stddef.h>

#if defined(MSDBFA_VCOMP)
#define OPENMP_VERSION 200203
int omp_get_max_threads(void), omp_get_num_procs(void), omp_get_thread_num(void);
int omp_in_parallel(void);
void _vcomp_set_num_threads(int n_threads);
void _vcomp_fork(int is_parallel, int n_arguments, void (*body)(void *), ...);
#elif defined(_OPENMP)
#include <omp.h>
#define OPENMP_VERSION _OPENMP
#else
#define OPENMP_VERSION 0
#define omp_get_max_threads() 1
#define omp_get_num_procs() 1
#define omp_get_thread_num() 0
#define omp_in_parallel() 0
#endif

/* Call body(argument) on each of at most n_threads threads, and wait for them all. */
static inline void run_on_threads(void (*body)(void *), void *argument, int n_threads) {
#if defined(MSDBFA_VCOMP)
    _vcomp_set_num_threads(n_threads);
    _vcomp_fork(1, 1, body, argument);
#else
#if defined(_OPENMP)
#pragma omp parallel num_threads(n_threads)
#endif
    body(argument);
#endif
}

/* Add to a counter that threads share, and return the value that it had. */
static inline ptrdiff_t fetch_and_add(ptrdiff_t *counter, ptrdiff_t count) {
#if defined(__GNUC__) || defined(__clang__)
    return __atomic_fetch_add(counter, count, __ATOMIC_RELAXED);
#else
    ptrdiff_t before;
#if defined(_OPENMP)
#pragma omp critical(msdbfa_counter)
#endif
    { before = *counter; *counter += count; }
    return before;
#endif
}

#endif
