from collections.abc import Sequence

from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._core.optimise.structure import Structure
from msdbfa._typing import Floats

class CommonLoadings(Parametrisation):
    def __init__(
        self,
        free: Parametrisation,
        model: Structure,
        rules: Sequence[tuple[str, float]],
        bounds: Floats,
    ) -> None: ...
