"""The constraints, the shared shapes and the penalty."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from catalogue import FACTOR_MODELS, MODELS, groups, name_of, wine
from msdbfa import MCFUSTFA, MFA, MGHFA, MSDBFA, MSTFA, MTFA, MatrixMixture
from msdbfa._core.laws.passes import Pass
from msdbfa._fit.bounds import shape_bounds
from msdbfa._model.model import CONSTRAINTS
from msdbfa._model.parameters import Parameters


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("algorithm", ["auto", "aecm"])
@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("cls", FACTOR_MODELS, ids=name_of)
def test_constraints_hold(cls, constraints, algorithm):
    G, p, q = 2, 6, 2
    X = groups(200, p, G, q)[0] * np.arange(1, p + 1)
    model = cls(G, q, constraints=constraints, algorithm=algorithm, max_iter=40, random_state=0)
    loadings, noise = model.fit(X).loadings_, model.noise_variance_ / X.var(axis=0, ddof=1)
    held = [np.allclose(*loadings), np.allclose(*noise), np.allclose(noise, noise[:, :1])]
    assert held == [letter == "C" for letter in constraints]
    assert np.diff(model.history_).min(initial=0) > -2e-3
    count = G - 1 + G * p + (p * q - 1) * (1 if held[0] else G)
    count += (1 if held[1] else G) * (1 if held[2] else p)
    assert model.n_parameters_ == count + G * {MFA: 0, MGHFA: 2}.get(cls, 1) + G * p * (
        cls not in (MFA, MTFA)
    )


@pytest.mark.parametrize("algorithm", ["auto", "aecm"])
@pytest.mark.parametrize("cls", [cls for cls in MODELS if cls not in (MFA, MGHFA)], ids=name_of)
def test_df_can_be_shared_or_fixed(cls, algorithm):
    X, _ = groups()
    free, shared, fixed, normal = (
        cls(2, df=df, algorithm=algorithm, tol=0.5, random_state=0).fit(X)
        for df in ("free", "shared", 0.7, np.inf)
    )
    assert shared.df_[0] == shared.df_[1] and free.df_[0] != free.df_[1]
    assert list(fixed.df_) == [0.7, 0.7] and np.isinf(normal.df_).all()
    assert free.n_parameters_ == shared.n_parameters_ + 1 == fixed.n_parameters_ + 2


def test_the_penalty_keeps_skewness_finite():
    X, _ = wine()
    alpha = [
        np.abs(model.skewness_ / np.sqrt(model.noise_variance_)).max()
        for model in (MSDBFA(3, skew_penalty=w, random_state=0).fit(X) for w in (1, 0))
    ]
    assert alpha[0] < 15 and alpha[1] > 30


def test_any_number_of_factors_below_p_works():
    X, y = groups(300, 8)
    assert adjusted_rand_score(y, MSDBFA(2, 7, random_state=0).fit_predict(X)) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "estimator",
    [MGHFA(2, 2, mixing=family) for family in ("gh", "nig", "variance-gamma", "laplace")]
    + [
        MCFUSTFA(2, 2, n_skew=r, skew_in="factors", constraints=c)
        for r, c in ((1, "UUU"), (2, "CCU"))
    ]
    + [cls(2, 0, constraints=c) for cls in (MTFA, MSDBFA, MCFUSTFA) for c in ("UUU", "CCC")]
    + [cls(2, q, constraints="common") for cls in (MFA, MTFA, MSTFA) for q in (1, 3, 7)]
    + [MCFUSTFA(2, 3, n_skew=2, skew_in="factors", constraints="common")]
    + [
        MatrixMixture(2, q, law=law)
        for law in ("normal", "t", "skew-t", "sdb", "cfust")
        for q in ((1, 1), (0, 2))
    ],
    ids=repr,
)
def test_the_parameter_count_is_the_rank_of_the_information(estimator):
    """The rows' scores, by differences, along random moves that keep to the constraints."""
    rng = np.random.default_rng(0)
    X = groups(300, 8, gap=1.0)[0]
    X = X.reshape(-1, 2, 4) if isinstance(estimator, MatrixMixture) else X
    model = estimator.set_params(max_iter=2, n_init=1, random_state=0).fit(X)._mixture.model
    dimensions = model.dimensions(8)
    space = model.parametrisation(np.full(8, 1e-4), shape_bounds(model, 8, np.ones(2)), 1)
    centre = Parameters(0.7 * rng.normal(size=(2, dimensions.width)), dimensions)
    centre.weights[:], centre.shapes[:] = 0.5, 3.0
    for noise in [centre.noise, *(side.noise for side in centre.sides)]:
        noise[:] = rng.uniform(0.5, 1.5, noise.shape)
    step = (
        model.law._scoring_step(dimensions, "moments")
        if dimensions.sides
        else model.law.smooth_step(dimensions)
    )
    rows = Pass(step, 1.5 * rng.normal(size=(400, 8)), None, None, 1)

    def log_density(table):
        table = space.feasible(table)
        return np.logaddexp.reduce(rows.log_joint(table), axis=1)

    moves = 1e-4 * rng.normal(size=(centre.table.size, *centre.table.shape))
    scores = [log_density(centre.table + move) - log_density(centre.table - move) for move in moves]
    values = np.linalg.svd(scores, compute_uv=False)
    assert np.sum(values > 1e-6 * values[0]) == model.n_parameters(8)


@pytest.mark.parametrize(("constraints", "n_scales"), [("UUU", 3), ("CCU", 1)])
def test_all_the_factors_count_as_a_full_scale_matrix(constraints, n_scales):
    model = MFA(3, 3, constraints=constraints, random_state=0).fit(groups(300, 4, 3)[0])
    assert model.n_parameters_ == 2 + 3 * 4 + n_scales * 10
