/* The generalised inverse Gaussian (GIG) law, for a tile of rows; hyperbolic.pyx explains it. */
#ifndef MSDBFA_HYPERBOLIC_H
#define MSDBFA_HYPERBOLIC_H

#include "../dispatch.h"

/* The quantities of the tile. The first three are given. PEAK is the W at which y = log W has its
 * MODE, and LOG_WIDTH is the log of the integral over y, divided by the height there. */
enum { ORDER, CHI, PSI, PEAK, MODE, LOG_WIDTH, LOG_MEAN, MEAN, INVERSE_MEAN, GIG_SIZE };

/* Fill in at least the first `count` rows. */
KERNEL_TABLE(void, integrate_gig, (double *tile, int count));

#endif
