/* Separation of variables for one block of lattice points.
 *
 * The box is centred on an anchor, and coordinate k is in units of its standard deviation given
 * the earlier ones. The mixing variable tau is relative to a typical one. A coordinate with one
 * finite limit has it as the upper limit.
 */
#ifndef MSDBFA_LATTICE_H
#define MSDBFA_LATTICE_H

#include "../dispatch.h"
#include "wanted.h"
#include "lattice_tables.h"

#define BLOCK 64

/* From cumulative probability `begin` on, the density of log tau is exponential, with `height`
 * at log tau = `at`, where the cumulative probability is `below`. */
typedef struct {
    double begin, below, at, height, rate;
    double tau, inverse_span; /* the tilt moves linearly from one knot's to the next */
    const double *tilt, *next_tilt;
} Segment;

typedef struct {
    int d, n_segments; /* with no segment, tau is 1 */
    int rough;         /* single precision will do */
    Wanted wanted;
    const double *factor; /* d x d, unit lower triangular */
    const double *lower, *upper, *anchor; /* the anchor is whitened */
    /* Before truncation, coordinate k is drawn from a normal with the standard deviation sd[k]
     * and the centre tilt[k] - tau drift[k] + steering[k] . (the earlier whitened draws). */
    const double *steering, *drift, *sd;
    const double *unit, *tilt;
    const Segment *segments;
    /* The target has the factor exp(df log tau - spread (tau^2 - 1) / 2). Below log_least, the
     * heaviest moment falls as tau^min_rate, and the point at log_least stands in. */
    double df, spread, log_least, min_rate;
    double log_scale; /* taken off every log weight */
} Sampler;

typedef struct {
    double *log_weight, *tau, *log_tau; /* BLOCK each */
    double *whitened, *point;           /* d x BLOCK each */
} Block;

/* Draw the points whose coordinate k is the fold of start[k] + lane * stride[k], modulo 1. */
KERNEL_TABLE(void, draw_block,
             (const Sampler *s, const double *start, const double *stride, Block *block));

/* Add to sums: 1, V, log V, then D, V D and the diagonal of `second` (d each). Add to the lower
 * triangle of `second`. Expectations, in integrate/general/types.pxd, names these. */
KERNEL_TABLE(void, add_block, (const Sampler *s, Block *block, double *sums, double *second));

#endif
