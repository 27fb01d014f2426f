"""Codes for no answer, identifiers and repeated rows must not make clusters in silence."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits, load_iris, load_wine
from sklearn.metrics import adjusted_rand_score

import msdbfa
from catalogue import normal_groups, warnings_of
from msdbfa import MFA, AutoCluster, MixtureClassifier, ModelSearch
from msdbfa._preprocess.identifiers import is_serial
from msdbfa._preprocess.missing_codes import find_codes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FINDINGS = ("code for a missing value", "serial number", "as after a join")


def two_groups(n=300):
    X, truth = normal_groups(0, [n // 2, n // 2], [0, 2.5], 4)
    order = np.random.default_rng(0).permutation(n)
    return pd.DataFrame(X[order], columns=list("abcd")), truth[order]


def with_code(X, code):
    return X.mask(np.random.default_rng(1).random(X.shape) < 0.05, code)


@pytest.mark.parametrize("code", [-999, 99, 9999.9, 65535])
def test_a_code_is_named_and_taken_as_missing(code):
    X, truth = two_groups()
    with pytest.warns(UserWarning, match=f"cells of {code}, "):
        found = AutoCluster(2, random_state=0).fit(with_code(X, code))
    assert adjusted_rand_score(truth, found.labels_) > 0.9
    assert str(code) in found.summary() and "models concur." not in found.summary()
    assert_allclose(
        found.predict_proba(with_code(X, code)), found.predict_proba(with_code(X, np.nan))
    )


@pytest.mark.parametrize(
    "serial",
    [np.arange(300), np.r_[1001:1101, 2001:2101, 3001:3101], np.arange(100).repeat(3)],
    ids=["row numbers", "blocks", "three rows a subject"],
)
def test_an_identifier_is_named_and_left_out(serial):
    X, truth = two_groups()
    with pytest.warns(UserWarning, match="'subject_id' looks like a serial number"):
        found = AutoCluster(random_state=0).fit(X.assign(subject_id=serial))
    assert adjusted_rand_score(truth, found.labels_) > 0.9
    assert "subject_id" in found.summary()


def test_repeated_rows_of_one_group_are_one_cluster():
    X = np.random.default_rng(1).normal(size=(120, 4)).repeat(3, axis=0)
    with pytest.warns(UserWarning, match="as after a join"):
        found = AutoCluster(random_state=0).fit(X)
    assert found.n_clusters_ == 1 and "drop_duplicates" in found.summary()


@pytest.mark.parametrize(
    "estimator",
    [MFA(2), ModelSearch(MFA(), [2], 1, ["UUU"]), MixtureClassifier(MFA())],
    ids=["mixture", "search", "classifier"],
)
def test_the_other_estimators_name_all_three(estimator):
    X, truth = two_groups()
    X = with_code(X, -999).assign(row=np.arange(300))
    said = " ".join(warnings_of(estimator.fit, pd.concat([X, X]), np.tile(truth, 2))[1])
    assert all(finding in said for finding in FINDINGS)


@pytest.mark.parametrize("container", [np.asarray, lambda X: da.from_array(X, (9000, -1))])
def test_they_are_found_in_more_rows_than_the_subsample(container):
    X = with_code(two_groups(40_000)[0], -99).assign(row=np.arange(40_000)).to_numpy()
    said = " ".join(warnings_of(MFA(2, random_state=0).fit, container(X))[1])
    assert "cells of -99, " in said and "4 looks like a serial number" in said


def test_a_stored_model_still_takes_codes_as_missing(tmp_path):
    X = with_code(two_groups()[0], -999).assign(row=np.arange(300))
    found = AutoCluster(2, random_state=0).fit(X)
    found.save(tmp_path / "model.npz")
    for copy in (msdbfa.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(found))):
        assert_array_equal(copy.predict_proba(X.assign(row=-5)), found.predict_proba(X))
        assert copy.summary() == found.summary()


@pytest.mark.parametrize(
    "load", [load_iris, load_wine, load_breast_cancer, load_digits, load_diabetes]
)
def test_clean_real_tables_have_none(load):
    said = " ".join(warnings_of(MFA(random_state=0).fit, load().data)[1])
    assert not any(finding in said for finding in FINDINGS)


def test_a_tie_at_the_bound_of_a_scale_is_no_code():
    """A code lies a whole number beyond the other values, and the least correlation does not."""
    column = np.r_[np.full(50, -1.0), np.linspace(-0.9, 1, 500)]
    assert not find_codes(column[:, None])
    assert find_codes(np.where(column == -1, -1, column + 1)[:, None]) == {0: [-1]}


def test_counts_scores_and_ages_are_neither_codes_nor_identifiers():
    rng = np.random.default_rng(0)
    for n in np.repeat([30, 100, 1000], 20):
        X = np.column_stack([
            rng.poisson(4, n), rng.integers(1, 10, n), rng.integers(18, 100, n),
            np.round(rng.lognormal(10, 1, n)), np.minimum(np.round(rng.normal(90, 8, n)), 99),
        ]).astype(float)  # fmt: skip
        assert not find_codes(X)
        assert not any(map(is_serial, X.T))


def test_an_update_names_the_artefacts_of_its_batch_alone():
    X = two_groups(9000)[0]
    model = MFA(2, random_state=0).fit(X[:8600])
    assert not warnings_of(model.partial_fit, X[8600:8800])[1]
    assert not model.fit_report_.cautions
    assert "cells of -999, " in " ".join(
        warnings_of(model.partial_fit, with_code(X[8800:], -999))[1]
    )
