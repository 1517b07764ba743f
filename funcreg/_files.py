"""Writing files: a failure leaves the old one whole, and a spreadsheet runs no cell."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from funcreg.exceptions import StorageError

# A spreadsheet runs a cell that starts like this, unless it is a plain number.
_FORMULA = re.compile(r"(?![+-]?[\d.]+\Z)(\s*[=+@-]|\s*[\t\r\n])")


def inert(cell: Any) -> Any:
    """Return a CSV cell, behind an apostrophe if it is text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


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
