#!/usr/bin/env bash
# Run a Windows Python under Wine, with the Windows wheel in dist/ and what the tests need.
#
# usage: tools/wine_python.sh newest|lowest [ARGUMENT...]
#
# The first word chooses the versions of the dependencies, and Python gets the other arguments.
# shellcheck source=tools/common.sh
source "$(dirname "$0")/common.sh"
versions=${1:?usage: tools/wine_python.sh newest|lowest [ARGUMENT...]}
shift

install() {
    step "$cache/cross/bin/pip" install --platform win_amd64 --python-version 3.11 --only-binary :all: \
        --no-compile --upgrade --target "$cache/$versions/Lib/site-packages" "$@"
}
# A Python of its own, since the tests start processes that do not inherit PYTHONPATH.
make_python() {
    cp --archive --link "$cache/windows" "$cache/$versions"
    install "$@"
}
install_wheel() {
    rm -rf "$cache/$versions"/Lib/site-packages/msdbfa*
    install --no-deps "$1"
}

debian wine wine64
use_cross_tools
fetch_windows_python
case $versions in
    newest) mapfile -t wanted < <(requirements package test) ;;
    lowest) mapfile -t wanted < <(requirements package test | sed 's/>=/==/') ;;
    *) echo "Unknown versions: $versions" >&2 && exit 2 ;;
esac
# pip reads the markers of requirements as on Linux, so it misses the two that only Windows needs.
cached "$versions" make_python "${wanted[@]}" colorama tzdata
# Polars needs ProcessPrng, which Wine 8 lacks. This library forwards it to an older equivalent.
if [ ! -f "$cache/$versions/bcryptprimitives.dll" ]; then
    printf '%s\n' EXPORTS 'ProcessPrng = advapi32.SystemFunction036' >"$scratch/random.def"
    step zig clang --target=x86_64-windows-gnu -x c -c /dev/null -o "$scratch/empty.obj"
    step zig lld-link /dll /noentry "/def:$scratch/random.def" "/out:$cache/$versions/bcryptprimitives.dll" \
        "$scratch/empty.obj"
fi
wheel=$(find "$checkout/dist" -name '*win_amd64.whl' -printf '%T@ %p\n' | sort -n | tail -n 1 | cut -d ' ' -f 2-)
cached "$versions/wheel" install_wheel "$wheel" "$(cksum <"$wheel")"

export WINEPREFIX=$cache/wine WINEDEBUG=-all WINEPATH="Z:$cache/$versions;Z:$cache/$versions/Library/bin"
# Microsoft's own libraries come first. Wine's copy of the C library lacks functions that NumPy uses.
export WINEDLLOVERRIDES="mscoree,mshtml=;ucrtbase,vcomp140,vcruntime140,vcruntime140_1,msvcp140=n,b"
# Under Wine, root could write to a read-only file, which no user of Windows can.
as_user=()
[ "$(id -u)" != 0 ] || as_user=(setpriv --bounding-set -dac_override)
# Windows' Python cannot start on some of Linux's files and terminals, so it gets pipes.
: | env -u PYTHONPATH -u PYTHONDONTWRITEBYTECODE "${as_user[@]}" wine "$cache/$versions/python.exe" "$@" 2>&1 | cat
