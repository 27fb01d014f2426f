"""Peers in R, which are timed inside R so that its start-up does not count."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


@cache
def has_package(name: str) -> bool:
    """Tell whether Rscript is present and has a package."""
    command = ["Rscript", "-e", f"library({name})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def run(
    package: str, expression: str, seed: int = 0, **matrices: NDArray[np.float64]
) -> tuple[NDArray[np.float64], float]:
    """Return the numbers that an R expression gives for named matrices, and its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"suppressMessages(library({package}))", f"set.seed({seed})"]
        for name, matrix in matrices.items():
            np.savetxt(Path(folder, name), matrix)
            lines.append(f"{name} <- unname(as.matrix(read.table('{name}')))")
        lines += [
            f"began <- Sys.time(); value <- {expression}",
            "cat(sprintf('%.17g', c(difftime(Sys.time(), began, units='secs'), value)))",
        ]
        command = ["Rscript", "-e", "; ".join(lines)]
        output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    numbers = np.array(output.stdout.split(), dtype=float)
    return numbers[1:], float(numbers[0])


def mclust(
    X: NDArray[np.float64], counts: Sequence[int] = range(1, 10), seed: int = 0
) -> tuple[NDArray[np.intp], float]:
    """Return Mclust's groups and its seconds. The default counts are its own."""
    call = f"Mclust(X, G=c({', '.join(map(str, counts))}), verbose=FALSE)$classification"
    groups, seconds = run("mclust", call, seed, X=X)
    return groups.astype(np.intp), seconds
