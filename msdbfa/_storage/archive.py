"""The container: a JSON header and plain arrays in one ``.npz`` file."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT, FORMAT_VERSION = "msdbfa", 1

Arrays = dict[str, NDArray[Any]]


def write(path: str | PathLike[str], header: dict[str, Any], arrays: Arrays) -> None:
    """Write the file under another name, and move it into place once it is on disk."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot save to {path}: it is a folder or a device, not a file.")
    text = json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION} | header)
    contents: dict[str, Any] = arrays | {"header": np.array(text)}
    draft = target.with_name(f".msdbfa-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez_compressed(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def blaming(path: str | PathLike[str]) -> Iterator[None]:
    """Report any failure as damage: zipfile, zlib and NumPy each have their own exceptions."""
    try:
        yield
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        raise ValueError(f"{path} is damaged, or is not an msdbfa model ({reason}).") from error


def read(path: str | PathLike[str]) -> tuple[dict[str, Any], Arrays]:
    """Return the header and the arrays of a file in a format that this release knows."""
    with Path(path).open("rb") as file, blaming(path):
        if file.read(2) != b"PK":
            raise ValueError("it is not an .npz file")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            if "header" not in archive:
                raise ValueError("it has no header")
            header = json.loads(archive["header"].item())
            if header["format"] != FORMAT or not header["format_version"] >= 1:
                raise ValueError("its header is of another kind")
            if header["format_version"] <= FORMAT_VERSION:
                return header, {name: archive[name] for name in archive}
    raise ValueError(
        f"{path} has format version {header['format_version']}, which is newer than this "
        f"release reads ({FORMAT_VERSION}). Upgrade msdbfa."
    )
