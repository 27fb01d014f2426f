/* What an integral over a box returns. integrate/general/types.pxd explains the values. */
#ifndef MSDBFA_GENERAL_WANTED_H
#define MSDBFA_GENERAL_WANTED_H

typedef enum { PROBABILITY, MOMENTS, WEIGHTED } Wanted;

#endif
