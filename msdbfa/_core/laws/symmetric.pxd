from msdbfa._core.common.runtime cimport MAX_LANES
from msdbfa._core.laws.estep cimport Chunk, EStep


cdef extern from "simd/laws/sums.h" nogil:
    enum:
        SUM_LOC, SUM_OBSERVED, SUM_SQUARE, SUM_SLOPE, SUMS_HEAD
    Py_ssize_t WORK_SIZE(Py_ssize_t q)

cdef extern from "simd/laws/symmetric_single.h" nogil:
    enum:
        SINGLE_TILE

cdef enum:
    COLUMN_BLOCK = 128  # the number of variables in one thread's job


# The arguments of the jobs that threads do within one chunk.
cdef struct ChunkJob:
    void* law  # the EStep
    Chunk* chunk
    double* gradient
    double* extras


# Where one component's values of E[z / t] lie in a chunk's tiles.
cdef struct FactorScores:
    const double* first  # the first factor of the first row
    Py_ssize_t tile_size  # the doubles from one tile to the next
    bint is_single  # whether the tiles hold floats


cdef inline double factor_score(FactorScores scores, size_t row, Py_ssize_t factor) noexcept nogil:
    """Return E[z / t] for one row of the chunk and one factor."""
    if scores.is_single:
        return (<const float*> (
            scores.first + row // SINGLE_TILE * scores.tile_size + factor * MAX_LANES
        ))[row % SINGLE_TILE]
    return scores.first[row // MAX_LANES * scores.tile_size + factor * MAX_LANES + row % MAX_LANES]


cdef bint fill_tiles(
    const double* X, Py_ssize_t n, Py_ssize_t p, double* tiles, double* n_observed
) noexcept nogil


cdef class SymmetricEStep(EStep):
    cdef void* components  # G of the struct Component
    cdef double* precisions  # G x p: 1 / noise, or for the SDB law 1 / (noise + skewness^2)
    cdef double* prepare_work  # workspace for each component's call of `prepare`
    # G x p x 2, set only by the SDB law; see prepare_tangents. With tangents, each log density is
    # an upper bound on the SDB log density, less log 2 for each observed variable.
    cdef double* tangents
    cdef bint allows_single  # whether chunks with no missing value are done in single precision

    cdef void arrange_rows(self, Chunk* chunk) noexcept nogil
    cdef void prepare(self, Py_ssize_t g) noexcept nogil
    cdef double df(self, Py_ssize_t g) noexcept nogil
    cdef double complete_log_normaliser(self, Py_ssize_t g) noexcept nogil
    cdef double log_normaliser(self, Chunk* chunk, Py_ssize_t g, Py_ssize_t i) noexcept nogil
    cdef double* n_observed(self, Chunk* chunk) noexcept nogil
    cdef double* posterior(self, Chunk* chunk, Py_ssize_t g, Py_ssize_t i) noexcept nogil
    cdef FactorScores factor_score_tiles(self, Chunk* chunk, Py_ssize_t g) noexcept nogil
    cdef double* thread_work(self, Chunk* chunk, int thread) noexcept nogil
    cdef void store_gradient(
        self, Py_ssize_t g, Py_ssize_t first, Py_ssize_t end, const double* sums, double scale,
        double* gradient,
    ) noexcept nogil
    cdef void store_df_score(self, Py_ssize_t g, double t_score, double* gradient) noexcept nogil
