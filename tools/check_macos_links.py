"""Check what the modules of a macOS wheel, and its libomp, ask of the system that loads them.

usage: python tools/check_macos_links.py WHEEL LIBOMP

A module leaves Python's symbols undefined, so the linker cannot report a missing kernel.
"""

import sys
import tempfile
import zipfile
from pathlib import Path

from macholib import mach_o
from macholib.MachO import MachO
from macholib.SymbolTable import SymbolTable

OLDEST_MACOS = 12
LOOKED_UP_AT_RUN_TIME = 0xFE  # in place of the number of the library that has a symbol


def check(path: Path) -> None:
    """Refuse a file that is not for Apple silicon and macOS 12, or that misses a symbol."""
    binary = MachO(str(path), allow_unknown_load_commands=True)
    (header,) = binary.headers
    assert mach_o.CPU_TYPE_NAMES[header.header.cputype] == "ARM64", path
    (build,) = (data for load, data, _ in header.commands if load.cmd == mach_o.LC_BUILD_VERSION)
    assert build.minos <= OLDEST_MACOS << 16, f"{path} asks for macOS {build.minos >> 16}"
    missing = [
        name
        for symbol, name in SymbolTable(binary).undefsyms
        if symbol.n_desc >> 8 & 0xFF == LOOKED_UP_AT_RUN_TIME
        and not name.lstrip(b"_").startswith(b"Py")
    ]
    assert not missing, f"{path} misses {missing}"


def main() -> None:
    """Check every module of the wheel."""
    check(Path(sys.argv[2]))
    with zipfile.ZipFile(sys.argv[1]) as wheel, tempfile.TemporaryDirectory() as folder:
        modules = [name for name in wheel.namelist() if name.endswith(".so")]
        assert modules, "The wheel has no extension."
        for name in modules:
            check(Path(wheel.extract(name, folder)))
    print(f"All {len(modules)} extensions link for Apple silicon and macOS {OLDEST_MACOS}.")


if __name__ == "__main__":
    main()
