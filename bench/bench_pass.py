"""One E-step over the rows: as the kernel, the threads and the sizes change."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from r_peers import ONE_THREAD
from simulation import mixture_rows
from timing import best_seconds

from msdbfa import MSDBFA
from msdbfa._core.common import runtime
from msdbfa._data.rows import Block
from msdbfa._fit.problem import Evaluator


def e_step(n, p, q=2):
    """Return a fitted model, and n rows from the same mixture."""
    model = MSDBFA(4, q, init=np.arange(2000) % 4, tol=5).fit(mixture_rows(2000, p, q=q, seed=1))
    return model._fitted_model().predictor, mixture_rows(n, p, q=q)


def one_pass(fitted, X, n_threads=1):
    rows = Evaluator(fitted.law, fitted.parameters.dimensions, False, n_threads).open_pass(Block(X))
    return lambda: rows.statistics(fitted.parameters.table)


@pytest.mark.parametrize(("p", "q"), [(13, 1), (50, 2)])
def test_simd_against_portable(meter, p, q):
    best, (fitted, X) = runtime.active_kernel(), e_step(20_000, p, q)
    if best == "portable":
        pytest.skip("this processor has no SIMD kernel")
    ours = meter.ours(one_pass(fitted, X), 20)
    runtime.cap_kernel("portable")
    try:
        portable = best_seconds(one_pass(fitted, X), 20)
    finally:
        runtime.cap_kernel(best)
    meter.report("nanoseconds for each cell of X", ours / X.size * 1e9)
    meter.report(f"portable kernel's time / {best}'s", portable / ours, at_least=2)


def test_two_threads(meter):
    fitted, X = e_step(100_000, 50)
    two = meter.ours(one_pass(fitted, X, 2), 20)
    meter.report(
        "one thread's time / two's", best_seconds(one_pass(fitted, X), 20) / two, at_least=1.7
    )


@pytest.mark.parametrize(
    ("large", "small", "limit"),
    [
        ((200_000, 50, 2), (20_000, 50, 2), 12),
        ((10_000, 500, 2), (10_000, 50, 2), 12),
        ((10_000, 100, 10), (10_000, 100, 2), 10),
    ],
    ids=["ten times the rows", "ten times the columns", "q = 10 against 2"],
)
def test_scaling(meter, large, small, limit):
    ratio = meter.ours(one_pass(*e_step(*large))) / best_seconds(one_pass(*e_step(*small)), 10)
    meter.report("ratio of times", ratio, at_most=limit)


# One pass over 20,000 rows. The two releases reach their E-steps by different private names.
E_STEP = """
import timeit, numpy, msdbfa
from simulation import mixture_rows
model = msdbfa.MSDBFA(4, 2, init=numpy.arange(2000) % 4, tol=5).fit(mixture_rows(2000, 50, seed=1))
X = mixture_rows(20_000, 50)
if hasattr(model, "_predictor"):
    from bench_pass import one_pass
    call = one_pass(model._fitted_model().predictor, X)
else:
    law = model._fitted().family.law(model._fitted().parameters, 0, 12.0)
    call = lambda: law.statistics(X, None, None, 1)
print(min(timeit.repeat(call, number=1, repeat=50)))
"""


def test_against_the_first_release(meter, request):
    release, times = request.config.getoption("--release") or pytest.skip("needs --release"), []

    def seconds(python):
        command, folder = [python, "-c", E_STEP], Path(__file__).parent
        times.append(float(subprocess.check_output(command, cwd=folder, env=ONE_THREAD)))

    meter.ours(lambda: seconds(sys.executable), 1)
    seconds(release)
    meter.report("release 0.1.0's time / ours", times[1] / times[0], at_least=2)
