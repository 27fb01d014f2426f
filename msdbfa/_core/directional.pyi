from msdbfa._core.law import Law
from msdbfa._typing import Floats

class DirectionalLaw(Law):
    def latent_means(self, X: Floats, g: int) -> tuple[Floats, Floats]: ...
