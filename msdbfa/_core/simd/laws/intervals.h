/* Kernels for components whose cells may be intervals, in single and in double precision.
 *
 * Given t and the factors, an interval with the midpoint m and the half-width h has the probability
 * F(y + t h) - F(y - t h), where y = t (m - loc) - lambda'z and F is the distribution function of
 * the noise. Expectation propagation replaces that by a Gaussian site in y and t together. A
 * half-line has a site in y alone, with its end in the place of m.
 */
#ifndef MSDBFA_INTERVALS_H
#define MSDBFA_INTERVALS_H

#include "sdb.h"

/* A site's cavity takes t as normal, which needs the df and the exact values to number this many.
 * A row with fewer has its sites matched as if it had them, and is then integrated as it is. */
#define MIN_SHAPE 4
#define MIN_CENSORED_SHAPE 2 /* where there are only half-lines */

/* The variables come in the order continuous, censored, and then those that have only intervals.
 * So the first points.p can have exact values, and the last n_intervals can have intervals. */
typedef struct {
    sdb_t points; /* whose arrays go on to all the variables */
    ptrdiff_t n_censored, n_intervals;
    int is_skewed;
    const double *log_constants; /* of the density of each variable's exact values */
} interval_law_t;

/* Rows of the data, one quantity after another. NaN marks a cell that is not of its kind. */
typedef struct {
    ptrdiff_t stride;
    double *values;     /* points.p x stride */
    double *references; /* n_intervals x stride: the midpoint, or a half-line's end */
    double *halves;     /* the half-width; infinity below the end, and minus infinity above */
    double *levels;     /* which thresholds it lies between, for an ordinal variable */
} cells_t;

/* After an SDB slot come the count of exact values and the log of their constants, their Gaussian
 * part, three matrices for the last sweep, and then the interval cells. */
enum { COUNT_OF_POINTS, LOG_CONSTANT, POINTS_TT, POINTS_TZ };
#define FIRST_INTERVAL(p, q) (SLOT_SIZE(p, q) + POINTS_TZ + (q) + 4 * (q) * (q))

/* The site is exp(-(YY y^2 + 2 YT y t + TT t^2) / 2 + Y y + T t). SIDE is 1 below an end, -1 above
 * one, and else 0. BY_OWN is the derivative of the cell's log probability by its log width or, for
 * a censored variable, the part of that by the skewness which the site does not give. */
enum { REFERENCE, HALF, SIDE, LEVEL, SITE_YY, SITE_YT, SITE_TT, SITE_Y, SITE_T, BY_OWN,
       INTERVAL_SIZE };
#define INTERVAL_SLOT_SIZE(p, k, q) (FIRST_INTERVAL(p, q) + (k) * INTERVAL_SIZE)

/* The sums over rows of the derivatives that come from one variable's intervals. */
enum { BY_LOC, BY_NOISE, BY_SKEWNESS, BY_LOADINGS };

/* What `integrate` writes for a row: its log mass, and then the means of 1 / t, of z / t, and of
 * the distance of each censored value beyond its limit. */
enum { LOG_MASS, MEAN_INVERSE_T, MEAN_SCORES };

typedef struct {
    int lanes, vector_doubles;
    void (*prepare)(const sdb_t *c);
    /* Fill a slot with the given rows, and write their log densities less the constant of the
     * density of log t. `rival` and `tolerance` are those of the SDB kernel. Without `rival` there
     * is no sweep, and the result errs on the high side. */
    void (*propagate)(const interval_law_t *c, const cells_t *cells, const ptrdiff_t *rows,
                      const double *rival, double tolerance, void *slot, double *log_mass,
                      void *work);
    double (*weigh)(void *slot, const double *shares);
    /* The sums of variable j's exact values, as sums.h has them. */
    void (*point_sums)(const interval_law_t *c, void **slots, ptrdiff_t n, ptrdiff_t j,
                       double *sums, void *work);
    /* Those of the k-th variable with intervals. Unless `by_ends` is NULL, the derivatives by the
     * lower and the upper end of level l are added to its entries l and l + 1. */
    void (*interval_sums)(const interval_law_t *c, void **slots, ptrdiff_t n, ptrdiff_t k,
                          double *sums, double *by_ends, void *work);
    /* As in the SDB kernel, for variable j. */
    void (*scan)(const interval_law_t *c, void **slots, ptrdiff_t n, ptrdiff_t j,
                 const double *alphas, ptrdiff_t n_alphas, double *scores);
    /* Integrate the true factors of a filled slot, whose rows have about the given log masses.
     * A node is a standard point for t, q more for the factors, and its log weight. If
     * `is_aligned`, the first factor's axis crosses each row's sharpest edge. The first
     * n_wanted results are written, MAX_SLOT_ROWS doubles each. `work` has room for 2 n_wanted
     * vectors beyond WORK_SIZE. */
    void (*integrate)(const interval_law_t *c, void *slot, const double *log_mass,
                      const double *nodes, ptrdiff_t n_nodes, int is_aligned, ptrdiff_t n_wanted,
                      double *out, void *work);
} interval_kernels_t;

typedef const interval_kernels_t *interval_kernels_pointer;
KERNEL_TABLE(interval_kernels_pointer, intervals_single, (void));
KERNEL_TABLE(interval_kernels_pointer, intervals_double, (void));

#endif
