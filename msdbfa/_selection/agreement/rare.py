"""Small distant groups: even spacing would leave their rows out, and the ARI hardly sees them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block, join_blocks
from msdbfa._fit import driver
from msdbfa._fit import tuning as fitting
from msdbfa._fit.starts import distant
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._fit.starts.start import Partition
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._model.prediction import Predictor
from msdbfa._selection.agreement import tuning
from msdbfa._selection.agreement.candidates import loose_settings
from msdbfa._selection.agreement.vote import Poll
from msdbfa._selection.agreement.voters import Voters
from msdbfa._selection.cells import predictor_of
from msdbfa._typing import Ints


def _worst_rows(block: Block, predictor: Predictor) -> distant.Suspects:
    block = block.take((block.row_weights > 0) & (block.row_labels < 0))
    return distant.keep_worst(block, predictor.log_joint(block.X))


def with_rare_groups(block: Block, data: Dataset, seed: int) -> Block:
    """Add to some of the user's rows the tight groups that a mixture of them fits worst."""
    if data.is_small and len(block.X) == len(data.subsample.X):
        return block
    few = data.of_rows(data.columns.standardise(block)._replace(labels=None))
    model = Model(Symmetric("shared"), tuning.PILOT_COMPONENTS, 1, "CCU")
    pilot = driver.fit(Partitions(few), model, loose_settings(few.n_rows, "kmeans", seed))
    # A small component may be on the one or two rows of a rare group that the block has.
    sizes = pilot.parameters.weights * len(block.X)
    common = np.flatnonzero(sizes >= min(fitting.SUSPECT_ROWS, sizes.max())).tolist()
    pilot = replace(pilot, parameters=pilot.parameters.take(common))
    predictor = predictor_of(model, pilot, data, None, "fitting")
    worst = data.table.rows.reduce(distant.merge_suspects, _worst_rows, predictor)
    standardised = worst._replace(block=data.columns.standardise(worst.block))
    known = {row.tobytes() for row in block.X}
    for group in distant.tight_groups(standardised, pilot.parameters, data):
        new = worst.block.take(
            [i for i in group if (worst.block.X[i] + 0.0).tobytes() not in known]
        )
        labels = None if block.labels is None else new.row_labels
        block = join_blocks(block, new._replace(labels=labels))
    return block


def isolated_groups(polls: Sequence[Poll], voters: Voters, most: int) -> Ints:
    """Return each voter's number among the isolated groups of the best model by ICL, or -1."""
    best = min((one for poll in polls for one in poll.candidates), key=lambda one: one.icl)
    view, groups = best.recipe.view, np.unique(best.groups, return_inverse=True)[1]
    block = voters.partitions[view].data.columns.standardise(voters.blocks[view])
    filled = block._replace(X=np.nan_to_num(block.X))
    small = list(distant.mark_isolated(Partition("", groups), filled).small_groups)[:most]
    numbers = np.full(groups.max() + 1, -1)
    numbers[small] = np.arange(len(small))
    return numbers[groups]
