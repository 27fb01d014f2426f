"""Small distant groups: a sample would leave their rows out, and the ARI hardly sees them."""

from typing import NamedTuple

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._fit import tuning as fit_tuning
from msdbfa._fit.problem import Problem
from msdbfa._fit.starts import distant_groups
from msdbfa._model.factor_scale import times_precision
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Bools, Floats, Ints

RARE_FRACTION = 0.02  # of the rows; a larger group has a say in the ARI
RARE_FRACTION_IF_SMALL = 0.05  # in a table where RARE_FRACTION is too few rows for a component
RARE_ROWS = 1.2  # a rare group's fewest rows for each power of ten, as more rows make chance groups
# All other rows lie RARE_GAP times further from a rare group than its RARE_EDGE quantile does.
RARE_EDGE, RARE_GAP = 0.9, 1.5
RARE_SEARCHES = 20  # each is a pass over all the rows, and finds at least one group


class RareGroups(NamedTuple):
    """Some of the user's rows, with the number of each one's rare group, or -1."""

    block: Block
    members: Ints


class RoughFit(NamedTuple):
    """A t mixture with one scale, and the function that puts rows in its standard units."""

    problem: Problem
    parameters: Parameters
    standardise: distant_groups.Conversion


def _max_rows(block: Block) -> float:
    """Return the size up to which a group among some rows is rare."""
    n = len(block.X)
    return max(RARE_FRACTION * n, min(fit_tuning.MAX_SMALL_ROWS, RARE_FRACTION_IF_SMALL * n))


def _add_component(pilot: Parameters, group: Floats, weight: float) -> Parameters:
    """Return a mixture with one scale, and one more component at the mean of some rows."""
    enlarged = pilot.take([*range(pilot.dimensions.G), 0])
    observed = ~np.isnan(group)
    enlarged.loc[-1] = np.nansum(group, axis=0) / np.maximum(observed.sum(axis=0), 1)
    enlarged.weights[-1] = weight
    return enlarged


def _isolated_rows(
    log_joint: Floats, enlarged: Parameters, block: Block, n_rows: float
) -> Bools | None:
    """Return the rows of a mixture's last component, if they are a rare group on their own.

    Empty space must surround them. They must also gain more likelihood than BIC asks for a new
    location, since a heavy tail can put a few loose rows far out together. ``log_joint`` is for the
    standardised ``block``, and ``n_rows`` counts all the rows that were searched.
    """
    gains = log_joint[:, -1] - np.logaddexp.reduce(log_joint[:, :-1], axis=1)
    in_group = gains > 0
    p = block.X.shape[1]
    min_rows = max(fit_tuning.MIN_IN_GROUP, RARE_ROWS * np.log10(n_rows))
    if not min_rows <= in_group.sum() <= _max_rows(block):
        return None
    residuals = np.nan_to_num(block.X - enlarged.loc[-1])
    # A group that is wide in some columns can still be far from all other rows in the others.
    noise = np.maximum(enlarged.noise[-1], np.mean(residuals[in_group] ** 2, axis=0))
    distances = np.sum(residuals * times_precision(residuals, enlarged.loadings[-1], noise), axis=1)
    nearest, width = distances[~in_group].min(), distances[in_group].mean()
    has_gap = nearest > RARE_GAP**2 * np.quantile(distances[in_group], RARE_EDGE)
    passes_bic = gains[in_group].sum() > (p + 1) / 2 * np.log(n_rows)
    return (
        in_group if has_gap and passes_bic and distant_groups.is_apart(nearest, width, p) else None
    )


def add_rare_groups(known: RareGroups, data: Dataset, fit: RoughFit) -> RareGroups:
    """Add the tight groups of all the rows that a mixture fits worst, unless they are known.

    Each group then gets a component, so that the next search finds other rows.
    """
    block, members = known
    pilot = fit.parameters
    # A small component may be on the few rows of a rare group that the block has.
    is_common = pilot.weights >= min(_max_rows(block) / len(block.X), pilot.weights.max())
    pilot = pilot.take(np.flatnonzero(is_common).tolist())
    for _ in range(RARE_SEARCHES):
        before = pilot
        groups = distant_groups.find_distant_groups(
            fit.problem, pilot, data.table.rows, fit.standardise
        )
        for group in groups:
            enlarged_block = distant_groups.append_groups(block, [group])[0]
            standard = fit.standardise(enlarged_block)._replace(labels=None)
            enlarged = _add_component(pilot, fit.standardise(group).X, len(group.X) / data.n_rows)
            log_joint = fit.problem.evaluator_for(enlarged).log_joint(standard, enlarged)
            in_group = _isolated_rows(log_joint, enlarged, standard, data.n_rows)
            if in_group is None:
                continue
            pilot = enlarged
            if (members[in_group[: len(members)]] < 0).all():  # no earlier search found these rows
                members = np.append(members, np.full(len(in_group) - len(members), -1))
                members[in_group] = members.max() + 1
                block = enlarged_block
        if pilot is before:
            break
    return RareGroups(block, members)
