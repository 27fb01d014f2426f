name: Checks and wheels

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11" # the lowest dependencies have wheels for it
      - run: .ci/run
      - uses: actions/upload-artifact@v7
        with:
          name: sdist
          path: dist/*.tar.gz

  wheels:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - if: runner.os == 'macOS' # for libomp
        uses: mamba-org/setup-micromamba@v2
      - run: pip install "cibuildwheel>=3,<4"
      - run: cibuildwheel --output-dir wheelhouse
      - uses: actions/upload-artifact@v7
        with:
          name: wheels-${{ matrix.os }}
          path: wheelhouse/*.whl

  # The script that tools/check_matrix.sh runs, so the released wheel has the tested compiler.
  windows-wheel:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v2
      - run: tools/cross_build.sh windows wheelhouse
      - uses: actions/upload-artifact@v7
        with:
          name: wheels-windows
          path: wheelhouse/*.whl

  windows-tests:
    needs: windows-wheel
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", numpy: "numpy==1.26.4" } # whose default integer has 32 bits
          - { python: "3.14", numpy: "numpy" }
    runs-on: windows-latest
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - uses: actions/download-artifact@v8
        with:
          name: wheels-windows
          path: wheelhouse
      - run: rm -r msdbfa # or the tests would import the sources
      - run: python -m pip install "pip>=25.1"
      - run: python -m pip install wheelhouse/*.whl "${{ matrix.numpy }}" --group test
      - run: python -c "import msdbfa; msdbfa.show_config()"
      - run: OMP_NUM_THREADS=1 python -m pytest -n 2 tests

  # A source build with Microsoft's compiler. No release waits for it, since none ships it.
  windows-source:
    runs-on: windows-latest
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - run: pip install ".[plot]"
      - run: python examples/wine.py

  release:
    if: startsWith(github.ref, 'refs/tags/v')
    needs: [checks, wheels, windows-tests]
    runs-on: ubuntu-latest
    environment: pypi # the one that the project's trusted publisher on PyPI names
    permissions:
      id-token: write
    steps:
      - uses: actions/download-artifact@v8
        with:
          path: dist
          merge-multiple: true
      - name: Check that the tag names the version that was built
        run: test -f "dist/msdbfa-${GITHUB_REF_NAME#v}.tar.gz"
      - uses: pypa/gh-action-pypi-publish@release/v1
