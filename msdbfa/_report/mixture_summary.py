"""A fit as text for a terminal."""

import textwrap
from typing import Any

import numpy as np

from msdbfa._data.dummies import without_dummies
from msdbfa._data.header import Header
from msdbfa._fit.fitted_model import FittedMixture
from msdbfa._fit.report import WIDTH
from msdbfa._model.criteria import information_criteria
from msdbfa._report.text import MAX_NAME_LENGTH, Text, counted, listed, short_name, table
from msdbfa._typing import Floats

_MAX_COLUMNS, _MAX_MODELS = 30, 5  # so that a summary fits a screen or two
_MAX_LEVELS = 7  # of one column


def _heading(name: str, fit: FittedMixture) -> list[str]:
    parts = [counted(fit.model.n_components, "component"), *fit.model.describe_scale()]
    criteria = information_criteria(fit.totals, fit.n_parameters)
    ending = "converged" if fit.converged else "DID NOT CONVERGE"
    ending += f" in {counted(fit.n_iter, 'iteration')}"
    if fit.report.stop_reason == "held":
        ending = "the rows were held"
    if fit.report.stop_reason == "set aside":
        ending = "odd rows were set aside"
    log_likelihood, size, _ = fit.totals
    scores = f"log-likelihood {log_likelihood:.2f}"
    if fit.n_samples_seen > size:  # after ``partial_fit``, no criterion of all the rows is known
        scores = f"The last batch has {counted(round(size, 2), 'row')}, with the {scores}."
    else:
        scores += "".join(f"   {name.upper()} {value:.2f}" for name, value in criteria.items())
    return [
        f"{name}: {', '.join(parts)}",
        f"{counted(round(fit.n_samples_seen, 2), 'row')}, "
        f"{counted(fit.columns.is_modelled.sum(), 'column')}, "
        f"{counted(fit.n_parameters, 'parameter')}; {ending}",
        scores,
        "",
    ]


def _format_value(value: float, scale: float) -> str:
    """Show a value to about a hundredth of its column's standard deviation."""
    if np.isnan(value):
        return "none"
    decimals = 2 - int(np.floor(np.log10(scale)))
    if -4 <= decimals <= 7 and abs(value) < 1e12:
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.3e}"


def _column_table(fit: FittedMixture, title: str, values: Floats, with_counts: bool) -> list[str]:
    names, columns = fit.header.display_names(), fit.columns
    rows = [[title, *map(str, range(len(values)))]]
    shown = columns.used.copy()
    shown[columns.latent.ordinal + ([] if with_counts else columns.latent.counts)] = False
    for j in np.flatnonzero(shown)[:_MAX_COLUMNS]:
        name = short_name(names[j])
        rows.append(
            [f"  {name}", *(_format_value(value, columns.scale[j]) for value in values[:, j])]
        )
    return table(rows) if len(rows) > 1 else []


def _level_table(fit: FittedMixture, level_probabilities: dict[int, Floats]) -> list[str]:
    names = fit.header.display_names()
    rows = [["share of level", *map(str, range(fit.model.n_components))]]
    for j, probabilities in list(level_probabilities.items())[:_MAX_COLUMNS]:
        levels = fit.header.kinds[j].level_names()
        for k in np.sort(np.argsort(-probabilities.max(axis=0), kind="stable")[:_MAX_LEVELS]):
            title = f"  {short_name(names[j])}: {short_name(str(levels[k]))}"
            rows.append([title, *(f"{p:.2f}" for p in probabilities[:, k])])
    return table(rows) if len(rows) > 1 else []


