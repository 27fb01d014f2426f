# What the scripts that check other platforms share. They source this file.
#
# Downloads and tool chains are kept in MSDBFA_CACHE, by default ~/.cache/msdbfa. Delete that
# folder to start again with the newest of everything.
# shellcheck shell=bash
set -euo pipefail
checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${MSDBFA_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/msdbfa}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir -p "$cache"

# Run a command, and show its output only if it fails.
step() { "$@" >"$scratch/log" 2>&1 || { cat "$scratch/log" >&2 && return 1; }; }

# Copy the checkout's files, or those under the given paths, to the current folder.
copy() {
    git -C "$checkout" ls-files --cached --others --exclude-standard "$@" | tar -cC "$checkout" -T - | tar -x
}

# Go to a fresh copy of the checkout. Only Cython's C files are kept there from earlier builds.
enter_build_folder() {
    local folder
    folder=$cache/source-$(cksum <<<"$checkout" | cut -d ' ' -f 1)
    mkdir -p "$folder/build" && cd "$folder"
    exec 9>"$folder.lock" && flock 9 # one build at a time
    find . -mindepth 1 -maxdepth 2 ! -path ./build ! -path ./build/cython -prune -exec rm -rf {} +
    copy
}

# usage: conda FOLDER ARGUMENT...   Make an environment of conda-forge's packages.
conda() { step micromamba create --yes --override-channels -c conda-forge -p "$@"; }

# usage: cached NAME COMMAND...   Fill $cache/NAME, unless the same command has done so before.
cached() {
    local name=$1
    shift
    [ "$(cat "$cache/$name.done" 2>/dev/null)" != "$*" ] || return 0
    rm -rf "${cache:?}/$name" "$cache/$name.done"
    "$@"
    echo "$*" >"$cache/$name.done"
}

# Install those of the given Debian packages that are missing.
debian() {
    [ "$(dpkg-query --show --showformat '${db:Status-Status}\n' "$@" 2>&1 | sort -u)" != installed ] || return 0
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    step "${as_root[@]}" apt-get update
    step "${as_root[@]}" apt-get install --yes --no-install-recommends "$@"
}

# Print the requirements of the given dependency groups, one to a line. "package" is its own.
requirements() {
    "${PYTHON:-python3}" -c '
import sys, tomllib
project = tomllib.load(open(sys.argv[1], "rb"))
groups = project["dependency-groups"] | {"package": project["project"]["dependencies"]}
def show(group):
    for entry in groups[group]:
        print(entry) if isinstance(entry, str) else show(entry["include-group"])
for group in sys.argv[2:]:
    show(group)' "$checkout/pyproject.toml" "$@"
}

make_cross_tools() {
    step "${PYTHON:-python3}" -m venv "$cache/cross"
    step "$cache/cross/bin/pip" install "$@"
}

# Put the cross compiler first in PATH, as `zig`, with a Python that can build the package.
use_cross_tools() {
    local wanted
    mapfile -t wanted < <(requirements cross)
    cached cross make_cross_tools "${wanted[@]}"
    zig_folder=$(echo "$cache"/cross/lib/python3*/site-packages/ziglang)
    export PATH=$cache/cross/bin:$zig_folder:$PATH ZIG_GLOBAL_CACHE_DIR=$cache/zig ZIG_LOCAL_CACHE_DIR=$cache/zig
}

# The oldest Python that the wheels serve, for Windows. It brings Microsoft's C and OpenMP libraries.
fetch_windows_python() { cached windows conda "$cache/windows" --platform win-64 python=3.11 vcomp14; }
