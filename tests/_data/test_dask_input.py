import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from catalogue import everything, groups, name_of, warnings_of, winner, with_holes
from msdbfa import MFA, MSDBFA, ModelSearch, load
from msdbfa._data.lazy.dask_rows import DaskRows

# More rows than a subsample takes, sorted by group.
X, Y = groups(7200, 5, 3)
X = with_holes(X, 0.02)
UNEVEN = ((100, 0, 4000, 3, 3097, 0), (2, 3))
FRAME = pd.DataFrame(X, columns=list("abcde"))
MODEL = MSDBFA(3, random_state=0)


@pytest.fixture(scope="module")
def in_memory():
    return clone(MODEL).fit(X)


@pytest.mark.parametrize("estimator", everything(3, tol=0.5), ids=name_of)
def test_every_estimator_takes_a_dask_array(estimator):
    if name_of(estimator) == "SDBMixture":
        rows, chunks = groups(10_200, 2, 3)[0], 4000
    else:
        rows, chunks = X, UNEVEN
    lazy, plain = clone(estimator).fit(da.from_array(rows, chunks)), clone(estimator).fit(rows)
    assert_allclose(winner(lazy).log_likelihood_, winner(plain).log_likelihood_, rtol=1e-5)
    assert_array_equal(lazy.labels_, plain.labels_)


@pytest.mark.parametrize(
    "method", ["predict", "predict_proba", "score_samples", "transform", "impute"]
)
def test_predictions_are_lazy(in_memory, method):
    reads = []
    source = da.from_array(X, UNEVEN).map_blocks(lambda x: reads.append(1) or x, meta=X[:0])
    lazy = getattr(in_memory, method)(source)
    assert isinstance(lazy, da.Array) and not reads
    assert_array_equal(lazy.compute(), getattr(in_memory, method)(X))


def test_a_frame_with_labels_and_weights(tmp_path):
    rng = np.random.default_rng(0)
    frame = FRAME.assign(
        row=FRAME.index, w=rng.integers(0, 3, len(X)), y=np.where(rng.random(len(X)) < 0.01, Y, -1)
    )
    lazy = dd.from_pandas(frame, npartitions=8)
    lazy, frame = lazy[lazy.row >= 1000], frame[1000:]  # of unknown lengths, and one is empty
    found, plain = (
        clone(MODEL).fit(f[list("abcde")], labels=f.y, sample_weight=f.w) for f in (lazy, frame)
    )
    assert_allclose(found.log_likelihood_, plain.log_likelihood_, rtol=1e-5)
    assert_allclose(found.bic(lazy[list("abcde")]), plain.bic(FRAME[1000:]), rtol=1e-5)
    assert_array_equal(found.predict(lazy[list("abcde")]).compute(), plain.predict(FRAME[1000:]))
    assert found.impute(lazy[list("abcde")]).compute().equals(found.impute(FRAME[1000:]))
    found.save(tmp_path / "model.npz")
    assert_array_equal(load(tmp_path / "model.npz").labels_, plain.labels_)


def test_errors_name_the_row_in_the_whole():
    bad = X.copy()
    bad[5000, 2] = np.inf
    with pytest.raises(ValueError, match="row 5000, column 2"):
        clone(MODEL).fit(da.from_array(bad, 1000))
    with pytest.raises(ValueError, match="sample_weight"):
        clone(MODEL).fit(da.from_array(X, 1000), sample_weight=da.ones(5))
    misread = FRAME.assign(c=FRAME["c"].astype(str).mask(FRAME.index == 5000, "x"))
    with pytest.raises(ValueError, match="'c' .*'x' in row 5000"):
        clone(MODEL).fit(dd.from_pandas(misread, npartitions=2))
    with pytest.raises(ValueError, match="no rows"):
        clone(MODEL).fit(da.zeros((0, 4)))


def test_the_active_scheduler_is_used(in_memory):
    graphs = []
    with dask.config.set(scheduler=lambda *a, **k: graphs.append(1) or dask.get(*a, **k)):
        model = clone(MODEL).fit(da.from_array(X, 2000))
    assert len(graphs) > model.n_iter_
    assert_allclose(model.log_likelihood_, in_memory.log_likelihood_, rtol=1e-5)


def test_a_table_that_can_be_shuffled_in_memory_takes_no_step_on_the_cluster(monkeypatch):
    passes, total = [], DaskRows.total
    monkeypatch.setattr(DaskRows, "total", lambda *arguments: passes.append(1) or total(*arguments))
    model = clone(MODEL).fit(da.from_array(X, UNEVEN))
    assert len(passes) < 4 <= model.n_iter_


