from collections.abc import Callable

from msdbfa._typing import Floats

class Parametrisation:
    def coordinates(self, table: Floats) -> Floats: ...
    def feasible(self, table: Floats) -> Floats: ...
    def objective_and_gradient(
        self, x: Floats, table: Floats, statistics_at: Callable[[Floats], Floats]
    ) -> tuple[float, Floats]: ...
