from collections.abc import Sequence

from msdbfa._core.optimise.factor_coordinates import FactorCoordinates
from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._typing import Floats

class SkewnessInFactors(Parametrisation):
    def __init__(
        self, free: FactorCoordinates, rules: Sequence[tuple[str, float]], bounds: Floats
    ) -> None: ...
