from msdbfa._typing import Floats

MAX_DIMENSION: int

def log_probability(
    lower: Floats, upper: Floats, scale: Floats, df: float, rtol: float, n_threads: int
) -> tuple[Floats, Floats]: ...
def moments(
    lower: Floats, upper: Floats, scale: Floats, df: float, rtol: float, n_threads: int
) -> tuple[Floats, Floats, Floats]: ...
def weighted_moments(
    lower: Floats,
    upper: Floats,
    scale: Floats,
    df: float,
    rtol: float,
    n_threads: int,
    fixed_points: int = 0,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats]: ...