def test_on_a_cluster_that_loses_a_worker(monkeypatch):
    monkeypatch.setattr("msdbfa._data.shuffled.MAX_ROWS", 4000)  # so that steps need the cluster
    in_memory = clone(MODEL).fit(X)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(2, **options) as cluster, Client(cluster) as client:
        search = ModelSearch(MSDBFA(random_state=0), [2, 3], 1, "UUU")
        with joblib.parallel_config(backend="dask"):
            spread = clone(search).set_params(n_jobs=2).fit(X[::20])
        assert_array_equal(spread.results_["bic"], search.fit(X[::20]).results_["bic"])

        passes, total, lost = [], DaskRows.total, []

        def total_with_a_loss(rows, *arguments):
            passes.append(1)
            if len(passes) == 4:
                held = client.has_what()
                lost.append(max(held, key=lambda worker: len(held[worker])))
                assert held[lost[0]]
                client.run(_die, workers=lost, on_error="ignore")  # it never answers
                while lost[0] in client.nthreads():
                    pass
            return total(rows, *arguments)

        monkeypatch.setattr(DaskRows, "total", total_with_a_loss)
        model = clone(MODEL).fit(da.from_array(X, UNEVEN))
        assert lost and len(passes) > 4
        assert_allclose(model.log_likelihood_, in_memory.log_likelihood_, rtol=1e-5)
        assert_array_equal(model.predict(da.from_array(X, UNEVEN)).compute(), in_memory.labels_)


def _die():
    import os

    os._exit(1)


NAMES = list("abcde")
KEYED = FRAME[::12].assign(
    y=Y[::12], w=1.0 * (Y[::12] < 2), key=np.random.default_rng(0).integers(40, size=600)
)
KEYED["word"] = np.array(["x", "y", "z"])[KEYED.y]


@pytest.mark.parametrize(
    "reorder",
    [lambda f: f.merge(dd.from_pandas(pd.DataFrame({"key": range(40), "z": 1.0}), 3), on="key"),
     lambda f: f.shuffle("key"), lambda f: f.sort_values("key"), lambda f: f.set_index("key")],
    ids=["merge", "shuffle", "sort", "set_index"],
)  # fmt: skip
@pytest.mark.parametrize(
    ("argument", "column"),
    [("labels", "y"), ("labels", "word"), ("sample_weight", "w"), ("init", "y")],
)
def test_values_stay_with_their_rows_through_a_shuffle(reorder, argument, column):
    def fit(frame):
        model, given = MFA(2 if column == "w" else 3, random_state=0), {argument: frame[column]}
        return (
            model.set_params(**given).fit(frame[NAMES])
            if argument == "init"
            else model.fit(frame[NAMES], **given)
        )

    found, said = warnings_of(fit, reorder(dd.from_pandas(KEYED, npartitions=4)))
    assert_allclose(found.log_likelihood_, fit(KEYED).log_likelihood_, rtol=1e-9)
    assert not said


def test_values_that_cannot_follow_a_shuffle_are_pointed_out():
    shuffled = dd.from_pandas(KEYED, npartitions=4).shuffle("key")
    for rows, labels in [(shuffled[NAMES], KEYED.y), (shuffled[NAMES].values, shuffled.y.values)]:
        with pytest.warns(UserWarning, match="row order to chance"):
            MFA(3).fit(rows, labels=labels)
    kept = shuffled.persist()
    found, said = warnings_of(MFA(3).fit, kept[NAMES].values, labels=kept.y.values)
    assert_allclose(found.log_likelihood_, MFA(3).fit(KEYED[NAMES], labels=KEYED.y).log_likelihood_)
    assert not said


def test_parquet_files_that_dask_reads_as_fewer_partitions(tmp_path):
    wide = KEYED.assign(**{f"other{j}": float(j) for j in range(16)})
    dd.from_pandas(wide, npartitions=8).to_parquet(tmp_path / "rows")
    lazy, expected = dd.read_parquet(tmp_path / "rows"), MFA(3).fit(KEYED[NAMES], labels=KEYED.y)
    for labels in (lazy.y, KEYED.y, dd.from_pandas(KEYED.y, npartitions=3)):
        assert_array_equal(MFA(3).fit(lazy[NAMES], labels=labels).locations_, expected.locations_)
    assert_array_equal(expected.predict(lazy[NAMES]).compute(), expected.predict(KEYED[NAMES]))
    assert_array_equal(expected.impute(lazy[NAMES]).compute(), expected.impute(KEYED[NAMES]))


@pytest.mark.parametrize("many_rows", [False, True])
def test_saving_after_the_cluster_has_closed(many_rows, tmp_path, monkeypatch):
    if many_rows:
        monkeypatch.setattr("msdbfa._data.lazy.dask_rows._MAX_FETCHED_GROUPS", 10)
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster, Client(cluster):
        model = MFA(3, random_state=0).fit(da.from_array(X[::12], (200, -1)).persist())
    if many_rows:
        with pytest.raises(RuntimeError, match="cluster has closed"):
            model.save(tmp_path / "model")
        model.labels_ = np.array([], int)
    model.save(tmp_path / "model")
    assert_array_equal(
        load(tmp_path / "model").labels_, [] if many_rows else model.predict(X[::12])
    )
    assert hasattr(pickle.loads(pickle.dumps(model)).labels_, "compute") != many_rows
