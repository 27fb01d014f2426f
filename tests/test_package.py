"""The package as a whole: its layers, its import and its report of itself."""

import importlib
import platform
import re
import runpy
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import msdbfa
from catalogue import reference, warnings_of
from msdbfa import show_config
from msdbfa._core.common import runtime
from processes import output_of, start


def test_show_config(capsys):
    with threadpool_limits(1):
        show_config()
    shown = capsys.readouterr().out
    assert f"SIMD kernel: {runtime.active_kernel()}" in shown and "threads: 1" in shown
    script = "import msdbfa; msdbfa.show_config()"
    instructions = "NEON" if platform.machine() in ("aarch64", "arm64") else "SSE2"
    expected = f"kernel: portable ({instructions if runtime.has_vectors() else 'no vectors'})"
    assert expected in output_of(start(script, MSDBFA_SIMD="portable"))


@pytest.mark.parametrize("has_vectors", [False, True])
def test_a_build_without_vectors_says_that_it_is_slow(has_vectors, monkeypatch):
    monkeypatch.setattr(runtime, "has_vectors", lambda: has_vectors)
    messages = warnings_of(importlib.reload, msdbfa._config)[1]
    assert ["slow build" in message for message in messages] == ([] if has_vectors else [True])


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


# Each may import from those after it.
LAYERS = [
    "_html", "plot", "inference", "stats", "_estimators", "_auto", "_classify", "_search", "_io",
    "_report", "_fit", "_preprocess", "_model", "_data", "_parallel", "_progress", "_config",
    "_core", "_options", "_errors", "_warnings", "_typing",
]  # fmt: skip
CORE_LAYERS = ["graph", "optimise", "laws", "integrate", "threads", "common"]
PACKAGE = Path(msdbfa.__file__).parent


def imports_of(path):
    pattern = r"^\s*(?:from|c?import) msdbfa(\.[\w.]+)?(?: c?import (\w+))?"
    for module, name in re.findall(pattern, path.read_text("utf-8"), re.MULTILINE):
        yield [*module.split(".")[1:], name]


def test_imports_only_go_downward():
    sources = [p for p in PACKAGE.rglob("*") if p.suffix in (".py", ".pyi", ".pyx", ".pxd")]
    pairs = [
        (path.relative_to(PACKAGE).with_suffix("").parts, imported)
        for path in sources
        if path != PACKAGE / "__init__.py"
        for imported in imports_of(path)
    ]
    assert len(pairs) > 300
    for own, imported in pairs:
        assert LAYERS.index(own[0]) <= LAYERS.index(imported[0]), (own, imported)
        if own[0] == imported[0] == "_core":
            assert CORE_LAYERS.index(own[1]) <= CORE_LAYERS.index(imported[1]), (own, imported)


def test_comments_name_only_files_that_exist():
    root = Path(__file__).parents[1]
    if not (root / "msdbfa").exists():
        pytest.skip("needs the checkout")
    suffixes = (".py", ".pyx", ".pxd", ".c", ".h", ".md")
    folders = [root / name for name in ("msdbfa", "tools", "bench", "docs", "tests")]
    files = [path for folder in folders for path in folder.rglob("*") if path.suffix in suffixes]
    named = {
        (name, path.name)
        for path in files
        if path.is_relative_to(root / "msdbfa")
        for name in re.findall(
            r"(?<![\w/.<-])\w[\w/-]*\.(?:py|pyx|pxd|c|h|md)\b", path.read_text("utf-8")
        )
    }
    assert len(named) > 30
    missing = [
        pair for pair in named if not any(path.as_posix().endswith(f"/{pair[0]}") for path in files)
    ]
    assert not missing


def test_the_reference_values_can_be_made_again():
    path = Path(__file__).parents[1] / "tools" / "make_reference.py"
    if not path.exists():
        pytest.skip("needs the checkout")
    tool = runpy.run_path(str(path))
    for name in ("sdb_logpdf", "t_logcdf", "truncated_t_moments"):
        case = reference(name)[0 if name == "sdb_logpdf" else 1]
        assert tool["distance"](tool[name](case, 1.0), case) < 1e-8


@pytest.mark.parametrize(
    ("system", "build"), [("macos", "cp311-macosx_arm64"), ("linux", "cp311-manylinux_x86_64")]
)
def test_cibuildwheel_can_read_each_systems_settings(system, build):
    options = pytest.importorskip("cibuildwheel.options")
    arguments = options.CommandLineArguments.defaults()
    arguments.package_dir = Path(__file__).parents[1]
    job = options.Options(system, arguments, env={}).build_options(build)
    environment = job.environment.as_dictionary({"HOME": "/home"})
    assert "pytest" in job.test_command
    assert job.globals.build_selector(build)
    assert system != "macos" or environment["MACOSX_DEPLOYMENT_TARGET"] == "12.0"
