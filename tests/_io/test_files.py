"""``save`` changes nothing about who may read or write a file."""

import encodings.cp437  # noqa: F401 - zipfile needs it, and another user may not read our Python
import os
import re
import stat
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from catalogue import groups, normal_groups
from msdbfa import MFA, MSDBFA, AutoCluster, MixtureClassifier, load
from processes import linux_only

pytestmark = linux_only
NOBODY = 65534
OLD, NEW = (MFA(G, random_state=0).fit(groups()[0]) for G in (1, 2))


def need_root():
    if os.geteuid() != 0:
        pytest.skip("only root can give a file away")


@contextmanager
def ordinary_user():
    """Give up root's right to write anywhere, for a while."""
    if os.geteuid() != 0:
        yield
        return
    os.setresuid(NOBODY, NOBODY, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)


def test_a_read_only_file_is_left_alone():
    with ordinary_user(), tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.npz")
        OLD.save(path)
        path.chmod(0o444)
        with pytest.raises(PermissionError):
            NEW.save(path)
        assert load(path).n_components == 1 and os.listdir(folder) == [path.name]


def test_root_keeps_the_owner(tmp_path):
    need_root()
    path = tmp_path / "model.npz"
    OLD.save(path)
    os.chown(path, NOBODY, NOBODY)
    path.chmod(0o640)
    NEW.save(path)
    now = path.stat()
    assert (now.st_uid, now.st_gid, stat.S_IMODE(now.st_mode)) == (NOBODY, NOBODY, 0o640)


def test_another_user_who_may_write_keeps_the_owner_too():
    need_root()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.npz")
        OLD.save(path)
        path.parent.chmod(0o777)
        path.chmod(0o666)
        with ordinary_user():
            NEW.save(path)
        assert path.stat().st_uid == 0 and load(path).n_components == 2
        assert os.listdir(folder) == [path.name]


def test_the_draft_of_a_private_file_is_private(tmp_path, monkeypatch):
    path, modes, write = tmp_path / "model.npz", [], np.savez_compressed

    def watched(file, **arrays):
        modes.append(stat.S_IMODE(os.fstat(file.fileno()).st_mode))
        write(file, **arrays)

    (tmp_path / "plain").touch()
    monkeypatch.setattr(np, "savez_compressed", watched)
    OLD.save(path)
    path.chmod(0o600)
    NEW.save(path)
    assert modes == [stat.S_IMODE((tmp_path / "plain").stat().st_mode), 0o600]


@pytest.mark.parametrize(
    "estimator",
    [MSDBFA(2), AutoCluster(2), MixtureClassifier()],
    ids=["mixture", "auto", "classes"],
)
def test_nan_in_a_file_is_refused_unless_it_enters_no_prediction(tmp_path, estimator):
    X, y = normal_groups(0, [100, 100], [0, 4], 4)
    X, path = np.exp(X), tmp_path / "model.npz"
    estimator.set_params(random_state=0).fit(X, y).save(path)
    with np.load(path) as file:
        arrays = dict(file)
    floats = [name for name, values in arrays.items() if values.dtype.kind == "f" and values.size]
    for name in {re.sub(r"\d+", "", name): name for name in floats}.values():  # one of each kind
        np.savez(path, **arrays | {name: arrays[name] * np.nan})
        if name.startswith(("results_", "profiles", "moments")):
            assert_array_equal(load(path).predict_proba(X), estimator.predict_proba(X))
        else:
            with pytest.raises(ValueError, match="NaN|no centre"):
                load(path)
