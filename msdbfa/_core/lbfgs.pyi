from msdbfa._core.structure import Structure
from msdbfa._typing import Floats

class Ascent:
    trial: Floats
    history: list[float]
    objective: float
    outlook: float
    smallest: float
    stalled: bool
    def __init__(self, model: Structure, start: Floats) -> None: ...
    def advance(self, statistics: Floats) -> None: ...
    def best(self) -> Floats: ...
