"""The moves of the Louvain method (Blondel and others), which raise a graph's modularity."""

import numpy as np

from msdbfa._core.common.buffers cimport Memory, doubles, integer_output, integers

cdef enum:
    MAX_VISITS = 50  # to the average node; the moves end long before


def move_nodes(starts, ends, weights, order, double resolution):
    """Return each node's community, once no node gains by moving to a neighbour's.

    The symmetric graph is in compressed rows: node i has the edges from starts[i] to before
    starts[i + 1], with these `ends` and `weights`. The nodes are first visited in this `order`, and
    then again whenever a neighbour has moved. A higher `resolution` makes smaller communities.
    """
    cdef Py_ssize_t n = len(order), i, k, current, best, other, n_adjacent
    if not (
        starts[0] == 0 and (np.diff(starts) >= 0).all() and (weights > 0).all()
        and all(((0 <= nodes) & (nodes < n)).all() for nodes in (ends, order))
    ):
        raise ValueError("The edges do not match the nodes.")
    cdef Memory memory = Memory()
    cdef const Py_ssize_t* start = integers(starts, (n + 1,), "The starts", memory)
    cdef const Py_ssize_t* end = integers(ends, (start[n],), "The ends", memory)
    cdef const double* weight = doubles(weights, (start[n],), "The weights")
    communities = np.arange(n, dtype=np.intp)
    visit_order = order.astype(np.intp)
    cdef Py_ssize_t* community = integer_output(communities)
    cdef Py_ssize_t* queue = integer_output(visit_order)
    cdef double* degree = memory.take(n)
    cdef double* volume = memory.take(n)  # the summed degrees of each community
    cdef double* links = memory.take(n)  # from the node to each community
    cdef Py_ssize_t* adjacent = <Py_ssize_t*> memory.take_items(n, sizeof(Py_ssize_t))
    cdef char* has_left_queue = <char*> memory.take_items(n, 1)
    cdef Py_ssize_t n_visits = 0, n_queued = n
    cdef double total = 0, penalty, gain, highest
    with nogil:
        for i in range(n):
            for k in range(start[i], start[i + 1]):
                degree[i] += weight[k]
            volume[i] = degree[i]
            total += degree[i]
        while n_visits < min(n_queued, MAX_VISITS * n):
            i = queue[n_visits % n]
            n_visits += 1
            has_left_queue[i] = True
            current = community[i]
            n_adjacent = 0
            for k in range(start[i], start[i + 1]):
                if end[k] != i:
                    other = community[end[k]]
                    adjacent[n_adjacent] = other
                    n_adjacent += links[other] == 0
                    links[other] += weight[k]
            volume[current] -= degree[i]
            penalty = resolution * degree[i] / total
            best, highest = current, links[current] - penalty * volume[current]
            for k in range(n_adjacent):
                gain = links[adjacent[k]] - penalty * volume[adjacent[k]]
                links[adjacent[k]] = 0
                if gain > highest:
                    best, highest = adjacent[k], gain
            volume[best] += degree[i]
            if best == current:
                continue
            community[i] = best
            for k in range(start[i], start[i + 1]):
                if has_left_queue[end[k]] and community[end[k]] != best:
                    has_left_queue[end[k]] = False
                    queue[n_queued % n] = end[k]
                    n_queued += 1
    return communities
