"""Memory, as the operating system sees it, so that the core's own allocations count."""

import sys

import numpy as np
import pytest

from catalogue import groups
from msdbfa._core.laws.symmetric import SymmetricEStep
from msdbfa._model.layout import Dimensions
from processes import output_of, start

# How to ask each system for the peak of all memory, and for the memory that no file backs.
LINUX_FIELD = r'1024 * int(re.search(r"{}:\s*(\d+)", open("/proc/self/status").read())[1])'
MEASURES = {
    "linux": {"peak": LINUX_FIELD.format("VmHWM"), "private": LINUX_FIELD.format("RssAnon")},
    "win32": {
        "peak": "psutil.Process().memory_info().peak_wset",
        "private": "psutil.Process().memory_info().private",
    },
}


def growth_in_bytes(prepare, work, measure="peak"):
    """Return by how much the work raises a measure of memory, in a fresh process."""
    if sys.platform not in MEASURES:
        pytest.skip("needs this system's measures of memory")
    script = f"""
        import re, catalogue, msdbfa, numpy as np, psutil
        def used():
            return {MEASURES[sys.platform][measure]}
        msdbfa.MSDBFA(2).fit(catalogue.groups()[0])
        {prepare}
        before = used()
        {work}
        print(used() - before)
    """
    return int(output_of(start(script, PYTHONWARNINGS="ignore")))


def test_a_failed_allocation_raises_memory_error():
    with pytest.raises(MemoryError):
        SymmetricEStep(Dimensions(1, 2**55, 1, 0, 0), 0, 1.0)


def test_the_measure_sees_the_cores_memory():
    """Each of the 16 components holds 8 bytes for each variable."""
    prepare = """from msdbfa._core.laws.symmetric import SymmetricEStep; p = 10**6
        from msdbfa._model.layout import Dimensions
        table, X = np.ones((16, 1 + 2 * p)), np.ones((1, p))"""
    work = "SymmetricEStep(Dimensions(16, p, 0, 0, 0), 0, 1.0).factor_scores(table, X, 0)"
    assert growth_in_bytes(prepare, work) > 16 * 8 * 10**6


def test_wide_data_make_no_square_matrix():
    prepare, work = "X = catalogue.groups(80, 6000)[0]", "msdbfa.MSDBFA(2, tol=1).fit(X)"
    assert growth_in_bytes(prepare, work) < 8 * 6000**2 / 2


def test_repeated_fits_leak_nothing():
    work = "[msdbfa.MSDBFA(2).fit(X).n_iter_ for _ in range(40)]"
    assert growth_in_bytes(f"X = catalogue.groups(200, 30)[0]; {work}", work) < 2**20


def test_a_memmap_is_read_block_by_block(tmp_path):
    """The file's own pages are the system's to drop, so only the others count."""
    rows = groups(400_000, 30)[0]
    np.save(tmp_path / "rows.npy", rows)
    prepare = f"""import threading, time; msdbfa._data.rows.BLOCK_CELLS = 20_000
        msdbfa._data.shuffled.MAX_CELLS = 150_000  # like a block, this does not grow with the file
        X, peak = np.load({str(tmp_path / "rows.npy")!r}, mmap_mode="r"), [0]
        fit = threading.Thread(target=msdbfa.MTFA(2, random_state=0).fit, args=[X])"""
    work = """fit.start()
        while fit.is_alive(): peak[0] = max(peak[0], used()); time.sleep(0.002)
        used = lambda: peak[0]"""
    assert 0 < growth_in_bytes(prepare, work, "private") < 0.4 * rows.nbytes
