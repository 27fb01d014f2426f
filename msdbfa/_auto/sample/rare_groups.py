"""Small distant groups: a sample would leave their rows out, and the ARI hardly sees them."""

from typing import NamedTuple

import numpy as np

from msdbfa._auto import tuning
from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._fit import tuning as fit_tuning
from msdbfa._fit.problem import Problem
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts import distant_groups
from msdbfa._model.factor_scale import times_precision
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Bools, Floats, Ints


class RareGroups(NamedTuple):
    """Some of the user's rows, with the number of each one's rare group, or -1."""

    block: Block
    members: Ints


class RoughFit(NamedTuple):
    """A t mixture with one scale, and what takes the user's rows to its standard units."""

    problem: Problem
    solution: Solution
    standardise: distant_groups.Conversion


def _max_rows(block: Block) -> float:
    """Return the size up to which a group among some rows is rare."""
    n = len(block.X)
    return max(tuning.RARE_SHARE * n, min(fit_tuning.MAX_SMALL_ROWS, tuning.RARE_SHARE_OF_FEW * n))


def _with_component(pilot: Parameters, group: Floats, share: float) -> Parameters:
    """Return a mixture with one scale, and one more component at the mean of some rows."""
    wider = pilot.take([*range(pilot.dimensions.G), 0])
    seen = ~np.isnan(group)
    wider.loc[-1] = np.nansum(group, axis=0) / np.maximum(seen.sum(axis=0), 1)
    wider.weights[-1] = share
    return wider


def _isolated_rows(
    log_joint: Floats, wider: Parameters, block: Block, n_rows: float
) -> Bools | None:
    """Return the rows of a mixture's last component, if they are a rare group on their own.

    Empty space must surround them. They must also gain more likelihood than BIC asks for a new
    location, since a heavy tail can put a few loose rows far out together.

    Parameters
    ----------
    log_joint : ndarray of shape (n, G)
        The log joint densities of the block's rows.
    wider : Parameters
        The mixture.
    block : Block
        Some standardised rows.
    n_rows : float
        The number of rows that were searched.
    """
    gains = log_joint[:, -1] - np.logaddexp.reduce(log_joint[:, :-1], axis=1)
    gaps = np.nan_to_num(block.X - wider.loc[-1])
    distances = np.sum(gaps * times_precision(gaps, wider.loadings[-1], wider.noise[-1]), axis=1)
    own, p = gains > 0, block.X.shape[1]
    fewest = max(fit_tuning.MIN_IN_GROUP, tuning.RARE_ROWS * np.log10(n_rows))
    if not fewest <= own.sum() <= _max_rows(block):
        return None
    nearest, width = distances[~own].min(), distances[own].mean()
    has_gap = nearest > tuning.RARE_GAP**2 * np.quantile(distances[own], tuning.RARE_EDGE)
    pays = gains[own].sum() > (p + 1) / 2 * np.log(n_rows)
    return own if has_gap and pays and distant_groups.is_apart(nearest, width, p) else None


def with_rare_groups(found: RareGroups, data: Dataset, fit: RoughFit) -> RareGroups:
    """Add the tight groups of all the rows that a mixture fits worst, unless they are known.

    Each group then gets a component, so that the next search finds other rows.
    """
    (block, members), pilot = found, fit.solution.parameters
    # A small component may be on the few rows of a rare group that the block has.
    is_common = pilot.weights >= min(_max_rows(block) / len(block.X), pilot.weights.max())
    pilot = pilot.take(np.flatnonzero(is_common).tolist())
    for _ in range(tuning.RARE_SEARCHES):
        before = pilot
        groups = distant_groups.find_distant_groups(
            fit.problem, pilot, data.table.rows, fit.standardise
        )
        for group in groups:
            wider_block = distant_groups.with_groups(block, [group])[0]
            standard = fit.standardise(wider_block)._replace(labels=None)
            wider = _with_component(pilot, fit.standardise(group).X, len(group.X) / data.n_rows)
            log_joint = fit.problem.evaluator_of(wider).log_joint(standard, wider)
            own = _isolated_rows(log_joint, wider, standard, data.n_rows)
            if own is None:
                continue
            pilot, is_known = wider, (members[own[: len(members)]] >= 0).any()
            if not is_known:
                members = np.append(members, np.full(len(own) - len(members), -1))
                block, members[own] = wider_block, members.max() + 1
        if pilot is before:
            break
    return RareGroups(block, members)
