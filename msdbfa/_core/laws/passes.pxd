from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.laws.estep cimport EStep


cdef class Pass:
    cdef EStep step
    cdef Memory memory
    cdef object arrays  # keeps alive the arrays behind X, weights, labels, ends and categories
    cdef const double* X
    cdef const double* weights
    cdef const Py_ssize_t* labels
    cdef const double* ends
    cdef const Py_ssize_t* categories
    cdef Py_ssize_t ends_width, n_nominal
    cdef double* log_probabilities  # of the nominal columns' levels, as nominal.pxd lays them out
    cdef double pair_cost  # rough nanoseconds for one row in one component
    cdef Py_ssize_t* classes  # the class of each component
    cdef Py_ssize_t n_classes
    cdef Py_ssize_t n
    cdef readonly Py_ssize_t n_chunks
    cdef readonly Py_ssize_t stride  # the rows in a full chunk
    cdef Py_ssize_t chunks_per_round  # the chunks' statistics are added up after each round
    cdef Py_ssize_t statistics_size
    cdef int n_threads
    cdef int threads_across  # the threads that take different chunks
    cdef int threads_within  # the threads that share the work on one chunk
    cdef double* scratch  # scratch_size doubles for each of threads_across
    cdef Py_ssize_t scratch_size
    cdef double* chunk_statistics  # for each chunk of one round
    cdef double* log_joint_out  # n x G, or NULL if the pass sums statistics
    cdef double unchecked_work  # nanoseconds since the last look for Ctrl-C
    # The chunks' rows in the law's layout: those of every chunk if the pass keeps them, and
    # otherwise those of each thread's current chunk.
    cdef double* arranged_rows
    cdef Py_ssize_t arranged_size
    cdef bint keeps_rows
    cdef char* is_arranged  # for each chunk
    cdef const Py_ssize_t* chosen_chunks  # the chunks of the current pass, or NULL for all
    cdef readonly Py_ssize_t n_passes
    cdef readonly double nanoseconds

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil
    cdef void set_level_probabilities(self, const double* table) noexcept nogil
    cdef int run(self, const double* table, double* statistics, bint interruptible) except -1 nogil
    cdef int run_chunks(
        self, const double* table, double* statistics, const Py_ssize_t* chunks,
        Py_ssize_t n_chunks, bint interruptible,
    ) except -1 nogil
    cdef void fill_log_prior(
        self, const double* table, Py_ssize_t first, Py_ssize_t n, double* out, Py_ssize_t stride
    ) noexcept nogil
    cdef double process_chunk(
        self, Py_ssize_t first, Py_ssize_t n, double* statistics, int thread
    ) noexcept nogil
