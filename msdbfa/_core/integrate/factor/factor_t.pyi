from msdbfa._typing import Floats

def log_probability(
    lower: Floats,
    upper: Floats,
    loc: Floats,
    loadings: Floats,
    noise: Floats,
    df: float,
    rtol: float,
    n_threads: int,
) -> tuple[Floats, Floats]: ...
def moments(
    lower: Floats,
    upper: Floats,
    loc: Floats,
    loadings: Floats,
    noise: Floats,
    df: float,
    rtol: float,
    n_threads: int,
) -> tuple[Floats, Floats, Floats]: ...
