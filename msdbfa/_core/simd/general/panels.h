/* One panel of the nested quadrature of a t density over a box, in up to three dimensions.
 *
 * With x measured from the highest point of the box, the density is proportional to
 * b^(-power / 2), where b = 1 + (2 slope'x + |L^-1 x|^2) / power. No term of b is negative.
 */
#ifndef MSDBFA_GENERAL_PANELS_H
#define MSDBFA_GENERAL_PANELS_H

#include "../dispatch.h"
#include "panel_tables.h"
#include "wanted.h"

#define TAIL_TERMS 24
#define MAX_FEATURES 15

/* With B = power * b, and k the whitened distance from the centre of the last coordinate, the
 * integral of the density beyond a point, over its value there, is B / (k + c) * mass(w).
 * Here c = stretch * sqrt(B - k^2) and w = (k - c) / (k + c). log_b(w) is the mean rise of log b
 * over that tail. Both are Chebyshev series. */
typedef struct {
    double stretch, mass[TAIL_TERMS], log_b[TAIL_TERMS];
    double mass_at_centre, log_b_at_centre;
} TailSeries;

/* The features integrated are, in order: 1; x_i; x_i x_j for j <= i (over b if WEIGHTED); then,
 * if WEIGHTED, x_i / b; 1 / b; log b. Each x_i is in its own unit. */
typedef struct {
    int d, n_features;
    Wanted wanted;
    double power, lower[3], upper[3], slope[3], unit[3];
    double cholesky[3][3];
    const TailSeries *tail; /* NULL if the last coordinate too is left to quadrature */
} Integrand;

/* The line along coordinate `level`, with the earlier ones fixed: x = start + step * sinh(v). */
typedef struct {
    int level;
    double x[3], centre[3]; /* centre: the regression of each coordinate on the fixed ones */
    double norm;            /* the root of the fixed coordinates' share of power * (b - 1) */
    double log_weight, start, step;
} Line;

typedef struct {
    double sum[MAX_FEATURES], error[MAX_FEATURES];
} PanelSums;

/* values (n_features x PANEL_NODES, OUT) gets the integrand from v = from to v = to. */
KERNEL_TABLE(void, panel_values,
             (const Integrand *f, const Line *line, double from, double to, double *values));

KERNEL_TABLE(void, panel_sums,
             (const double *values, int n_features, double length, PanelSums *out));

#endif
