import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

from catalogue import draw, groups, name_of, normal_groups, warnings_of, wine
from msdbfa import MCFUSTFA, MFA, MSDBFA, MTFA, AutoCluster, ModelSearch, SDBMixture


@pytest.fixture(scope="module")
def wine_search():
    return ModelSearch(MSDBFA(random_state=0)).fit(load_wine().data)


def test_the_default_finds_the_three_wines(wine_search):
    X, y = load_wine(return_X_y=True)
    assert wine_search.best_params_["n_components"] == 3
    assert adjusted_rand_score(y, wine_search.labels_) > 0.9
    assert_array_equal(wine_search.predict(X), wine_search.labels_)
    assert_allclose(wine_search.results_["bic"][wine_search.best_index_], wine_search.bic(X))


def test_no_model_ends_below_one_nested_in_it(wine_search):
    rows = pd.DataFrame(wine_search.results_).itertuples()
    pairs = [
        (small, large)
        for small, large in itertools.permutations(rows, 2)
        if small.n_components == large.n_components
        and small.n_factors <= large.n_factors
        and ("U", "C") not in zip(small.constraints, large.constraints, strict=True)
    ]
    assert len(pairs) > 100
    assert all(large.objective >= small.objective - 1e-6 for small, large in pairs)


def shared_noise_groups(seed):
    """Three groups of the model with q = 2 and constraints UCU, 2,000 rows in all."""
    rng, p = np.random.default_rng(seed), 8
    noise = rng.permutation(np.geomspace(0.15, 1.5, p))
    signs = rng.choice([-1, 1], (3, p))
    parts = [
        draw(MSDBFA, n, 12 * np.eye(p)[g], 1.5 * signs[g], rng.normal(size=(p, 2)), noise, 9, rng)
        for g, n in enumerate([700, 700, 600])
    ]
    return np.vstack(parts)


def test_finds_the_true_model():
    search = ModelSearch(MSDBFA(random_state=0), [2, 3, 4]).fit(shared_noise_groups(0))
    assert search.best_params_ == {"n_components": 3, "n_factors": 2, "constraints": "UCU"}


@pytest.mark.parametrize("criterion", ["bic", "icl", "aic"])
def test_the_winner_has_the_lowest_criterion(criterion):
    X, _ = groups()
    estimators = [MFA(random_state=0), MSDBFA(random_state=0), SDBMixture(random_state=0)]
    search = ModelSearch(estimators, [1, 2], [1, 2], ["CCC", "UUU"], criterion).fit(X)
    results = pd.DataFrame(search.results_)
    assert results.estimator.value_counts().to_dict() == {"MFA": 8, "MSDBFA": 8, "SDBMixture": 2}
    assert_allclose(getattr(search, criterion)(X), results[criterion].min())


def test_jobs_do_not_change_the_answer():
    estimators = [MTFA(random_state=0), MSDBFA(random_state=0)]
    one, two = (ModelSearch(estimators, [2, 3], [1, 2], n_jobs=n).fit(wine()[0]) for n in (1, 2))
    assert_array_equal(one.results_["bic"], two.results_["bic"])
    assert_array_equal(one.labels_, two.labels_)


def test_an_impossible_cell_is_recorded():
    search = ModelSearch(MFA(random_state=0), [2, 500], [1, 9], "UUU").fit(groups()[0])
    errors = search.results_["error"]
    assert errors[0] == "" and "n_factors=9" in errors[1] and "distinct rows" in errors[2]
    assert np.isnan(search.results_["bic"][1:]).all() and search.best_index_ == 0
    assert "1 model fitted, 3 failed" in search.summary()
    with pytest.raises(ValueError, match="n_factors=9"):
        ModelSearch(MFA(), 2, 9).fit(groups()[0])


def test_a_converged_fit_is_preferred():
    estimators = [MSDBFA(max_iter=3, random_state=0), MFA(random_state=0)]
    search = ModelSearch(estimators, 2, 1, "UUU").fit(groups(1000, df=3.0)[0])
    assert list(search.results_["converged"]) == [False, True]
    assert search.results_["bic"].argmin() == 0 and isinstance(search.best_estimator_, MFA)


def test_auto_keeps_to_factors_that_save_parameters():
    for p, most in [(2, 1), (4, 1), (5, 2)]:
        search = ModelSearch(MFA(random_state=0), 1).fit(groups(2000, p, 1, q=3)[0])
        assert search.results_["n_factors"].max() == most


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("estimator", "MFA"), ("n_components", []), ("n_components", range(1, 10**9)),
        ("n_factors", "all"), ("constraints", "UU"), ("criterion", "hic"), ("n_jobs", 0),
    ],
)  # fmt: skip
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name}|limit"):
        ModelSearch(**({"estimator": MFA()} | {name: value})).fit(groups()[0])


def test_verbose_shows_a_progress_bar(capsys):
    ModelSearch(MFA(), [1, 2], verbose=1).fit(groups()[0])
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["transposed", "edited", "plain view", "every other row"])
def test_jobs_see_a_memory_map_as_it_is(kind, tmp_path):
    X = groups(600)[0]
    np.save(tmp_path / "X.npy", X.T.copy() if kind in ("transposed", "plain view") else X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="c" if kind == "edited" else "r")
    if kind == "edited":
        mapped[:, 0] *= 100
    rows = {"transposed": mapped.T, "plain view": np.asarray(mapped).T, "edited": mapped}.get(
        kind, mapped[::-2]
    )
    search = ModelSearch(MFA(random_state=0), [1, 2], 1, "UUU")
    expected = search.fit(np.array(rows)).results_["bic"]
    assert_array_equal(search.set_params(n_jobs=2).fit(rows).results_["bic"], expected)


