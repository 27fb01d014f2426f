import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.cluster.hierarchy import leaves_list
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError

from catalogue import everything, groups, name_of, winner, with_holes
from mixed import patients
from msdbfa import MFA, MSDBFA, AutoCluster, ModelSearch, plot, stats
from msdbfa.plot._style import COLOURS

plt.switch_backend("agg")
NAMES = ["$x_{1$", "a<b & c_d", "цена", "$\\nocommand$"]
X, Y = groups()
FRAME = pd.DataFrame(with_holes(X, 0.05), columns=NAMES)


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return MSDBFA(2, 2, random_state=0).fit(FRAME)


@pytest.mark.parametrize("estimator", [*everything(), AutoCluster(2, random_state=0)], ids=name_of)
def test_every_picture_renders_on_given_axes(estimator):
    fitted = clone(estimator).fit(FRAME)
    figure, axes = plt.subplots(1, 7)
    calls = [
        (plot.convergence, [], None), (plot.parameter_counts, [], None),
        (plot.uncertainty, [FRAME], None), (plot.factor_scores, [FRAME], "loadings_"),
        (plot.loadings, [], "loadings_"), (plot.skewness, [], "skewness_"),
        (plot.projection, [FRAME], None),
    ]  # fmt: skip
    for (draw, arguments, needs), ax in zip(calls, axes.flat, strict=True):
        if needs is None or hasattr(winner(fitted), needs):
            assert draw(fitted, *arguments, ax=ax) is ax and ax.has_data()
        else:
            with pytest.raises(ValueError, match="has no"):
                draw(fitted, *arguments, ax=ax)
    pairs = plot.pairs(fitted, FRAME, NAMES[2:])
    assert [ax.get_xlabel() for ax in pairs.axes[1:]] == NAMES[2:]
    for drawn in (figure, pairs):  # the names would fail here, if they were read as mathematics
        drawn.savefig(io.BytesIO(), dpi=30)


def test_the_margins_are_exact(model):
    for g, line in enumerate(plot.pairs(model, FRAME, [1]).axes[0].lines):
        x, height = line.get_data()
        scale = model.loadings_[g, 1] @ model.loadings_[g, 1] + model.noise_variance_[g, 1]
        law = stats.sdb_skew_t(model.locations_[g, 1], model.skewness_[g, 1], scale, model.df_[g])
        assert_allclose(height, model.weights_[g] * law.pdf(x), rtol=1e-4)
        assert_allclose(integrate.trapezoid(height, x), model.weights_[g], atol=0.01)


def test_the_inner_contour_holds_half(model):
    contours = plot.pairs(model, FRAME, [0, 1]).axes[1].collections[-2:]
    rows, component = model.sample(20_000)
    for g, contour in enumerate(contours):
        inside = contour.get_paths()[1].contains_points(rows[component == g, :2])
        assert_allclose(inside.mean(), 0.5, atol=0.04)


def test_a_component_keeps_its_colour(model):
    second_alone = FRAME[model.labels_ == 1]
    colours = {
        to_hex(plot.pairs(model, FRAME, [0]).axes[0].lines[1].get_color()),
        to_hex(plot.uncertainty(model, second_alone).collections[0].get_facecolor()[0]),
        to_hex(plot.factor_scores(model, second_alone).collections[0].get_facecolor()[0]),
        to_hex(plot.skewness(model).get_xticklabels()[1].get_color()),
    }
    assert len(colours) == 1


def test_pairs_picks_telling_columns_and_few_rows():
    rows = np.random.default_rng(0).normal(size=(30_000, 12))
    rows[::2, 7] += 8
    rows[5, 7] = -9999
    figure = plot.pairs(MFA(2, random_state=0).fit(rows[6:2000]), rows, max_rows=800)
    assert len(figure.axes) == 10 and "x7" in [ax.get_xlabel() for ax in figure.axes]
    assert sum(len(points.get_offsets()) for points in figure.axes[1].collections[:2]) == 800


