from msdbfa._typing import Floats, Ints

def fill_from_groups(
    X: Floats,
    weights: Floats,
    groups: Ints,
    dimensions: tuple[int, ...],
    shared_loadings: bool,
    isotropic: bool,
    typical: Floats,
    directions: Floats,
    table: Floats,
) -> None: ...
def residual_moments(
    X: Floats,
    shares: Floats,
    dimensions: tuple[int, ...],
    table: Floats,
    precision: Floats,
    limit: float,
) -> Floats: ...
