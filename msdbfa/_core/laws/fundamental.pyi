from msdbfa._core.laws.mixing import MixingLaw
from msdbfa._typing import Sizes

class FundamentalMixing(MixingLaw):
    def __init__(
        self, dimensions: Sizes, rtol: float, fixed_points: int = 0, moments: bool = True
    ) -> None: ...
