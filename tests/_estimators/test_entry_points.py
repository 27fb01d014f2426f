"""The mixtures, ``ModelSearch`` and ``AutoCluster`` offer the same things."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.integrate import quad
from scipy.stats import kstest
from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags

import msdbfa
from catalogue import MODELS, name_of, normal_groups, small_search
from msdbfa import (
    MFA,
    MSDBFA,
    MSTFA,
    AutoCluster,
    MatrixMixture,
    MixtureClassifier,
    ModelSearch,
    View,
)
from processes import output_of, start

UNFITTED = [cls() for cls in (*MODELS, MatrixMixture, AutoCluster, MixtureClassifier, View)]
UNFITTED.append(small_search())
NEED_NO_FIT = ("fit", "partial_fit", "set_", "get_params", "get_metadata_routing")


@pytest.mark.parametrize("estimator", UNFITTED, ids=name_of)
def test_an_unfitted_estimator_says_so(estimator, tmp_path):
    X = np.ones((5, 2, 2) if isinstance(estimator, MatrixMixture) else (5, 4))
    arguments = {"X": X, "y": np.arange(5), "columns": 0, "values": {0: 1.0}, "k": 2}
    arguments |= {"path": tmp_path / "model", "groups": {"T": [0]}, "n_clusters": 2}
    names = [name for name in dir(type(estimator)) if name.islower() and name[0] != "_"]
    names = [name for name in names if not name.startswith(NEED_NO_FIT)]
    names = [name for name in names if name not in ("algorithm", "skew_penalty")]
    assert len(names) >= 7
    for name in names:
        with pytest.raises(NotFittedError):
            method = getattr(estimator, name)
            parameters = inspect.signature(method).parameters
            method(**{key: value for key, value in arguments.items() if key in parameters})


def test_the_tags_say_who_takes_text_and_categories():
    takers = [MSDBFA(), AutoCluster(), MixtureClassifier(), ModelSearch(MSDBFA())]
    for estimator in [*takers, MSTFA(), ModelSearch([MSDBFA(), MSTFA()])]:
        tags = get_tags(estimator).input_tags
        assert tags.string == tags.categorical == (estimator in takers)


def test_signatures_are_short_enough_to_read():
    modules = (msdbfa, msdbfa.stats, msdbfa.inference, msdbfa.plot)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    functions = [item for item in public if inspect.isfunction(item)]
    for cls in filter(inspect.isclass, public):
        members = inspect.getmembers(cls, inspect.isfunction)
        functions += [member for name, member in members if name == "__init__" or name[0] != "_"]
    assert len(functions) > 200
    for function in functions:
        signature = str(inspect.signature(function))
        assert len(signature) < 600 and "numpy._typing" not in signature, function


@pytest.mark.parametrize("cls", [MSDBFA, AutoCluster])
def test_there_are_few_base_classes(cls):
    assert sum(base.__module__.startswith("msdbfa") for base in cls.__mro__[1:]) <= 4


def test_the_old_formats_are_not_imported_for_a_new_model(tmp_path):
    script = f"""
        import pickle, sys, numpy, msdbfa
        model = msdbfa.MFA().fit(numpy.random.default_rng(0).normal(size=(30, 3)))
        pickle.loads(pickle.dumps(model)).save({str(tmp_path / "model")!r})
        msdbfa.load({str(tmp_path / "model")!r})
        print([name for name in sys.modules if name.startswith("msdbfa._io.legacy")])
    """
    assert output_of(start(script)).strip() == "[]"


def test_a_search_has_the_attributes_of_its_winner():
    search = small_search(random_state=0).fit(normal_groups(0, [60, 60], [0, 6], 3)[0])
    for name in ("weights_", "means_", "covariances_"):
        assert_equal(getattr(search, name), getattr(search.best_estimator_, name))


class Reversed(MFA):
    """A user's subclass, which numbers the components from the last."""

    def predict(self, X):
        return self.n_components - 1 - super().predict(X)


