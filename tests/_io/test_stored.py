import errno
import json
import os
import pickle
import zipfile
from copy import deepcopy
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from catalogue import everything, groups, name_of, rewrite, winner, with_holes
from msdbfa import MCFUSTFA, MFA, MSDBFA, ModelSearch, load
from processes import output_of, start

pytestmark = pytest.mark.filterwarnings("ignore:Left out")
SAMPLES = Path(__file__).parents[1] / "saved"
X, Y = groups()
FRAME = pd.DataFrame(with_holes(X, 0.05), columns=["a", "β", "c d", "$"]).assign(
    one=1.0, twice=lambda frame: 2 * frame.a
)


def public_state(model):
    return {k: v for k, v in vars(winner(model)).items() if not k.startswith("_")}


def assert_same(copy, model):
    assert type(copy) is type(model) and repr(copy) == repr(model)
    assert_equal(public_state(copy), public_state(model))
    assert_equal(getattr(copy, "results_", None), getattr(model, "results_", None))
    assert_equal(copy.score_samples(FRAME), model.score_samples(FRAME))
    assert copy.impute(FRAME).equals(model.impute(FRAME)) and copy.summary() == model.summary()


@pytest.mark.parametrize("estimator", everything(), ids=name_of)
def test_a_model_comes_back_whole(estimator, tmp_path):
    model = clone(estimator).fit(FRAME)
    model.save(tmp_path / "model")
    assert os.listdir(tmp_path) == ["model"]
    assert_same(load(str(tmp_path / "model")), model)
    assert_same(pickle.loads(pickle.dumps(model)), model)
    joblib.dump(model, tmp_path / "dumped")
    assert_same(joblib.load(tmp_path / "dumped"), model)


@pytest.mark.parametrize(
    "options",
    [{"df": np.inf}, {"init": Y}, {"init": list(Y)}, {"n_factors": np.int64(2), "n_skew": 2},
     {"random_state": np.random.RandomState(1)}, {"random_state": np.random.default_rng(1)}],
)  # fmt: skip
def test_parameters_come_back(options, tmp_path):
    model = MCFUSTFA(2, tol=1.0, **({"random_state": 0} | options)).fit(X)
    model.save(tmp_path / "m.npz")
    copy = load(tmp_path / "m.npz")
    assert_equal(copy.sample(3), model.sample(3))
    assert_equal(copy.fit(X).skewness_, model.fit(X).skewness_)


def test_parameters_set_after_the_fit_do_not_change_the_model(tmp_path):
    model = ModelSearch([MFA(), MSDBFA()], range(2, 3), (1,)).fit(X)
    model.best_estimator_.set_params(n_components=5, n_factors=3)
    model.save(tmp_path / "m.npz")
    copy = load(tmp_path / "m.npz")
    assert copy.n_components == range(2, 3) and copy.best_estimator_.n_components == 5
    assert_equal(copy.transform(X), model.transform(X))


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("v1-*.npz")), ids=lambda path: path.stem)
def test_samples_of_each_format_still_open(path):
    """Never remake these files: they stand for those that users hold."""
    expected = json.loads((SAMPLES / "expected.json").read_text())
    model = load(path)
    rows = pd.DataFrame(np.array(expected["rows"], float), columns=model.feature_names_in_)
    assert_allclose(model.score_samples(rows), expected[path.stem], atol=1e-5)
    assert len(model.labels_) == 240 and "Left out" in model.summary()


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("v2-*")), ids=lambda path: path.name)
def test_samples_of_version_2_still_open(path):
    """Never remake these either."""
    expected = json.loads((SAMPLES / "expected-v2.json").read_text())
    model = load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())
    rows = np.array(expected["wide rows" if "wide" in path.stem else "rows"], float)
    if hasattr(model, "feature_names_in_"):
        rows = pd.DataFrame(rows, columns=model.feature_names_in_)
    elif "Matrix" in path.stem:
        rows = rows.reshape(-1, 2, 3)
    assert expected[path.stem]
    for name, values in expected[path.stem].items():
        found = getattr(model, name)
        assert_allclose(found(rows) if callable(found) else found, values, atol=1e-5)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("v3-*")), ids=lambda path: path.name)
def test_samples_of_version_3_still_open(path):
    """Never remake these either."""
    everything_expected = json.loads((SAMPLES / "expected-v3.json").read_text())
    expected = everything_expected[path.stem]
    cells = everything_expected["tables"][expected["table"]]
    rows = pd.DataFrame(cells) if isinstance(cells, dict) else np.array(cells)
    model = load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())
    assert "predict_proba" in expected["answers"]
    for name, values in expected["answers"].items():
        found = getattr(model, name)
        assert_allclose(
            found(rows) if callable(found) else found, np.array(values, float), atol=1e-5
        )
    if expected["kinds"] is not None:
        assert list(model.column_kinds_.values()) == expected["kinds"]


def test_results_that_the_second_release_pickled_still_open():
    """They are standard errors, a likelihood ratio test, a fit's report and a frozen law."""
    old = pickle.loads((SAMPLES / "pickle-0.2.0-others.pickle").read_bytes())
    assert [repr(result) for result in old["results"]] == old["texts"]
    assert old["law"].logpdf([1, 1.0]) == pytest.approx(old["logpdf"], abs=1e-6)


