"""The archive: a tree of values in one ``.npz`` file. ``docs/file-format.md`` describes it.

Arrays are stored under their paths in the tree, and all else in a JSON header.
"""

import errno
import hashlib
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from msdbfa._io.atomic_write import replacing

FORMAT = "msdbfa"
FORMAT_VERSION = 4
FIRST_WITH_CHECKSUM = 4  # the version of the format

Tree = dict[str, Any]  # nested dicts, whose leaves are arrays or values that JSON can hold


def _take_arrays(tree: Tree, arrays: Tree, prefix: str = "") -> Tree:
    """Put a tree's arrays in ``arrays``, under their paths, and return the tree without them."""
    rest = {}
    for key, value in tree.items():
        if isinstance(value, np.ndarray):
            arrays[prefix + key] = value
        else:
            is_tree = isinstance(value, dict)
            rest[key] = _take_arrays(value, arrays, f"{prefix}{key}/") if is_tree else value
    return rest


def _checksum(tree: Tree) -> str:
    """Return the SHA-256 of a tree's plain values, and of each array's path, form and content."""
    arrays: Tree = {}
    rest = _take_arrays({key: value for key, value in tree.items() if key != "checksum"}, arrays)
    digest = hashlib.sha256(json.dumps(rest).encode())
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def verify_checksum(tree: Tree) -> None:
    """Refuse a tree from ``read`` that is not what was written, if its format can tell."""
    is_expected = "checksum" in tree or tree["format_version"] >= FIRST_WITH_CHECKSUM
    if is_expected and tree.get("checksum") != _checksum(tree):
        raise ValueError("its checksum is wrong, so an array or a value was lost, cut or changed")


def write(path: str | PathLike[str], tree: Tree) -> None:
    """Write a tree to a file. An existing file is replaced only once the new one is complete."""
    arrays: Tree = {}
    tree = {"format": FORMAT, "format_version": FORMAT_VERSION} | tree
    header = _take_arrays(tree, arrays) | {"checksum": _checksum(tree)}
    with replacing(path) as file:
        np.savez_compressed(file, header=np.array(json.dumps(header)), **arrays)


@contextmanager
def reported_as_damage(path: str | PathLike[str]) -> Iterator[None]:
    """Report any failure as a damaged file, unless it is a failure of the disk or the memory.

    zipfile, zlib and NumPy each raise their own exceptions for damage, and a bad offset in the
    file gives an OSError with EINVAL.
    """
    try:
        yield
    except Exception as error:
        is_disk_error = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
        if is_disk_error or isinstance(error, MemoryError | ImportError | Warning):
            raise
        reason = f"{type(error).__name__}: {error}"
        raise ValueError(f"{path} is damaged, or is not an msdbfa model ({reason}).") from error


def refuse_newer(version: int, source: object) -> None:
    """Refuse a format that is newer than this release. ``source`` names the file or pickle."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade msdbfa."
        )


def _check_sizes(file: BinaryIO) -> None:
    """Refuse an array whose shape needs more bytes than are stored, before it is allocated."""
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            with archive.open(member) as stream:
                np.lib.format.read_magic(stream)
                shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
            if np.prod(shape, dtype=float) * dtype.itemsize > member.file_size:
                raise ValueError(f"{member.filename} is shorter than it claims")
    file.seek(0)


def read(path: str | PathLike[str]) -> Tree:
    """Return the tree of a file in a format that this release knows."""
    with Path(path).open("rb") as file, reported_as_damage(path):
        if file.read(2) != b"PK":
            raise ValueError("it is not an .npz file")
        _check_sizes(file)
        with np.load(file, allow_pickle=False) as archive:
            if "header" not in archive:
                raise ValueError("it has no header")
            tree = json.loads(archive["header"].item())
            if tree["format"] != FORMAT or not tree["format_version"] >= 1:
                raise ValueError("its header names another format")
            is_readable = tree["format_version"] <= FORMAT_VERSION  # else it is refused below
            array_names = [name for name in archive if name != "header"]
            for name in array_names if is_readable else ():
                *branches, leaf = name.split("/")
                branch = tree
                for key in branches:
                    branch = branch[key]
                branch[leaf] = archive[name]
    refuse_newer(tree["format_version"], path)
    return tree
