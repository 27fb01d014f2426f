from msdbfa._core.common.runtime cimport MAX_LANES
from msdbfa._core.laws.estep cimport Chunk, EStep


cdef extern from "simd/laws/sums.h" nogil:
    enum:
        SUM_LOC, SUM_OBSERVED, SUM_SQUARE, SUM_SLOPE, SUMS_HEAD
    Py_ssize_t WORK_SIZE(Py_ssize_t q)

cdef enum:
    COLUMN_BLOCK = 128  # the variables in one thread's job


# What a job within a chunk needs.
cdef struct Context:
    void* law
    Chunk* chunk
    double* gradient
    double* extras


# Where one component's values of E[z / t] lie in a chunk's tiles.
cdef struct Scores:
    const double* first
    Py_ssize_t tile_size


cdef inline double score_of(Scores scores, size_t row, Py_ssize_t factor) noexcept nogil:
    return scores.first[row // MAX_LANES * scores.tile_size + factor * MAX_LANES + row % MAX_LANES]


cdef bint fill_tiles(
    const double* X, Py_ssize_t n, Py_ssize_t p, double* tiles, double* n_observed
) noexcept nogil


cdef class SymmetricEStep(EStep):
    cdef void* components
    cdef double* precisions  # G x p
    cdef double* prepare_work  # of each component
    # G x p x 2, or NULL. With these, the log densities bound those of the SDB law, less p log 2.
    cdef double* tangents

    cdef void prepare(self, Py_ssize_t g) noexcept nogil
    cdef double df(self, Py_ssize_t g) noexcept nogil
    cdef double complete_log_normaliser(self, Py_ssize_t g) noexcept nogil
    cdef double log_normaliser(self, Chunk* chunk, Py_ssize_t g, Py_ssize_t i) noexcept nogil
    cdef double* n_observed(self, Chunk* chunk) noexcept nogil
    cdef double* posterior(self, Chunk* chunk, Py_ssize_t g, Py_ssize_t i) noexcept nogil
    cdef Scores scores(self, Chunk* chunk, Py_ssize_t g) noexcept nogil
    cdef double* work(self, Chunk* chunk, int thread) noexcept nogil
    cdef void store_sums(
        self, Py_ssize_t g, Py_ssize_t first, Py_ssize_t end, const double* sums, double unit,
        double* gradient,
    ) noexcept nogil
    cdef void store_df_score(self, Py_ssize_t g, double t_score, double* gradient) noexcept nogil
