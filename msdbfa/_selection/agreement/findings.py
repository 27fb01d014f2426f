"""What is reported of an election and its final mixture, as plain values and arrays."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msdbfa._data.columns import describe_unused
from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block, join_blocks
from msdbfa._fit.report import FitReport
from msdbfa._io.archive import Tree
from msdbfa._model.prediction import Predictor
from msdbfa._selection.agreement import vote
from msdbfa._selection.agreement.final import Final, renumbered
from msdbfa._selection.agreement.procedure import Election
from msdbfa._selection.agreement.profiles import profiles_of
from msdbfa._selection.agreement.views import View
from msdbfa._selection.cells import predictor_of
from msdbfa._typing import Floats, Ints


def look_up(table: NDArray[Any], places: Any) -> Any:
    """Return ``table[places]``, lazily if the places are a Dask array."""
    if hasattr(places, "map_blocks"):
        return places.map_blocks(partial(np.take, table, mode="clip"), dtype=table.dtype)
    return table.take(places, mode="clip")


def _assess_with_sizes(predictor: Predictor, block: Block) -> tuple[Floats, Ints]:
    totals, groups = predictor.assess(block)
    sizes = np.bincount(groups, block.row_weights, predictor.parameters.dimensions.G)
    return np.append(totals, sizes), groups


def _by_size(sizes: NDArray[Any], n_known: int) -> Ints:
    """Return the known classes as they are, and then the other groups from the largest down."""
    return np.append(np.arange(n_known), n_known + np.argsort(-sizes[n_known:], kind="stable"))


def numbered_by_size(final: Final) -> tuple[Final, tuple[Floats, Any]]:
    """Score all the rows. Return the fit in its final order, and its totals and groups."""
    data = final.data
    predictor = predictor_of(final.model, final.solution, data, None, "exact")
    sums, groups = data.table.rows.total_and_groups(partial(_assess_with_sizes, predictor))
    totals, sizes = np.split(sums, [3])
    order = _by_size(sizes, int(data.subsample.row_labels.max()) + 1)
    final = renumbered(final, order.tolist(), sizes)
    return final, (totals, look_up(np.argsort(order), groups))


def _rival_groups(groups: Ints, shares: Floats, n_known: int) -> Ints:
    """Return a rival's groups by size, followed by those of an empty row and the known labels."""
    numbers = np.argsort(_by_size(np.bincount(groups, shares), n_known))
    return np.concatenate([numbers[groups], [0], np.arange(n_known)])


def describe(election: Election, data: Dataset, final: Final, view: View) -> Tree:
    """Return the state of an ``AutoCluster``, all but its estimator."""
    voters, poll, G = election.voters, election.winner, final.model.n_components
    predictor = predictor_of(final.model, final.solution, final.data, None, "fitting")

    def groups_of(block: Block) -> Ints:
        log_joint = predictor.log_joint(view.of_block(block).X)
        return block.enforce_labels(log_joint).argmax(axis=1)

    groups, results = groups_of(voters.block), election.results()
    n_known = int(voters.block.row_labels.max()) + 1
    votes = [poll.votes(groups)[:, :G], predictor.parameters.weights[None], np.eye(G)]
    rivals = vote.alternatives(election.polls, election.credences, groups)
    rival_groups = [_rival_groups(rival.groups, voters.shares, n_known) for rival in rivals]
    nearest = data.table.rows.total_and_groups(partial(voters.space.nearest, voters.places))[1]

    block, members = voters.block, groups
    if len(data.raw_subsample.X) > len(block.X):  # more rows, and the voters for their rare ones
        members = groups_of(data.raw_subsample)
        unseen = ~np.isin(groups, members)
        block = join_blocks(data.raw_subsample, block.take(unseen))
        members = np.append(members, groups[unseen])
    return {
        "results_": results,
        "agreement_": poll.agreement_with(groups) if G > 1 else float(results["agreement"][0]),
        "nearest": {"labels_": nearest, "lazy_labels": False},
        "votes": np.vstack(votes),
        "rival_groups": np.array(rival_groups, dtype=np.intp),
        "rival_counts": np.array([len(np.unique(rival.groups)) for rival in rivals], dtype=np.intp),
        "rival_support": np.array([rival.support for rival in rivals]),
        "sizes": final.sizes,
        "profiles": profiles_of(block, members, G, data.columns)._asdict(),
    }


def cautions(report: FitReport, data: Dataset, found: Tree, max_clusters: int) -> tuple[str, ...]:
    """Return the warnings about the table and the final mixture. 0 is for no ``max_clusters``."""
    texts = [describe_unused(data.columns, data.table.header), *data.cautions, *report.cautions]
    if len(found["sizes"]) == max_clusters > 1:
        texts.append(
            f"The {max_clusters} clusters are the most that were tried, and the data may hold "
            f"more. Try max_clusters={2 * max_clusters}."
        )
    return tuple(dict.fromkeys(filter(None, texts)))
