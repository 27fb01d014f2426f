from msdbfa._core.laws.estep import EStep
from msdbfa._typing import Floats

class DirectionalEStep(EStep):
    def latent_means(self, table: Floats, X: Floats, g: int) -> tuple[Floats, Floats]: ...
