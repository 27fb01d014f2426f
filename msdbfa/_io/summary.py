"""A fit as text for a terminal."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from msdbfa._fit.report import WIDTH
from msdbfa._model.criteria import information_criteria

_MOST_COLUMNS, _LONGEST_NAME, _MOST_MODELS = 30, 28, 5  # so that a summary fits a screen or two


class Text(str):
    """Text that an interactive session shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lay cells out in columns, the first to the left. A wide table goes on below."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines, first = [], 1
    while first < len(widths):
        end = first + 1
        while (
            end < len(widths) and widths[0] + sum(w + 2 for w in widths[first : end + 1]) <= WIDTH
        ):
            end += 1
        for row in rows:
            cells = [row[k].rjust(widths[k] + 2) for k in range(first, end)]
            lines.append(row[0].ljust(widths[0]) + "".join(cells))
        lines.append("")
        first = end
    return lines


def counted(n: float, noun: str) -> str:
    """Return a number with its noun."""
    return f"{n:,.10g} {noun}{'s' * bool(n != 1)}"


def short_name(name: str) -> str:
    """Return a name that fits one cell of a table."""
    name = " ".join(name.split())
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."


def _heading(mixture: Any) -> list[str]:
    model = mixture._fitted_model
    parts = [counted(model.n_components, "component")]
    if hasattr(mixture, "loadings_"):
        parts += [counted(model.n_factors, "factor"), f"constraints {model.constraints}"]
    if sides := model.dimensions(1).sides:
        (a, qa), (b, qb) = sides
        parts += [f"{a} x {b} matrices", f"{qa} and {qb} factors"]
    criteria = information_criteria(mixture._totals, mixture.n_parameters_)
    ending = "converged" if mixture.converged_ else "DID NOT CONVERGE"
    ending += f" in {counted(mixture.n_iter_, 'iteration')}"
    if mixture.fit_report_.stop_reason == "held":
        ending = "the rows were held"
    return [
        f"{mixture._name}: {', '.join(parts)}",
        f"{counted(round(mixture._totals[1], 2), 'row')}, "
        f"{counted(mixture._columns.used.sum(), 'column')}, "
        f"{counted(mixture.n_parameters_, 'parameter')}; {ending}",
        f"log-likelihood {mixture.log_likelihood_:.2f}   "
        + "   ".join(f"{name.upper()} {value:.2f}" for name, value in criteria.items()),
        "",
    ]


def _number(value: float, scale: float) -> str:
    """Show a value to about a hundredth of its column's standard deviation."""
    if np.isnan(value):
        return "none"
    decimals = 2 - int(np.floor(np.log10(scale)))
    if -4 <= decimals <= 7 and abs(value) < 1e12:
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.3e}"


def _by_column(mixture: Any, title: str, values: Any) -> list[str]:
    names, columns = mixture._header.plain(), mixture._columns
    rows = [[title, *map(str, range(len(values)))]]
    for j in np.flatnonzero(columns.used)[:_MOST_COLUMNS]:
        name = short_name(names[j])
        rows.append([f"  {name}", *(_number(value, columns.scale[j]) for value in values[:, j])])
    return table(rows)


def _notes(mixture: Any) -> list[str]:
    notes, used = mixture.fit_report_._notes(), mixture._columns.used
    if used.sum() > _MOST_COLUMNS:
        notes.append(f"Only the first {_MOST_COLUMNS} columns are shown.")
    if not used.all():
        names = np.array(mixture._header.plain())[~used]
        more = ", ..." * (len(names) > _MOST_COLUMNS)
        notes.append(f"Left out of the model: {', '.join(names[:_MOST_COLUMNS])}{more}.")
    return [line for note in notes for line in textwrap.wrap(note, WIDTH)]


def summarise(mixture: Any) -> Text:
    """Return the report of a fitted mixture."""
    parameters = mixture._collect()
    G, _, _, r, _, _ = parameters.dimensions
    components = [
        ["component", *map(str, range(G))],
        ["  weight", *(f"{weight:.3f}" for weight in parameters.weights)],
    ]
    for shape, values in zip(mixture._fitted_model.law.shapes, parameters.shapes.T, strict=True):
        components.append([f"  {shape.name}", *(f"{value:.1f}" for value in values)])
    if hasattr(mixture, "classes_"):
        names = [*mixture.classes_, *[""] * G][:G]
        components.insert(1, ["  class", *(name[:_LONGEST_NAME] for name in names)])
    lines = (
        _heading(mixture)
        + table(components)
        + _by_column(mixture, "mean", mixture.means_.reshape(G, -1))
    )
    if r or np.isnan(mixture.means_).all(axis=1).any():
        lines += _by_column(mixture, "location", parameters.loc)
    for k in range(r):
        title = "skewness" + f", direction {k}" * (r > 1)
        lines += _by_column(mixture, title, parameters.skewness[..., k])
    return Text("\n".join(lines + _notes(mixture)).rstrip())


def summarise_search(search: Any) -> Text:
    """Return the leading models of a fitted search, and then its winner's report."""
    results, criterion = search.results_, search.criterion
    fitted, shown = results["error"] == "", ("converged", "spurious", "screened")
    rows = [["estimator", "G", "q", "constraints", criterion.upper(), *shown]]
    for k in np.argsort(results["rank"])[: min(_MOST_MODELS, fitted.sum())]:
        names = ("estimator", "n_components", "n_factors", "constraints")
        flags = ["yes" if results[name][k] else "no" for name in shown]
        rows.append([*(str(results[n][k]) for n in names), f"{results[criterion][k]:.2f}", *flags])
    heading = f"ModelSearch: {counted(fitted.sum(), 'model')} fitted, {np.sum(~fitted)} failed"
    if n_screened := results["screened"].sum():
        heading += f"; {n_screened} dropped after short runs"
    return Text("\n".join([heading, "", *table(rows), summarise(search.best_estimator_)]))
