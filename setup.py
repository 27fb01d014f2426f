"""Build the Cython modules in ``msdbfa/_core`` and their SIMD kernels.

Each ``.pyx`` file is one extension. The C kernels that it owns are compiled once for each
instruction set and linked in.

Environment variables: ``MSDBFA_OPENMP=0`` builds without OpenMP, ``MSDBFA_ABI3=0`` for this Python
alone, and ``MSDBFA_DEBUG=1`` with bounds checks, AddressSanitizer and UBSan. An optimisation level
in ``CFLAGS`` is overruled, so that no build is slow by accident; ``MSDBFA_OPTIMISE=0`` gives -O0.
"""

import os
import sys
import sysconfig
import tempfile
import warnings
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

CORE = Path("msdbfa", "_core")
SIMD = CORE / "simd"
KERNELS = {
    "graph/kmeans": ["nearest.c"],
    "graph/neighbours": ["neighbours.c"],
    "integrate/factor/grid": ["factor/grid.c"],
    "integrate/factor/sequential": ["factor/sequential.c"],
    "integrate/factor/sites": ["factor/sites.c", "factor/sites_single.c"],
    "integrate/general/lattice": ["general/lattice.c"],
    "integrate/general/panels": ["general/panels.c"],
    "laws/directional": ["laws/directional.c"],
    "laws/fundamental": ["laws/fundamental.c"],
    "laws/hyperbolic": ["laws/hyperbolic.c"],
    "laws/intervals": ["laws/intervals_single.c", "laws/intervals_double.c"],
    "laws/kronecker_scale": ["laws/kronecker.c"],
    "laws/kronecker_sdb": ["laws/kronecker_sdb.c"],
    "laws/passes": ["laws/memberships.c"],
    "laws/sdb": ["laws/sdb_single.c", "laws/sdb_double.c"],
    "laws/symmetric": ["laws/symmetric.c", "laws/symmetric_single.c"],
}
DEBUG = os.environ.get("MSDBFA_DEBUG") == "1"
# One build serves every Python from 3.11 on. The free-threaded ones have no stable ABI.
ABI3 = os.environ.get("MSDBFA_ABI3") != "0" and not sysconfig.get_config_var("Py_GIL_DISABLED")
# Apple's compiler has no OpenMP runtime, and looks in none of the places where one is installed:
# Homebrew's on Apple silicon and on Intel, MacPorts', and conda's.
LIBOMP_FOLDERS = [
    ("/opt/homebrew/opt/libomp/include", "/opt/homebrew/opt/libomp/lib"),
    ("/usr/local/opt/libomp/include", "/usr/local/opt/libomp/lib"),
    ("/opt/local/include/libomp", "/opt/local/lib/libomp"),
    (f"{sys.prefix}/include", f"{sys.prefix}/lib"),
]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]
X86_FLAGS = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512dq", "-mfma"]}
SCHEDULE = ["-fschedule-insns", "-fsched-pressure"]
OPTIMISE = "-O" + os.environ.get("MSDBFA_OPTIMISE", "1" if DEBUG else "3")
# The system that the build is for, such as "win-amd64". Cross builds set _PYTHON_HOST_PLATFORM.
TARGET = sysconfig.get_platform()
OPENMP_PROBE = """
#include "common/openmp.h"
#if !OPENMP_VERSION
#error
#endif
int main(void) { return omp_get_max_threads() < 1; }
"""
X86_PROBE = """
#include "simd/dispatch.h"
#if !defined(__x86_64__) || !HAS_VECTORS
#error
#endif
#include <cpuid.h>
int main(void) { return 0; }
"""


def openmp_choices(compiler: str, platform: str) -> list[tuple[list[str], list[str]]]:
    """Return the compile and link flags that may give OpenMP, the user's own paths first."""
    if compiler == "msvc":
        return [(["/openmp"], [])]
    plain, apple = (["-fopenmp"], ["-fopenmp"]), ["-Xpreprocessor", "-fopenmp"]
    if platform.startswith("win"):
        return [(["-DMSDBFA_VCOMP"], ["-lvcomp140"]), plain]  # common/openmp.h says why
    if not platform.startswith("macosx"):
        return [plain]
    installed = [
        ([*apple, f"-I{include}"], [f"-L{lib}", f"-Wl,-rpath,{lib}", "-lomp"])
        for include, lib in LIBOMP_FOLDERS
        if Path(include, "omp.h").exists()
    ]
    return [(apple, ["-lomp"]), *installed, plain]


