"""Replace a file without losing it to a failed save, or changing who may read it.

A complete draft is written first, and then renamed to the file. Where a renamed draft could not
have the file's owner and permissions, as on Windows, it is copied into the file instead.
"""

import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import BinaryIO

_PRIVATE, _BY_UMASK = 0o600, 0o666
_ACCESS_LIST = "system.posix_acl_access"


def _take_over_access(draft: Path, target: Path, old: os.stat_result) -> bool:
    """Give the draft the target's owner and permissions. False means that it may not have them."""
    if sys.platform == "win32":  # Python cannot copy its access lists, nor replace an open file
        return False
    new = draft.stat()
    if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        try:
            os.chown(draft, old.st_uid, old.st_gid)
        except OSError:
            return False
    with suppress(AttributeError, OSError):  # one that the folder handed down
        os.removexattr(draft, _ACCESS_LIST)
    with suppress(AttributeError, OSError):
        os.setxattr(draft, _ACCESS_LIST, os.getxattr(target, _ACCESS_LIST))
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))
    return True


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _copy_into(target: Path, draft: Path) -> None:
    """Write over a file that cannot be replaced. If that fails, the draft is the whole copy."""
    kept = draft.with_suffix(".whole")
    draft.rename(kept)
    try:
        with kept.open("rb") as source, target.open("wb") as file:
            shutil.copyfileobj(source, file)
            _sync(file)
    except BaseException as error:
        error.add_note(f"The whole new file is in {kept}.")
        raise
    kept.unlink()


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a draft to write to, which becomes the file once it is on disk."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot save to {path}: it is a folder or a device, not a file.")
    old = target.stat() if target.exists() else None
    if old is not None:  # renaming asks only the folder, so ask the file too
        try:
            os.close(os.open(target, os.O_WRONLY))
        except PermissionError as error:
            raise PermissionError(
                error.errno,
                f"Cannot save to {path}: you may not write to that file, or another program has "
                "locked it.",
            ) from error
    draft = target.with_name(f".msdbfa-{secrets.token_hex(8)}.tmp")
    mode = _BY_UMASK if old is None else _PRIVATE
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            _sync(file)
        if old is None or _take_over_access(draft, target, old):
            os.replace(draft, target)
        else:
            _copy_into(target, draft)
    finally:
        draft.unlink(missing_ok=True)
