from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._typing import Floats

class Ascent:
    trial: Floats
    n_accepted: int
    objective: float
    expected_gain: float
    sizes: Floats
    smallest_size: float
    stalled: bool
    def __init__(self, parametrisation: Parametrisation, start: Floats) -> None: ...
    def advance(self, statistics: Floats) -> None: ...
    def best(self) -> Floats: ...
