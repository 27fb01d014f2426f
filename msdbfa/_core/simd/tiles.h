/* A tile holds MAX_LANES rows side by side, one quantity after another. */
#ifndef MSDBFA_TILES_H
#define MSDBFA_TILES_H

#include "lanes.h"

/* Quantity i of a tile, from a pointer to the first lane being worked on. */
#define AT(tile, i) (*(vec *)((tile) + (i) * MAX_LANES))
#define EACH_PART(lane) for (int lane = 0; lane < MAX_LANES; lane += LANES)

#endif