def test_a_search_without_factors_has_no_transform():
    search = ModelSearch(SDBMixture(random_state=0), [1, 2])
    for _ in range(2):
        assert not hasattr(search, "transform") and not hasattr(search, "fit_transform")
        search.fit(groups(200, 2)[0])


def test_every_cell_keeps_its_row_and_says_if_it_was_screened():
    X = wine()[0]
    search = ModelSearch(MSDBFA(random_state=0), [2, 3], [1, 2, 3]).fit(X)
    results = pd.DataFrame(search.results_)
    assert len(results) == 48 and np.isfinite(results.bic).all()
    assert results.screened.sum() > 24 and not results.screened[search.best_index_]
    assert not results.groupby("n_components").screened.all().any()
    for row in results[results.n_components == 3].itertuples():
        alone = MSDBFA(3, row.n_factors, constraints=row.constraints, random_state=0).fit(X)
        assert alone.bic(X) > results.bic.min() - 2


@pytest.mark.parametrize("counts", [[3], [1, 2, 3, 4]])
def test_threads_change_no_bit(counts):
    one, two = (
        ModelSearch(MSDBFA(random_state=0, n_threads=n), counts).fit(wine()[0]) for n in (1, 2)
    )
    assert_array_equal(one.results_["bic"], two.results_["bic"])


def test_auto_finds_many_factors_without_trying_each_number():
    X = groups(1500, 30, 1, q=10)[0]
    search = ModelSearch(MTFA(random_state=0), 1).fit(X)
    assert abs(search.best_params_["n_factors"] - 10) <= 1
    assert len(set(search.results_["n_factors"])) < search.results_["n_factors"].max()


def test_auto_says_where_the_size_of_the_table_stopped_it():
    with pytest.warns(UserWarning, match=r"n_factors=\[2, 4\]"):
        ModelSearch(MFA(random_state=0), 1).fit(groups(1000, 600, 1, q=4)[0])


@pytest.mark.parametrize("estimator", [ModelSearch(MFA(), 2, 1), AutoCluster(2)], ids=name_of)
def test_a_bug_is_not_taken_for_a_model_that_failed(estimator, monkeypatch):
    def broken(*arguments):
        raise ValueError("operands could not be broadcast")

    monkeypatch.setattr("msdbfa._fit.problem.Problem.advance", broken)
    with pytest.raises(ValueError, match="^operands"):
        estimator.fit(groups()[0])


def profiles(seed):
    """Low, middle and high classes: neighbours 3.2 deviations apart, the outer two 6.4."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(3, 500, p=[0.5, 0.3, 0.2])
    return rng.normal(size=(500, 6)) + 1.3 * kind[:, None], kind


def test_the_default_finds_latent_profiles():
    X, kind = profiles(0)
    search = ModelSearch(MFA(random_state=0)).fit(X)
    assert (search.best_params_["n_components"], search.best_params_["n_factors"]) == (3, 0)
    assert adjusted_rand_score(kind, search.labels_) > 0.7


def test_a_model_that_several_cells_share_is_listed_once():
    X = profiles(0)[0]
    results = pd.DataFrame(ModelSearch(MFA(random_state=0), [1, 2], [0, 1]).fit(X).results_)
    sizes = results.groupby(["n_components", "n_factors"]).size()
    assert sizes.to_dict() == {(1, 0): 2, (1, 1): 2, (2, 0): 4, (2, 1): 8}
    answers = pd.DataFrame(np.where(X > 1, "yes", "no"))
    search = ModelSearch(MFA(random_state=0), [1, 2, 3, 4]).fit(answers)
    assert list(search.results_["n_components"]) == [1, 2, 3, 4]
    assert not search.results_["n_factors"].any() and not search.results_["screened"].any()


def test_auto_leaves_out_no_factors_where_the_law_needs_one():
    search = ModelSearch(MCFUSTFA(skew_in="factors", random_state=0), 2).fit(groups()[0])
    assert search.results_["n_factors"].min() == 1 and (search.results_["error"] == "").all()


def test_search_does_not_crown_a_collapsed_component():
    X, _ = profiles(1)
    search, _ = warnings_of(lambda: ModelSearch(MFA(random_state=0)).fit(X))
    assert np.bincount(search.labels_).min() > 3


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_shared_loadings_do_not_turn_to_fit_a_few_rows_exactly(seed):
    search = ModelSearch(MFA(random_state=0), [3, 4, 5], [1, 2, 3], ["CUC", "CUU"])
    search, _ = warnings_of(search.fit, profiles(seed)[0])
    assert np.bincount(search.labels_).min() > search.best_params_["n_factors"] + 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_three_distant_rows_get_a_component_but_no_factors_of_their_own():
    X, truth = normal_groups(0, [150, 3], [0, 25], 8)
    search = ModelSearch(MFA(random_state=0), 2, 2).fit(X)
    assert adjusted_rand_score(truth, search.labels_) == 1
    results = pd.DataFrame(search.results_).set_index("constraints")
    assert results.spurious["UUC"] and results.bic["UUC"] < search.bic(X)
    assert search.best_params_["constraints"] in ("CCC", "CCU")
