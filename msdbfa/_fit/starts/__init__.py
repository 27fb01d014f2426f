"""Where runs start: partitions of the subsample, and moves from one optimum toward another."""
