"""How to fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """An estimator's checked parameters. ``init`` is "auto", "kmeans" or "given"."""

    algorithm: str
    init: str
    n_init: int
    tol: float
    max_iter: int
    seed: int
    n_threads: int | None
