#!/usr/bin/env bash
# Bundle libomp in a macOS wheel, under the name that lets a process share one copy of it.
#
# usage: tools/repair_macos_wheel.sh WHEEL DESTINATION ARCHITECTURES
#
# delocate gives a bundled library a name of its own, so it is loaded beside any other libomp, and
# two of them can crash a process. The loader reuses a library that is asked for, and known, as
# @rpath/libomp.dylib. That is how LightGBM, XGBoost and conda-forge's packages ask for theirs.
set -euo pipefail
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
shared=@rpath/libomp.dylib

delocate-wheel --require-archs "$3" --wheel-dir "$scratch/bundled" "$1"
python -m wheel unpack --dest "$scratch/open" "$scratch"/bundled/*.whl
root=$(echo "$scratch"/open/*)

install_name_tool -id "$shared" "$root/msdbfa/.dylibs/libomp.dylib"
codesign --force --sign - "$root/msdbfa/.dylibs/libomp.dylib"
find "$root" -name '*.so' | while read -r module; do
    bundled=$(otool -L "$module" | awk '/libomp\.dylib/ { print $1; exit }')
    [ -n "$bundled" ] || continue
    install_name_tool -change "$bundled" "$shared" -add_rpath "$(dirname "$bundled")" "$module"
    codesign --force --sign - "$module"
done
python -m wheel pack --dest-dir "$2" "$root"
