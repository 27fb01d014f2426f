"""Faults that show only on another system or compiler, caught on this one."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import msdbfa
from msdbfa._core.common import runtime
from msdbfa._core.graph.modularity import move_nodes

PACKAGE = Path(msdbfa.__file__).parent
CORE = PACKAGE / "_core"
needs_sources = pytest.mark.skipif(not (CORE / "simd").exists(), reason="needs the checkout")


def lines_of(folder, *suffixes):
    """Yield the place of each line, and its text without a comment."""
    for path in sorted(path for path in folder.rglob("*") if path.suffix in suffixes):
        for number, line in enumerate(path.read_text("utf-8").splitlines(), 1):
            yield f"{path.name}:{number}", line.partition("  #")[0]


@needs_sources
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs GCC")
def test_the_kernels_need_nothing_that_microsofts_compiler_lacks():
    like_msvc = Path(__file__).parent / "_core" / "simd" / "like_msvc.h"
    flags = ["-std=c99", "-pedantic-errors", "-Werror", "-Wvla", "-Wdiv-by-zero", "-fsyntax-only"]
    command = ["gcc", *flags, "-DMSDBFA_ISA_PORTABLE", "-include", like_msvc]
    result = subprocess.run([*command, *(CORE / "simd").rglob("*.c")], capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


@needs_sources
def test_the_answer_of_isnan_is_never_used_as_a_number():
    """C promises only that it is not 0, and mingw's is -1. So too for the functions like it."""
    call = r"\b(?:isnan|isinf|isfinite|signbit)\("
    as_a_truth = rf"\b(?:if|elif|while)\b.*{call}|(?:\bnot |!){call}|{call}.*\) (?:!= 0|\?)"
    lines = lines_of(CORE, ".pyx", ".pxd", ".c", ".h")
    calls = {place: line for place, line in lines if re.search(rf"(?<!np\.){call}", line)}
    assert len(calls) > 20
    assert not [place for place, line in calls.items() if not re.search(as_a_truth, line)]


@needs_sources
def test_the_core_uses_no_type_whose_size_differs_on_windows():
    declaration = (
        r"(?:\bcdef |<|[(,] ?|^\s*)(?:const |unsigned )*long(?: double)?(?:[*>]| \w+ ?[=,;)]| \w+$)"
    )
    lines = lines_of(CORE, ".pyx", ".pxd", ".c", ".h")
    assert not [place for place, line in lines if re.search(declaration, line)]


def test_ranges_that_are_scaled_have_a_declared_type():
    """On Windows, NumPy 1's default integer has 32 bits, so arange(n) * m overflows silently."""
    scaled = r"np\.arange\((?:[^()]|\([^()]*\))*\) \* .* // "
    lines = lines_of(PACKAGE, ".py")
    assert not [place for place, line in lines if re.search(scaled, line) and "dtype" not in line]


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.uint32, np.int64])
def test_the_core_takes_integers_of_any_width(dtype):
    """The graph is two separate triangles."""
    starts, ends = np.arange(0, 13, 2), np.array([1, 2, 0, 2, 0, 1, 4, 5, 3, 5, 3, 4])
    order = np.arange(6, dtype=dtype)
    found = move_nodes(starts.astype(dtype), ends.astype(dtype), np.ones(12), order, 1.0)
    assert_array_equal(found == found[0], order < 3)
    assert len(set(found)) == 2


def test_the_processor_is_read_as_numpy_reads_it():
    core = np._core if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else np.core
    has = core._multiarray_umath.__cpu_features__
    expected = ["portable"]
    if runtime.has_vectors() and has["AVX2"] and has["FMA3"]:
        expected += ["avx2", "avx512"] if has["AVX512F"] and has["AVX512DQ"] else ["avx2"]
    assert list(runtime.available_kernels()) == expected
