"""Clustering that chooses the number of clusters, the model and the transforms itself."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._auto import recut
from msdbfa._auto.cluster_counts import MAX_CLUSTERS, ClusterCounts
from msdbfa._auto.describe.description import (
    Findings,
    caution_about_limit,
    cautions_about_table,
    describe,
)
from msdbfa._auto.describe.result import NOT_KEPT, Description, required
from msdbfa._auto.describe.summary import summarise_clusters
from msdbfa._auto.fit import RICHEST_SCALE, FinalFit, Recipe, fit_final
from msdbfa._auto.procedure import choose_clustering, search
from msdbfa._auto.quick_mixtures import Scale
from msdbfa._auto.read.cleaning import clean_table
from msdbfa._auto.transformed_mixture import TransformedMixture
from msdbfa._core.threads import default_threads, resolve_threads
from msdbfa._data.dataset import prepare
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._estimators.base import kind_parameters
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._estimators.msdbfa import MSDBFA
from msdbfa._estimators.view import View, join_pipeline, split_pipeline
from msdbfa._io.archive import Tree
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._progress import progress
from msdbfa._report.cluster_moments import MAX_COVARIANCES
from msdbfa._report.level_proportions import level_proportions
from msdbfa._report.result_table import ResultTable
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn


def _set_final_fit(
    mixture: BaseMixture, final: FinalFit, first_cautions: list[str], last_cautions: list[str]
) -> None:
    """Make an estimator the final mixture, with more cautions around those of its own fit."""
    model = final.solution.model
    mixture.set_params(
        n_components=model.n_components, n_factors=model.n_factors, constraints=model.constraints
    )
    mixture._set_fit(final.solution, final.data, final.assessment, chosen_by_user=False)
    cautions = dict.fromkeys([*first_cautions, *mixture.fit_report_.cautions, *last_cautions])
    mixture.fit_report_ = replace(mixture.fit_report_, cautions=tuple(cautions))


def _warn_of(mixture: BaseMixture) -> None:
    """Give the warnings of a final mixture."""
    for caution in mixture.fit_report_.cautions:
        warn(caution)
    if mixture.fit_report_.stop_reason == "max_iter":
        warn("The final mixture of AutoCluster did not converge.", ConvergenceWarning)


class AutoCluster(ClusterMixin, Clusterer):
    """Find the clusters in a table, whatever their number and their shapes.

    Dozens of quick mixtures are fitted to the raw columns and to power transforms of them, or for a
    wide table to leading principal components. Cuts of a graph of nearest neighbours give more
    clusterings. A fitted rule gives each of these *candidates*, and one group, a probability. The
    candidate with the highest expected adjusted Rand index wins, and an :class:`MSDBFA` is fitted
    to it. The graph uses up to 10,000 sampled rows, and the quick mixtures about 2,000.

    A code such as -999 is taken as missing, a column of serial numbers is left out, and duplicates
    of a row are not taken as more evidence. Each of these gives a warning.

    All results are in the units of X, and ``impute`` and ``sample`` keep a positive column
    positive. Those two need a model of the columns themselves, as do ``score``, ``score_samples``,
    ``tail_probability``, ``marginal`` and ``conditional``. So they all raise ``ValueError`` if the
    clusters were found in principal components.

    Parameters
    ----------
    n_clusters : "auto", int or iterable of int, default="auto"
        The numbers of clusters to choose from. "auto" tries the first few, and larger ones up to
        the number of communities in the graph.
    max_clusters : "auto" or int, default="auto"
        The maximum number of clusters, unless ``labels`` has more classes. "auto" allows one
        cluster for every five rows, and at most 200.
    column_kinds, limits
        As in :class:`MSDBFA`. But in the columns that these do not name, numbers with few values
        are ordinal, counts with many zeros are counts, and many ties at one end are censored.
        Dummy columns, ratings in words and yes-or-no columns are read as their variables.
    n_jobs : int, optional
        The number of joblib jobs. They share the threads, and the answer does not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the starts.
    n_threads : int, optional
        The number of threads. The default is OpenMP's limit. Results do not depend on it.
    verbose : int, optional
        1 shows a progress bar, and 0 never does. By default a long fit shows one on a terminal or
        in a notebook.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        Each row's cluster. Known classes keep their numbers, and other clusters follow them from
        the largest down.
    n_clusters_ : int
        The number of clusters.
    agreement_ : float
        From 0 to 1: the mean adjusted Rand index of ``labels_`` with the candidates, weighted by
        their probabilities. For one cluster it is the probability of one group, at most 0.95.
    certainty_ : ndarray of shape (n_samples,)
        The proportion of the candidate clusterings that put each row, or the nearest sampled row,
        in its cluster. Unlike ``predict_proba``, it does not take the final mixture as true.
    subclusters_ : ndarray of shape (n_samples,)
        Finer labels. Each subcluster lies within one cluster, and they are numbered in the order of
        their clusters.
    linkage_ : ndarray of shape (n_subclusters - 1, 4)
        How the subclusters join, first into the clusters and then into one group, in the format of
        ``scipy.cluster.hierarchy``. A height is the proportion of the variance within the groups.
    alternatives_ : list of tuple
        Up to three other clusterings, the best first. Each has ``labels``, ``n_clusters`` and
        ``support``, which is its proportion of the votes of all the candidate clusterings.
    results_ : dict of ndarray
        A table, with ``to_pandas()``, of the best candidate for each number of clusters tried:
        ``n_clusters``, ``support`` (its expected adjusted Rand index; the highest wins),
        ``agreement`` (with the candidates of that number), ``icl_share`` (the proportion of the
        kinds of mixture whose ICL prefers this number among those above 1), ``n_candidates``, and
        ``view`` (the transform of the columns in which it was found, or "neighbours").
    estimator_ : MSDBFA or Pipeline
        The fitted model behind ``labels_``. If the columns were transformed, it is a pipeline of
        the transformer, ``"view"``, and the ``"mixture"``.
    component_clusters_ : ndarray of shape (n_components,)
        The cluster of each component of ``estimator_``. Component g is cluster g, unless a cluster
        needs several components, as a ring does, or clusters were merged. A row belongs to the
        cluster of its most probable component.
    column_kinds_, limits_, levels_ : dict
        The kinds, limits and levels of the columns, as in :class:`MSDBFA`.
    level_probabilities_ : dict of ndarray
        For each nominal or ordinal column, the proportions of its levels in each cluster, with the
        rows weighted by their membership probabilities.
    classes_ : ndarray of str
        The names of the first clusters, from known labels that were text or from :meth:`merged`.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        The column names, if X had any.
    """

    n_clusters: Any
    max_clusters: int | str
    n_jobs: int | None
    random_state: Any
    n_threads: int | None
    verbose: int | None
    _takes_kinds = True
    _fitted_names = (
        *Clusterer._fitted_names, "estimator_", "_description", "classes_", "n_clusters_",
        "agreement_", "certainty_", "alternatives_", "results_", "component_clusters_",
    )  # fmt: skip

    class Alternative(NamedTuple):
        """Another clustering of the fitted rows, with its proportion of the votes."""

        labels: Ints
        n_clusters: int
        support: float

    def __init__(
        self,
        n_clusters: Any = "auto",
        *,
        max_clusters: int | str = "auto",
        column_kinds: Any = "auto",
        limits: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        n_threads: int | None = None,
        verbose: int | None = None,
    ) -> None:
        self._store_parameters(locals())

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Find the clusters. The arguments are those of :meth:`MSDBFA.fit`.

        If this fails or is interrupted, any earlier fit is unchanged.
        """
        max_clusters = listed_counts = None  # None stands for "auto"
        if not _options.is_auto("max_clusters", self.max_clusters):
            max_clusters = _options.check_integer(
                "max_clusters", self.max_clusters, 1, MAX_CLUSTERS
            )
        if not _options.is_auto("n_clusters", self.n_clusters):
            listed_counts = _options.check_integers("n_clusters", self.n_clusters, MAX_CLUSTERS)
        seed = _options.draw_seed(self.random_state)
        n_jobs = _options.check_n_jobs(self.n_jobs)
        verbose = _options.check_verbose(self.verbose)
        mixture = MSDBFA(random_state=seed, n_threads=self.n_threads, verbose=self.verbose)
        settings = mixture._settings()
        with (
            progress(verbose, "AutoCluster", "batches of models") as report_batches,
            default_threads(resolve_threads(settings.n_threads)),
        ):
            table = self._read(X, RowMetadata(sample_weight, labels), as_fitted=False)
            cleaned = clean_table(table)
            data = cleaned.data
            if listed_counts:
                counts = ClusterCounts.listed(listed_counts, data)
            else:
                counts = ClusterCounts.up_to(max_clusters, data)
            runner = TaskRunner(n_jobs, ThreadPool(resolve_threads()), report_batches)
            outcome = choose_clustering(search(cleaned, counts, seed, runner), cleaned)
            final = fit_final(outcome.target, outcome.recipes, data, settings, mixture.skew_penalty)
            findings = Findings.of(outcome, cleaned, final.transform)
            description = describe(findings, outcome.target, outcome.pieces, final, data)
        header = final.data.table.header
        continuous = sorted(final.data.table.declared.difference(final.data.columns.kinds))
        mixture.set_params(**kind_parameters(header, not final.transform.is_raw, continuous))
        G = len(description.sizes)
        is_at_limit = listed_counts is None and max_clusters == G and 1 < G < MAX_CLUSTERS
        _set_final_fit(
            mixture, final, cautions_about_table(cleaned), [caution_about_limit(G)] * is_at_limit
        )
        header = replace(data.table.header, kinds=final.transform.columns.kinds)
        view = View._from_transform(final.transform, header)
        draft = self._unfitted_copy()._set_results(view, mixture, description)
        _warn_of(mixture)
        self.__dict__ = draft.__dict__
        return self

    def with_clusters(
        self, X: ArrayLike, n_clusters: int | str, *, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Return a new fitted ``AutoCluster`` with another number of clusters.

        The candidates are not made again. A final mixture is fitted to the clustering that
        :meth:`labels_at` gives, so the new ``labels_`` differ from that near the boundaries. For
        more clusters than the subclusters, the largest of those are cut in two. Known labels and
        names are not carried over. This ``AutoCluster`` is unchanged.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The table that was fitted.
        n_clusters : int or "subclusters"
            The number of clusters, or one cluster for each of the ``subclusters_``.
        sample_weight : array-like of shape (n_samples,), optional
            The weights of the fit, if it had any.

        Returns
        -------
        AutoCluster
        """
        old, fitted = self._description_with_candidates(), self._fitted_model()
        G = None
        if isinstance(n_clusters, str):
            _options.check_choice("n_clusters", n_clusters, ("subclusters",))
        else:
            G = _options.check_integer("n_clusters", n_clusters, 1, MAX_CLUSTERS)
        view, old_mixture = split_pipeline(self.estimator_)
        mixture = clone(old_mixture).set_params(n_threads=self.n_threads, verbose=self.verbose)
        settings, transform, model = mixture._settings(), fitted.transform, fitted.mixture.model
        scales = Scale(model.n_factors, model.constraints), Scale(4, "CCU"), RICHEST_SCALE
        recipes = [Recipe(transform, scale) for scale in dict.fromkeys(scales)]
        with default_threads(resolve_threads(settings.n_threads)):
            data = prepare(self._read_as_fitted(X, RowMetadata(sample_weight)), keeps_copy=False)
            target, pieces = recut.target_with(G, old, data, transform)
            G = int(target.groups.max()) + 1
            final = fit_final(target, recipes, data, settings, mixture.skew_penalty)
            findings = Findings._make(getattr(old, name) for name in Findings._fields)
            given = findings._replace(voters=findings.voters.given(G))
            description = describe(given, target, pieces, final, data)
        _set_final_fit(mixture, final, [], [])
        description = replace(description, origin="recut", voters=old.voters)
        new = self._unfitted_copy().set_params(n_clusters=G)
        new._set_results(deepcopy(view), mixture, description)
        _warn_of(mixture)
        return new

    def merged(self, groups: Mapping[str, Sequence[int | str]]) -> Self:
        """Return a new fitted ``AutoCluster`` with some clusters joined and named.

        Nothing is fitted again: a merged cluster has all the components of its parts. This
        ``AutoCluster`` is unchanged.

        Parameters
        ----------
        groups : mapping
            Maps each new name to the clusters that it joins, by their numbers or their present
            names, as in ``{"T": [0, 3], "B": [1]}``. These come first, with their names in
            ``classes_``. The other clusters follow in their present order.

        Returns
        -------
        AutoCluster
        """
        old, columns = self._description_with_candidates(), self._fitted_model().transform.columns
        new_clusters, names = recut.new_clusters_and_names(groups, self._names, self.n_clusters_)
        description = recut.merged_description(old, new_clusters, names, columns)
        view, mixture = split_pipeline(deepcopy(self.estimator_))
        return self._unfitted_copy()._set_results(view, mixture, description)

    def _description_with_candidates(self) -> Description:
        if self._checked_description.voters is None:
            raise ValueError(NOT_KEPT.format("candidates"))
        return self._description

    @property
    def _names(self) -> list[str]:
        """The names of the first clusters. Users may have replaced ``classes_``."""
        return list(map(str, getattr(self, "classes_", [])))

    def _set_results(
        self, view: View | None, mixture: BaseMixture, description: Description
    ) -> Self:
        """Set the fitted attributes, given the final mixture and any transformer before it."""
        self.estimator_ = join_pipeline(view, mixture)
        self._description = description
        self._set_header((view or mixture)._header)
        self.n_clusters_ = len(description.sizes)
        self.component_clusters_ = description.component_clusters.copy()
        self.results_ = ResultTable(description.results)
        self.agreement_ = description.agreement
        if description.names:
            self.classes_ = np.array(description.names, dtype=object)
        self.certainty_ = description.certainty(mixture.labels_)
        self.alternatives_ = [self.Alternative(*rival) for rival in description.alternatives()]
        return self

    def _fit_state(self) -> Tree:
        view, mixture = split_pipeline(self.estimator_)
        return self._description.as_state() | {
            "names": self._names,
            "view": view,
            "mixture": mixture,
        }

    def _restore(self, state: Tree) -> None:
        self._set_results(state["view"], state["mixture"], Description.from_state(state))

    def _check_consistent(self) -> None:
        self._description.check(len(self._final_mixture().weights_))

    def _final_mixture(self) -> BaseMixture:
        check_is_fitted(self)
        return split_pipeline(self.estimator_)[1]

    def _fitted_model(self) -> TransformedMixture:
        description = self._checked_description
        view, estimator = split_pipeline(self.estimator_)
        mixture = estimator._fitted_model()
        if description.names == mixture.classes:  # users may have renamed the known classes
            mixture = replace(mixture, classes=self._names)
        return TransformedMixture(
            self._header,
            view._transform if view else mixture.transform,
            mixture,
            description.lowest,
            description.noise_columns,
            description.noise_quantiles,
            description.component_clusters,
        )

    def _check_columns_are_modelled(self, method: str) -> None:
        if (axes := self._fitted_model().transform.axes) is not None:
            raise ValueError(
                f"{method} needs a model of all the columns, but the clusters were found in "
                f"{axes.vectors.shape[1]} principal components, which do not determine the "
                "columns. estimator_[-1] is the model of those components."
            )

    @property
    def _checked_description(self) -> Description:
        check_is_fitted(self)
        return self._description

    @property
    def labels_(self) -> Ints:
        """Each fitted row's cluster."""
        return self._checked_description.labels(self._final_mixture().labels_)

    @property
    def column_kinds_(self) -> dict[Any, str]:
        """The kind of each column, such as "nominal". A column that was left out has "ignore"."""
        ignored = map(self._header.key, self._fitted_model().ignored)
        return super().column_kinds_ | dict.fromkeys(ignored, "ignore")

    @property
    def level_probabilities_(self) -> dict[Any, Floats]:
        """For each nominal or ordinal column, the proportions of its levels in each cluster."""
        if not (kinds := self._header.kinds):
            return {}
        level_sums = required(self._description.moments, "moments").level_sums
        return self._by_column_name(level_proportions(level_sums, kinds))

    @property
    def weights_(self) -> Floats:
        """The clusters' proportions: the mean membership probabilities of the fitted rows."""
        return required(self._checked_description.moments, "moments").weights.copy()

    @property
    def means_(self) -> Floats:
        """The (n_clusters, n_features) means of the fitted rows, weighted by membership.

        Missing values are left out, and a censored value counts as it is recorded. A nominal
        column, a column of text and a column of identifiers have NaN.
        """
        return required(self._checked_description.moments, "moments").means.copy()

    @property
    def covariances_(self) -> Floats:
        """The (n_clusters, n_features, n_features) covariances, weighted as ``means_`` are.

        Each entry uses the rows in which both columns are observed. A very wide table has none.
        """
        matrices = required(self._checked_description.moments, "moments").covariances
        if not matrices.size:
            raise AttributeError(
                f"covariances_ would have more than {MAX_COVARIANCES:,} entries, so it was not "
                "kept. profile(X) gives each cluster's standard deviations."
            )
        return matrices.copy()

    @property
    def feature_importances_(self) -> Floats:
        """How well each column alone separates the clusters, as proportions that sum to 1.

        Each is proportional to the mutual information of the column and ``labels_``, so a
        difference in spread counts too. With one cluster all are 0.
        """
        return required(self._checked_description.importances, "importances").copy()

    @property
    def subclusters_(self) -> Ints:
        """Each fitted row's subcluster. A subcluster lies within one cluster."""
        return self._checked_description.subclusters(self._final_mixture().labels_)

    @property
    def linkage_(self) -> Floats:
        """How the subclusters join, in the format of ``scipy.cluster.hierarchy``."""
        return self._checked_description.tree.linkage.copy()

    def labels_at(self, k: int) -> Ints:
        """Return the best clustering of the fitted rows that was found with k clusters.

        If k is in ``results_["n_clusters"]``, the result is the best candidate with k clusters,
        which need not nest with ``labels_``. Otherwise it is a cut of ``linkage_``. Nothing is
        fitted again. For a model of those clusters, use :meth:`with_clusters`.

        Parameters
        ----------
        k : int
            A number of clusters in ``results_``, or any number up to that of the subclusters.

        Returns
        -------
        ndarray of int of shape (n_samples,)
        """
        components = self._final_mixture().labels_
        return self._description.labels_at(_options.check_integer("k", k, 1), components)

    def summary(self) -> str:
        """Return a report of the clusters and of what distinguishes them, as text to print."""
        return summarise_clusters(
            self._fitted_model(), replace(self._description, names=self._names)
        )
