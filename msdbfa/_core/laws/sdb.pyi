from msdbfa._core.laws.symmetric import SymmetricEStep
from msdbfa._typing import Sizes

TRIAL_ALPHAS: tuple[float, ...]

class SdbEStep(SymmetricEStep):
    def __init__(
        self,
        dimensions: Sizes,
        extras: int,
        cutoff: float,
        tolerance: float,
        precise: bool,
    ) -> None: ...
