from msdbfa._core.laws.directional import DirectionalEStep

class FundamentalEStep(DirectionalEStep):
    def __init__(
        self,
        dimensions: tuple[int, ...],
        extras: int,
        cutoff: float,
        rtol: float,
        fixed_points: int = 0,
        moments: bool = True,
    ) -> None: ...
