from msdbfa._core.symmetric import SymmetricLaw
from msdbfa._typing import Floats, Ints

TRIAL_ALPHAS: tuple[float, ...]

class SdbLaw(SymmetricLaw):
    def __init__(
        self,
        table: Floats,
        dimensions: tuple[int, int, int, int],
        extras: int,
        cutoff: float,
        tolerance: float = ...,
    ) -> None: ...
    def count_evaluations(self, X: Floats, counter: Ints) -> None: ...
