from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._core.optimise.structure import Structure
from msdbfa._typing import Floats

class HyperbolicParametrisation(Parametrisation):
    def __init__(
        self, structure: Structure, rules: list[tuple[str, float]], bounds: Floats, n_threads: int
    ) -> None: ...
