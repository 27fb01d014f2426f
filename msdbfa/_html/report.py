"""One self-contained page on a fitted model."""

from __future__ import annotations

import warnings
from importlib.resources import files
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from msdbfa._data.columns import describe_unused_columns
from msdbfa._estimators import AutoCluster
from msdbfa._estimators.cluster_names import cluster_names
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._html import clusters, external_variables, methods
from msdbfa._html.blocks import Bullets, Paragraph, Section
from msdbfa._html.certainty import certainty
from msdbfa._io.atomic_write import replacing
from msdbfa._report.text import counted
from msdbfa._warnings import warn
from msdbfa.inference._external_variables import read_variables
from msdbfa.inference._fitted_problem import check_model
from msdbfa.inference._outcomes import compare_variable
from msdbfa.inference._regression import regress_on_variables
from msdbfa.inference._three_step import Assignments
from msdbfa.plot._profiles import Profile
from msdbfa.plot._style import pyplot


def _analyses(
    model: Clusterer, X: Any, outcomes: Any, covariates: Any, nested_in: Any, sample_weight: Any
) -> tuple[list[Section], list[str]]:
    """Return the sections on the external variables, and the sentences on their methods."""
    if outcomes is None and covariates is None:
        return [], []
    if len(names := cluster_names(model)) == 1:
        text = "The model has one cluster, so there is nothing to compare."
        return [Section("Outcomes and covariates", [Paragraph(text)])], []
    assigned = Assignments.assign(model, X, sample_weight, nested_in)
    n, units = len(assigned.labels), assigned.unit_index
    sections, sentences = [], []
    if outcomes is not None:
        results = []
        has_names = hasattr(outcomes, "columns") or hasattr(outcomes, "name")
        for k, variable in enumerate(read_variables(outcomes, "outcomes", X, n, units), 1):
            try:
                results.append(
                    (
                        variable.name if has_names else f"Outcome {k}",
                        compare_variable(assigned, variable),
                    )
                )
            except ValueError as error:
                raise ValueError(f"In column {variable.name!r} of outcomes: {error}") from None
        sections.append(external_variables.outcomes(results, names))
        sentences.append(external_variables.OUTCOME_METHODS)
    if covariates is not None:
        variables = read_variables(covariates, "covariates", X, n, units)
        regression = regress_on_variables(assigned, variables)
        sections.append(external_variables.covariates(regression, names))
        sentences.append(external_variables.COVARIATE_METHODS)
    return sections, sentences + [external_variables.NESTING_METHODS] * (nested_in is not None)


def _warnings_section(model: Clusterer, raised: list[str]) -> Section:
    """Return the warnings and notes of the fit, and those that were raised for this page."""
    mixture = model._fitted_model().mixture
    fit_report = mixture.report
    texts = [*fit_report.cautions, *raised, *fit_report._notes()]
    if not isinstance(model, AutoCluster):  # whose cautions name any unused columns
        texts.insert(0, describe_unused_columns(mixture.columns, mixture.header))
    if fit_report.stop_reason == "max_iter":
        texts.insert(0, "The fit did not converge before it reached max_iter.")
    texts = list(dict.fromkeys(filter(None, texts)))
    return Section("Warnings and notes", [Bullets(texts) if texts else Paragraph("None.")])


def _render(title: str, sections: list[Section]) -> str:
    from jinja2 import Environment, StrictUndefined  # slow to import, and needed only here

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(title=title, sections=sections)


def report(
    model: Clusterer,
    X: ArrayLike,
    path: str | PathLike[str],
    *,
    outcomes: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    nested_in: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> None:
    """Write one HTML page on a fitted model, to read, to send or to print.

    The page says what was found and how sure that is, and has the warnings, the profile table, the
    pictures, any outcomes and covariates, how each column was read, and a paragraph of methods. It
    has no script, and loads nothing from the network. It needs Matplotlib, the ``plot`` extra.

    Parameters
    ----------
    model : fitted vector mixture, ModelSearch or AutoCluster
    X : array-like or data frame of shape (n_samples, n_features)
        The rows, usually those of the fit.
    path : str or path-like
        The file to write. A file already there is replaced only once the new one is whole.
    outcomes : array-like or data frame, optional
        One or more columns, each of which goes to :func:`msdbfa.inference.compare_outcomes`.
    covariates : array-like or data frame, optional
        One or more columns, which go together to :func:`msdbfa.inference.membership_regression`.
    nested_in : array-like of shape (n_samples,), optional
        Each row's donor, school or patient, for the tests of the outcomes and the covariates.
    sample_weight : array-like of shape (n_samples,), optional
        As it was in ``fit``.
    """
    check_model(model)
    pyplot()  # fails at once if Matplotlib is missing
    with replacing(path) as file:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            profile = Profile.from_table(model, model.profile(X, sample_weight=sample_weight))
            analyses, sentences = _analyses(
                model, X, outcomes, covariates, nested_in, sample_weight
            )
        raised = {str(warning.message): warning.category for warning in caught}
        for message, category in raised.items():
            warn(message, category)
        sections = [
            clusters.findings(model, profile),
            certainty(model, X, sample_weight),
            _warnings_section(model, list(raised)),
            clusters.profiles(model, profile),
            clusters.pictures(model, X, sample_weight, profile),
            *analyses,
            methods.column_readings(model._fitted_model()),
            methods.methods(model, sample_weight is not None, sentences),
        ]
        sizes = profile.cells["size"][:, 0]
        title = f"{counted(len(sizes), 'cluster')} in {counted(round(sizes.sum()), 'row')}"
        file.write(_render(title, sections).encode("utf-8", "replace"))
