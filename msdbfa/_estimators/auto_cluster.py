"""Clustering without choices to make."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._auto.cluster_counts import ClusterCounts
from msdbfa._auto.describe import description
from msdbfa._auto.describe.result import Findings
from msdbfa._auto.fit import fit_final, score_and_renumber
from msdbfa._auto.procedure import choose_clustering
from msdbfa._auto.read.cleaning import clean_table
from msdbfa._auto.tuning import MAX_CLUSTERS
from msdbfa._core.threads import default_threads, resolve_threads
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._estimators.msdbfa import MSDBFA
from msdbfa._estimators.shared.kinds import TakesKinds, kind_parameters
from msdbfa._estimators.shared.table_estimator import Clusterer
from msdbfa._estimators.shared.whole_model import WholeModel
from msdbfa._estimators.view import View
from msdbfa._io.archive import Tree
from msdbfa._io.stored import groups_state
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._progress import progress
from msdbfa._report.cluster_summary import ClusterFacts, summarise_clusters
from msdbfa._report.level_proportions import level_proportions
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn


class AutoCluster(ClusterMixin, Clusterer, TakesKinds, WholeModel):
    """Find the groups in a table, by the agreement of many mixtures and the valleys between groups.

    Dozens of cheap mixtures are fitted to the raw columns and to power transforms of them, or for a
    wide table to leading principal components. A graph of nearest neighbours shows where the
    density is low. The clustering that is most like the others wins, and an :class:`MSDBFA` is
    fitted to it. The valleys are sought in up to 10,000 rows, and the mixtures get about 2,000.

    A code such as -999 is taken as missing, a column of serial numbers is left out, and copies of a
    row are not taken as more evidence. A warning says so.

    All its results are in the units of X. ``impute`` takes the mixture's values back through any
    transforms, and like ``sample`` it keeps a positive column positive. Both need a model of the
    columns themselves, as do ``score_samples`` and ``tail_probability``, so they refuse where the
    clusters are of principal components.

    Parameters
    ----------
    n_clusters : "auto", int or iterable of int, default="auto"
        The numbers of clusters to choose from. "auto" tries the first few, and larger ones while
        the rows support them.
    max_clusters : "auto" or int, default="auto"
        The most clusters, unless more classes are known. With "auto" it seeks up to the square root
        of the number of rows, of which at most 3,000 to 10,000 count. It takes more, up to 200,
        where valleys part them.
    column_kinds, limits
        As in :class:`MSDBFA`. But among the columns that they do not name, numbers with few values
        are ordinal, counts with many zeros are counts, and a pile at one end shows a limit.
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
        From 0 to 1: the candidates' mean adjusted Rand index with ``labels_``. For one cluster it
        is the belief that there are no more, which is at most 0.95.
    certainty_ : ndarray of shape (n_samples,)
        From 0 to 1: the share of the candidates that put each row in its cluster. A row outside
        the candidates' sample takes the votes of the nearest row in it.
    subclusters_ : ndarray of shape (n_samples,)
        Finer labels. Each subcluster lies within one cluster, and they are numbered in the order of
        their clusters.
    linkage_ : ndarray of shape (n_subclusters - 1, 4)
        How the subclusters join, first into the clusters and then into one group, in the format of
        ``scipy.cluster.hierarchy``. A height is the share of the variance within the groups.
    alternatives_ : list of tuple
        Up to three rival clusterings, the best first, each with its ``labels``, its ``n_clusters``
        and its ``support``, a share of all the votes.
    results_ : dict of ndarray
        One row for each number of clusters tried, ready for ``pandas.DataFrame``: ``n_clusters``,
        ``support`` (the highest wins), ``agreement``, ``icl_share`` (of the models, which prefer
        it to other numbers above 1), ``n_candidates`` and the ``view`` of its best candidate.
    estimator_ : MSDBFA or Pipeline
        The fitted model behind ``labels_``. If the columns were transformed, it is a pipeline of
        the steps ``"view"`` and ``"mixture"``.
    column_kinds_, limits_, levels_ : dict
        How each column was taken, as in :class:`MSDBFA`.
    level_probabilities_ : dict of ndarray
        For each nominal or ordinal column, the shares of its levels in each cluster, with the rows
        weighted by their memberships.
    classes_ : ndarray of str
        What the first clusters stand for, if the known labels were text.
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

    class Alternative(NamedTuple):
        """A rival clustering."""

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
        self._keep_parameters(locals())

    def _most_clusters(self) -> int | None:
        if isinstance(self.max_clusters, str):
            _options.check_choice("max_clusters", self.max_clusters, ["auto"])
            return None
        return _options.check_integer("max_clusters", self.max_clusters, 1, MAX_CLUSTERS)

    def _listed_counts(self) -> list[int] | None:
        """Check the numbers of clusters, and return them unless they are "auto"."""
        if isinstance(self.n_clusters, str):
            _options.check_choice("n_clusters", self.n_clusters, ["auto"])
            return None
        return _options.check_integers("n_clusters", self.n_clusters, MAX_CLUSTERS)

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Find the clusters. The arguments are those of :meth:`MSDBFA.fit`.

        If this fails or is interrupted, an earlier fit stays whole.
        """
        most, asked, draft = self._most_clusters(), self._listed_counts(), self._draft()
        seed = _options.draw_seed(self.random_state)
        n_jobs = _options.check_n_jobs(self.n_jobs)
        mixture = MSDBFA(random_state=seed, n_threads=self.n_threads, verbose=self.verbose)
        settings, shown = mixture._settings(), _options.check_verbose(self.verbose)
        with (
            progress(shown, "AutoCluster", "batches of models") as report_batches,
            default_threads(resolve_threads(settings.n_threads)),
        ):
            table = self._read(X, RowMetadata(sample_weight, labels), as_fitted=False)
            views = clean_table(table, self._column_spec().named(table.header))
            data, transforms = views.data, views.transforms
            counts = ClusterCounts.listed(asked, data) if asked else ClusterCounts.up_to(most, data)
            runner = TaskRunner(n_jobs, ThreadPool(resolve_threads()), report_batches)
            outcome = choose_clustering(data, transforms, counts, seed, runner)
            consensus, penalty = outcome.choice.winner, mixture.skew_penalty
            transform, transformed, solution = fit_final(
                consensus, outcome.sample, data, settings, penalty
            )
            solution, assessment = score_and_renumber(solution, transformed)
            groups, sizes = assessment.groups, assessment.sizes
            mixture.set_params(
                n_components=solution.model.n_components,
                n_factors=solution.model.n_factors,
                constraints=solution.model.constraints,
                **kind_parameters(transformed.table.header, by_position=not transform.is_raw),
            )
            mixture._adopt(solution, transformed, assessment, by_user=False)
            predictor = solution.predictor(transformed.columns, "fitting")
            found = description.describe(outcome, transform, views, predictor, groups)
            found["sizes"] = sizes
        is_at_limit = asked is None and len(sizes) == most and 1 < most < MAX_CLUSTERS
        cautions = description.cautions(
            mixture.fit_report_, views, len(sizes) if is_at_limit else None
        )
        mixture.fit_report_ = replace(mixture.fit_report_, cautions=cautions)
        draft._restore(found | {"view": View._of(transform, data.table.header), "mixture": mixture})
        for caution in cautions:
            warn(caution)
        if mixture.fit_report_.stop_reason == "max_iter":
            warn("The final mixture of AutoCluster did not converge.", ConvergenceWarning)
        self.__dict__ = draft.__dict__
        return self

    def _fit_attributes(self) -> tuple[str, ...]:
        public = ("n_clusters_", "agreement_", "certainty_", "alternatives_", "results_")
        return ("estimator_", "_findings", "classes_", *public, *super()._fit_attributes())

    def _fit_state(self) -> Tree:
        nearest = groups_state(self._findings["nearest"]["labels_"])
        return self._findings | {"nearest": nearest, "view": self._step, "mixture": self._mixture}

    def _restore(self, state: Tree) -> None:
        step, mixture = state["view"], state["mixture"]
        self.estimator_ = View._before(step, mixture)
        self._findings = {k: v for k, v in state.items() if k not in ("view", "mixture")}
        self._set_header((step or mixture)._header)
        self.n_clusters_, self.results_ = len(mixture.weights_), state["results_"]
        self.agreement_ = float(state["agreement_"])
        if hasattr(mixture, "classes_"):
            self.classes_ = mixture.classes_
        found = self._found
        self.certainty_ = found.certainty()
        self.alternatives_ = [self.Alternative(*rival) for rival in found.alternatives()]

    def _check_usable(self) -> None:
        self._found.check(self.n_clusters_)

    @property
    def _found(self) -> Findings:
        return Findings(self._findings, self.labels_)

    def _level_probabilities(self) -> dict[int, Floats]:
        kinds = self._header.kinds
        return level_proportions(self._kept("moments")["level_sums"], kinds) if kinds else {}

    def _left_out(self) -> list[int]:
        mask = self._transform.mask
        return [] if mask is None else np.flatnonzero(mask.ignored).tolist()

    @property
    def labels_(self) -> Ints:
        """Each fitted row's cluster."""
        return self._mixture.labels_

    @property
    def subclusters_(self) -> Ints:
        """Each fitted row's subcluster. A subcluster lies within one cluster."""
        check_is_fitted(self)
        return self._found.subclusters()

    @property
    def linkage_(self) -> Floats:
        """How the subclusters join, in the format of ``scipy.cluster.hierarchy``."""
        check_is_fitted(self)
        return self._found.hierarchy["linkage"].copy()

    def labels_at(self, k: int) -> Ints:
        """Return the best clustering of the fitted rows that was found with k clusters.

        For a number in ``results_`` that is its consensus, which need not nest with ``labels_``.
        For any other it is a cut of ``linkage_``. Nothing is fitted again.

        Parameters
        ----------
        k : int
            A number in ``results_``, or any up to that of the subclusters.

        Returns
        -------
        ndarray of int of shape (n_samples,)
        """
        check_is_fitted(self)
        return self._found.labels_at(_options.check_integer("k", k, 1))

    def predict(self, X: ArrayLike) -> Ints:
        """Return each row's most probable cluster. Dask input gives a lazy result."""
        return self._map_rows(X, self._after_view("predict"))

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the (n_samples, n_clusters) membership probabilities under ``estimator_``.

        They take that one model as true. ``certainty_`` allows for the others.
        """
        return self._map_rows(X, self._after_view("predict_proba"))

    def summary(self) -> str:
        """Return what was found, as text to print."""
        check_is_fitted(self)
        step, mixture = self._step, self._mixture
        facts = ClusterFacts(
            header=self._header,
            classes=list(getattr(self, "classes_", [])),
            sizes=self._findings["sizes"],
            profiles=self._findings["profiles"],
            agreement=self.agreement_,
            results=self.results_,
            alternatives=[(one.n_clusters, one.support) for one in self.alternatives_],
            transforms={} if step is None else step._transform.describe_powers(),
            noise_columns=self._findings.get("noise_columns", np.empty(0, dtype=np.intp)),
            ignored_columns=[*self._left_out(), *self._header.of_kind("ignore")],
            n_subclusters=len(self.linkage_) + 1 if "hierarchy" in self._findings else None,
            exact_profiles=self._findings.get("exact_profiles", True),
            n_principal_components=None if step is None else step.n_components,
            model=mixture._fitted_model,
            report=mixture.fit_report_,
        )
        return summarise_clusters(facts)
