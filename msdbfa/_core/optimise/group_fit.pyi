from msdbfa._typing import Floats, Ints, Sizes

def fill_from_groups(
    X: Floats,
    weights: Floats,
    groups: Ints,
    dimensions: Sizes,
    shared_loadings: bool,
    isotropic: bool,
    typical_variances: Floats,
    initial_basis: Floats,
    table: Floats,
) -> None: ...
def residual_moments(
    X: Floats,
    memberships: Floats,
    dimensions: Sizes,
    table: Floats,
    precision: Floats,
    limit: float,
) -> Floats: ...