def describe_kinds(header: Header) -> list[str]:
    """Return a sentence for each kind of column besides the continuous ones."""
    names, sentences = header.display_names(), []
    plain = without_dummies(header.kinds)
    titles = {"nominal": "Nominal", "ordinal": "Ordinal", "count": "Counts", "ignore": "Ignored"}
    for name, title in titles.items():
        if columns := [j for j in header.kind_positions(name) if j in plain]:
            sentences.append(f"{title}: {listed([names[j] for j in columns], _MAX_COLUMNS)}.")
    for kind in [kind for kind in header.kinds.values() if kind.dummies][:_MAX_COLUMNS]:
        dummies = listed([names[j] for j in kind.dummies], _MAX_COLUMNS)
        sentences.append(f"Dummies of one {kind.name} variable: {dummies}.")
    for j in header.kind_positions("continuous")[:_MAX_COLUMNS]:
        kind = header.kinds[j]
        limits = [
            short_name(names[k]) if k >= 0 else f"{limit:.6g}" if np.isfinite(limit) else ""
            for limit, k in zip(kind.limits, kind.limit_columns, strict=True)
        ]
        ends = zip(kind.shares[::2], ("below", "above"), limits, strict=True)
        sides = [f"{p:.0%} at or {side} {limit}" for p, side, limit in ends if limit]
        sentences.append(f"Censored: {short_name(names[j])}, with {' and '.join(sides)}.")
    return sentences


def _notes(fit: FittedMixture, level_probabilities: dict[int, Floats]) -> list[str]:
    notes = fit.report._entropy_note() + describe_kinds(fit.header) + fit.report._notes()
    used = fit.columns.is_modelled
    if used.sum() > _MAX_COLUMNS:
        notes.append(f"Only the first {_MAX_COLUMNS} columns are shown.")
    if any(p.shape[1] > _MAX_LEVELS for p in level_probabilities.values()):
        notes.append(f"Only the {_MAX_LEVELS} commonest levels of a column are shown.")
    used[fit.header.kind_positions("ignore")] = True
    if not used.all():
        names = np.array(fit.header.display_names())[~used]
        more = ", ..." if len(names) > _MAX_COLUMNS else ""
        notes.append(f"Left out of the model: {', '.join(names[:_MAX_COLUMNS])}{more}.")
    return [line for note in notes for line in textwrap.wrap(note, WIDTH)]


def summarise(name: str, fit: FittedMixture) -> Text:
    """Return the summary of a fitted mixture, under the name of its estimator."""
    parameters, means = fit.parameters, fit.means()
    level_probabilities = fit.level_probabilities()
    G, r = parameters.dimensions.G, parameters.dimensions.r
    components = [["component", *map(str, range(G))]]
    if fit.classes:
        names = fit.classes + [""] * (G - len(fit.classes))
        components.append(["  class", *(label[:MAX_NAME_LENGTH] for label in names[:G])])
    components.append(["  weight", *(f"{weight:.3f}" for weight in parameters.weights)])
    for shape, values in zip(fit.model.law.shapes, parameters.shapes.T, strict=True):
        components.append([f"  {shape.name}", *(f"{value:.1f}" for value in values)])
    lines = _heading(name, fit) + table(components) + _column_table(fit, "mean", means, True)
    lines += _level_table(fit, level_probabilities)
    if r or np.isnan(means).all(axis=1).any():
        lines += _column_table(fit, "location", parameters.loc, False)
    for k in range(r):
        title = f"skewness, direction {k}" if r > 1 else "skewness"
        lines += _column_table(fit, title, parameters.skewness[..., k], False)
    return Text("\n".join(lines + _notes(fit, level_probabilities)).rstrip())


def summarise_search(results: dict[str, Any], criterion: str, winner: str) -> Text:
    """Return the leading models of a search's ``results_``, and then its winner's summary."""
    succeeded = results["error"] == ""
    shown = ("converged", "spurious", "screened")
    rows = [["estimator", "G", "q", "constraints", criterion.upper(), *shown]]
    for k in np.argsort(results["rank"])[: min(_MAX_MODELS, succeeded.sum())]:
        names = ("estimator", "n_components", "n_factors", "constraints")
        flags = ["yes" if results[name][k] else "no" for name in shown]
        rows.append([*(str(results[n][k]) for n in names), f"{results[criterion][k]:.2f}", *flags])
    heading = (
        f"ModelSearch: {counted(succeeded.sum(), 'model')} fitted, {np.sum(~succeeded)} failed"
    )
    if n_screened := results["screened"].sum():
        heading += f"; {n_screened} dropped after short runs"
    return Text("\n".join([heading, "", *table(rows), winner]))
