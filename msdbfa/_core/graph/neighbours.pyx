"""Each row's nearest neighbours, in memory that grows only with the rows."""

import numpy as np

from msdbfa._core.common.buffers cimport integer_output, output
from msdbfa._core.common.layout cimport blocks_of
from msdbfa._core.common.runtime cimport active_isa
from msdbfa._core.common.threads cimport run_interruptibly
from msdbfa._core.graph.kmeans cimport Points


cdef extern from "simd/neighbours.h" nogil:
    enum:
        QUERIES
    ctypedef void (*neighbours_kernel)(
        const float*, Py_ssize_t, Py_ssize_t, Py_ssize_t, Py_ssize_t, Py_ssize_t*, double*
    ) noexcept nogil
    neighbours_kernel find_neighbours[3]

cdef double CELL_NANOSECONDS = 0.1  # for one coordinate of one distance


cdef struct Search:
    const float* tiles
    Py_ssize_t n, p, k
    Py_ssize_t* indices
    double* distances


cdef double search_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    cdef Search* job = <Search*> context
    cdef Py_ssize_t first = index * QUERIES
    find_neighbours[active_isa()](
        job.tiles, job.n, job.p, first, job.k, job.indices + first * job.k,
        job.distances + first * job.k,
    )
    return QUERIES * job.n * job.p * CELL_NANOSECONDS


def nearest_neighbours(Points points not None, Py_ssize_t k, int n_threads):
    """Return the (n, k) indices of each row's nearest others, and their squared distances."""
    if not 0 < k < points.n:
        raise ValueError(f"{points.n} rows cannot have {k} neighbours each.")
    cdef Py_ssize_t n_jobs = blocks_of(points.n, QUERIES)
    indices = np.empty((n_jobs * QUERIES, k), dtype=np.intp)
    distances = np.empty(indices.shape)
    cdef Search search = Search(
        points.tiles, points.n, points.p, k,
        integer_output(indices), output(distances),
    )
    with nogil:
        run_interruptibly(search_job, &search, 0, n_jobs, n_threads)
    return indices[:points.n], distances[:points.n]
