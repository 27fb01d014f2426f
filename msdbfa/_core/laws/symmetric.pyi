from msdbfa._core.laws.estep import EStep
from msdbfa._typing import Floats

class SymmetricEStep(EStep):
    def factor_scores(self, table: Floats, X: Floats, g: int) -> Floats: ...
