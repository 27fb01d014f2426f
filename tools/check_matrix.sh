#!/usr/bin/env bash
# Try every build, Python and processor that one x86-64 Linux machine can. It takes over an hour.
#
# usage: tools/check_matrix.sh [PART...] [-- PYTEST_ARGUMENT...]
#   manylinux    build the manylinux_2_28 wheel in dist/, and check it with auditwheel
#   3.11 ... 3.14  run the tests with that wheel
#   3.14t        build for free-threaded Python, and run the tests
#   git          install from a Git address, and run the example
#   windows      all of these, under Wine:
#     windows-wheel    build the Windows wheel in dist/
#     windows-newest, windows-lowest   run the README's code and the tests, with such dependencies
#     windows-results  compare results with Linux, and open each system's saved models on the other
#     windows-speed    compare the processor time of a large fit with that on Linux
#   macos        compile and link every extension for Apple silicon and macOS 12
#   aarch64      cross-compile, look for NEON code, and compare results under qemu-user
#   strict       compile all the C without the extensions that Microsoft's compiler lacks
#   unoptimised  build at -O0, and import every extension
#   workflow     check the GitHub workflow with actionlint
#   sanitizers, serial, clang   build in that way, and run the core's tests
#
# It needs Debian and micromamba, and installs the rest. tools/common.sh says what it keeps.
# Comparisons with Linux use `./run python`, or LINUX_PYTHON if that has this checkout built.
# shellcheck source=tools/common.sh
source "$(dirname "$0")/common.sh"

