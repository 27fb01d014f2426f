/* The body of the SDB kernels, which sdb_single.c and sdb_double.c each compile. */
#include "posterior.h"

INLINE void sweep_slot(const ptrdiff_t q, vec *work, const sdb_t *c, const double *inputs,
                       double tolerance, vec *slot, double *log_mass, int *n_sweeps) {
    const ptrdiff_t term_size = TERMS_HEAD + q;
    const real *terms = (const real *)c->terms;
    const vec zero = v_set(0), n_observed = v_from_doubles(inputs + N_OBSERVED * MAX_SLOT_ROWS);
    const vec rival = v_from_doubles(inputs + RIVAL * MAX_SLOT_ROWS);
    vec *cells = slot + FIRST_CELL(q), *centre = work + 2 * q, *rest = work + 3 * q + q * q;
    vec step, estimate = zero, *moved = rest + 2 * q + q * q;
    posterior_t u = {v_set(1), zero, work, work + q, work + 3 * q};
    gaussian_t form = {zero, zero, rest, rest + q, rest + 2 * q};
    progress_t lanes = {v_set(1), zero};

    slot[SLOT_T_SCORE] = zero;
    for (ptrdiff_t a = 0; a < q; a++) {
        u.z0[a] = u.z1[a] = zero;
        centre[a] = v_from_doubles(inputs + (CENTRE + a) * MAX_SLOT_ROWS);
    }
    clear(q, &form, centre);
    for (ptrdiff_t j = 0; j < c->p; j++) {
        const real *own = terms + j * term_size;
        vec *cell = cells + j * CELL_SIZE;
        for (ptrdiff_t a = 0; a < q; a++) cell[RESIDUAL] -= centre[a] * own[TERMS_HEAD + a];
        set_site(q, &form, own, own[PRECISION], cell, v_set(own[START_PRECISION]),
                 v_set(own[START_LINEAR]));
    }
    for (int sweep = 0;; sweep++) {
        vec gaussian = solve(q, c, &form, n_observed, &u, moved, &step, slot + SLOT_T_SCORE);
        *n_sweeps = sweep;
        if (sweep && (!needs_sweep(&lanes, estimate, step, rival, tolerance) ||
                      sweep == MAX_SWEEPS))
            break;
        correction_t sum = no_correction();
        clear(q, &form, centre);
        sweep_skewness(q, c, &u, cells, sweep >= UNDAMPED_SWEEPS, 0, &form, &sum);
        estimate = gaussian + log_correction(&sum);
    }
    v_to_doubles(log_mass, lanes.log_mass);
    slot[SLOT_T_MEAN] = u.t_mean;
    slot[SLOT_T_VARIANCE] = u.t_variance;
    for (ptrdiff_t a = 0; a < q; a++) centre[a] += u.z1[a];
    for (ptrdiff_t i = 0; i < 3 * q + q * q; i++) slot[SLOT_HEAD + i] = work[i];
}

static int propagate(const sdb_t *c, const double **rows, const double *inputs, double tolerance,
                     void *slot, double *log_mass, void *work) {
    real *residuals = (real *)((vec *)slot + FIRST_CELL(c->q) + RESIDUAL);
    int n_sweeps;
    for (ptrdiff_t j = 0; j < c->p; j++, residuals += CELL_SIZE * LANES)
        UNROLL for (int lane = 0; lane < LANES; lane++)
            residuals[lane] = (real)(rows[lane][j] - c->loc[j]);
    WITH_SDB_Q(sweep_slot, c->q, work, c, inputs, tolerance, (vec *)slot, log_mass, &n_sweeps)
    return n_sweeps;
}

static void sum_variables(const sdb_t *c, void **slots, ptrdiff_t n, ptrdiff_t first,
                          ptrdiff_t end, double *sums, void *work) {
    for (ptrdiff_t j = first; j < end; j++, sums += SUMS_HEAD + c->q)
        WITH_SDB_Q(sum_variable, c->q, work, c, slots, n, j, sums)
}

sdb_kernels_pointer SDB_KERNELS(void) {
    static const sdb_kernels_t table = {
        LANES, (VECTOR_BYTES + 7) / 8, prepare, propagate, weigh, sum_variables, scan};
    return &table;
}
