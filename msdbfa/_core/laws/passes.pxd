from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.laws.estep cimport EStep


cdef class Pass:
    cdef EStep step
    cdef Memory memory
    cdef object arrays  # keeps alive what the next five point to
    cdef const double* X
    cdef const double* weights
    cdef const Py_ssize_t* labels
    cdef const double* ends
    cdef const Py_ssize_t* categories
    cdef Py_ssize_t ends_width, n_nominal
    cdef double* log_levels
    cdef double pair_cost
    cdef Py_ssize_t* classes
    cdef Py_ssize_t n_classes
    cdef Py_ssize_t n, stride, n_chunks, per_round
    cdef Py_ssize_t size  # of the statistics
    cdef int n_threads, threads_across, threads_within
    cdef double* scratch  # of each thread across chunks
    cdef Py_ssize_t scratch_size
    cdef double* partial  # the statistics of one round's chunks
    cdef double* log_joint_out
    cdef double unchecked_work
    cdef bint has_run
    cdef readonly Py_ssize_t count
    cdef readonly double nanoseconds

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil
    cdef int run(self, const double* table, double* statistics) except -1 nogil
    cdef void run_serially(self, const double* table, double* statistics) noexcept nogil
    cdef void fill_log_prior(
        self, const double* table, Py_ssize_t first, Py_ssize_t n, double* out, Py_ssize_t stride
    ) noexcept nogil
    cdef double visit(
        self, Py_ssize_t first, Py_ssize_t n, double* statistics, int thread
    ) noexcept nogil
