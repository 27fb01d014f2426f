"""Save fitted models with their answers, or check that another system's models answer alike."""

import argparse
import pickle
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.testing import assert_array_equal
from sklearn.base import clone

import msdbfa

# Of a log density and of a probability. Scores come from single precision and adaptive rules.
TOLERANCE = 1e-4


def cases() -> Iterator[tuple[str, Any, np.ndarray, np.ndarray | None]]:
    """Yield a name, an estimator, and its rows and classes. Some values are missing."""
    rng = np.random.default_rng(0)
    y = np.arange(600) % 2
    X = rng.gamma(3, size=(len(y), 6)) + rng.normal(size=(len(y), 1)) + 4 * y[:, None]
    X[rng.random(X.shape) < 0.05] = np.nan
    for name in ("MFA", "MTFA", "MSDBFA", "MSTFA", "MGHFA", "MCFUSTFA", "AutoCluster"):
        yield name, getattr(msdbfa, name)(2), X, None
    yield "ordinal", msdbfa.MSDBFA(2, column_kinds={0: "ordinal"}), np.round(X / 3, 0), None
    yield "matrices", msdbfa.MatrixMixture(2), X.reshape(-1, 2, 3), None
    yield "classifier", msdbfa.MixtureClassifier(), X, y


def answers(model: Any, X: np.ndarray) -> np.ndarray:
    """Return the probabilities of the rows, and their log densities if the model has them."""
    densities = [model.score_samples(X)] if hasattr(model, "score_samples") else []
    return np.column_stack([model.predict_proba(X), *densities])


def save(folder: Path) -> None:
    """Save each model as a file and as a pickle, after checking that threads change no bit."""
    folder.mkdir()
    for name, estimator, X, y in cases():
        serial, threaded = (
            clone(estimator).set_params(random_state=0, n_threads=n).fit(X, y) for n in (1, 3)
        )
        assert_array_equal(answers(serial, X), answers(threaded, X), name)
        serial.save(folder / f"{name}.npz")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(serial))
        np.save(folder / f"{name}.npy", answers(serial, X))
    print(f"{sys.platform}: one thread and three give the same bits")


def check(folder: Path) -> bool:
    """Tell whether the saved models, and their pickles, give the saved answers."""
    differences = []
    for name, _, X, _ in cases():
        pickled = pickle.loads((folder / f"{name}.pickle").read_bytes())
        for model in (msdbfa.load(folder / f"{name}.npz"), pickled):
            differences.append(np.abs(answers(model, X) - np.load(folder / f"{name}.npy")).max())
        print(f"{name} from {folder.name}: answers differ by {np.max(differences[-2:]):.1e}")
    return bool(np.max(differences) <= TOLERANCE)


def main() -> None:
    """Save, check or both."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", type=Path, metavar="FOLDER")
    parser.add_argument("--check", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.save:
        save(arguments.save)
    sys.exit(arguments.check is not None and not check(arguments.check))


if __name__ == "__main__":
    main()
