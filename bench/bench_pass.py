"""One E-step over the rows: against the bare kernel, and as threads and sizes change."""

import numpy as np
import pytest
from simulation import mixture_rows

from conftest import best_seconds
from msdbfa import MSDBFA
from msdbfa._core import normal, runtime
from msdbfa._families.base import FITTING_CUTOFF
from msdbfa._parameters import Extras


def e_step(n, p, q=2):
    """Return the E-step of a fitted model, and n rows from the same mixture."""
    model = MSDBFA(4, q, init=np.arange(2000) % 4, tol=5).fit(mixture_rows(2000, p, q=q, seed=1))
    fitted = model._fitted()
    return fitted.family.law(fitted.parameters, Extras.NONE, FITTING_CUTOFF), mixture_rows(
        n, p, q=q
    )


def one_pass(law, X, n_threads=1):
    return lambda: law.statistics(X, None, None, n_threads)


def kernel_pass():
    """Return a call of the bare kernel on 2^20 values that stay in cache."""
    a, scaled, ratio = np.random.default_rng(0).normal(size=(3, 2**15)) * 2
    return lambda: [normal.scaled_cdf_and_ratio(a, scaled, ratio) for _ in range(2**5)]


def test_simd_against_portable(meter):
    best = runtime.active_kernel()
    if best == "portable":
        pytest.skip("this processor has no SIMD kernel")
    ours = meter.ours(kernel_pass(), 50)
    runtime.cap_kernel("portable")
    try:
        portable = best_seconds(kernel_pass(), 50)
    finally:
        runtime.cap_kernel(best)
    meter.report("nanoseconds a pair", ours / 2**20 * 1e9)
    meter.report(f"portable kernel's time / {best}'s", portable / ours, at_least=2)


@pytest.mark.xfail(reason="a site update does more than evaluate the kernel", raises=AssertionError)
@pytest.mark.parametrize(("p", "q"), [(13, 1), (50, 2)])
def test_against_the_bare_kernel(meter, p, q):
    law, X = e_step(20_000, p, q)
    counter = np.zeros(1, dtype=np.intp)
    law.count_evaluations(X, counter)
    each = meter.ours(one_pass(law, X)) / counter[0]
    meter.report("evaluations for each cell of X", counter[0] / X.size)
    meter.report("nanoseconds for each cell of X", each * counter[0] / X.size * 1e9)
    bare = best_seconds(kernel_pass(), 50) / 2**20
    meter.report("time an evaluation / the kernel's", each / bare, at_most=2)


def test_two_threads(meter):
    law, X = e_step(100_000, 50)
    two = meter.ours(one_pass(law, X, 2), 20)
    meter.report(
        "one thread's time / two's", best_seconds(one_pass(law, X), 20) / two, at_least=1.7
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
