"""The fit table of a paper."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.special import entr
from sklearn.datasets import load_iris

from catalogue import groups, name_of
from mixed import patients
from msdbfa import MFA, MSDBFA, MTFA, MatrixMixture, ModelSearch, SDBMixture, inference, load

X = groups()[0]


def test_the_table_of_the_irises_is_stepmixs():
    """StepMix 3.0.0 gave these. Its adjusted BIC is less k log n here, which makes it Sclove's."""
    expected = {
        "log_likelihood": [-741.01754, -386.18535, -306.86046],
        "n_parameters": [8, 17, 26],
        "aic": [1498.03507, 806.37069, 665.72092],
        "bic": [1522.12015, 857.55149, 743.99744],
        "caic": [1530.12015, 874.55149, 769.99744],
        "sabic": [1496.80168, 803.74975, 661.71242],
        "entropy": [np.nan, 1, 0.93656],
        "smallest_class": [1, 1 / 3, 0.3],
        "min_posterior": [1, 1, 0.95187],
    }
    search = ModelSearch(MFA(random_state=0, tol=1e-8), [1, 2, 3], 0, "CUU").fit(load_iris().data)
    for name, values in expected.items():
        assert_allclose(search.by_components()[name], values, atol=2e-4, err_msg=name)


def test_each_row_is_the_best_of_its_size_and_a_failed_size_has_none():
    estimators = [MFA(random_state=0), MTFA(random_state=0)]
    search = ModelSearch(estimators, [1, 2, 3, 500], [0, 1], ["CCC", "CUU"], "icl").fit(X)
    table, results = search.by_components(), search.results_.to_pandas()
    best = (
        results[results["n_components"] < 500].sort_values("rank").groupby("n_components").head(1)
    )
    shared = [name for name in table if name in results]
    assert len(shared) == 11
    assert_equal(
        table.to_pandas()[shared].to_numpy(), best.sort_values("n_components")[shared].values
    )


def test_the_classes_of_a_weighted_mixed_table_are_those_of_predict_proba():
    frame, options, _ = patients(holes=0.1)
    weights = 1 + np.arange(len(frame)) % 3
    search = ModelSearch(MSDBFA(random_state=0, **options), 2, 1, "CCU")
    table = search.fit(frame, sample_weight=weights).by_components()
    memberships = search.predict_proba(frame).repeat(weights, axis=0)
    classes = pd.Series(memberships.max(axis=1)).groupby(memberships.argmax(axis=1))
    entropy = 1 - entr(memberships).sum(axis=1).mean() / np.log(2)
    expected = [entropy, classes.size().min() / 1200, classes.mean().min()]
    found = [table[name][0] for name in ("entropy", "smallest_class", "min_posterior")]
    assert_allclose(found, expected, atol=2e-3)
    assert_allclose(table["caic"], table["bic"] + table["n_parameters"])


def test_the_table_is_stored_and_is_the_same_for_dask(tmp_path):
    search = ModelSearch(MFA(random_state=0), [1, 2], 1, "CCC")
    table = search.fit(X).by_components().to_pandas()
    search.save(tmp_path / "search.npz")
    copies = [load(tmp_path / "search.npz"), pickle.loads(pickle.dumps(search))]
    for copy in [*copies, search.fit(da.from_array(X, (100, -1)))]:
        pd.testing.assert_frame_equal(copy.by_components().to_pandas(), table, atol=1e-4)


@pytest.mark.parametrize("version", [2, 3])
def test_an_older_search_has_the_criteria_alone(version):
    search = load(Path(__file__).parents[1] / "saved" / f"v{version}-ModelSearch.npz")
    table = pickle.loads(pickle.dumps(search)).by_components()
    assert np.isfinite(table["sabic"]).all() and np.isnan(table["smallest_class"]).all()
    with pytest.raises(ValueError, match="older release"):
        search.by_components(bootstrap=X)


def test_the_bootstrap_accepts_the_second_group_and_not_a_third():
    rows = np.random.default_rng(1).normal(size=X.shape)
    rows[::2] += 4
    search = ModelSearch(MFA(random_state=0), [1, 2, 3], 0, "CCU").fit(rows)
    table = search.by_components(bootstrap=rows, n_resamples=19, random_state=0)
    assert np.isnan(table["pvalue"][0]) and table["pvalue"][1] == 0.05 < table["pvalue"][2]
    assert_allclose(table["likelihood_ratio"][1], 2 * np.diff(table["log_likelihood"])[0], atol=0.1)
    models = (MFA(G, 0, constraints="CCU", random_state=0) for G in (2, 3))
    alone = inference.likelihood_ratio_test(*models, rows, n_resamples=19, random_state=0)
    assert (alone.statistic, alone.pvalue) == (table["likelihood_ratio"][2], table["pvalue"][2])
    for wrong, message in ((True, "must be the rows"), (rows[1:], "not that of the fit")):
        with pytest.raises(ValueError, match=message):
            search.by_components(bootstrap=wrong)


@pytest.mark.parametrize("estimator", [SDBMixture(), MatrixMixture(law="normal")], ids=name_of)
def test_the_bootstrap_takes_an_estimator_without_constraints(estimator):
    rows = X.reshape(-1, 2, 2) if isinstance(estimator, MatrixMixture) else X[:, :2]
    table = ModelSearch(estimator, [1, 2]).fit(rows).by_components(bootstrap=rows, n_resamples=1)
    assert table["pvalue"][1] == 0.5
