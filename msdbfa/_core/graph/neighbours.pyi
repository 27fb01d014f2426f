from msdbfa._core.graph.kmeans import Points
from msdbfa._typing import Floats, Ints

def nearest_neighbours(points: Points, k: int, n_threads: int) -> tuple[Ints, Floats]: ...
