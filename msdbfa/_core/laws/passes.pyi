from msdbfa._core.laws.estep import EStep
from msdbfa._typing import Floats, Ints

class Pass:
    nanoseconds: float
    n_chunks: int
    stride: int
    @property
    def n_passes(self) -> int: ...
    def __init__(
        self,
        step: EStep,
        X: Floats,
        weights: Floats | None,
        labels: Ints | None,
        n_threads: int,
        classes: Ints | None = None,
        ends: Floats | None = None,
        categories: Ints | None = None,
        keeps_rows: bool = False,
    ) -> None: ...
    def statistics(self, table: Floats) -> Floats: ...
    def row_statistics(self, table: Floats) -> Floats: ...
    def log_prior(self, table: Floats) -> Floats: ...
    def log_joint(self, table: Floats) -> Floats: ...
