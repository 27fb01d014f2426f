from msdbfa._typing import Floats, Ints

def cut_longest_edges(
    parents: Ints, lengths: Floats, weights: Floats, n_groups: int, min_size: float
) -> Ints: ...
