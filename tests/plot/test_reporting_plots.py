"""The pictures for a paper: long tails, lines of profiles, donors, and named clusters."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, stats

from joined import separate_and_joined
from mixed import patients
from msdbfa import MFA, inference, plot
from msdbfa.plot._numeric_axis import NumericAxis

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def closed_afterwards():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def mixed():
    frame, options, _ = patients(holes=0.05)
    return MFA(2, random_state=0, **options).fit(frame), frame


def intervals(ax, g):
    return np.array(ax.collections[g].get_segments())[..., 1].T


def test_zeros_get_a_strip_and_a_long_tail_a_logarithmic_axis():
    rng, kind = np.random.default_rng(7), np.arange(1500) % 2
    spend = (rng.random(1500) < 0.6) * rng.lognormal(3 + 3 * kind, 1.2)
    frame = pd.DataFrame({"spend": spend, "age": rng.normal(30 + 20 * kind, 5)})
    margin, ax, _ = plot.pairs(MFA(2, init=kind).fit(frame), frame).axes
    x = np.concatenate([points.get_offsets()[:, 0] for points in ax.collections[:2]])
    places = np.sort(x - ax.get_xlim()[0]) / np.ptp(ax.get_xlim())
    zeros, others = np.split(places, [np.sum(spend == 0)])
    assert 0 < zeros.min() < zeros.max() < others.min() and np.ptp(zeros) > 0.05
    assert np.ptp(np.quantile(others, [0.25, 0.75])) > 0.2 and others.max() < 1
    ticks = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
    assert np.mean(x < ticks["100"]) == pytest.approx(np.mean(spend < 100))
    assert margin.texts[0].get_text() == f"{np.mean(spend == 0):.0%}"


def test_a_density_on_a_logarithmic_axis_keeps_its_area():
    rows = np.random.default_rng(0).lognormal(0, 1.2, (1500, 1))
    model = MFA(1).fit(rows)
    x, height = plot.pairs(model, rows).axes[0].lines[0].get_data()
    ends = np.quantile(rows, 0.05) * np.sinh(x[[0, -1]])
    area = np.diff(stats.norm.cdf(ends, rows.mean(), rows.std()))
    assert_allclose(integrate.trapezoid(height, x), area, rtol=0.01)


def test_the_means_have_t_intervals(mixed):
    model, frame = mixed
    ax = plot.profiles(model, frame, ["age"], kind="means")
    z = (frame["age"] - frame["age"].mean()) / frame["age"].std()
    for g in range(2):
        values = z[model.labels_ == g].dropna()
        assert_allclose(ax.lines[g].get_ydata(), values.mean(), rtol=0.005)
        expected = stats.ttest_1samp(values, 0).confidence_interval()
        assert_allclose(intervals(ax, g)[:, 0], expected, atol=0.005)


def test_the_probabilities_have_wilsons_intervals(mixed):
    model, frame = mixed
    ax = plot.profiles(model, frame, ["ward"], kind="probabilities")
    counts = pd.crosstab(model.labels_, frame["ward"]).to_numpy()[1]
    assert_allclose(ax.lines[1].get_ydata(), counts / counts.sum())
    expected = [stats.binomtest(k, counts.sum()).proportion_ci(method="wilson") for k in counts]
    assert_allclose(intervals(ax, 1).T, expected)
    with pytest.raises(ValueError, match="'age', but kind='probabilities'"):
        plot.profiles(model, frame, ["age", "ward"], kind="probabilities")


def test_the_size_of_sampling_weights_does_not_narrow_the_intervals(mixed):
    model, frame = mixed
    plain = plot.profiles(model, frame, kind="probabilities")
    weighted = plot.profiles(model, frame, kind="probabilities", sample_weight=np.full(600, 90.5))
    assert_allclose(intervals(weighted, 0), intervals(plain, 0))


@pytest.mark.parametrize("paired", [False, True])
def test_each_donors_shares_are_drawn_by_condition(paired):
    X, _, model, _ = separate_and_joined()
    donor = np.random.default_rng(0).integers(0, 6, len(X))
    condition = np.where((np.arange(len(X)) if paired else donor) % 2, "$\\no$", "b")
    result = inference.compare_abundances(model, X, condition, nested_in=donor)
    figure = plot.abundances(result)
    figure.savefig(io.BytesIO(), dpi=30)
    shares = pd.crosstab([donor, condition], model.labels_, normalize="index")
    for g, ax in enumerate(figure.axes):
        x, y = ax.collections[0].get_offsets().T
        assert_allclose(y, 100 * shares[g])
        assert_allclose(x.round(), shares.index.get_level_values(1) == "b")
        assert len(ax.lines) == 6 * paired
    with pytest.raises(ValueError, match="compare_abundances"):
        plot.abundances(model)


def test_a_cluster_of_two_components_is_drawn_as_one_under_its_name():
    X, _, separate, joined = separate_and_joined()
    lines = plot.pairs(joined, X, [0]).axes[0].lines
    x, height = lines[0].get_data()
    sds = np.sqrt(separate.covariances_[:, 0, 0])
    parts = separate.weights_ * stats.norm.pdf(x[:, None], separate.means_[:, 0], sds)
    assert len(lines) == 2
    assert_allclose(height, parts[:, [0, 2]].sum(axis=1), rtol=1e-4)
    legends = [plot.pairs(joined, X).legends[0]]
    legends += [draw(joined, X).get_legend() for draw in (plot.projection, plot.uncertainty)]
    for legend in legends:
        assert [text.get_text() for text in legend.get_texts()] == ["ends", "middle"]
    titles = [label.get_text() for label in plot.loadings(joined).get_xticklabels()]
    assert titles == ["ends", "middle", "ends"]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from([0.3, 1.5, 4]),
    st.sampled_from([0, 0.4, 0.98]),
    st.sampled_from([1e-9, 1, 1e3, -50]),
    st.sampled_from([0, -7, 1e6]),
    st.booleans(),
)
def test_any_tail_with_any_ties_gets_an_axis_that_shows_most_rows(tail, tied, unit, origin, whole):
    rng = np.random.default_rng(1)
    values = unit * (origin + (rng.random(800) >= tied) * rng.lognormal(0, tail, 800))
    values, labels = values.round() if whole else values, np.zeros(800, dtype=int)
    axis = NumericAxis.for_values(values, labels, None, np.ones(1), (-np.inf, np.inf), None)
    ax, (low, high), x = Figure().add_subplot(), axis.limits, axis.jittered(0)
    axis.set_ticks(ax.xaxis)
    axis.draw_margin(ax, labels, [(np.array(axis.span), np.ones(2))])
    assert np.isfinite([low, high, *ax.get_xticks()]).all()
    assert np.mean((low <= x) & (x <= high)) > 0.94
