from msdbfa._core.directional import DirectionalLaw
from msdbfa._typing import Floats

class FundamentalLaw(DirectionalLaw):
    def __init__(
        self,
        table: Floats,
        dimensions: tuple[int, int, int, int],
        extras: int,
        cutoff: float,
        rtol: float,
        fixed_points: int = 0,
        moments: bool = True,
    ) -> None: ...
