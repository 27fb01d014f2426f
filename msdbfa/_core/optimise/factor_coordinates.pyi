from collections.abc import Sequence

from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._core.optimise.structure import Structure
from msdbfa._typing import Floats

class FactorCoordinates(Parametrisation):
    def __init__(
        self, model: Structure, rules: Sequence[tuple[str, float]], bounds: Floats, n_threads: int
    ) -> None: ...
