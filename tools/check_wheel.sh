#!/usr/bin/env bash
# Build the sdist, its wheel and a manylinux wheel in dist/, and try that wheel outside the
# checkout: with the newest dependencies, and then with the lowest that pyproject.toml declares.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
step() { "$@" >"$scratch/log" 2>&1 || { cat "$scratch/log" && return 1; }; }

step "${PYTHON:-python3}" -m venv "$scratch/builder"
export PATH="$scratch/builder/bin:$PATH"
step pip install 'pip>=25.1'
step pip install --group wheel
step python -m build --outdir "$scratch/plain"
rm -rf dist
step auditwheel repair --wheel-dir dist "$scratch"/plain/*.whl
cp "$scratch"/plain/*.tar.gz dist
wheel=$(echo "$checkout"/dist/*manylinux*.whl)
python -m zipfile --list "$wheel" >"$scratch/contents"
for needed in 'msdbfa/py.typed' 'msdbfa/_core/laws/passes.pyi' 'msdbfa.libs/lib[a-z]*omp'; do
    grep -q "$needed" "$scratch/contents" || { echo "The wheel lacks $needed." && exit 1; }
done
lowest=$(python -c '
import tomllib
print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"])' | sed 's/>=/==/g')

step python -m venv --without-pip "$scratch/user"
install() { step pip --python "$scratch/user/bin/python" install "$@"; }
cp -r README.md examples tests pyproject.toml "$scratch"
cd "$scratch"
# A newcomer's path: the README's code and the examples, with only what the README installs.
install "${wheel}[plot]"
export MPLBACKEND=agg
user/bin/python -c 'import msdbfa; msdbfa.show_config()'
step user/bin/python -c '
import re
exec("".join(re.findall(r"```python\n(.*?)```", open("README.md", encoding="utf-8").read(), re.DOTALL)))'
user/bin/python examples/wine.py | grep ARI
# shellcheck disable=SC2086 # a list of requirements
install $lowest 'matplotlib==3.8.*' 'pandas==2.2.*' 'contourpy<1.3.3' polars pytest pytest-xdist hypothesis mpmath
OMP_NUM_THREADS=1 step user/bin/python -m pytest -n 2 -W ignore::DeprecationWarning \
    tests/{_fit/test_driver.py,_estimators/test_sklearn.py,_io,plot,stats}
echo "$(basename "$wheel") works, also with $lowest."
