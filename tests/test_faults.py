"""Forks, threads, interrupts, memory and replaced attributes."""

import os
import signal
import subprocess
import sys
import textwrap
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from threadpoolctl import threadpool_limits

import msdbfa
from catalogue import MODELS, everything, groups, name_of
from msdbfa import MSDBFA, SDBMixture, show_config
from msdbfa._core import runtime
from msdbfa._core.buffer import Buffer
from msdbfa._fit.problem import Problem

X, _ = groups(600)
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, signals or /proc")
needs_openmp = pytest.mark.skipif(not runtime.openmp_version(), reason="a serial build")


def start(script, **environment):
    path = os.pathsep.join([str(Path(__file__).parent), str(Path(msdbfa.__file__).parents[1])])
    return subprocess.Popen(
        [sys.executable, "-P", "-c", textwrap.dedent(script)],
        env=os.environ | {"PYTHONPATH": path} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output_of(process):
    try:
        return process.communicate(timeout=120)[0]
    finally:
        process.kill()


@linux_only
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


@linux_only
@needs_openmp
def test_thread_limits_are_obeyed():
    script = """
        import os, catalogue, msdbfa, threadpoolctl
        def started_by_a_fit():
            before = len(os.listdir("/proc/self/task"))
            msdbfa.MSDBFA(2).fit(catalogue.groups(2000)[0])
            return len(os.listdir("/proc/self/task")) - before
        with threadpoolctl.threadpool_limits(1, "openmp"):
            print(started_by_a_fit())
        print(started_by_a_fit())
    """
    assert output_of(start(script, OMP_NUM_THREADS="3")).split() == ["0", "2"]


def test_show_config(capsys):
    with threadpool_limits(1):
        show_config()
    shown = capsys.readouterr().out
    assert f"SIMD kernel: {runtime.active_kernel()}" in shown and "threads: 1" in shown
    script = "import msdbfa; msdbfa.show_config()"
    assert "kernel: portable" in output_of(start(script, MSDBFA_SIMD="portable"))


def test_an_unbuilt_checkout_says_how_to_build(tmp_path):
    package = Path(msdbfa.__file__).parent
    for source in package.rglob("*.py"):
        copy = tmp_path / "msdbfa" / source.relative_to(package)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(source.read_bytes())
    script = """
        import sys
        sys.meta_path = [f for f in sys.meta_path if "editable" not in repr(f).lower()]
        import msdbfa
    """
    assert "pip install -e ." in output_of(start(script, PYTHONPATH=str(tmp_path)))


@linux_only
def test_ctrl_c_is_seen_inside_one_long_pass():
    """The pass would take minutes, so this ends in time only if the core looks for signals."""
    script = """
        import catalogue, msdbfa, numpy as np, signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        model = msdbfa.MCFUSTFA(n_skew=4, max_iter=1).fit(catalogue.groups(40, 6, 1)[0])
        model.skewness_ = 5 * np.random.default_rng(0).normal(size=(1, 6, 4))
        law = model._fitted().family.scoring_law(model._fitted().parameters)
        X = np.zeros((5_000_000, 6))
        print("ready", flush=True)
        law.log_density(X, 2)
    """
    process = start(script, PYTHONWARNINGS="ignore")
    assert process.stdout.readline() == "ready\n"
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(0.3)
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in output_of(process)


@pytest.mark.parametrize("estimator", everything(), ids=name_of)
def test_a_fit_that_stops_leaves_the_last_one_whole(estimator, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    model = clone(estimator).fit(X)
    before = model.score_samples(X)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(np.full((9, 7), np.inf))
    monkeypatch.setattr(Problem, "measure", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:, :3])
    assert_array_equal(model.score_samples(X), before)


def test_a_failed_allocation_raises_memory_error():
    with pytest.raises(MemoryError):
        Buffer(2**55)


@pytest.mark.parametrize(
    ("model", "p"),
    [
        (MSDBFA(10**6), 4),
        (MSDBFA(2, 2000), 5000),
        (MSDBFA(algorithm="aecm"), 5000),
        (SDBMixture(), 99),
    ],
)
def test_an_absurd_request_is_refused(model, p):
    with pytest.raises(ValueError, match="limit of"):
        model.fit(np.random.default_rng(0).normal(size=(10, p)))


@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_replaced_attributes_are_checked(cls):
    model = cls(2, random_state=0).fit(X)
    for name in model._arrays:
        good = getattr(model, name)
        for bad in (
            good[:1],
            good[..., :-1] if good.shape[-1] else good,
            good[None],
            good * np.nan,
        ):
            setattr(model, name, bad)
            for call in (lambda: model.predict(X), lambda: model.impute(X), model.sample):
                with pytest.raises(ValueError, match=name):
                    call()
        setattr(model, name, good)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_wide_data_make_no_square_matrix():
    wide = groups(80, 4000)[0]
    assert peak_bytes(lambda: MSDBFA(2, tol=1, random_state=0).fit(wide)) < 8 * 4000**2 / 2


def test_a_memmap_is_read_block_by_block(tmp_path, monkeypatch):
    monkeypatch.setattr("msdbfa._fit.rows.BLOCK_CELLS", 20_000)
    rows = groups(200_000, 30)[0]
    np.save(tmp_path / "rows.npy", rows)
    model, mapped = msdbfa.MTFA(2, random_state=0), np.load(tmp_path / "rows.npy", mmap_mode="r")
    assert peak_bytes(lambda: model.fit(mapped)) < rows.nbytes * 0.8
    assert model.log_likelihood_ == clone(model).fit(rows).log_likelihood_
