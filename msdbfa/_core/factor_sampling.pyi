# This module has only C functions; see factor_sampling.pxd.
