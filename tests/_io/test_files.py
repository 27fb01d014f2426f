"""``save`` changes nothing about who may read or write a file."""

import encodings.cp437  # noqa: F401 - zipfile needs it, and another user may not read our Python
import os
import re
import stat
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from catalogue import groups, normal_groups, rewrite
from msdbfa import MFA, MSDBFA, AutoCluster, MixtureClassifier, load

NOBODY = 65534
OLD, NEW = (MFA(G, random_state=0).fit(groups()[0]) for G in (1, 2))
IS_ROOT = sys.platform == "linux" and os.geteuid() == 0
needs_root = pytest.mark.skipif(not IS_ROOT, reason="only Linux's root can give a file away")


@contextmanager
def ordinary_user():
    """Give up root's right to write anywhere, for a while."""
    if not IS_ROOT:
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
        with pytest.raises(PermissionError, match="Cannot save to .*model.npz: you may not"):
            NEW.save(path)
        assert load(path).n_components == 1 and os.listdir(folder) == [path.name]


def test_a_file_that_is_open_for_reading_can_be_saved_over(tmp_path):
    path = tmp_path / "model.npz"
    OLD.save(path)
    with np.load(path):
        NEW.save(path)
    assert load(path).n_components == 2 and os.listdir(tmp_path) == [path.name]


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows locks a file by opening it")
def test_a_file_that_another_program_has_locked_is_left_alone(tmp_path):
    import _winapi

    path, no_sharing = tmp_path / "model.npz", 0
    OLD.save(path)
    handle = _winapi.CreateFile(
        str(path), _winapi.GENERIC_READ, no_sharing, 0, _winapi.OPEN_EXISTING, 0, 0
    )
    try:
        with pytest.raises(PermissionError, match="model.npz.*another program has locked it"):
            NEW.save(path)
    finally:
        _winapi.CloseHandle(handle)
    assert load(path).n_components == 1 and os.listdir(tmp_path) == [path.name]


@needs_root
def test_root_keeps_the_owner(tmp_path):
    path = tmp_path / "model.npz"
    OLD.save(path)
    os.chown(path, NOBODY, NOBODY)
    path.chmod(0o640)
    NEW.save(path)
    now = path.stat()
    assert (now.st_uid, now.st_gid, stat.S_IMODE(now.st_mode)) == (NOBODY, NOBODY, 0o640)


@needs_root
def test_another_user_who_may_write_keeps_the_owner_too():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.npz")
        OLD.save(path)
        path.parent.chmod(0o777)
        path.chmod(0o666)
        with ordinary_user():
            NEW.save(path)
        assert path.stat().st_uid == 0 and load(path).n_components == 2
        assert os.listdir(folder) == [path.name]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes for group and others")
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
        rewrite(path)  # as if the model had been saved with these values
        if name.startswith(("results_", "profiles", "moments", "lowest")):
            assert_array_equal(load(path).predict_proba(X), estimator.predict_proba(X))
        else:
            with pytest.raises(ValueError, match="NaN|no centre"):
                load(path)
