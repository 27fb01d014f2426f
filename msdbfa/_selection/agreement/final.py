"""The one mixture that stands for the vote's winner, fitted to all the rows."""

from dataclasses import dataclass, replace

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._fit import driver
from msdbfa._fit.given_groups import GroupFit
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._model.laws.sdb import Sdb
from msdbfa._model.model import Model
from msdbfa._selection.agreement import tuning
from msdbfa._selection.agreement.candidates import Candidate, richest_recipe
from msdbfa._selection.agreement.vote import rand_indices
from msdbfa._selection.agreement.voters import Voters
from msdbfa._typing import Floats, Ints


@dataclass(frozen=True)
class Final:
    """A model and its solution, for the data of the winner's view."""

    model: Model
    solution: driver.Solution
    data: Dataset
    sizes: Floats | None = None  # the weight of each component's rows, once they are scored


def fit_final(
    winner: Candidate, voters: Voters, data: Dataset, settings: Settings, skew_penalty: float
) -> Final:
    """Fit an SDB mixture to the winner's groups, and then let go of them if they stay."""
    view, partitions = winner.recipe.view, Partitions(data)
    block = data.columns.standardise(voters.blocks[view])
    groups = np.unique(winner.groups, return_inverse=True)[1]

    def likeness(other: Ints) -> float:
        return float(rand_indices(groups, other[None], voters.shares)[0])

    fits: list[GroupFit] = []
    for q, letters in dict.fromkeys(r[1:3] for r in (winner.recipe, richest_recipe(voters, view))):
        model = Model(Sdb("free"), int(groups.max()) + 1, q, letters, skew_penalty)
        fits.append(GroupFit(partitions, model, settings, block, groups))
        if likeness(fits[-1].groups) >= tuning.FAITHFUL:
            break
    best = max(fits, key=lambda fit: likeness(fit.groups))
    least = likeness(best.groups) - tuning.FREE_ALLOWANCE
    return Final(best.model, best.finish(lambda other: likeness(other) >= least), data)


def renumbered(final: Final, order: list[int], sizes: Floats) -> Final:
    """Return the fit with its components in another order."""
    old = final.solution
    solution = replace(
        old,
        parameters=old.parameters.take(order),
        shape_bounds=old.shape_bounds[order],
        small_groups={order.index(g): size for g, size in old.small_groups.items()},
    )
    return replace(final, solution=solution, sizes=sizes[order])
