from msdbfa._core.structure import Structure

class Chart:
    def __init__(self, model: Structure) -> None: ...
