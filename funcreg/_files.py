"""Writing a file so that a failure leaves the old one whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from funcreg.exceptions import StorageError


def resolved(path: str | os.PathLike) -> Path:
    """Return the file that a path stands for, through ``~`` and links."""
    return Path(os.path.realpath(os.path.expanduser(path)))


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` only when it is complete."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise StorageError(f"The place to write must be a file name, not {path!r}.")
    target = resolved(path)
    if target.exists() and not target.is_file():
        raise StorageError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Check that its folder exists, is writable and has room."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
