"""Whether a mixture has a group only to explain how yes-or-no columns go with the others."""

import numpy as np
from sklearn.base import clone

from msdbfa._data.reading import Table
from msdbfa._errors import FitError
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._preprocess.recoding import binary_columns_as_ordinal, suggested_kinds, with_kinds
from msdbfa._warnings import silenced


def _bic(mixture: BaseMixture) -> float:
    penalty = mixture.n_parameters_ * np.log(mixture.n_samples_seen_)
    return float(penalty - 2 * mixture.log_likelihood_)


def caution_about_binary_columns(mixture: BaseMixture, table: Table, fewer: int) -> list[str]:
    """Return a caution if ``fewer`` groups fit a table better once such columns are ordinal.

    The ``mixture`` was fitted to the table. Without a factor, no column is correlated with another.
    """
    kinds, fitted = binary_columns_as_ordinal(table), mixture._fitted_model()
    if not (kinds and fitted.columns.used.any() and fitted.model.n_factors):
        return []
    smaller = clone(mixture).set_params(n_components=fewer)
    try:
        with silenced():
            smaller.fit(with_kinds(table, kinds))
    except (FitError, ValueError):  # known labels or a given start may need all the groups
        return []
    if _bic(smaller) >= _bic(mixture):
        return []
    key = table.header.key
    keys = [tuple(map(key, kind.dummies)) or key(j) for j, kind in kinds.items()]
    advice = suggested_kinds(dict.fromkeys(keys, "ordinal"))
    return [
        f"Column {table.header.names(list(kinds))} has two levels and was taken as nominal, so "
        "only more groups could explain its correlation with other columns. If it is ordinal, "
        f"n_components={fewer} has a better BIC than {mixture.n_components} has now. Pass {advice}."
    ]
