from msdbfa._typing import Sizes

class MixingLaw:
    def __init__(self, dimensions: Sizes) -> None: ...
