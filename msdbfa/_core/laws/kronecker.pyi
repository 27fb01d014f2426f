from msdbfa._core.laws.estep import EStep
from msdbfa._core.laws.mixing import MixingLaw
from msdbfa._typing import Floats, Sizes

MAX_MISSING_CELLS: int

class KroneckerEStep(EStep):
    def __init__(self, dimensions: Sizes, cutoff: float, mixing: MixingLaw) -> None: ...
    def latent_means(self, table: Floats, X: Floats, g: int) -> tuple[Floats, Floats]: ...
