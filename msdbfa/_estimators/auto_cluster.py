"""Clustering that chooses the number of clusters, the model and the transforms itself."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Self

from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._auto.cluster_counts import ClusterCounts
from msdbfa._auto.describe.description import collect_cautions, describe
from msdbfa._auto.describe.result import Description, required
from msdbfa._auto.describe.summary import summarise_clusters
from msdbfa._auto.fit import fit_final, score_and_renumber
from msdbfa._auto.procedure import choose_clustering
from msdbfa._auto.read.cleaning import clean_table
from msdbfa._auto.transformed_mixture import TransformedMixture
from msdbfa._auto.tuning import MAX_CLUSTERS
from msdbfa._core.threads import default_threads, resolve_threads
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
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn


class AutoCluster(ClusterMixin, Clusterer):
    """Find the clusters in a table, as the consensus of many mixtures and of the data's density.

    Dozens of quick mixtures are fitted to the raw columns and to power transforms of them, or for a
    wide table to leading principal components. A graph of nearest neighbours gives more
    clusterings, whose groups are separated by regions of low density. Of all these *candidate*
    clusterings, the one that agrees most with the others wins, and an :class:`MSDBFA` is fitted to
    it. The graph uses up to 10,000 sampled rows, and the quick mixtures about 2,000.

    A code such as -999 is taken as missing, a column of serial numbers is left out, and duplicates
    of a row are not taken as more evidence. Each of these gives a warning.

    All results are in the units of X, and ``impute`` and ``sample`` keep a positive column
    positive. Those two need a model of the columns themselves, as do ``score``, ``score_samples``,
    ``tail_probability``, ``marginal`` and ``conditional``. So they all raise ``ValueError`` if the
    clusters were found in principal components.

    Parameters
    ----------
    n_clusters : "auto", int or iterable of int, default="auto"
        The numbers of clusters to choose from. "auto" tries the first few, and larger ones while
        the rows support them.
    max_clusters : "auto" or int, default="auto"
        The maximum number of clusters, unless ``labels`` has more classes. "auto" is the square
        root of the number of rows, counting at most 3,000 to 10,000 rows. It allows more, up to
        200, where regions of low density separate them.
    column_kinds, limits
        As in :class:`MSDBFA`. But in the columns that these do not name, numbers with few values
        are ordinal, counts with many zeros are counts, and many ties at one end are censored.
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
        From 0 to 1: the mean adjusted Rand index of the candidate clusterings with ``labels_``. For
        one cluster it is the estimated probability that there are no more, at most 0.95.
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
        One row for each number of clusters tried, ready for ``pandas.DataFrame``: ``n_clusters``,
        ``support`` (the highest wins), ``agreement``, ``icl_share`` (the proportion of the models
        whose ICL prefers this number among those above 1), ``n_candidates``, and ``view`` (the
        transform of the columns in which its best candidate clustering was found).
    estimator_ : MSDBFA or Pipeline
        The fitted model behind ``labels_``. If the columns were transformed, it is a pipeline of
        the transformer, ``"view"``, and the ``"mixture"``.
    column_kinds_, limits_, levels_ : dict
        The kinds, limits and levels of the columns, as in :class:`MSDBFA`.
    level_probabilities_ : dict of ndarray
        For each nominal or ordinal column, the proportions of its levels in each cluster, with the
        rows weighted by their membership probabilities.
    classes_ : ndarray of str
        The class names of the first clusters, if the known labels were text.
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
        "agreement_", "certainty_", "alternatives_", "results_",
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
            outcome = choose_clustering(data, cleaned.transforms, counts, seed, runner)
            transform, transformed, solution = fit_final(
                outcome.choice.winner, outcome.sample, data, settings, mixture.skew_penalty
            )
            solution, assessment = score_and_renumber(solution, transformed)
            continuous = sorted(transformed.table.declared.difference(transformed.columns.kinds))
            mixture.set_params(
                n_components=solution.model.n_components,
                n_factors=solution.model.n_factors,
                constraints=solution.model.constraints,
                **kind_parameters(transformed.table.header, not transform.is_raw, continuous),
            )
            mixture._set_fit(solution, transformed, assessment, chosen_by_user=False)
            predictor = solution.predictor(transformed.columns, "fitting")
            description = describe(outcome, transform, cleaned, predictor, assessment)
        G = solution.model.n_components
        is_at_limit = listed_counts is None and max_clusters == G and 1 < G < MAX_CLUSTERS
        cautions = collect_cautions(mixture.fit_report_, cleaned, G if is_at_limit else None)
        mixture.fit_report_ = replace(mixture.fit_report_, cautions=cautions)
        draft = self._unfitted_copy()
        draft._set_results(View._from_transform(transform, data.table.header), mixture, description)
        for caution in cautions:
            warn(caution)
        if mixture.fit_report_.stop_reason == "max_iter":
            warn("The final mixture of AutoCluster did not converge.", ConvergenceWarning)
        self.__dict__ = draft.__dict__
        return self

    def _set_results(
        self, view: View | None, mixture: BaseMixture, description: Description
    ) -> None:
        """Set the fitted attributes, given the final mixture and any transformer before it."""
        self.estimator_ = join_pipeline(view, mixture)
        self._description = description
        self._set_header((view or mixture)._header)
        self.n_clusters_ = len(mixture.weights_)
        self.results_ = description.results
        self.agreement_ = description.agreement
        if hasattr(mixture, "classes_"):
            self.classes_ = mixture.classes_
        self.certainty_ = description.certainty(mixture.labels_)
        self.alternatives_ = [self.Alternative(*rival) for rival in description.alternatives()]

    def _fit_state(self) -> Tree:
        view, mixture = split_pipeline(self.estimator_)
        return self._description.as_state() | {"view": view, "mixture": mixture}

    def _restore(self, state: Tree) -> None:
        self._set_results(state["view"], state["mixture"], Description.from_state(state))

    def _check_consistent(self) -> None:
        self._description.check(self.n_clusters_)

    def _final_mixture(self) -> BaseMixture:
        check_is_fitted(self)
        return split_pipeline(self.estimator_)[1]

    def _fitted_model(self) -> TransformedMixture:
        description = self._checked_description
        view, estimator = split_pipeline(self.estimator_)
        # Users may have renamed the classes, by replacing ``classes_``.
        mixture = replace(estimator._fitted_model(), classes=list(getattr(self, "classes_", [])))
        return TransformedMixture(
            self._header,
            view._transform if view else mixture.transform,
            mixture,
            description.lowest,
            description.noise_columns,
            description.noise_quantiles,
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
        return self._final_mixture().labels_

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
        return self._checked_description.subclusters(self.labels_)

    @property
    def linkage_(self) -> Floats:
        """How the subclusters join, in the format of ``scipy.cluster.hierarchy``."""
        return self._checked_description.tree.linkage.copy()

    def labels_at(self, k: int) -> Ints:
        """Return the best clustering of the fitted rows that was found with k clusters.

        If k is in ``results_["n_clusters"]``, the result is the consensus for k, which need not
        nest with ``labels_``. Otherwise it is a cut of ``linkage_``. Nothing is fitted again.

        Parameters
        ----------
        k : int
            A number of clusters in ``results_``, or any number up to that of the subclusters.

        Returns
        -------
        ndarray of int of shape (n_samples,)
        """
        return self._checked_description.labels_at(_options.check_integer("k", k, 1), self.labels_)

    def summary(self) -> str:
        """Return a report of the clusters and of what distinguishes them, as text to print."""
        return summarise_clusters(self._fitted_model(), self._description)
