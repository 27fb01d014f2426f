/* Kernels for SDB factor components, in single and in double precision.
 *
 * Expectation propagation replaces each factor Phi(slope_j y_j) by a site,
 * exp(-site_precision_j y_j^2 / 2 + site_linear_j y_j). It works on a slot: one vector's worth of
 * rows, gathered for one component.
 */
#ifndef MSDBFA_SDB_H
#define MSDBFA_SDB_H

#include "sums.h"

#define MAX_SLOT_ROWS 16
#define MAX_TRIALS 12 /* of a scan, the present value included */
#define TINY_ALPHA 1e-9 /* the gradient divides by the skewness */
#define NORMAL_DF 1e8 /* above this, rounding in the t integral outweighs its effect */

typedef struct {
    ptrdiff_t p, q;
    double df; /* 0 stands for infinity */
    const double *loc, *noise, *skewness, *loadings;
    void *terms; /* p x (TERMS_HEAD + q) reals, the last being the loadings */
} sdb_t;
enum { PRECISION, SLOPE, START_PRECISION, START_LINEAR, TERMS_HEAD };

/* A slot's inputs, MAX_SLOT_ROWS doubles each. RIVAL is the log mass at which the pair would have
 * half of its row. The q values of CENTRE are a guess at z / t, from which z is measured so that
 * the sums do not cancel. */
enum { N_OBSERVED, RIVAL, CENTRE };

/* A slot's vectors: these, then z0, z1, z1 + centre and C in z | t ~ N(z0 + t (z1 + centre), C),
 * then one cell for each variable. T_SCORE is E[log t - (t^2 - 1) / 2]. */
enum { SLOT_T_MEAN, SLOT_T_VARIANCE, SLOT_T_SCORE, SLOT_SHARE, SLOT_HEAD };
enum { RESIDUAL, SITE_PRECISION, SITE_LINEAR, CELL_SIZE };
#define FIRST_CELL(q) (SLOT_HEAD + 3 * (q) + (q) * (q))
#define SLOT_SIZE(p, q) (FIRST_CELL(q) + CELL_SIZE * (p))

typedef struct {
    int lanes, vector_doubles; /* the rows in a slot, and the room that a vector takes */
    /* Fill c->terms. */
    void (*prepare)(const sdb_t *c);
    /* Fill a slot, and write each row's log density less the terms that depend only on which
     * variables it has. A row is done when its last step, squared and in standard deviations,
     * times its share, is below `tolerance`. Returns the number of sweeps. */
    int (*propagate)(const sdb_t *c, const double **rows, const double *inputs, double tolerance,
                     void *slot, double *log_mass, void *work);
    /* Set a slot's shares, and return the sum of share * T_SCORE. */
    double (*weigh)(void *slot, const double *shares);
    /* Write the sums of variables `first` to `end` - 1, over n slots. */
    void (*sums)(const sdb_t *c, void **slots, ptrdiff_t n, ptrdiff_t first, ptrdiff_t end,
                 double *sums, void *work);
    /* For the same variables, sum share * (the log density of x_j given the others) with each
     * trial value of skewness / sqrt(noise), and last the present one. The variable's mean and
     * variance are held. */
    void (*scan)(const sdb_t *c, void **slots, ptrdiff_t n, ptrdiff_t first, ptrdiff_t end,
                 const double *alphas, ptrdiff_t n_alphas, double *scores);
} sdb_kernels_t;

typedef const sdb_kernels_t *sdb_kernels_pointer;
KERNEL_TABLE(sdb_kernels_pointer, sdb_single, (void));
KERNEL_TABLE(sdb_kernels_pointer, sdb_double, (void));

/* Add n_observed log 2 to the G x stride bounds of n rows. Write the component in which each row's
 * log prior plus bound is highest, and that sum. */
KERNEL_TABLE(void, choose_leading,
             (const double *log_prior, double *bound, const double *n_observed, ptrdiff_t n,
              ptrdiff_t G, ptrdiff_t stride, double *best, double *highest));

#endif
