# This module has only C functions; see general_panels.pxd.
