from collections.abc import Sequence

from msdbfa._core.optimise.factor_coordinates import FactorCoordinates
from msdbfa._core.optimise.level_prior import LevelPrior
from msdbfa._core.optimise.parametrisation import Parametrisation
from msdbfa._typing import Floats

class LevelParametrisation(Parametrisation):
    def __init__(
        self,
        latent: FactorCoordinates,
        prior: LevelPrior,
        rules: Sequence[tuple[str, float]],
        bounds: Floats,
    ) -> None: ...
