from typing import Any

from msdbfa._typing import Floats

ON_FLOOR: float
VERDICTS: tuple[str, str, str]

def min_df(sizes: Floats, p: int, flats: tuple[float, ...]) -> Floats: ...

class Guard:
    def __init__(
        self, limits: Any, min_sizes: Floats, may_be_tiny: Floats, allows_collapse: bool
    ) -> None: ...
    def verdict(self, table: Floats, sizes: Floats) -> str: ...
    def update_min_df(self, table: Floats) -> Floats: ...
