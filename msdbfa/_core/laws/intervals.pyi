from msdbfa._core.laws.estep import EStep
from msdbfa._typing import Floats, Sizes

MIN_INTERVAL_DF: int

class IntervalEStep(EStep):
    def __init__(
        self, dimensions: Sizes, extras: int, cutoff: float, tolerance: float, precise: bool
    ) -> None: ...
    def integrate(
        self,
        table: Floats,
        X: Floats,
        ends: Floats,
        nodes: Floats,
        is_aligned: bool,
        with_means: bool,
        n_threads: int,
    ) -> Floats: ...
