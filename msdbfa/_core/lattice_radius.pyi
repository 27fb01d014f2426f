# This module has only C functions; see lattice_radius.pxd.
