from msdbfa._typing import Floats, Ints

class Law:
    def __init__(
        self, table: Floats, dimensions: tuple[int, int, int, int], extras: int, cutoff: float
    ) -> None: ...
    def statistics(
        self, X: Floats, weights: Floats | None, labels: Ints | None, n_threads: int
    ) -> Floats: ...
    def log_density(self, X: Floats, n_threads: int) -> Floats: ...
