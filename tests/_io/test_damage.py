"""``load`` refuses a file that lacks an array, or has one cut short or changed."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from catalogue import groups
from msdbfa import MFA, AutoCluster, MixtureClassifier, ModelSearch, load

SAMPLES = Path(__file__).parents[1] / "saved"


def damaged_versions(path, pattern=""):
    """Yield a description and the arrays of each way to drop or shorten one array of a file."""
    with np.load(path) as file:
        arrays = dict(file)
    for name, array in arrays.items():
        if name != "header" and re.match(pattern, name):
            yield f"{name} dropped", {key: value for key, value in arrays.items() if key != name}
            for axis in np.flatnonzero(array.shape):
                yield f"{name} cut on axis {axis}", arrays | {name: np.delete(array, -1, axis)}


def accepted(versions, folder):
    """Return the descriptions of the versions that load."""
    descriptions = set()
    for description, arrays in versions:
        np.savez(folder / "damaged.npz", **arrays)
        try:
            load(folder / "damaged.npz")
            descriptions.add(description)
        except ValueError as error:
            assert "damaged" in str(error)
    return descriptions


def test_load_refuses_a_file_without_its_means(tmp_path):
    rng = np.random.default_rng(0)
    z, X = rng.integers(0, 2, 150), rng.normal(size=(150, 3))
    X[:, :2] += 4.0 * z[:, None]
    frame = pd.DataFrame(X, columns=["x0", "x1", "x2"])
    AutoCluster(random_state=0).fit(frame).save(tmp_path / "whole.npz")
    versions = list(damaged_versions(tmp_path / "whole.npz", "hierarchy/linkage|moments/means"))
    assert len(versions) == 6 and not accepted(versions, tmp_path)


@pytest.mark.parametrize("estimator", [ModelSearch(MFA(), 2, 1, "UUU"), MixtureClassifier(MFA())])
def test_every_lost_or_shortened_array_is_refused(estimator, tmp_path):
    estimator.fit(*groups(60)).save(tmp_path / "whole.npz")
    assert not accepted(damaged_versions(tmp_path / "whole.npz"), tmp_path)


def test_the_checksum_covers_every_value_but_not_the_container(tmp_path):
    MFA(2, random_state=0).fit(groups(60)[0]).save(tmp_path / "whole.npz")
    with np.load(tmp_path / "whole.npz") as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].item())
    unsigned = {key: value for key, value in header.items() if key != "checksum"}
    versions = {
        "reordered": dict(reversed(arrays.items())),
        "changed": arrays | {"locations_": np.nextafter(arrays["locations_"], 0)},
        "other value": arrays | {"header": json.dumps(header | {"n_parameters_": 3})},
        "older": arrays | {"header": json.dumps(header | {"format_version": 3})},
        "no checksum": arrays | {"header": json.dumps(unsigned)},
    }
    assert accepted(versions.items(), tmp_path) == {"reordered"}


@pytest.mark.parametrize(
    ("name", "pattern", "untold"),
    [
        ("v1-ModelSearch", "results_", set()),
        ("v2-AutoCluster-wide", "view/axes|rival|profiles", set()),
        ("v3-AutoCluster", "(?!mixture|view)", set()),
        ("v3-AutoCluster-noise", "noise|view/(mask|powers)", {"view/mask/codes cut on axis 0"}),
        ("v3-MixtureClassifier", "_(lo|le|sha)", set()),
        ("v3-SDBMixture", "", {"labels_ cut on axis 0"}),
    ],
)
def test_an_old_file_is_refused_wherever_its_damage_can_be_told(name, pattern, untold, tmp_path):
    """Nothing else in an old file shows the lengths of the ``untold`` axes."""
    versions = list(damaged_versions(SAMPLES / f"{name}.npz", pattern))
    assert versions and accepted(versions, tmp_path) == untold
