#!/usr/bin/env bash
# Try every build, Python and processor that one x86-64 Linux machine can. It takes over an hour.
#
# usage: tools/check_matrix.sh [PART...]
#   manylinux    build the manylinux_2_28 wheel in dist/, and check it with auditwheel
#   3.11 ... 3.14  run the tests with that wheel
#   3.14t        build for free-threaded Python, and run the tests
#   git          install from a Git address, and run the example
#   aarch64      cross-compile, look for NEON code, and compare results under qemu-user
#   strict       compile the kernels as standard C without vectors, which is what MSVC gets
#   workflow     check the GitHub workflow with actionlint
#   sanitizers, serial, clang   build in that way, and run the core's tests
#
# It needs micromamba, for conda-forge's Pythons and compilers. On Debian, aarch64 needs
# gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user, and clang needs clang and libomp-dev.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

step() { "$@" >"$scratch/log" 2>&1 || { cat "$scratch/log" && return 1; }; }
conda() { step micromamba create --yes --override-channels -c conda-forge -p "$work/$1" "${@:2}"; }
copy() { git -C "$checkout" ls-files --cached --others --exclude-standard "$@" | tar -cC "$checkout" -T - | tar -x; }
# Make an environment of the given Python, with the given requirements, and put it first in PATH.
use() {
    conda env "$1" pip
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
    OMP_NUM_THREADS=1 python -m pytest -q -n auto --maxprocesses 4 --capture=sys --disable-warnings "$@"
}
core_tests() { run_tests tests/{_core/{integrate,laws,simd},_data/test_reading.py,_fit,_model,stats}; }

[ $# -gt 0 ] || set -- manylinux 3.11 3.12 3.13 3.14 3.14t git aarch64 strict workflow sanitizers serial clang
for part in "$@"; do (
    echo "== $part"
    work=$scratch/$part
    mkdir -p "$work/source" && cd "$work/source"
    case $part in
        manylinux)
            conda gcc gcc_linux-64=13 sysroot_linux-64=2.28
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
        aarch64)
            use python=3.11 "$(wheel)" 'setuptools>=77' 'Cython>=3.1' --group "$checkout/pyproject.toml:test"
            python "$checkout/tools/compare_processors.py" "$work/x86.npz"
            conda arm --platform linux-aarch64 python=3.11
            step pip install --target "$work/arm/lib/python3.11/site-packages" --only-binary :all: \
                --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 scikit-learn narwhals tqdm
            copy
            step env CC=aarch64-linux-gnu-gcc LDSHARED='aarch64-linux-gnu-gcc -shared' \
                python setup.py build_ext --inplace
            for kernel in $(find build -path '*/portable/*' -name '*.o' | sort); do
                count=$(aarch64-linux-gnu-objdump -d "$kernel" | grep -cE 'f(ml[as]|mul|add)\s+v[0-9]+\.(2d|4s)')
                echo "${kernel#*simd/}: $count NEON multiplications and additions"
            done
            PYTHONPATH=. OMP_NUM_THREADS=2 qemu-aarch64 -L /usr/aarch64-linux-gnu "$work/arm/bin/python3.11" \
                "$checkout/tools/compare_processors.py" "$work/arm.npz" "$work/x86.npz"
            ;;
        strict)
            for kernel in "$checkout"/msdbfa/_core/simd/{,*/}*.c; do
                gcc -std=c99 -pedantic-errors -Wall -Wvla -Wno-unused -Werror -fsyntax-only -U__SSE2__ \
                    -DMSDBFA_SCALAR -DMSDBFA_ISA_PORTABLE "$kernel"
            done
            echo "The kernels are standard C."
            ;;
        workflow)
            conda lint actionlint shellcheck
            cd "$checkout" && PATH="$work/lint/bin:$PATH" actionlint && echo "The workflow is sound."
            ;;
        sanitizers)
            build MSDBFA_DEBUG=1 CC=gcc
            # libstdc++ too, or AddressSanitizer stops at the first C++ exception in SciPy.
            LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
                ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc core_tests
            ;;
        serial) build MSDBFA_OPENMP=0; core_tests ;;
        clang) build CC=clang LDSHARED='clang -shared'; core_tests ;;
        *) echo "Unknown part: $part" >&2 && exit 2 ;;
    esac
) done
