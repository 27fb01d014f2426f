from msdbfa._core.laws.estep import EStep
from msdbfa._typing import Floats, Sizes

class SymmetricEStep(EStep):
    def __init__(
        self, dimensions: Sizes, extras: int, cutoff: float, precise: bool = True
    ) -> None: ...
    def factor_scores(self, table: Floats, X: Floats, g: int) -> Floats: ...
