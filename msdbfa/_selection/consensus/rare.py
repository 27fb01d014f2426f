"""Small distant groups: even spacing would leave their rows out, and the ARI hardly sees them."""

from collections.abc import Sequence

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.starts import distant
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._fit.starts.start import Partition
from msdbfa._fit.tuning import WORST_ROWS
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._selection.consensus import tuning
from msdbfa._selection.consensus.candidates import loose_settings
from msdbfa._selection.consensus.consensus import Consensus
from msdbfa._selection.consensus.sample import Sample
from msdbfa._typing import Ints


def with_rare_groups(block: Block, data: Dataset, seed: int) -> Block:
    """Add to some of the user's rows the tight groups that a mixture of them fits worst."""
    if data.is_small and len(block.X) == len(data.subsample.X):
        return block
    few = data.of_rows(data.columns.standardise(block)._replace(labels=None))
    model = Model(Symmetric("shared"), tuning.PILOT_COMPONENTS, 1, "CCU")
    settings = loose_settings(few.n_rows, "kmeans", seed)
    pilot = driver.fit(Problem.of(model, few, settings), driver.Plan(Partitions(few))).parameters
    # A small component may be on the one or two rows of a rare group that the block has.
    sizes = pilot.weights * len(block.X)
    common = pilot.take(np.flatnonzero(sizes >= min(WORST_ROWS, sizes.max())).tolist())
    whole = Problem.of(model, data, settings)
    groups = distant.find_distant_groups(whole, common, in_user_units=True)
    return distant.with_groups(block, groups)[0]


def isolated_groups(options: Sequence[Consensus], sample: Sample, most: int) -> Ints:
    """Return each row's number among the isolated groups of the best model by ICL, or -1."""
    best = min((one for option in options for one in option.candidates), key=lambda one: one.icl)
    k, groups = best.recipe.transform, np.unique(best.groups, return_inverse=True)[1]
    block = sample.partitions[k].data.columns.standardise(sample.blocks[k])
    filled = block._replace(X=np.nan_to_num(block.X))
    isolated = sorted(distant.mark_isolated(Partition("", groups), filled).small_groups.distant)
    numbers = np.full(groups.max() + 1, -1)
    numbers[isolated[:most]] = np.arange(len(isolated[:most]))
    return numbers[groups]
