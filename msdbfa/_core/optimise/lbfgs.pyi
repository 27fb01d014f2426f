from msdbfa._core.laws.passes import Pass
from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._typing import Floats

class Ascent:
    trial: Floats
    history: list[float]
    objective: float
    expected_gain: float
    sizes: Floats
    smallest: float
    stalled: bool
    def __init__(self, space: Parametrisation, start: Floats) -> None: ...
    def advance(self, statistics: Floats) -> None: ...
    def run(self, rows: Pass, tol: float, n_steps: int, min_size: float) -> None: ...
    def best(self) -> Floats: ...
