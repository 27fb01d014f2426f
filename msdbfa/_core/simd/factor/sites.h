/* Vector loops of the factor integrals. sites.pxd explains the types and the kernels. */
#ifndef MSDBFA_FACTOR_SITES_H
#define MSDBFA_FACTOR_SITES_H

#include <stddef.h>

#define BATCH 64

typedef struct {
    ptrdiff_t p, q, stride;
    int two_sided;
    double *upper, *lower, *width, *slopes;
} Sites;

typedef struct {
    double *near, *limit, *mean, *offset, *variance, *curvature, *stretch, *bend, *cross;
} SiteMoments;

typedef struct {
    void (*integrand)(const Sites *, ptrdiff_t, const double *, double *);
    void (*single_integrand)(const Sites *, ptrdiff_t, const double *, double *);
    double (*moments)(const Sites *, double, const double *, const double *, const SiteMoments *);
    void (*combine)(ptrdiff_t, ptrdiff_t, const double *, const double *, double *);
    void (*dots)(ptrdiff_t, ptrdiff_t, const double *, const double *, double *);
    void (*gram)(const Sites *, const double *, double *);
    void (*add_outer)(ptrdiff_t, ptrdiff_t, const double *, const double *, double *);
    void (*squares)(ptrdiff_t, ptrdiff_t, const double *, double *);
    double (*total)(ptrdiff_t, const double *);
    double (*log1p_all)(ptrdiff_t, double *);
    double (*decayed_sum)(ptrdiff_t, const double *, const double *, double);
    void (*pair_terms)(ptrdiff_t, const double *, const double *, const double *, double *);
} Kernels;

#endif
