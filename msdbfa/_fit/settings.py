"""The settings of a fit: its algorithm, starts, stopping rule and heuristics."""

from dataclasses import dataclass, replace
from typing import Self

from msdbfa._fit import tuning


@dataclass(frozen=True)
class Heuristics:
    """The parts of a fit that can be switched off. ``bench/ablation.py`` measures each one."""

    first_partitions: tuple[tuple[str, str], ...] = tuning.FIRST_PARTITIONS
    n_finalists: int = tuning.MAX_FINALISTS
    moves_components: bool = True
    seeks_distant_groups: bool = True
    flips_skewness: bool = True
    tries_doubtful_flips: bool = True
    drops_runs_early: bool = True
    allows_catching_up: bool = True
    stops_crawling: bool = True  # ends a long run whose gains have become negligible
    sets_outliers_aside: bool = True
    caps_repeats: bool = True
    coarse_e_step: bool = True


ALL_HEURISTICS = Heuristics()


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
    heuristics: Heuristics = ALL_HEURISTICS
    tol_per_row: float = 0.0  # the tolerance is at least this times the number of rows
    # Whether the user left ``tol`` to the fit, which may then stop at the estimates' precision.
    has_auto_tol: bool = False

    def to_maximum(self) -> Self:
        """Return the settings of a fit that goes on to ``tol``, however imprecise its estimates."""
        return replace(self, has_auto_tol=False)

    def without_local_search(self) -> Self:
        """Return the settings of a fit that looks for no better optimum near its best start."""
        heuristics = replace(
            self.heuristics,
            moves_components=False,
            seeks_distant_groups=False,
            flips_skewness=False,
        )
        return replace(self, heuristics=heuristics)


def candidate_settings(n_rows: float, init: str, seed: int) -> Settings:
    """Return the settings of a fit that is wanted only for its groups."""
    tol = tuning.CANDIDATE_TOL.fixed + tuning.CANDIDATE_TOL.per_row * n_rows
    n_init = tuning.CANDIDATE_N_INIT if init == "auto" else tuning.CANDIDATE_K_MEANS_N_INIT
    return Settings("auto", init, n_init, tol, tuning.CANDIDATE_MAX_ITER, seed, None)
