#!/usr/bin/env bash
# Build a wheel for another system on Linux, with Clang. It needs Python 3.11+ and micromamba.
#
# usage: tools/cross_build.sh windows|macos DESTINATION
#
# The Windows wheel is the one that is released. The macOS wheel only shows that every extension
# compiles and links for Apple silicon: it holds no libomp, and the released one is built on a Mac.
# shellcheck source=tools/common.sh
source "$(dirname "$0")/common.sh"
system=${1:?usage: tools/cross_build.sh windows|macos DESTINATION}
destination=$(realpath -m "${2:?The destination is missing.}")
use_cross_tools

# usage: build PLATFORM TARGET COMPILE_FLAGS LINK_FLAGS   Leave a wheel in $scratch/plain.
build() {
    enter_build_folder
    # CFLAGS replaces Python's own flags, so the first two are repeated from those.
    step env _PYTHON_HOST_PLATFORM="$1" CC="zig cc -target $2" LDSHARED="zig cc -target $2 -shared" \
        CFLAGS="-DNDEBUG -fwrapv $3" LDFLAGS="$4" \
        python -m build --wheel --no-isolation --outdir "$scratch/plain"
    if grep 'without OpenMP' "$scratch/log" >&2; then return 1; fi
}

case $system in
    windows)
        fetch_windows_python
        printf '%s\n' 'LIBRARY vcomp140.dll' EXPORTS _vcomp_fork _vcomp_set_num_threads omp_in_parallel \
            omp_get_{max_threads,num_procs,thread_num} >"$scratch/vcomp140.def"
        step zig dlltool -m i386:x86-64 -d "$scratch/vcomp140.def" -l "$cache/windows/libs/vcomp140.lib"
        # The linker would leave an import library beside each module, and so in the wheel.
        build win-amd64 x86_64-windows-gnu "-DMS_WIN64 -I$cache/windows/include" \
            "-s -L$cache/windows/libs -lpython3 -Wl,--out-implib,$scratch/unused.lib"
        step delvewheel repair --add-path "$cache/windows" --wheel-dir "$destination" "$scratch"/plain/*.whl
        ;;
    macos)
        CONDA_OVERRIDE_OSX=12.0 cached macos conda "$cache/macos" --platform osx-arm64 python=3.11 llvm-openmp
        build macosx-12.0-arm64 aarch64-macos.12.0 "-I$cache/macos/include/python3.11 -I$cache/macos/include" \
            "-L$cache/macos/lib -undefined dynamic_lookup"
        mkdir -p "$destination" && cp "$scratch"/plain/*.whl "$destination"
        ;;
    *) echo "Unknown system: $system" >&2 && exit 2 ;;
esac