class BuildCore(build_ext):
    """Probe the compiler, then build each extension with its kernels."""

    def builds(self, program: str, compile_flags: list[str], link_flags: list[str]) -> bool:
        """Tell whether a C program compiles and links with the given flags."""
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(program)
            try:
                objects = self.compiler.compile(
                    [str(source)], folder, include_dirs=[str(CORE)], extra_postargs=compile_flags
                )
                self.compiler.link_executable(
                    objects, "probe", folder, extra_postargs=link_flags + self.user_link_flags()
                )
            except (CompileError, LinkError):
                return False
        return True

    def user_link_flags(self) -> list[str]:
        """Return LDFLAGS, which setuptools passes to libraries but not to executables."""
        return os.environ.get("LDFLAGS", "").split()

    def openmp_flags(self) -> tuple[list[str], list[str]]:
        """Return the compile and link flags for OpenMP, both empty for a serial build."""
        for flags in openmp_choices(self.compiler.compiler_type, TARGET):
            if os.environ.get("MSDBFA_OPENMP") != "0" and self.builds(OPENMP_PROBE, *flags):
                return flags
        warnings.warn("Building msdbfa without OpenMP: it will use one thread.", stacklevel=1)
        return [], []

    def build_extensions(self) -> None:
        """Settle the flags once, for all extensions."""
        compile_flags, link_flags = self.openmp_flags()
        self.kernel_flags: dict[str, list[str]] = {"portable": []}
        if self.builds(X86_PROBE, X86_FLAGS["avx512"], []):
            self.kernel_flags |= X86_FLAGS
        if self.compiler.compiler_type == "msvc":
            compile_flags += ["/std:c11"]  # its default is C89 with parts of C99
        else:
            # Nothing reads errno, and setting it keeps sqrt out of vector loops.
            compile_flags += ["-fno-math-errno", "-fvisibility=hidden"]
            compile_flags += [OPTIMISE, "-g", *SANITIZERS] if DEBUG else [OPTIMISE, "-g0"]
            link_flags += ["-lm", *SANITIZERS] if DEBUG else ["-lm"]
            # The kernels are long dependent chains. GCC interleaves them only when asked.
            if self.builds("int main(void) { return 0; }\n", ["-Werror", *SCHEDULE], []):
                self.kernel_flags = {k: v + SCHEDULE for k, v in self.kernel_flags.items()}
        for extension in self.extensions:
            extension.extra_compile_args += compile_flags
            extension.extra_link_args += link_flags
            if len(self.kernel_flags) > 1:
                extension.define_macros.append(("MSDBFA_X86", "1"))
        self.parallel: int | None = self.parallel or min(os.cpu_count() or 1, 4)
        super().build_extensions()

    def get_ext_filename(self, fullname: str) -> str:
        """Name a module for Windows as Windows does, whichever system builds it."""
        filename: str = super().get_ext_filename(fullname)
        return filename.replace(".abi3.so", ".pyd") if TARGET.startswith("win") else filename

    def build_extension(self, ext: Extension) -> None:
        """Compile the extension's kernel for each instruction set, then the extension."""
        kernels = [name for name in ext.depends if name.endswith(".c")]
        target = Path(self.get_ext_fullpath(ext.name))
        newest = max(Path(name).stat().st_mtime for name in ext.sources + ext.depends)
        if kernels and (self.force or not target.exists() or target.stat().st_mtime < newest):
            for name, flags in self.kernel_flags.items():
                ext.extra_objects += self.compiler.compile(
                    kernels,
                    output_dir=str(Path(self.build_temp, name)),
                    macros=[*ext.define_macros, (f"MSDBFA_ISA_{name.upper()}", "1")],
                    extra_postargs=ext.extra_compile_args + flags,
                )
        super().build_extension(ext)


def extension_for(source: Path) -> Extension:
    """Describe the extension that one ``.pyx`` file makes."""
    module = source.relative_to(CORE).with_suffix("")
    kernels = [SIMD / name for name in KERNELS.get(module.as_posix(), [])]
    kernel_files = [*kernels, *sorted(SIMD.rglob("*.h"))] if kernels else []
    return Extension(
        ".".join([*CORE.parts, *module.parts]),
        [source.as_posix()],
        include_dirs=[CORE.as_posix()],
        depends=[path.as_posix() for path in kernel_files],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if ABI3 else [],
        py_limited_api=ABI3,
    )


setup(
    ext_modules=cythonize(
        [extension_for(source) for source in sorted(CORE.rglob("*.pyx"))],
        build_dir="build/cython-debug" if DEBUG else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": DEBUG,
            "initializedcheck": DEBUG,
            "wraparound": False,
            "cdivision": True,
            "cpow": True,
            "auto_pickle": False,
            "freethreading_compatible": True,
            "binding": False,
            "emit_code_comments": False,
        },
    ),
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if ABI3 else {},
    cmdclass={"build_ext": BuildCore},
)
