"""Hashes of rows, by which samples are drawn whatever the order of the rows."""

import numpy as np

from libc.stdint cimport uint64_t

from msdbfa._core.common.buffers cimport Memory, doubles, output


cdef inline uint64_t scramble(uint64_t key) noexcept nogil:
    """Mix a key's bits one to one, with the finaliser of SplitMix64."""
    key = (key ^ (key >> 30)) * 0xBF58476D1CE4E5B9ULL
    key = (key ^ (key >> 27)) * 0x94D049BB133111EBULL
    return key ^ (key >> 31)


def hash_rows(X, keys):
    """Return a uint64 hash of the bits of each row of X together with the row's 64-bit key."""
    cdef Py_ssize_t n, p, i, j
    n, p = X.shape
    cdef const uint64_t* cells = <const uint64_t*> doubles(X, (n, p), "X")
    cdef const uint64_t* row_keys = <const uint64_t*> doubles(keys.view(float), (n,), "The keys")
    hashes = np.empty(n, dtype=np.uint64)
    cdef uint64_t* out = <uint64_t*> output(hashes.view(float))
    cdef Memory memory = Memory()
    cdef uint64_t* salts = <uint64_t*> memory.take(p)
    cdef uint64_t total
    with nogil:
        for j in range(p):
            salts[j] = scramble(j + 1)
        for i in range(n):
            total = row_keys[i]
            for j in range(p):
                total += scramble(cells[i * p + j] + salts[j])
            out[i] = scramble(total)
    return hashes
