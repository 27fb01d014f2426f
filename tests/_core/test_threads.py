"""Forks, threads, interrupts, memory and replaced attributes."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

from catalogue import everything, groups
from msdbfa import AutoCluster
from msdbfa._core.common import runtime
from msdbfa._core.threads import one_blas_thread
from processes import output_of, start

X, _ = groups(600)
needs_openmp = pytest.mark.skipif(not runtime.openmp_version(), reason="a serial build")


@pytest.mark.skipif(sys.platform != "linux", reason="Python forks safely only on Linux")
@pytest.mark.parametrize(
    "first_use",
    ["import msdbfa; msdbfa.MSDBFA(2, n_threads=2).fit(X)", "KMeans(2).fit(X)"],
    ids=["ours", "scikit-learn's, before we are imported"],
)
def test_a_forked_child_can_fit(first_use):
    script = f"""
        import os, signal, numpy as np
        from sklearn.cluster import KMeans
        X = np.random.default_rng(0).gamma(2, size=(3000, 4))
        {first_use}
        if os.fork() == 0:
            signal.alarm(100)
            import msdbfa
            print("child:", msdbfa.MSDBFA(2, n_threads=2).fit(X).converged_, flush=True)
            os._exit(0)
        os.wait()
    """
    assert "child: True" in output_of(start(script, OMP_NUM_THREADS="2"))


def test_python_threads_can_fit_at_once():
    def fit(estimator):
        return clone(estimator).fit(X).score_samples(X)

    estimators = everything()
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(fit, estimators)), list(map(fit, estimators)))


@needs_openmp
def test_thread_limits_are_obeyed():
    script = """
        import catalogue, msdbfa, psutil, threadpoolctl
        from msdbfa._fit.report import FitLog
        def started_by_a_fit():
            # OpenMP ends the threads that a later loop does not need, so the peak is what counts.
            counts = [psutil.Process().num_threads()]
            FitLog.count_passes = lambda *_: counts.append(psutil.Process().num_threads())
            msdbfa.MSDBFA(4, random_state=0).fit(catalogue.groups(2000)[0])
            return max(counts) - counts[0]
        with threadpoolctl.threadpool_limits(1, "openmp"):
            print(started_by_a_fit())
        print(started_by_a_fit())
    """
    assert output_of(start(script, OMP_NUM_THREADS="3")).split() == ["0", "2"]


def test_ctrl_c_is_seen_inside_one_long_pass():
    """The pass would take minutes, so this ends in time only if the core looks for signals."""
    script = """
        import catalogue, msdbfa, numpy as np, signal, threading
        from msdbfa._data.rows import Block
        signal.signal(signal.SIGINT, signal.default_int_handler)
        model = msdbfa.MCFUSTFA(n_skew=4, max_iter=1).fit(catalogue.groups(40, 6, 1)[0])
        model.skewness_ = 5 * np.random.default_rng(0).normal(size=(1, 6, 4))
        predictor = model._fitted_model().predictor
        X = np.zeros((5_000_000, 6))
        threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
        predictor.law.log_joint(predictor.parameters, Block(X), "exact", 2)
    """
    shown = output_of(start(script, PYTHONWARNINGS="ignore"))
    assert "KeyboardInterrupt" in shown and "in log_joint" in shown


@needs_openmp
@pytest.mark.parametrize("variable", ["OMP_PROC_BIND=true", "OMP_PLACES=threads"])
def test_bound_threads_are_all_used_or_the_user_is_told(variable):
    def shown(first, **environment):
        script = f"{first}; import msdbfa; msdbfa.show_config()"
        return output_of(start(script, OMP_NUM_THREADS=None, **environment))

    name, value = variable.split("=")
    usual = re.search(r"threads: \d+", shown("pass"))[0]
    assert usual in shown("pass", **{name: value})
    late = shown("import sklearn.cluster", **{name: value})
    assert usual in late or f"{name} is set" in late


def test_limits_that_overlap_in_time_give_blas_its_threads_back():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() <= {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda G: AutoCluster(G, random_state=0).fit(X), [2, 3]))
        assert blas_threads() == before