parts=()
while [ $# -gt 0 ] && [ "$1" != -- ]; do parts+=("$1") && shift; done
pytest_arguments=("${@:2}")
[ ${#parts[@]} -gt 0 ] ||
    parts=(manylinux 3.11 3.12 3.13 3.14 3.14t git windows macos aarch64 strict unoptimised workflow sanitizers serial clang)

# Make an environment of the given Python, with the given requirements, and put it first in PATH.
use() {
    conda "$work/env" "$1" pip
    export PATH="$work/env/bin:$PATH"
    step pip install 'pip>=25.1'
    step pip install "${@:2}"
}
# Install a copy of the checkout in place, built under the given variables.
build() {
    use python=3.11 --group "$checkout/pyproject.toml:test"
    copy
    step env "$@" pip install --editable .
}
wheel() { ls "$checkout"/dist/*manylinux_2_28*.whl; }
run_tests() {
    python -c 'import sys, msdbfa; print(sys.version.split()[0], msdbfa.__file__); msdbfa.show_config()'
    OMP_NUM_THREADS=1 python -m pytest -q -n auto --maxprocesses 4 --capture=sys --disable-warnings "$@" "${pytest_arguments[@]}"
}
core_tests() { run_tests tests/{_core/{integrate,laws,simd},_data/test_reading.py,_fit,_model,stats}; }
linux_python() {
    if [ -n "${LINUX_PYTHON:-}" ]; then PYTHONPATH=$checkout "$LINUX_PYTHON" "$@"; else "$checkout/run" python "$@"; fi
}
wine_python() { "$checkout/tools/wine_python.sh" "$@"; }

for part in "${parts[@]}"; do (
    echo "== $part"
    work=$scratch/$part
    mkdir -p "$work/source" && cd "$work/source"
    case $part in
        manylinux)
            conda "$work/gcc" gcc_linux-64=13 sysroot_linux-64=2.28
            use python=3.11 --group "$checkout/pyproject.toml:wheel"
            copy
            cc=$work/gcc/bin/x86_64-conda-linux-gnu-gcc
            step env CC="$cc" LDSHARED="$cc -shared" python -m build --wheel --outdir "$work/plain"
            mkdir -p "$checkout/dist"
            step env LD_LIBRARY_PATH="$work/gcc/lib" auditwheel repair --only-plat \
                --plat manylinux_2_28_x86_64 --wheel-dir "$checkout/dist" "$work"/plain/*.whl
            auditwheel show "$(wheel)" | sed -n 1,5p
            ;;
        3.1?)
            use "python=$part" "$(wheel)" --group "$checkout/pyproject.toml:test"
            copy README.md docs examples pyproject.toml tests tools; run_tests
            ;;
        3.14t)
            # Polars has no free-threaded build, so the test files that import it are left out.
            mkdir "$work/package" && (cd "$work/package" && copy)
            use python-freethreading=3.14 "${work}/package[plot,dask]" hypothesis mpmath pyarrow pytest pytest-xdist
            copy README.md docs examples pyproject.toml tests tools
            python -c 'import sys, msdbfa; assert not sys._is_gil_enabled()'
            PYTHON_GIL=0 run_tests $(grep -rl '^import polars' tests | sed 's/^/--ignore=/')
            ;;
        git)
            use python=3.13 "msdbfa[plot] @ git+file://$checkout"
            copy examples; python examples/wine.py | grep ARI
            ;;
        windows) "$checkout/tools/check_matrix.sh" windows-{wheel,newest,lowest,results,speed} -- "${pytest_arguments[@]}" ;;
        windows-wheel) "$checkout/tools/cross_build.sh" windows "$checkout/dist" ;;
        windows-newest | windows-lowest)
            # tests/test_examples.py runs the code in the README and in the manual.
            copy README.md docs examples pyproject.toml tests tools
            wine_python "${part#windows-}" -c 'import msdbfa; msdbfa.show_config()'
            OMP_NUM_THREADS=1 wine_python "${part#windows-}" -u -m pytest -q --capture=sys --disable-warnings \
                "${pytest_arguments[@]}"
            ;;
        windows-results)
            linux_python "$checkout/tools/compare_processors.py" "$work/linux.npz"
            wine_python newest "$checkout/tools/compare_processors.py" "$work/windows.npz" "$work/linux.npz"
            linux_python "$checkout/tools/exchange_models.py" --save "$work/linux"
            wine_python lowest "$checkout/tools/exchange_models.py" --save "$work/windows" --check "$work/linux"
            linux_python "$checkout/tools/exchange_models.py" --check "$work/windows"
            ;;
        windows-speed)
            linux_python "$checkout/tools/time_large_fit.py" "$work/linux.json"
            wine_python newest "$checkout/tools/time_large_fit.py" "$work/windows.json" "$work/linux.json"
            ;;
        macos)
            "$checkout/tools/cross_build.sh" macos "$work"
            "$cache/cross/bin/python" "$checkout/tools/check_macos_links.py" "$work"/*.whl "$cache/macos/lib/libomp.dylib"
            ;;
        aarch64)
            debian gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
            use_cross_tools
            emulate() { qemu-aarch64 -L /usr/aarch64-linux-gnu "$@"; }
            for precision in -UMSDBFA_SINGLE -DMSDBFA_SINGLE; do
                for compiler in aarch64-linux-gnu-gcc 'zig cc -target aarch64-linux-gnu'; do
                    $compiler -O3 $precision "$checkout/tools/check_lanes.c" -lm -o lanes && emulate lanes
                done
            done
            linux_python "$checkout/tools/compare_processors.py" "$work/x86.npz"
            conda "$work/arm" --platform linux-aarch64 python=3.11
            mapfile -t wanted < <(requirements package)
            step pip install --target "$work/arm/lib/python3.11/site-packages" --only-binary :all: --python-version 3.11 \
                --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 "${wanted[@]}"
            enter_build_folder
            step env CC=aarch64-linux-gnu-gcc LDSHARED='aarch64-linux-gnu-gcc -shared' \
                python setup.py build_ext --inplace
            find build -path '*/portable/*' -name '*.o' -exec aarch64-linux-gnu-objdump -d {} + >"$work/code"
            for instruction in fmla fmin fmax fsqrt bsl; do
                echo "$instruction on vectors: $(grep -cE "\s$instruction\s+v[0-9]+\.(2d|4s|16b)" "$work/code")"
            done
            PYTHONPATH=. OMP_NUM_THREADS=2 emulate "$work/arm/bin/python3.11" \
                "$checkout/tools/compare_processors.py" "$work/arm.npz" "$work/x86.npz"
            ;;
        strict)
            use_cross_tools
            fetch_windows_python
            enter_build_folder
            step python setup.py --version # which runs Cython
            compile() {
                zig clang --target=x86_64-windows-gnu -fsyntax-only -Wvla -Wpointer-arith -Werror \
                    -isystem "$zig_folder/lib/include" -isystem "$zig_folder/lib/libc/include/any-windows-any" "$@"
            }
            compile -std=c99 -pedantic-errors -Wall -Wgnu -Wno-unused -include tests/_core/simd/like_msvc.h \
                -DMSDBFA_ISA_PORTABLE msdbfa/_core/simd/{,*/}*.c
            find msdbfa -name '*.pyx' | sed 's|\(.*\)pyx|build/cython/\1c|' | while read -r module; do
                compile -std=c11 -Wgnu -Wzero-length-array -include tests/_core/simd/like_msvc.h -DWITH_PYTHON \
                    -DMS_WIN64 -DPy_LIMITED_API=0x030B0000 -isystem "$cache/windows/include" -Imsdbfa/_core "$module"
            done
            echo "The kernels and the modules need no extension of GCC or Clang."
            ;;
        unoptimised)
            use_cross_tools
            enter_build_folder
            step env MSDBFA_OPTIMISE=0 python setup.py build_ext --inplace
            linux_python -c '
import importlib, pathlib, sys
sys.path.insert(0, sys.argv[1])
for path in (paths := list(pathlib.Path(sys.argv[1], "msdbfa").rglob("*.pyx"))):
    module = importlib.import_module(".".join(path.relative_to(sys.argv[1]).with_suffix("").parts))
    assert module.__file__.startswith(sys.argv[1])
print(f"All {len(paths)} extensions import.")' "$PWD"
            ;;
        workflow)
            conda "$work/lint" actionlint shellcheck
            cd "$checkout" && PATH="$work/lint/bin:$PATH" actionlint && echo "The workflow is sound."
            ;;
        sanitizers)
            build MSDBFA_DEBUG=1 CC=gcc
            # libstdc++ too, or AddressSanitizer stops at the first C++ exception in SciPy.
            LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
                ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc core_tests
            ;;
        serial) build MSDBFA_OPENMP=0; core_tests ;;
        clang) debian clang libomp-dev; build CC=clang LDSHARED='clang -shared'; core_tests ;;
        *) echo "Unknown part: $part" >&2 && exit 2 ;;
    esac
) done
