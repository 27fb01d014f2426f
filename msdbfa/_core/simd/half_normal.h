/* The moments of the half-normal law, and the constants of Azzalini and Arellano-Valle's penalty. */
#ifndef MSDBFA_HALF_NORMAL_H
#define MSDBFA_HALF_NORMAL_H

#define HALF_NORMAL_MEAN 0.7978845608028654
#define HALF_NORMAL_VARIANCE 0.3633802276324187
#define PENALTY_SIZE 0.875913
#define PENALTY_RATE 0.85625

#endif
