from msdbfa._core.laws.estep import EStep
from msdbfa._core.laws.mixing import MixingLaw
from msdbfa._typing import Floats, Sizes

class DirectionalEStep(EStep):
    def __init__(
        self, dimensions: Sizes, extras: int, cutoff: float, mixing: MixingLaw
    ) -> None: ...
    def latent_means(self, table: Floats, X: Floats, g: int) -> tuple[Floats, Floats]: ...
