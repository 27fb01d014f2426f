from msdbfa._typing import Sizes

class EStep:
    def __init__(self, dimensions: Sizes, extras: int, cutoff: float) -> None: ...
