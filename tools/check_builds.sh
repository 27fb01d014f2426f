#!/usr/bin/env bash
# Build a copy of the checkout in other ways, and run the core's tests on each.
#
# usage: tools/check_builds.sh [sanitizers] [serial] [clang] [aarch64]
# On Debian the last two need clang, libomp-dev, gcc-aarch64-linux-gnu and libc6-dev-arm64-cross.
set -euo pipefail
cd "$(dirname "$0")/.."
./run python -m pip install --quiet 'setuptools>=77' 'Cython>=3.1'
python=$PWD/.venv/bin/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

build() {
    mkdir "$scratch/$kind"
    git ls-files --cached --others --exclude-standard | tar -cT - | tar -xC "$scratch/$kind"
    cd "$scratch/$kind"
    env "$@" "$python" setup.py --quiet build_ext --inplace >/dev/null
}
try() {
    env "$@" "$python" -c 'import msdbfa; print(msdbfa.__file__); msdbfa.show_config()'
    env OMP_NUM_THREADS=1 "$@" "$python" -m pytest -q -n 2 --capture=sys \
        tests/{_core/{integrate,laws,simd},_data/test_reading.py,_fit,_model,stats}
}

[ $# -gt 0 ] || set -- sanitizers serial clang aarch64
for kind in "$@"; do (
    echo "== $kind"
    case $kind in
        sanitizers)
            build MSDBFA_DEBUG=1 CC=gcc
            # libstdc++ too, or AddressSanitizer stops at the first C++ exception in SciPy.
            runtimes="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
            try LD_PRELOAD="$runtimes" ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc
            ;;
        serial) build MSDBFA_OPENMP=0 && try ;;
        clang) build CC=clang LDSHARED='clang -shared' && try ;;
        aarch64)
            for kernel in msdbfa/_core/simd/{,*/}*.c; do
                aarch64-linux-gnu-gcc -O3 -Wall -Werror -DMSDBFA_ISA_PORTABLE -c "$kernel" -o "$scratch/kernel.o"
            done
            echo "The portable kernels compile."
            ;;
        *) echo "Unknown build: $kind" >&2 && exit 2 ;;
    esac
) done
