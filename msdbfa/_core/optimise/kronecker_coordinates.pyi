from collections.abc import Sequence

from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._typing import Floats, Sizes

class KroneckerParametrisation(Parametrisation):
    def __init__(
        self,
        dimensions: Sizes,
        sides: Sequence[Parametrisation],
        diagonal_skew: bool,
        skew_moments: tuple[float, float],
        skew_penalty: float,
        rules: Sequence[tuple[str, float]],
        bounds: Floats,
    ) -> None: ...
    def penalty(self, table: Floats) -> tuple[float, Floats]: ...
