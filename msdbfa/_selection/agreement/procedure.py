"""From a table to the winner of the vote."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from msdbfa._core.threads import resolve_threads
from msdbfa._data.dataset import Dataset
from msdbfa._selection.agreement import tuning, vote
from msdbfa._selection.agreement.candidates import Candidate, batches_for, candidates_for, fit_batch
from msdbfa._selection.agreement.one_group import credence_in_one
from msdbfa._selection.agreement.rare import isolated_groups, with_rare_groups
from msdbfa._selection.agreement.views import make_views
from msdbfa._selection.agreement.vote import Poll
from msdbfa._selection.agreement.voters import Voters, evenly_spaced_rows
from msdbfa._selection.crew import Crew
from msdbfa._selection.jobs import spread
from msdbfa._typing import Floats


@dataclass(frozen=True)
class Election:
    """The polls that could be held, and for each one value of each kind."""

    voters: Voters
    polls: list[Poll]
    credences: Floats
    support: Floats
    icl_shares: Floats

    @property
    def winner(self) -> Poll:
        """The poll with the most support."""
        return self.polls[int(self.support.argmax())]

    def results(self) -> dict[str, Any]:
        """Return the columns of ``results_``."""
        polls, views = self.polls, self.voters.views
        is_contest = len(polls) > 1 and polls[0].G == 1  # one group cannot disagree with itself
        agreement = [self.credences[0] if is_contest else polls[0].agreement]
        return {
            "n_clusters": np.array([poll.G for poll in polls]),
            "support": self.support,
            "agreement": np.array(agreement + [poll.agreement for poll in polls[1:]]),
            "icl_share": self.icl_shares,
            "n_candidates": np.array([len(poll.candidates) for poll in polls]),
            "view": np.array([views[poll.leader.recipe.view].name for poll in polls]),
        }


def usual_counts(data: Dataset, max_clusters: int) -> list[int]:
    """Return the numbers of clusters that "auto" tries. Known classes set the least."""
    labels = data.subsample.row_labels
    least = max(1, int(labels.max()) + 1)
    most = min(max_clusters, max(len(labels) // tuning.ROWS_PER_CLUSTER, 2))
    return check_counts(list(range(least, max(least, most) + 1)), data)


def check_counts(counts: list[int], data: Dataset) -> list[int]:
    """Return those of the user's numbers of clusters that the rows and their labels allow."""
    labels = data.subsample.row_labels
    n_known, classes = int(labels.max()) + 1, np.unique(labels[labels >= 0])
    most = len(classes) + int(np.sum(labels < 0))
    if counts[-1] < n_known:
        raise ValueError(f"labels holds {n_known} classes, but n_clusters is at most {counts[-1]}.")
    if not (allowed := [G for G in counts if n_known <= G <= most]):
        rows = "distinct rows in X" if not n_known else "classes and unlabelled rows"
        raise ValueError(f"n_clusters={counts[-1]} is more than the {most} {rows}.")
    return allowed


def _count_votes(polls: list[Poll], voters: Voters) -> Election:
    several = [poll for poll in polls if poll.G > 1]
    if not several:
        return Election(voters, polls, np.ones(1), np.ones(1), np.zeros(1))
    credences, shares = vote.credence(several), vote.icl_shares(several)
    support = vote.support(several, credences)
    if polls[0].G > 1:
        return Election(voters, polls, credences, support, shares)
    one = credence_in_one(polls[0], several, several[int(support.argmax())], voters)
    credences, support = (np.append(one, (1 - one) * values) for values in (credences, support))
    return Election(voters, polls, credences, support, np.append(0.0, shares))


def _hold_polls(
    voters: Voters, counts: list[int], seed: int, run: Callable[..., list[list[Candidate]]]
) -> Election:
    batches = batches_for(counts, voters)
    fitted = dict(zip(batches, run(partial(fit_batch, voters, seed), batches), strict=True))
    entrants = {G: candidates_for(G, voters, fitted, seed) for G in counts}
    polls = [Poll(G, candidates, voters) for G, candidates in entrants.items() if candidates]
    if not polls:
        raise ValueError("No mixture had a finite likelihood. Look for extreme values in X.")
    return _count_votes([poll for poll in polls if poll.is_full] or polls[:1], voters)


def elect(
    data: Dataset,
    counts: list[int],
    seed: int,
    n_jobs: int | None,
    on_batches: Callable[[int], object],
) -> Election:
    """Hold a poll for each number of clusters, and weigh them against each other.

    Isolated small groups are clusters whatever the vote, which is then held again without them.
    """
    block, views = with_rare_groups(evenly_spaced_rows(data), data, seed), make_views(data)
    voters = Voters(block, data.table, views, counts[-1])
    run = partial(spread, n_jobs=n_jobs, crew=Crew(resolve_threads()), on_tasks=on_batches)
    election = _hold_polls(voters, counts, seed, run)
    if len(counts) == 1 or not voters.can_be_cut(election.winner.G):
        return election
    apart = isolated_groups(election.polls, voters, counts[-1] // 2)
    if not (n_apart := int(apart.max()) + 1):
        return election
    others = Voters(block.take(apart < 0), data.table, views, counts[-1])
    election = _hold_polls(others, [G - n_apart for G in counts if n_apart < G], seed, run)
    polls = [poll.joined_by(apart, voters.shares) for poll in election.polls]
    return replace(election, voters=voters, polls=polls)
