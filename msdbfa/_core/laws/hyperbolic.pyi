from msdbfa._core.laws.mixing import MixingLaw
from msdbfa._typing import Floats, Sizes

def gig_moments(order: float, chi: float, psi: float) -> tuple[float, float, float, float]: ...

class HyperbolicMixing(MixingLaw):
    def __init__(self, dimensions: Sizes, family: Floats, guard: float = 0.0) -> None: ...
