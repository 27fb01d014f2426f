"""Small distant groups: a sample would leave their rows out, and the ARI hardly sees them."""

from typing import NamedTuple

import numpy as np

from msdbfa._data.rows import Block
from msdbfa._fit import tuning as fit_tuning
from msdbfa._fit.problem import Problem
from msdbfa._fit.starts import distant
from msdbfa._model.factor_scale import times_precision
from msdbfa._model.parameters import Parameters
from msdbfa._selection.consensus import tuning
from msdbfa._typing import Bools, Floats, Ints


class RareGroups(NamedTuple):
    """Some of the user's rows, with the number of each one's rare group, or -1."""

    block: Block
    members: Ints


def _most_rows(block: Block) -> float:
    """Return the size up to which a group among some rows is rare."""
    n = len(block.X)
    return max(tuning.RARE_SHARE * n, min(fit_tuning.MOST_SMALL_ROWS, tuning.RARE_SHARE_OF_FEW * n))


def _with_component(pilot: Parameters, group: Floats, share: float) -> Parameters:
    """Return a mixture with one scale, and one more component at the mean of some rows."""
    wider = pilot.take([*range(pilot.dimensions.G), 0])
    seen = ~np.isnan(group)
    wider.loc[-1] = np.nansum(group, axis=0) / np.maximum(seen.sum(axis=0), 1)
    wider.weights[-1] = share
    return wider


def _isolated_rows(whole: Problem, wider: Parameters, block: Block) -> Bools | None:
    """Return the rows of a mixture's last component, if they are a rare group on their own.

    Empty space must surround them. They must also gain more likelihood than BIC asks for a new
    location, since a heavy tail can put a few loose rows far out together.
    """
    evaluator = whole.evaluator_of(wider)
    log_joint = evaluator.log_joint(block._replace(labels=None), wider)
    gains = log_joint[:, -1] - np.logaddexp.reduce(log_joint[:, :-1], axis=1)
    gaps = np.nan_to_num(block.X - wider.loc[-1])
    distances = np.sum(gaps * times_precision(gaps, wider.loadings[-1], wider.noise[-1]), axis=1)
    own, p = gains > 0, block.X.shape[1]
    fewest = max(fit_tuning.FEWEST_IN_GROUP, tuning.RARE_ROWS * np.log10(whole.data.n_rows))
    if not fewest <= own.sum() <= _most_rows(block):
        return None
    nearest, width = distances[~own].min(), distances[own].mean()
    has_gap = nearest > tuning.RARE_GAP**2 * np.quantile(distances[own], tuning.RARE_EDGE)
    pays = gains[own].sum() > (p + 1) / 2 * np.log(whole.data.n_rows)
    return own if has_gap and pays and distant.is_apart(nearest, width, p) else None


def find_rare_groups(block: Block, whole: Problem, pilot: Parameters) -> RareGroups:
    """Add to some of the user's rows the tight groups that a mixture of them fits worst.

    Each group then gets a component, so that the next search finds other rows.

    Parameters
    ----------
    block : Block
        Rows in the user's units.
    whole : Problem
        The pilot's model on all the rows.
    pilot : Parameters
        A standardised mixture with one scale.
    """
    data = whole.data
    # A small component may be on the few rows of a rare group that the block has.
    is_common = pilot.weights >= min(_most_rows(block) / len(block.X), pilot.weights.max())
    pilot, members = pilot.take(np.flatnonzero(is_common).tolist()), np.full(len(block.X), -1)
    for _ in range(tuning.RARE_SEARCHES):
        n_before = members.max()
        for group in distant.find_distant_groups(whole, pilot, in_user_units=True):
            wider_block = distant.with_groups(block, [group])[0]
            standard = data.columns.standardise(wider_block)
            share = len(group.X) / data.n_rows
            wider = _with_component(pilot, data.columns.standardise(group).X, share)
            own = _isolated_rows(whole, wider, standard)
            if own is not None:
                members = np.append(members, np.full(len(own) - len(members), -1))
                members[own] = members.max() + 1
                block, pilot = wider_block, wider
        if members.max() == n_before:
            break
    return RareGroups(block, np.unique(np.append(members, -1), return_inverse=True)[1][:-1] - 1)
