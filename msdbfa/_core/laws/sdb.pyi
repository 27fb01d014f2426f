from msdbfa._core.laws.symmetric import SymmetricEStep

TRIAL_ALPHAS: tuple[float, ...]

class SdbEStep(SymmetricEStep):
    def __init__(
        self,
        dimensions: tuple[int, ...],
        extras: int,
        cutoff: float,
        tolerance: float,
        precise: bool,
    ) -> None: ...
