from msdbfa._typing import Floats, Ints

def move_nodes(
    starts: Ints, ends: Ints, weights: Floats, order: Ints, resolution: float
) -> Ints: ...
