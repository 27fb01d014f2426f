"""The parametric bootstrap of the likelihood ratio of two mixtures or searches."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from msdbfa import _options
from msdbfa._core.threads import resolve_threads
from msdbfa._data.column_spec import with_level_proportions
from msdbfa._data.kinds import limit_columns
from msdbfa._data.reading import Table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import ArrayRows, Block, join_blocks
from msdbfa._errors import FitError
from msdbfa._estimators.binary_columns import caution_about_binary_columns
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._fit.precision import TIGHT_TOL
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._preprocess.sampling_weights import SAMPLING_WEIGHTS_NOTE, are_sampling_weights
from msdbfa._progress import progress
from msdbfa._typing import Bools, Floats
from msdbfa._warnings import silenced, warn

MAX_CELLS = 100_000_000  # the most cells of a resample, which is held in memory


class BootstrapTest(NamedTuple):
    """The outcome of the test, with the two fits to the data."""

    statistic: float
    pvalue: float
    null_distribution: Floats
    null: Clusterer
    alternative: Clusterer


def _seeded_copy(name: str, estimator: Clusterer, seed: int) -> Clusterer:
    """Return a quiet, unfitted copy, with a seed and a ``tol`` wherever it has none of its own."""
    copy = clone(estimator).set_params(verbose=0)
    mixtures = getattr(copy, "estimator", copy)  # a search has one or several
    for mixture in _options.check_list("estimator", mixtures):
        if not isinstance(mixture.init, str):
            raise ValueError(f"The init of {name} must be 'auto' or 'kmeans', to suit resamples.")
        if _options.is_auto("tol", mixture.tol):  # the statistic is a small difference of maxima
            mixture.tol = TIGHT_TOL
        if mixture.random_state is None:
            mixture.random_state = seed
        elif hasattr(mixture.random_state, "random"):  # a generator, which each fit would advance
            mixture.random_state = _options.draw_seed(mixture.random_state)
    return copy


def _statistic(null: Clusterer, alternative: Clusterer) -> float:
    gain = alternative._final_mixture().log_likelihood_ - null._final_mixture().log_likelihood_
    return max(2 * gain, 0.0)


def _missing_cells(block: Block) -> Block:
    return block._replace(X=np.isnan(block.X), weights=block.row_weights)


def _select_columns(block: Block, columns: list[int]) -> Floats:
    return block.X[:, columns]


class _Design(NamedTuple):
    """What a resample has in common with the data: its missing cells, weights and row limits."""

    is_missing: Bools
    limits: Floats  # the columns that hold the limits of single rows
    weights: Floats | None
    shape: tuple[int, int] | None  # of each row, if the rows are matrices


def _read_design(null: Clusterer, X: Any, sample_weight: Any) -> _Design:
    """Return the design of X. A weight that is a count repeats its row."""
    table = null._read(X, RowMetadata(sample_weight), as_fitted=True)
    has_sampling_weights = are_sampling_weights(table.rows)
    n_rows = table.rows.count() if has_sampling_weights else null._final_mixture().n_samples_seen_
    if n_rows * table.header.n_columns > MAX_CELLS:
        raise ValueError(f"X counts as more cells than the limit of {MAX_CELLS:,} for a resample.")
    block = join_blocks(*table.rows.map(_missing_cells))
    limits = table.rows.joined(_select_columns, sorted(limit_columns(table.header.kinds)))
    if has_sampling_weights:
        warn(f"{SAMPLING_WEIGHTS_NOTE}: each resample has the rows' number and their weights.")
        return _Design(block.X.astype(bool), limits, block.row_weights, table.shape)
    counts = np.round(block.row_weights).astype(np.intp)
    is_missing = block.X.repeat(counts, axis=0).astype(bool)
    return _Design(is_missing, limits.repeat(counts, axis=0), None, table.shape)


def _warn_of_binary_columns(
    null: Clusterer, alternative: Clusterer, X: Any, sample_weight: Any
) -> None:
    """Warn if the alternative's further groups only explain a yes-or-no column's correlations."""
    if not (isinstance(null, BaseMixture) and isinstance(alternative, BaseMixture)):
        return  # a search gives this warning itself
    if null.n_components < alternative.n_components:
        table = alternative._read(X, RowMetadata(sample_weight), as_fitted=True)
        table = replace(table, declared=alternative._column_spec().named(table.header))
        for caution in caution_about_binary_columns(alternative, table, null.n_components):
            warn(caution)


def _simulated_statistic(
    null: Clusterer, estimators: list[Clusterer], design: _Design, seed: int, pool: ThreadPool
) -> float:
    """Return the statistic of one sample from the fitted null, or infinity if a fit fails."""
    pool.check_cancelled()
    fitted = null._fitted_model()
    X = fitted.sample(len(design.is_missing), np.random.default_rng(seed))[0]
    X[design.is_missing] = np.nan
    X[:, sorted(limit_columns(fitted.header.kinds))] = design.limits
    rows = ArrayRows(Block(X, design.weights))
    table = Table(rows, with_level_proportions(fitted.header, rows), shape=design.shape)
    try:
        with silenced():
            return _statistic(*(clone(estimator).fit(table) for estimator in estimators))
    except FitError:
        return np.inf


def bootstrap_test(
    null: Clusterer,
    alternative: Clusterer,
    X: Any,
    n_resamples: int,
    sample_weight: Any,
    random_state: Any,
    n_jobs: int | None,
    verbose: int | None,
) -> BootstrapTest:
    """Do the work of ``inference.likelihood_ratio_test``, which describes the arguments."""
    n_resamples = _options.check_integer("n_resamples", n_resamples, 1, _options.MAX_RESAMPLES)
    n_jobs = _options.check_n_jobs(n_jobs)
    shows_progress = _options.check_verbose(verbose)
    rng = np.random.default_rng(_options.draw_seed(random_state))
    seed, *seeds = rng.integers(2**31, size=1 + n_resamples).tolist()
    estimators = [_seeded_copy("null", null, seed), _seeded_copy("alternative", alternative, seed)]
    null, alternative = (clone(e).fit(X, sample_weight=sample_weight) for e in estimators)
    if null._fitted_model().header.kinds != alternative._fitted_model().header.kinds:
        raise ValueError(
            "null and alternative must have the same column_kinds and limits, or their likelihoods "
            "are of different data. If only one takes other kinds, pass it "
            "column_kinds='continuous'."
        )
    _warn_of_binary_columns(null, alternative, X, sample_weight)
    job = partial(_simulated_statistic, null, estimators, _read_design(null, X, sample_weight))
    with progress(shows_progress, "likelihood ratio test", "resamples", n_resamples) as report:
        runner = TaskRunner(n_jobs, ThreadPool(resolve_threads()), report)
        statistics = np.array(runner.map(job, seeds))
    if n_failed := np.isinf(statistics).sum():
        warn(f"{n_failed} of {n_resamples} resamples could not be fitted, and raise the p-value.")
    statistic = _statistic(null, alternative)
    pvalue = float(1 + np.sum(statistics >= statistic)) / (1 + n_resamples)
    return BootstrapTest(statistic, pvalue, statistics, null, alternative)
