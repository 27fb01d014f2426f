"""The cost model of a pass on a cluster, checked on two worker processes."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from simulation import mixture_rows
from timing import best_seconds

from msdbfa import MSDBFA
from msdbfa._data.reading import read_table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import Block
from msdbfa._fit.problem import Evaluator
from msdbfa._model.parameters import Extras

P, WORKERS = 50, 2


@pytest.fixture(scope="module")
def arguments():
    """Start the cluster, and return what a pass sends to each block."""
    fitted = MSDBFA(4, 2, random_state=0).fit(mixture_rows(4000, P))._fitted_model().predictor
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(WORKERS, **options) as cluster, Client(cluster):
        yield (
            Evaluator(fitted.law, fitted.parameters.dimensions, False, 1).statistics,
            fitted.parameters,
            Extras.NONE,
        )


def one_pass(n, n_blocks, arguments):
    size = n // n_blocks
    blocks = [dask.delayed(mixture_rows)(size, P, seed=k) for k in range(n_blocks)]
    X = da.concatenate([da.from_delayed(block, (size, P), np.float64) for block in blocks])
    rows = read_table(X, RowMetadata()).rows.converted(lambda block: block)
    return lambda: rows.total(*arguments)


@pytest.mark.parametrize(("n", "n_blocks"), [(400_000, 8), (2_000_000, 8), (2_000_000, 100)])
def test_cost_model(meter, arguments, n, n_blocks):
    statistics, *rest = arguments
    block = Block(mixture_rows(50_000, P))
    per_row = best_seconds(lambda: statistics(block, *rest)) / 50_000
    few, many = (best_seconds(one_pass(8 * k, k, arguments)) for k in (4, 104))
    per_block = (many - few) / 100
    fixed = few - 4 * per_block
    measured = meter.ours(one_pass(n, n_blocks, arguments), 5)
    meter.report("microseconds a row", per_row * 1e6)
    meter.report("milliseconds a block", per_block * 1e3)
    meter.report("milliseconds a pass, fixed", max(fixed, 0) * 1e3)
    meter.report("bytes out", len(pickle.dumps(arguments)))
    meter.report("bytes back", statistics(block, *rest).nbytes)
    predicted = n * per_row / WORKERS + n_blocks * per_block + fixed
    meter.report("measured / predicted", measured / predicted, at_least=0.6, at_most=1.6)
