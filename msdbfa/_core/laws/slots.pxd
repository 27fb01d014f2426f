# Expectation propagation works on slots: one vector's worth of rows, gathered for one component.
# Each row's most promising pair goes first, and the others only if they then still matter.

from libc.string cimport memset

from msdbfa._core.common.layout cimport blocks_of
from msdbfa._core.common.runtime cimport MAX_LANES
from msdbfa._core.laws.estep cimport Chunk


cdef struct Slot:
    Py_ssize_t g, count
    const Py_ssize_t* rows
    double* vectors


cdef struct Slots:
    Py_ssize_t G, lanes, slot_doubles
    Py_ssize_t used, n_leading  # the slots of each row's most promising component come first
    Py_ssize_t capacity  # for one component
    Slot* slots
    double* best  # each row's most promising component
    double* highest  # its promised log joint density, and later the density itself
    Py_ssize_t* rows  # G x (stride + 1): those of each component's slots
    Py_ssize_t* n_rows  # G
    Py_ssize_t* n_active  # G
    void** active  # G x capacity: the vectors of the slots that have a share
    double* vectors


cdef inline Py_ssize_t lay_out_slots(
    double* memory, Py_ssize_t G, Py_ssize_t stride, Py_ssize_t lanes, Py_ssize_t slot_doubles
) noexcept nogil:
    """Put empty Slots at the start of `memory`, unless that is NULL. Return the doubles needed."""
    cdef Py_ssize_t capacity = stride // lanes + 2, slots = blocks_of(sizeof(Slots), sizeof(double))
    cdef Py_ssize_t best = slots + G * capacity * blocks_of(sizeof(Slot), sizeof(double))
    cdef Py_ssize_t rows = best + 2 * stride, counts = rows + G * (stride + 1)
    cdef Py_ssize_t active = counts + 2 * G
    cdef Py_ssize_t vectors = MAX_LANES * blocks_of(active + G * capacity, MAX_LANES)
    if memory != NULL:
        (<Slots*> memory)[0] = Slots(
            G, lanes, slot_doubles, 0, 0, capacity, <Slot*> (memory + slots), memory + best,
            memory + best + stride, <Py_ssize_t*> (memory + rows), <Py_ssize_t*> (memory + counts),
            <Py_ssize_t*> (memory + counts + G), <void**> (memory + active), memory + vectors,
        )
    return vectors + G * capacity * slot_doubles


cdef inline void add_slots(
    Slots* slots, Py_ssize_t g, const Py_ssize_t* rows, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t lanes = slots.lanes, k
    for k in range(blocks_of(n, lanes)):
        slots.slots[slots.used] = Slot(
            g, min(lanes, n - k * lanes), rows + k * lanes,
            slots.vectors + slots.used * slots.slot_doubles,
        )
        slots.used += 1


cdef inline void add_leaders(const Chunk* chunk, Slots* slots) noexcept nogil:
    """Make slots of all the rows, each for its `best` component."""
    cdef Py_ssize_t g, i
    memset(slots.n_rows, 0, slots.G * sizeof(Py_ssize_t))
    for i in range(chunk.n):
        g = <Py_ssize_t> slots.best[i]
        slots.rows[g * (chunk.stride + 1) + slots.n_rows[g]] = i
        slots.n_rows[g] += 1
    for g in range(slots.G):
        add_slots(slots, g, slots.rows + g * (chunk.stride + 1), slots.n_rows[g])


cdef inline void add_rivals(const Chunk* chunk, Slots* slots, double cutoff) noexcept nogil:
    """Once the leaders are done, make slots of the other pairs whose promise may matter."""
    cdef Py_ssize_t n = chunk.n, count, g, i
    cdef Py_ssize_t* rows
    cdef const double* log_prior
    cdef const double* promise
    cdef const double* best = slots.best
    cdef double* highest = slots.highest
    slots.n_leading = slots.used
    for i in range(n):
        g = <Py_ssize_t> best[i] * chunk.stride + i
        highest[i] = chunk.log_prior[g] + chunk.log_density[g]
    for g in range(slots.G):
        rows, count = slots.rows + g * (chunk.stride + 1) + slots.n_rows[g], 0
        log_prior = chunk.log_prior + g * chunk.stride
        promise = chunk.log_density + g * chunk.stride
        for i in range(n):  # without a branch, which would be mispredicted
            rows[count] = i
            count += (best[i] != g) & (not log_prior[i] + promise[i] < highest[i] - cutoff)
        add_slots(slots, g, rows, count)


cdef inline bint activate(
    Slots* slots, const Slot* slot, const Chunk* chunk, double unit, double* shares
) noexcept nogil:
    """Write the shares of a slot's lanes in some unit. If there are any, list it as active."""
    cdef const double* share = chunk.share + slot.g * chunk.stride
    cdef double size = 0
    cdef Py_ssize_t lane
    for lane in range(slots.lanes):
        shares[lane] = share[slot.rows[lane]] * unit if lane < slot.count else 0
        size += shares[lane]
    if size > 0:
        slots.active[slot.g * slots.capacity + slots.n_active[slot.g]] = slot.vectors
        slots.n_active[slot.g] += 1
    return size > 0
