"""Minibatch steps, and the shuffled rows that they are cut from."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from catalogue import MODELS, finds, groups, name_of, normal_groups, with_holes
from msdbfa import MFA, MGHFA, MSDBFA, MTFA, MatrixMixture
from msdbfa._data import rows, shuffled
from msdbfa._data.rows import Block, InMemoryRows
from msdbfa._fit import minibatches

X, Y = groups(4000, 10, gap=3.0)


def stage_of(model):
    """Return the record of the best run's minibatch steps."""
    stages = [run for run in model.fit_report_.starts if run.name == "minibatches"]
    return max(stages, key=lambda run: run.objective)


def assert_near_the_maximum(estimator, monkeypatch, X, **options):
    """Check that the minibatch steps end within the estimates' errors of what L-BFGS reaches."""
    model = clone(estimator).set_params(n_init=2, random_state=0)
    stage = stage_of(model.fit(X, **options))
    with monkeypatch.context() as patch:
        patch.setattr(minibatches, "MIN_ROWS", np.inf)
        plain = clone(model).set_params(tol=0.01).fit(X, **options)
    assert "minibatches" not in [run.name for run in plain.fit_report_.starts]
    assert model.converged_ and stage.n_iter > 0
    assert stage.objective > plain.history_[-1] - 0.25 * model.n_parameters_
    assert model.history_[-1] >= stage.objective - 1e-4 * len(X)


@pytest.mark.parametrize(
    "estimator",
    [
        *(cls(2) for cls in MODELS),
        MGHFA(2, 1, mixing="gh"),
        MTFA(2, 0),
        MSDBFA(2, 0),
        MTFA(2, 2, constraints="common"),
        MSDBFA(2, 1, constraints="CCC", df="shared"),
    ],
    ids=name_of,
)
def test_the_steps_end_near_the_maximum_of_every_model(estimator, monkeypatch):
    assert_near_the_maximum(estimator, monkeypatch, X)


def test_with_matrices(monkeypatch):
    assert_near_the_maximum(MatrixMixture(2, 1), monkeypatch, X.reshape(-1, 2, 5))


def test_with_weights_labels_and_missing_values(monkeypatch):
    weights = np.random.default_rng(0).integers(0, 9, len(X)) + 300 * (np.arange(len(X)) == 7)
    labels = np.where(np.arange(len(X)) % 50 == 0, Y, -1)
    options = {"sample_weight": weights, "labels": labels}
    assert_near_the_maximum(MSDBFA(2), monkeypatch, with_holes(X, 0.1), **options)


@pytest.mark.parametrize("cls", [MFA, MSDBFA], ids=name_of)
def test_with_every_kind_of_column(cls, monkeypatch):
    table = X.copy()
    table[:, :2] = np.digitize(X[:, :2], [-1, 1, 3])
    table[:, 2] = np.random.default_rng(0).poisson(2 + 4 * Y)
    table[:, 3] = np.maximum(X[:, 3], -3)
    kinds = {0: "nominal", 1: "ordinal", 2: "count"}
    assert_near_the_maximum(cls(2, column_kinds=kinds, limits={3: (-3, None)}), monkeypatch, table)


def test_threads_order_blocks_and_storage_change_nothing(tmp_path, monkeypatch):
    def fit(X, n_threads=1):
        return MSDBFA(2, n_init=2, random_state=0, n_threads=n_threads).fit(X)

    expected = fit(X)
    assert_array_equal(fit(X, 3).locations_, expected.locations_)
    monkeypatch.setattr(rows, "BLOCK_CELLS", 7000)
    np.save(tmp_path / "X.npy", np.random.default_rng(0).permutation(X))
    other = fit(np.load(tmp_path / "X.npy", mmap_mode="r"))
    assert other.fit_report_.n_passes == expected.fit_report_.n_passes
    assert_allclose(other.locations_, expected.locations_, atol=1e-4)


@pytest.mark.parametrize("rate", [30.0, 1e6])
def test_a_fit_recovers_from_steps_that_diverge(rate, monkeypatch):
    model = MSDBFA(2, n_init=2, random_state=0)
    expected = model.fit(X).history_[-1]
    monkeypatch.setattr(minibatches, "RATE", rate)
    assert model.fit(X).converged_ and finds(model, Y)
    assert model.history_[-1] > expected - 0.1 * model.n_parameters_


def test_rows_beyond_the_shuffled_sample_count_in_the_result(monkeypatch):
    table, truth = normal_groups(0, [10_000, 10_000, 8], [0, 5, 60], 10)
    model = MTFA(3, 1, tol=0.01, n_init=2, random_state=0)
    expected = model.fit(table).log_likelihood_
    monkeypatch.setattr(shuffled, "MAX_ROWS", 4000)
    assert stage_of(model.fit(table)).n_rows == 4000
    assert abs(model.log_likelihood_ - expected) < 1
    assert_array_equal(np.sort(np.bincount(model.labels_)), np.sort(np.bincount(truth)))


@given(seed=st.integers(0, 999), n_blocks=st.integers(1, 5), limit=st.sampled_from([150, 1000]))
def test_a_row_that_is_repeated_is_shuffled_like_one_that_is_weighted(seed, n_blocks, limit):
    rng = np.random.default_rng(seed)
    distinct, counts = rng.normal(size=(300, 2)), rng.geometric(0.3, 300).astype(float)
    repeated = rng.permutation(np.repeat(distinct, counts.astype(int), axis=0))
    blocks = [Block(part) for part in np.array_split(repeated, n_blocks)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shuffled, "MAX_ROWS", limit)
        found = shuffled.draw_shuffled(InMemoryRows(blocks), 2)
        expected = shuffled.draw_shuffled(InMemoryRows([Block(distinct, counts)]), 2)
    assert found.complete == expected.complete == (limit > 300)
    assert_array_equal(found.block.X, expected.block.X)
    assert_array_equal(found.block.weights, expected.block.weights)
    assert_allclose(found.block.weights.sum(), counts.sum(), rtol=1e-12 if found.complete else 0.4)
