from msdbfa._typing import Floats

MAX_DF: float

def penalties(alpha_squared: Floats) -> Floats: ...

class Structure:
    def __init__(
        self,
        dimensions: tuple[int, int, int, int],
        diagonal_skew: bool,
        skew_moments: tuple[float, float],
        constraints: str,
        df_mode: str,
        skew_penalty: float,
        noise_floor: Floats,
        min_df: Floats,
    ) -> None: ...
    def penalty(self, table: Floats) -> float: ...
