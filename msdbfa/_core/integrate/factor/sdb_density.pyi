from msdbfa._typing import Floats

def log_density(
    X: Floats,
    loc: Floats,
    skewness: Floats,
    loadings: Floats,
    noise: Floats,
    df: float,
    rtol: Floats,
    n_threads: int,
) -> tuple[Floats, Floats]: ...
def latent_means(
    X: Floats,
    loc: Floats,
    skewness: Floats,
    loadings: Floats,
    noise: Floats,
    df: float,
    rtol: Floats,
    n_threads: int,
) -> tuple[Floats, Floats]: ...
