"""The likelihood ratio test, with its null distribution by the parametric bootstrap."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from msdbfa import _options
from msdbfa._core.threads import resolve_threads
from msdbfa._data.column_spec import with_level_proportions
from msdbfa._data.reading import Table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import ArrayRows, Block, join_blocks
from msdbfa._errors import FitError
from msdbfa._estimators import ModelSearch
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._progress import progress
from msdbfa._typing import Bools, Floats
from msdbfa._warnings import silenced, warn
from msdbfa.inference._sampling_weights import NOTE, are_sampling_weights

MAX_CELLS = 100_000_000  # of a resample, which is held in memory


@dataclass(frozen=True)
class LikelihoodRatioResult:
    """The result of :func:`likelihood_ratio_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood from the null to the alternative, or 0 if there is none.
    pvalue : float
        The share of the resamples, and the data, whose statistic is at least as large.
    null_distribution : ndarray of shape (n_resamples,)
        The resamples' statistics.
    null, alternative : estimator
        The two fits to the data.
    """

    statistic: float
    pvalue: float
    null_distribution: Floats = field(repr=False)
    null: Any = field(repr=False)
    alternative: Any = field(repr=False)


def _mixtures(estimator: Any) -> list[Any]:
    return _options.check_list("estimator", getattr(estimator, "estimator", estimator))


def _fresh(name: str, estimator: Any, seed: int) -> Any:
    """Return a quiet, unfitted copy, with a seed wherever it has none of its own."""
    if not isinstance(estimator, BaseMixture | ModelSearch):
        raise ValueError(f"{name} must be an msdbfa mixture or a ModelSearch; got {estimator!r}.")
    copy = clone(estimator).set_params(verbose=0)
    for mixture in _mixtures(copy):
        if not isinstance(mixture.init, str):
            raise ValueError(f"The init of {name} must be 'auto' or 'kmeans', to suit resamples.")
        if mixture.random_state is None:
            mixture.random_state = seed
        elif hasattr(mixture.random_state, "random"):  # a source that each fit would move on
            mixture.random_state = _options.draw_seed(mixture.random_state)
    return copy


def _winner(fitted: Any) -> Any:
    return getattr(fitted, "best_estimator_", fitted)


def _statistic(null: Any, alternative: Any) -> float:
    return max(2 * (_winner(alternative).log_likelihood_ - _winner(null).log_likelihood_), 0.0)


def _holes_of(block: Block) -> Block:
    return block._replace(X=np.isnan(block.X), weights=block.row_weights)


class _Design(NamedTuple):
    """What a resample has in common with the data: its missing cells, and any sampling weights."""

    holes: Bools
    weights: Floats | None
    shape: tuple[int, int] | None  # if each row is a matrix


def _design(fitted: Any, X: Any, sample_weight: Any) -> _Design:
    """Return the design of X. A weight that is a count repeats its row."""
    table = fitted._read(X, RowMetadata(sample_weight), as_fitted=True)
    by_survey = are_sampling_weights(table.rows)
    n_rows = table.rows.count() if by_survey else fitted.n_samples_seen_
    if n_rows * table.header.n_columns > MAX_CELLS:
        raise ValueError(f"X counts as more cells than the limit of {MAX_CELLS:,} for a resample.")
    block = join_blocks(*table.rows.map(_holes_of))
    if by_survey:
        warn(f"{NOTE}: each resample has the rows' number and their weights.")
        return _Design(block.X.astype(bool), block.row_weights, table.shape)
    counts = np.round(block.row_weights).astype(np.intp)
    return _Design(block.X.repeat(counts, axis=0).astype(bool), None, table.shape)


def _drawn_table(truth: Any, design: _Design, seed: int) -> Table:
    """Return a sample from a mixture, whose columns are of the kinds that it was fitted with."""
    X = truth._fitted_model().predictor.sample(len(design.holes), np.random.default_rng(seed))[0]
    X[design.holes] = np.nan
    rows = ArrayRows(Block(X, design.weights))
    return Table(rows, with_level_proportions(truth._header, rows), shape=design.shape)


def _resample(
    truth: Any, estimators: list[Any], design: _Design, seed: int, pool: ThreadPool
) -> float:
    """Return the statistic of one sample from the null, or infinity if it cannot be fitted.

    Parameters
    ----------
    truth : estimator
        The fitted null.
    estimators : list
        The unfitted null and alternative.
    design : _Design
    seed : int
    pool : ThreadPool
        It can cancel the work.
    """
    pool.check_cancelled()
    X = _drawn_table(truth, design, seed)
    try:
        with silenced():
            return _statistic(*(clone(one).fit(X) for one in estimators))
    except FitError:
        return np.inf


def likelihood_ratio_test(
    null: Any,
    alternative: Any,
    X: ArrayLike,
    *,
    n_resamples: int = 199,
    sample_weight: ArrayLike | None = None,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: int | None = None,
) -> LikelihoodRatioResult:
    """Test whether the alternative fits the rows better than chance allows under the null.

    The chi-squared law does not hold for one more group, or for skewness against none. So both
    models are fitted to X, and again to samples from the fitted null that have the holes of X.

    Parameters
    ----------
    null, alternative : mixture or ModelSearch
        Copies are fitted, so these stay as they are.
    X : array-like or data frame of shape (n_samples, n_features)
        The rows.
    n_resamples : int, default=199
        The least p-value is 1 / (n_resamples + 1).
    sample_weight : array-like of shape (n_samples,), optional
        How many times each row counts. If they are not all whole numbers they are sampling
        weights, and each resample has the same rows' weights.
    random_state : int, RandomState or Generator, optional
        Seeds the resamples, and any estimator that has no seed.
    n_jobs : int, optional
        The number of joblib jobs. The answer does not depend on it.
    verbose : int, optional
        1 shows a progress bar, and 0 never does. By default long work shows one to a person.

    Returns
    -------
    LikelihoodRatioResult
        It has a ``statistic`` and a ``pvalue``.
    """
    n_resamples = _options.check_integer("n_resamples", n_resamples, 1, _options.MAX_RESAMPLES)
    n_jobs = _options.check_n_jobs(n_jobs)
    shown, rng = (
        _options.check_verbose(verbose),
        np.random.default_rng(_options.draw_seed(random_state)),
    )
    seed, *seeds = rng.integers(2**31, size=1 + n_resamples).tolist()
    estimators = [_fresh("null", null, seed), _fresh("alternative", alternative, seed)]
    fits = [clone(estimator).fit(X, sample_weight=sample_weight) for estimator in estimators]
    truth = _winner(fits[0])
    if truth._header.kinds != _winner(fits[1])._header.kinds:
        raise ValueError(
            "null and alternative must have the same column_kinds and limits, or their likelihoods "
            "are of different data."
        )
    job = partial(_resample, truth, estimators, _design(truth, X, sample_weight))
    with progress(shown, "likelihood ratio test", "resamples", n_resamples) as on_resamples:
        runner = TaskRunner(n_jobs, ThreadPool(resolve_threads()), on_resamples)
        statistics = np.array(runner.map(job, seeds))
    if n_failed := np.isinf(statistics).sum():
        warn(f"{n_failed} of {n_resamples} resamples could not be fitted, and raise the p-value.")
    statistic = _statistic(*fits)
    pvalue = float(1 + np.sum(statistics >= statistic)) / (1 + n_resamples)
    return LikelihoodRatioResult(statistic, pvalue, statistics, *fits)
