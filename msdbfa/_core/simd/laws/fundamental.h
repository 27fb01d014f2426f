/* The canonical fundamental skew-t law with one direction, for a tile of rows. */
#ifndef MSDBFA_FUNDAMENTAL_H
#define MSDBFA_FUNDAMENTAL_H

#include "../dispatch.h"

/* From the tiles of 2 x 2 Gram matrices and of the numbers of observed variables, write those of
 * the log mass less log_t_mass, of E[ww'], and of E[log t - t^2 / 2]. df is finite. */
KERNEL_TABLE(void, mix_one_direction,
             (double df, const double *gram, const double *n_observed, double *log_mass,
              double *second, double *score));

#endif
