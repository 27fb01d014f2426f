from msdbfa._typing import Floats, Sizes

PENALTY_CONSTANTS: tuple[float, float]

class Structure:
    def __init__(
        self,
        dimensions: Sizes,
        diagonal_skew: bool,
        skew_moments: tuple[float, float],
        constraints: str,
        skew_penalty: float,
        noise_floor: Floats,
    ) -> None: ...
    @property
    def shares_scale(self) -> bool: ...
    def penalty(self, table: Floats) -> tuple[float, Floats]: ...
