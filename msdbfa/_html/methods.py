"""The sections on how the fit was made: the reading of each column, and the methods."""

from collections import defaultdict
from numbers import Integral

import numpy as np

from msdbfa._config import __version__
from msdbfa._data.kinds import Kind, limit_columns
from msdbfa._estimators import AutoCluster, ModelSearch
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._fit.fitted_model import FittedModel
from msdbfa._html.blocks import Block, Names, Paragraph, Section, Table
from msdbfa._report.text import counted

MAX_LISTED_COLUMNS = 40  # in one cell
MAX_LISTED_LEVELS = 8
_LAWS = {
    "MFA": "normal",
    "MTFA": "t",
    "MSDBFA": "Sahu-Dey-Branco skew-t",
    "SDBMixture": "Sahu-Dey-Branco skew-t",
    "MSTFA": "generalised hyperbolic skew-t",
    "MCFUSTFA": "canonical fundamental skew-t",
    "MGHFA": "generalised hyperbolic",
}


def _listed(names: list[str], limit: int, separator: str = ", ") -> str:
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return separator.join(names[:limit]) + more


def _describe_kind(kind: Kind, names: list[str]) -> str:
    if kind.has_levels:
        separator = " < " if kind.name == "ordinal" else ", "
        levels = _listed(list(map(str, kind.level_names())), MAX_LISTED_LEVELS, separator)
        return f"{'dummies of one variable, ' * bool(kind.dummies)}{kind.name}: {levels}"
    ends = zip(("below", "above"), kind.limits, kind.limit_columns, strict=True)
    limits = [
        f"at or {side} {names[k] if k >= 0 else f'{limit:.6g}'}"
        for side, limit, k in ends
        if k >= 0 or np.isfinite(limit)
    ]
    return f"continuous, censored {' and '.join(limits)}" if limits else kind.name


def _readings(fitted: FittedModel) -> list[str]:
    """Say how each of the user's columns was taken."""
    header, transform, names = fitted.header, fitted.transform, fitted.header.display_names()
    kinds = [header.kinds.get(j, Kind("continuous")) for j in range(header.n_columns)]
    readings = [_describe_kind(kind, names) for kind in kinds]
    for power, columns in transform.describe_powers().items():
        for j in columns:
            readings[j] += f", modelled by {power}"
    for j, kind in enumerate(kinds):
        codes = [
            *kind.missing_codes,
            *([] if transform.mask is None else transform.mask.codes[:, j]),
        ]
        if texts := [f"{code:.10g}" for code in dict.fromkeys(codes) if not np.isnan(code)]:
            readings[j] += f", with {', '.join(texts)} as missing"
    for j in np.flatnonzero(~transform.columns.is_modelled):
        readings[j] = "left out, as constant, empty or a linear function of others"
    for j in fitted.ignored:
        readings[j] = "left out"
    for j in limit_columns(header.kinds):
        readings[j] = "the limits of another column"
    for j, kind in header.kinds.items():
        for k in kind.dummies:
            readings[k] = readings[j]
    return readings


def column_readings(fitted: FittedModel) -> Section:
    """Return the columns, grouped by how they were read."""
    groups = defaultdict(list)
    for name, reading in zip(fitted.header.display_names(), _readings(fitted), strict=True):
        groups[reading].append(name)
    rows = [
        [r, f"{len(names):,}", _listed(names, MAX_LISTED_COLUMNS)] for r, names in groups.items()
    ]
    rows.sort(key=lambda row: -len(groups[row[0]]))
    caption = "The kind of each column, and any transform."
    blocks: list[Block] = [
        Table(caption, ["Read as", "Number", "Columns"], rows[:MAX_LISTED_COLUMNS], [2])
    ]
    if others := [f"{names} ({reading})" for reading, _, names in rows[MAX_LISTED_COLUMNS:]]:
        blocks.append(Names(f"{len(others):,} more ways in which columns were read", others))
    for reading, names in groups.items():
        if len(names) > MAX_LISTED_COLUMNS:
            blocks.append(
                Names(f"All the {len(names):,} columns that were read as: {reading}", names)
            )
    return Section("How each column was read", blocks)


def _describe_auto_cluster(model: AutoCluster) -> str:
    """Say how an ``AutoCluster`` chooses its clusters."""
    changes = {
        "search": "",
        "recut": " Their number was then set by the analyst.",
        "merged": " Some of the clusters were then merged by the analyst.",
    }
    return (
        "The clusters were chosen by AutoCluster, which weighs many mixtures and cuts of a graph "
        "of nearest neighbours, as the clustering with the highest expected adjusted Rand index. "
        "The mixture was fitted to them." + changes[model._description.origin]
    )


def _describe_choice(model: Clusterer) -> str:
    if isinstance(model, AutoCluster):
        return _describe_auto_cluster(model)
    if isinstance(model, ModelSearch):
        tried = np.unique(model.results_["n_components"])
        return (
            f"It was chosen by {model.criterion.upper()} among "
            f"{counted(len(model.results_['rank']), 'model')} with {tried[0]} to {tried[-1]} "
            "components."
        )
    return ""


def methods(model: Clusterer, is_weighted: bool, analyses: list[str]) -> Section:
    """Return a paragraph for a paper. ``analyses`` has sentences on any external variables."""
    fitted, estimator = model._fitted_model(), model._final_mixture()
    mixture = fitted.mixture
    law = next(_LAWS[cls.__name__] for cls in type(estimator).__mro__ if cls.__name__ in _LAWS)
    details = ", ".join([estimator._name, *mixture.model.describe_scale()])
    components = counted(mixture.model.n_components, f"{law} component")
    if fitted.n_clusters != mixture.model.n_components:
        components += f" in {counted(fitted.n_clusters, 'cluster')}"
    penalised = "penalised " if mixture.model.skew_penalty else ""
    seed = (model if isinstance(model, AutoCluster) else estimator).random_state
    sentences = [
        f"The data had {counted(round(mixture.n_samples_seen), 'row')}"
        f"{', counted by their weights,' * is_weighted} and "
        f"{counted(fitted.header.n_columns, 'column')}.",
        f"They were modelled as a mixture of {components} ({details}), by {penalised}maximum "
        "likelihood.",
        _describe_choice(model),
    ]
    if fitted.transform.powers is not None:
        sentences.append("Columns first had Box-Cox or Yeo-Johnson transforms.")
    if (axes := fitted.transform.axes) is not None:
        sentences.append(f"The mixture is of {axes.vectors.shape[1]} principal components.")
    sentences += [
        "Any missing values were taken as missing at random, and no row was dropped for them.",
        "Each row was assigned to its most probable cluster.",
        *analyses,
        f"The analysis used the Python package msdbfa {__version__}, "
        + (f"with the seed {seed}." if isinstance(seed, Integral) else "with no fixed seed."),
    ]
    return Section("Methods", [Paragraph(" ".join(filter(None, sentences)))])
