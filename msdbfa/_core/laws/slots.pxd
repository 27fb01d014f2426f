# Expectation propagation works on slots: one vector's worth of rows, gathered for one component.
#
# A cheap upper bound on each pair's log density comes first. A row's leader is the component in
# which the log prior plus that bound is highest, and the row is propagated there. The other
# components are the row's rivals, and are propagated only if their bounds come near the result.

from libc.string cimport memset

from msdbfa._core.common.layout cimport blocks_of
from msdbfa._core.common.runtime cimport MAX_LANES
from msdbfa._core.laws.estep cimport Chunk


cdef struct Slot:
    Py_ssize_t g, count  # the component, and the number of rows
    const Py_ssize_t* rows  # indices into the chunk
    double* vectors  # the kernels' state for these rows


cdef struct Slots:
    Py_ssize_t G, lanes, slot_doubles
    Py_ssize_t n_used, n_leading  # the slots in use, of which the leaders' come first
    Py_ssize_t capacity  # the most slots that one component can need
    Slot* slots
    double* leader  # the index of each row's leading component
    double* leading_log_joint  # each row's log joint density there; at first only the bound
    Py_ssize_t* rows  # G x (stride + 1): the rows in each component's slots
    Py_ssize_t* n_rows  # G: the number of rows that each component leads
    Py_ssize_t* n_active  # G
    void** active  # G x capacity: the vectors of the slots that have any membership
    double* vectors


cdef inline Py_ssize_t lay_out_slots(
    double* memory, Py_ssize_t G, Py_ssize_t stride, Py_ssize_t lanes, Py_ssize_t slot_doubles
) noexcept nogil:
    """Put empty Slots at the start of `memory`, unless that is NULL. Return the doubles needed."""
    cdef Py_ssize_t capacity = stride // lanes + 2
    # The other variables are offsets into `memory`.
    cdef Py_ssize_t slots = blocks_of(sizeof(Slots), sizeof(double))
    cdef Py_ssize_t leader = slots + G * capacity * blocks_of(sizeof(Slot), sizeof(double))
    cdef Py_ssize_t rows = leader + 2 * stride
    cdef Py_ssize_t counts = rows + G * (stride + 1)
    cdef Py_ssize_t active = counts + 2 * G
    cdef Py_ssize_t vectors = MAX_LANES * blocks_of(active + G * capacity, MAX_LANES)
    if memory != NULL:
        (<Slots*> memory)[0] = Slots(
            G, lanes, slot_doubles, 0, 0, capacity, <Slot*> (memory + slots), memory + leader,
            memory + leader + stride, <Py_ssize_t*> (memory + rows),
            <Py_ssize_t*> (memory + counts), <Py_ssize_t*> (memory + counts + G),
            <void**> (memory + active), memory + vectors,
        )
    return vectors + G * capacity * slot_doubles


cdef inline void add_slots(
    Slots* slots, Py_ssize_t g, const Py_ssize_t* rows, Py_ssize_t n
) noexcept nogil:
    """Append enough slots of component g to hold n rows."""
    cdef Py_ssize_t lanes = slots.lanes, k
    for k in range(blocks_of(n, lanes)):
        slots.slots[slots.n_used] = Slot(
            g, min(lanes, n - k * lanes), rows + k * lanes,
            slots.vectors + slots.n_used * slots.slot_doubles,
        )
        slots.n_used += 1


cdef inline void add_leading_slots(const Chunk* chunk, Slots* slots) noexcept nogil:
    """Put every row of the chunk into a slot of its leading component."""
    cdef Py_ssize_t g, i
    memset(slots.n_rows, 0, slots.G * sizeof(Py_ssize_t))
    for i in range(chunk.n):
        g = <Py_ssize_t> slots.leader[i]
        slots.rows[g * (chunk.stride + 1) + slots.n_rows[g]] = i
        slots.n_rows[g] += 1
    for g in range(slots.G):
        add_slots(slots, g, slots.rows + g * (chunk.stride + 1), slots.n_rows[g])


cdef inline void add_rival_slots(const Chunk* chunk, Slots* slots, double cutoff) noexcept nogil:
    """Make slots of the other pairs, unless their bound is more than `cutoff` below the leader.

    The leaders must have been propagated. chunk.log_density still holds the other pairs' bounds.
    """
    cdef Py_ssize_t n = chunk.n, count, g, i, pair
    cdef Py_ssize_t* rows
    cdef const double* log_prior
    cdef const double* bound
    cdef const double* leader = slots.leader
    cdef double* leading = slots.leading_log_joint
    slots.n_leading = slots.n_used
    for i in range(n):
        pair = <Py_ssize_t> leader[i] * chunk.stride + i
        leading[i] = chunk.log_prior[pair] + chunk.log_density[pair]
    for g in range(slots.G):
        rows = slots.rows + g * (chunk.stride + 1) + slots.n_rows[g]
        count = 0
        log_prior = chunk.log_prior + g * chunk.stride
        bound = chunk.log_density + g * chunk.stride
        for i in range(n):  # without a branch, which would be mispredicted
            rows[count] = i
            count += (leader[i] != g) & (not log_prior[i] + bound[i] < leading[i] - cutoff)
        add_slots(slots, g, rows, count)


cdef inline bint activate_slot(
    Slots* slots, const Slot* slot, const Chunk* chunk, double scale, double* lane_memberships
) noexcept nogil:
    """Write the membership of each lane of a slot, times `scale`, to `lane_memberships`.

    If any is positive, list the slot as active and return True.
    """
    cdef const double* memberships = chunk.memberships + slot.g * chunk.stride
    cdef double slot_total = 0
    cdef Py_ssize_t lane
    for lane in range(slots.lanes):
        lane_memberships[lane] = memberships[slot.rows[lane]] * scale if lane < slot.count else 0
        slot_total += lane_memberships[lane]
    if slot_total > 0:
        slots.active[slot.g * slots.capacity + slots.n_active[slot.g]] = slot.vectors
        slots.n_active[slot.g] += 1
    return slot_total > 0
