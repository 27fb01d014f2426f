/* Expectation propagation for SDB components with the scale (AA' + S) (x) (BB' + T).
 *
 * Beside its own noise S_i T_j, cell (i, j) has the normal part V_i'B_j + sqrt(T_j) A_i'u_j. The
 * columns of V (a x qb) have the covariance AA' + S, and each u_j is standard normal. The u_j are
 * integrated out one by one, which leaves one dense system of a qb unknowns. Either side of the
 * user's matrices may play the part of the rows here. Cells are in the order j a + i.
 */
#ifndef MSDBFA_KRONECKER_SDB_H
#define MSDBFA_KRONECKER_SDB_H

#include "sdb.h"

typedef struct {
    ptrdiff_t a, b, qa, qb;
    ptrdiff_t a_step, b_step; /* where cell (i, j) lies in a row of the data */
    double df;                /* 0 stands for infinity */
    const double *loc, *A, *T;
    /* V is in units that make its prior precision, a x a, at least I. B is in the matching ones. */
    double *B, *prior;
    double *noise, *skewness, *terms; /* of the cells; TERMS_HEAD terms each */
} matrix_sdb_t;

/* Derivatives that are summed over rows, by: */
typedef struct {
    double *loc, *variance, *slope; /* each cell's location, noise + skewness^2, and log(slope) */
    double *A, *T, *B;              /* these, where they are not in the noise or the prior of V */
    double *scatter;                /* no derivative, but the lower triangle of E[VV'] */
    double t_score;
} matrix_sums_t;

typedef struct {
    int lanes;
    /* The doubles of scratch that the others need. */
    ptrdiff_t (*work_size)(const matrix_sdb_t *c);
    /* Fill c->terms. */
    void (*prepare)(const matrix_sdb_t *c);
    /* Fill a slot of CELL_SIZE vectors for each cell, from one row in each lane. `rivals` are
     * as in sdb.h. Write the rows' log masses, and the sizes of their last steps. */
    void (*propagate)(const matrix_sdb_t *c, const double **rows, const double *rivals,
                      double tolerance, double *slot, double *log_mass, double *step, double *work);
    void (*add_sums)(const matrix_sdb_t *c, double *slot, const double *shares, matrix_sums_t *sums,
                     double *work);
    /* Write inverse(scale) E[normal part / t], as a row of the data for each lane, and E[1 / t]. */
    void (*means)(const matrix_sdb_t *c, double *slot, double *solved, double *inverse_t,
                  double *work);
} matrix_kernels_t;

typedef const matrix_kernels_t *matrix_kernels_pointer;
KERNEL_TABLE(matrix_kernels_pointer, matrix_sdb_kernels, (void));

#endif
