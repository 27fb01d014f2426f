/* What most passes use: twice the lanes and shorter polynomials, and about 1e-6 a cell. */
#define MSDBFA_SINGLE
#define SDB_KERNELS KERNEL(sdb_single)
#define WITH_SDB_Q WITH_ANY_Q
#include "sdb_kernels.h"
DEFINE_TABLE(sdb_single);
