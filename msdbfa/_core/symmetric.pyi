from msdbfa._core.law import Law
from msdbfa._typing import Floats

class SymmetricLaw(Law):
    def factor_scores(self, X: Floats, g: int) -> Floats: ...
