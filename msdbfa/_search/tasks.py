"""The flow of a search: each task's grid alone, and then all of them together."""

from functools import partial

from msdbfa._core.threads import default_threads, resolve_threads
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._search.entry import Entry, Task
from msdbfa._search.exchange import exchange_solutions
from msdbfa._search.grid import Grid, nesting_order
from msdbfa._typing import ProgressCallback


def _search_task(partitions: StartingPartitions, task: Task, pool: ThreadPool) -> list[Entry]:
    return Grid(task, partitions, pool).search()


def search_tasks(
    tasks: list[Task],
    partitions: StartingPartitions,
    n_jobs: int | None,
    report_tasks: ProgressCallback,
) -> list[tuple[Task, Entry]]:
    """Return the entries of all the tasks, in order, fitted and scored in ``n_jobs`` jobs."""
    n_threads = min(resolve_threads(task.settings.n_threads) for task in tasks)
    largest_first = sorted(tasks, key=lambda task: -task.n_components)
    pool = ThreadPool(n_threads if partitions.data.is_small else 1)
    runner = TaskRunner(n_jobs if partitions.data.table.rows.is_portable else 1, pool, report_tasks)
    with default_threads(n_threads):
        results = runner.map(partial(_search_task, partitions), largest_first)
        entries = dict(zip(largest_first, results, strict=True))
        exchange_solutions([Grid(task, partitions, pool, entries[task]) for task in largest_first])
    return [(task, entry) for task in tasks for entry in sorted(entries[task], key=nesting_order)]
