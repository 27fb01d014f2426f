from msdbfa._typing import Floats

class Parametrisation:
    def feasible(self, table: Floats) -> Floats: ...