def test_results_that_the_third_release_pickled_still_open():
    """They are a frozen law of each kind of mixture, and each result of ``inference``."""
    old = pickle.loads((SAMPLES / "pickle-0.3.0-others.pickle").read_bytes())
    for stored in (old, pickle.loads(pickle.dumps(old))):
        assert_allclose([law.logpdf([4.5])[0] for law in stored["laws"]], old["logpdf"], atol=1e-5)
        assert stored["laws"][2].cdf(stored["laws"][2].ppf(0.3)) == pytest.approx(0.3)
        *with_tables, test = stored["results"]
        for result, expected in zip(with_tables, old["tables"], strict=True):
            table = result.table()
            for name, column in expected.items():
                if name in ("lower", "upper"):  # computed anew, and SciPy's last digit varies
                    assert_allclose(table[name], column, rtol=1e-15)
                else:
                    assert_equal(np.asarray(table[name]).tolist(), column)
            assert repr(result)
        assert test.statistic == old["statistic"] and repr(test)
        report, summary, alternative, *_ = stored["others"]
        assert report.n_passes == old["n_passes"] and repr(summary).startswith("AutoCluster")
        assert alternative.n_clusters == 3


@pytest.fixture
def saved(tmp_path):
    MSDBFA(2, random_state=0).fit(X).save(tmp_path / "m.npz")
    return tmp_path / "m.npz"


def test_a_damaged_file_never_gives_another_model(saved):
    whole, expected, refused = saved.read_bytes(), public_state(load(saved)), 0
    for at in range(0, len(whole), 17):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :]):
            saved.write_bytes(damaged)
            try:
                assert_equal(public_state(load(saved)), expected)
            except ValueError as error:
                assert "damaged" in str(error)
                refused += 1
    assert refused > len(whole) / 17


@pytest.mark.parametrize(
    "change",
    [{"loadings_": np.zeros((2, 9, 1))}, {"df_": None}, {"noise_variance_": -np.ones((2, 4))},
     {"weights_": np.array([{}, {}])}, {"header": {"estimator": {"estimator": ["eval", {}]}}},
     {"header": {"format": "other"}}],
)  # fmt: skip
def test_an_inconsistent_file_is_refused(saved, change):
    rewrite(saved, **change)
    with pytest.raises(ValueError, match="damaged"):
        load(saved)


def test_foreign_newer_and_absent_files(saved, tmp_path):
    np.savez(tmp_path / "other.npz", x=X)
    (tmp_path / "pickle.npz").write_bytes(pickle.dumps(X))
    for name in ("other.npz", "pickle.npz"):
        with pytest.raises(ValueError, match="not an msdbfa model"):
            load(tmp_path / name)
    rewrite(saved, {"format_version": 99})
    with pytest.raises(ValueError, match="version 99.* newer"):
        load(saved)
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent.npz")


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    with pytest.raises(NotFittedError):
        MFA().save(saved)
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        MFA().fit(X).save(saved)
    assert saved.read_bytes() == before and os.listdir(saved.parent) == [saved.name]


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("pickle-*.pkl")), ids=lambda path: path.stem)
def test_old_pickles_still_open(path, tmp_path):
    """Never remake these files either."""
    expected = json.loads((SAMPLES / "expected-pickles.json").read_text())
    old = joblib.load(path)
    rows = pd.DataFrame(np.array(expected["rows"], float), columns=old.feature_names_in_)
    old.save(tmp_path / "model")
    for model in (old, pickle.loads(pickle.dumps(old)), load(tmp_path / "model")):
        assert_allclose(model.score_samples(rows), expected[path.stem], atol=1e-5)
        assert len(model.labels_) == 240 and "Left out" in model.summary()
        assert not model.impute(rows).isna().any().any()
    assert clone(old).fit(X).predict(X).max() == 1


def test_an_old_pickle_opens_before_the_package_is_imported():
    script = f"""
        import pickle
        for name in ("ModelSearch.pkl", "others.pickle"):
            loaded = pickle.load(open({str(SAMPLES / "pickle-0.1.0-")!r} + name, "rb"))
        text, law, value = loaded
        print(repr(text) == text, abs(law.logpdf([1, 1.0]) - value) < 1e-6)
    """
    assert output_of(start(script)).split() == ["True", "True"]


@pytest.mark.parametrize("estimator", everything(), ids=name_of)
def test_a_pickle_names_nothing_private(estimator):
    assert b"msdbfa._" not in pickle.dumps(clone(estimator).fit(FRAME))


class Tagged(MSDBFA):
    pass


def test_a_pickle_keeps_a_subclass_and_what_users_added():
    model = Tagged(2).set_output(transform="pandas").fit(X)
    model.note = "batch 7"
    for twin in (pickle.loads(pickle.dumps(model)), deepcopy(model)):
        assert type(twin) is Tagged and twin.note == "batch 7"
        assert twin.transform(X).equals(model.transform(X))


@pytest.mark.parametrize("error", [MemoryError(), OSError(errno.EIO, "Input/output error")])
def test_the_machines_failure_is_not_called_damage(saved, error, monkeypatch):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(zipfile.ZipExtFile, "read", fail)
    with pytest.raises(type(error)):
        load(saved)
