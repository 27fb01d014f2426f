"""Stage 1: decide how each column of the user's table is modelled."""