def test_heat_maps_show_standardised_values(model):
    ax = plot.loadings(model)
    assert [label.get_text() for label in ax.get_yticklabels()] == NAMES
    assert_allclose(
        ax.images[0].get_array(), np.hstack(model.loadings_) / FRAME.std().to_numpy()[:, None]
    )


def test_the_winner_is_marked():
    search = ModelSearch([MFA(), MSDBFA()], [1, 2, 500], [1, 2], ["CCC", "UUU"], "icl").fit(X)
    ax = plot.criterion(search)
    assert_allclose(ax.lines[-1].get_xydata(), [[2, search.icl(X)]])
    assert len(ax.lines) == 2 * 8 + 1 and "ICL" in ax.get_ylabel()


def test_parameter_counts_follow_the_formulas(model):
    full, factor = (line.get_xydata()[-1] for line in plot.parameter_counts(model, 50).lines[:2])
    assert list(full) == [50, 1 + 2 * (101 + 50 * 51 // 2)]
    assert list(factor) == [50, 1 + 2 * (101 + 50 * 3 - 1)]


def test_bad_arguments_are_named(model):
    with pytest.raises(NotFittedError):
        plot.convergence(MFA())
    with pytest.raises(ValueError, match="ModelSearch"):
        plot.criterion(model)
    with pytest.raises(ValueError, match="'nope'"):
        plot.pairs(model, FRAME, ["nope"])
    with pytest.raises(ValueError, match="factors"):
        plot.factor_scores(model, FRAME, (1, 3))


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_transformed_axis_is_marked_in_the_users_units():
    frame = pd.DataFrame(np.exp(X), columns=list("abcd"))
    frame.insert(0, "constant", 1.0)
    fitted = AutoCluster([1, 2, 3], random_state=0).fit(frame)
    ax = plot.pairs(fitted, frame, [2, "c"]).axes[1]
    marks = np.array([float(label.get_text()) for label in ax.get_xticklabels()])
    assert len(marks) == 3 and np.corrcoef(np.log(marks), ax.get_xticks())[0, 1] > 0.9999
    drawn = ax.collections[0].get_offsets()[:, 0]
    assert np.corrcoef(drawn, X[fitted.labels_ == 0, 1])[0, 1] > 0.9999
    bars = plot.support(fitted).patches
    assert_allclose([bar.get_height() for bar in bars], fitted.results_["support"])
    with pytest.raises(ValueError, match="fitted AutoCluster"):
        plot.support(fitted.estimator_[-1])


def test_the_projection_is_fishers():
    rows, truth = groups(600, G=3, gap=3.0, df=np.inf)
    fitted = MFA(3, 3, constraints="CCU", tol=1e-6).fit(rows, labels=truth)
    ax, found = plot.projection(fitted, rows), fitted.predict(rows)
    drawn = np.vstack([dots.get_offsets() for dots in ax.collections])
    fishers = LinearDiscriminantAnalysis().fit_transform(rows, truth)
    fishers = fishers[np.argsort(found, kind="stable")]
    assert_allclose(np.abs(np.corrcoef(drawn.T, fishers.T)[:2, 2:]), np.eye(2), atol=0.01)
    assert "discriminant 1" in ax.get_xlabel() and " x" in ax.get_xlabel()
    assert "most variance" in plot.projection(MFA().fit(rows), rows).get_xlabel()


def test_the_axes_reach_a_rare_component():
    rows = np.vstack([X[:120].repeat(20, axis=0), X[120:130] + 200])
    fitted = MFA(2, constraints="CCU").fit(rows, labels=np.arange(2410) // 2400)
    assert plot.pairs(fitted, rows, [0]).axes[0].get_xlim()[1] > fitted.means_[1, 0]


def test_a_rare_cluster_is_drawn_whole_and_with_larger_points():
    rare = np.arange(4000) < 20
    rows = np.random.default_rng(0).normal(size=(4000, 2)) * (1 + 4 * rare[:, None])
    rows += 30 * rare[:, None]
    ax = plot.pairs(MFA(2, init=rare.astype(int)).fit(rows), rows).axes[1]
    assert ax.get_ylim()[1] > np.quantile(rows[rare, 1], 0.95)
    common_size, rare_size = (points.get_sizes()[0] for points in ax.collections[:2])
    assert rare_size > 4 * common_size


def test_a_plot_takes_the_names_of_a_header_with_two_levels():
    columns = pd.MultiIndex.from_product([["left", "right"], ["length", "width"]])
    model = MSDBFA(2, random_state=0).fit(pd.DataFrame(groups()[0], columns=columns))
    ax = plot.loadings(model, columns=list(columns[2:]))
    assert ["right" in label.get_text() for label in ax.get_yticklabels()] == [True, True]


def test_the_tree_has_a_leaf_for_each_subcluster_in_its_clusters_colour():
    found = AutoCluster(3, random_state=0).fit(groups(600, 4, 3)[0])
    ax = plot.tree(found)
    leaves = [int(label.get_text().split()[0]) for label in ax.get_yticklabels()]
    assert leaves == leaves_list(found.linkage_).tolist()
    for k, marker in enumerate(ax.lines[: len(leaves)]):
        assert marker.get_color() == COLOURS[found.labels_[found.subclusters_ == k][0]]
        assert leaves[marker.get_ydata()[0]] == k
    assert [line.get_xdata()[1] for line in ax.lines[len(leaves) :]] == list(found.linkage_[:, 2])
    with pytest.raises(ValueError, match="fitted AutoCluster"):
        plot.tree(found.estimator_)


@pytest.mark.parametrize("estimator", [MSDBFA(2, 2), AutoCluster(2)], ids=name_of)
def test_every_picture_takes_a_mixed_table(estimator):
    frame, options, _ = patients(holes=0.05)
    fitted = clone(estimator).set_params(random_state=0, **options).fit(frame)
    for draw in (plot.projection, plot.factor_scores, plot.uncertainty):
        assert sum(len(dots.get_offsets()) for dots in draw(fitted, frame).collections) == 600
    assert len(plot.loadings(fitted).get_yticklabels()) == 5
    with pytest.raises(ValueError, match="'ward', which is nominal"):
        plot.skewness(fitted, ["age", "ward"])
    figure = plot.pairs(fitted, frame, ["lead", "visits", "pain", "ward"])
    figure.savefig(io.BytesIO())
    last = figure.axes[-1]
    assert [label.get_text() for label in last.get_xticklabels()] == ["east", "north", "west"]
    shares = frame["ward"].value_counts(normalize=True).sort_index()
    assert_allclose(sum(line.get_ydata() for line in last.lines), shares, atol=0.02)


def test_the_profiles_are_drawn_in_the_order_of_the_tree():
    rng = np.random.default_rng(0)
    rows = 6 * rng.normal(size=(12, 5)).repeat(40, axis=0) + rng.normal(size=(480, 5))
    found = AutoCluster(12, random_state=0).fit(rows)
    ax, owners = (
        plot.profiles(found, rows),
        pd.Series(found.labels_).groupby(found.subclusters_).first(),
    )
    order = [int(label.get_text().split(":")[0]) for label in ax.get_yticklabels()]
    assert order == list(owners[leaves_list(found.linkage_)].unique())
    differences = found.profile(rows)["difference"].reshape(12, 5)
    assert_allclose(ax.images[0].get_array(), np.clip(differences[order], -3, 3))
    assert "40 (8.3%)" in ax.get_yticklabels()[0].get_text()
    numbers = plot.projection(found, rows).texts
    assert len(numbers) >= 10 and len(set(COLOURS)) >= 30


def test_a_nominal_column_has_a_profile_for_each_level():
    frame, options, _ = patients(holes=0.05)
    ax = plot.profiles(MFA(2, random_state=0, **options).fit(frame), frame, ["pain", "ward"])
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert names == ["pain", "ward: east", "ward: north", "ward: west"]
