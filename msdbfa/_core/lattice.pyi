# This module has only C functions; see lattice.pxd.