def test_a_search_asks_its_winner_even_after_a_refit():
    X = normal_groups(0, [60, 60], [0, 6], 3)[0]
    search = ModelSearch(Reversed(random_state=0), 2, 1, "UUU").fit(X)
    assert_equal(search.predict(X), 1 - search.labels_)
    winner = search.best_estimator_.fit(X[:, :2])
    assert_equal(search.score_samples(X[:, :2]), winner.score_samples(X[:, :2]))
    assert_equal(search.transform(X[:, :2]), winner.transform(X[:, :2]))


def test_the_summary_of_clusters_uses_renamed_classes():
    X, truth = normal_groups(0, [40, 40], [0, 6], 3)
    found = AutoCluster(2, random_state=0).fit(X, labels=np.array(["a", "b"])[truth])
    found.classes_ = np.array(["mild", "severe"], dtype=object)
    assert "(severe)" in found.summary()


def test_a_matrix_mixture_says_why_it_has_no_law_of_columns():
    X = np.random.default_rng(0).normal(size=(40, 2, 3))
    model = MatrixMixture(law="normal").fit(X)
    for call in (lambda: model.marginal(0), lambda: model.conditional({0: 1.0})):
        with pytest.raises(ValueError, match="are matrices"):
            call()


@pytest.fixture(scope="module")
def skewed():
    """Return a table whose columns are log-normal, normal, censored and text, and its clusters."""
    Z, truth = normal_groups(0, [200, 200], [0, 4], 4)
    text = np.where(np.random.default_rng(1).random(400) < 0.2 + 0.6 * truth, "yes", "no")
    columns = {"text": text, "a": np.exp(Z[:, 0]), "b": np.exp(Z[:, 1]), "plain": 50 + 3 * Z[:, 2]}
    frame = pd.DataFrame(columns).assign(lead=np.maximum(np.exp(Z[:, 3]), 0.7))
    found = AutoCluster(2, limits={"lead": (0.7, None)}, random_state=0).fit(frame)
    assert found.estimator_[0].powers_[1] < 0.3 and found.estimator_[0].powers_[3] == 1
    return frame, found


def test_the_score_of_clusters_is_their_weighted_mean_log_density(skewed):
    frame, found = skewed
    weights = 1 + np.arange(len(frame)) % 3
    expected = np.average(found.score_samples(frame), weights=weights)
    assert found.score(frame, sample_weight=weights) == pytest.approx(expected)


def test_the_law_of_clusters_is_in_the_units_of_the_table(skewed):
    frame, found = skewed
    joint = found.marginal(list(frame))
    assert_allclose(joint.logpdf(frame[::9]), found.score_samples(frame[::9]), atol=1e-5)
    law = found.conditional({"b": 2.0, "text": "no"}).marginal("a")
    assert quad(law.pdf, 0.5, 3.0)[0] == pytest.approx(law.cdf(3.0) - law.cdf(0.5), abs=1e-4)
    assert_allclose(law.cdf(law.ppf([0.1, 0.9])), [0.1, 0.9], atol=1e-6)
    assert kstest(law.rvs(500, random_state=0), law.cdf).pvalue > 0.01
    assert law.ppf(0.5) == pytest.approx(1.0, abs=0.3)  # the median of the first group
    lead = found.marginal("lead")
    draws = lead.rvs(4000, random_state=0)
    assert draws.min() == 0.7 and np.mean(draws == 0.7) == pytest.approx(lead.pdf(0.7), abs=0.02)


def test_the_law_of_clusters_has_moments_only_without_a_curved_transform(skewed):
    frame, found = skewed
    law = found.marginal("plain")
    assert law.mean()[0] == pytest.approx(frame.plain.mean(), abs=0.2)
    assert law.cov()[0, 0] == pytest.approx(frame.plain.var(), rel=0.05)
    with pytest.raises(ValueError, match="'a' is modelled after a power transform"):
        found.marginal(["a", "plain"]).mean()


def test_clusters_of_principal_components_say_why_they_have_no_law():
    X = normal_groups(0, [25, 25], [0, 2], 160)[0]
    found = AutoCluster(2, random_state=0).fit(X)
    for call in (lambda: found.score(X), lambda: found.marginal(0)):
        with pytest.raises(ValueError, match="principal components"):
            call()
