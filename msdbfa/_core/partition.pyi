from msdbfa._typing import Floats, Ints

def k_means(X: Floats, weights: Floats, draws: Floats) -> tuple[Ints, float]: ...
def fill_from_groups(
    X: Floats,
    weights: Floats,
    groups: Ints,
    dimensions: tuple[int, int, int, int],
    shared_loadings: bool,
    isotropic: bool,
    directions: Floats,
    table: Floats,
) -> None: ...
