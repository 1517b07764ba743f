"""The file: a zip of one JSON document, .npy arrays, and their checksums."""

import hashlib
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

from numpy.lib import format as npy

from funcreg._files import replacing
from funcreg._typing import Array
from funcreg._version import __version__
from funcreg.exceptions import StorageError, warn

FORMAT = 2
MAX_BYTES = 4_000_000_000
MANIFEST, CHECKSUMS = "funcreg.json", "SHA256SUMS"
# Booleans, integers, floats, durations and dates. Objects would need pickle.
ARRAY_KINDS = "biufmM"
# Parsed text takes up to about so many times its length in memory.
_TEXT_COST = 25


class _Digesting:
    """Passes bytes on to a file, and hashes them."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.digest = file, hashlib.sha256()

    def write(self, content: bytes) -> int:
        self.digest.update(content)
        return self._file.write(content)


def write(path: str | os.PathLike, tree: Any, arrays: Mapping[str, Array]) -> None:
    """Write the archive. The same content gives the same bytes."""
    document = {"format": FORMAT, "funcreg": __version__, "model": tree}
    members: dict[str, Any] = {MANIFEST: json.dumps(document, allow_nan=False).encode(), **arrays}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        lines = []
        for name, content in members.items():
            with archive.open(_entry(name), "w", force_zip64=True) as member:
                sink: Any = _Digesting(member)
                if isinstance(content, bytes):
                    sink.write(content)
                else:
                    npy.write_array(sink, content, version=(1, 0), allow_pickle=False)
            lines.append(f"{sink.digest.hexdigest()}  {name}\n")
        archive.writestr(_entry(CHECKSUMS), "".join(lines))
    if (size := _unpacked_size(archive)) > MAX_BYTES:
        warn([f"{path} is so large that loading it needs max_bytes={size}."])


@contextmanager
def reading(path: str | os.PathLike, max_bytes: int) -> Iterator[tuple[int, Any, Callable[[str], Array]]]:
    """Yield the format, the JSON tree and a reader of arrays. Any failure, even later, is a StorageError."""
    with _open(path) as file:
        try:
            _check_size(path, os.fstat(file.fileno()).st_size, max_bytes)
            with _as_archive(path, file) as archive:
                _check_size(path, _unpacked_size(archive), max_bytes)
                document = json.loads(_read_text(archive, MANIFEST))
                _check_format(path, document)
                _check_digests(archive)
                yield document["format"], document["model"], partial(_read_array, archive)
        except (StorageError, MemoryError):
            raise
        # Arbitrary bytes can trip zipfile, json, numpy, pandas or a constructor in any way.
        except Exception as error:
            cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
            raise StorageError(
                f"{path} is damaged or was altered ({cause}). Get another copy, or fit the model again."
            ) from error


def _entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)
    # The same on every system. Floats hardly compress, so only text is deflated.
    entry.create_system, entry.external_attr = 3, 0o100644 << 16
    entry.compress_type = zipfile.ZIP_STORED if name.endswith(".npy") else zipfile.ZIP_DEFLATED
    return entry


def _open(path: str | os.PathLike) -> IO[bytes]:
    if not isinstance(path, str | os.PathLike):
        raise StorageError(f"load takes the name of a file, not a {type(path).__name__}.")
    if not os.path.isfile(source := os.path.expanduser(path)):
        cause = "it is a folder or a device" if os.path.exists(source) else "there is no such file"
        raise StorageError(f"Cannot read {path}: {cause}. Give the name of a saved model.")
    try:
        return open(source, "rb")
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error


def _as_archive(path: str | os.PathLike, file: IO[bytes]) -> zipfile.ZipFile:
    # A zip file starts with the name of its first member, and ends with its index.
    starts_well = MANIFEST.encode() in (start := file.read(64)) and start.startswith(b"PK")
    archive = zipfile.ZipFile(file) if zipfile.is_zipfile(file) else None
    if archive is None and starts_well:
        raise StorageError(f"{path} is cut short. Copy or download it again.")
    if archive is None or not (starts_well or MANIFEST in archive.namelist()):
        raise StorageError(f"{path} is not a saved funcreg model. Give a file that funcreg saved.")
    # zipfile bounds the output of no other method.
    if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in archive.infolist()):
        raise ValueError("it has an unknown compression")
    return archive


def _unpacked_size(archive: zipfile.ZipFile) -> int:
    return sum(e.file_size * (1 if e.filename.endswith(".npy") else _TEXT_COST) for e in archive.infolist())


def _check_size(path: str | os.PathLike, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise StorageError(
            f"{path} would take {size:,} bytes or more, and the limit is {max_bytes:,}. "
            "If you trust the file and have the memory, raise max_bytes=."
        )


def _check_format(path: str | os.PathLike, document: Any) -> None:
    if type(version := document["format"]) is not int or version < 1:
        raise ValueError("it has no format number")
    if version > FORMAT:
        raise StorageError(
            f"{path} has format {version}, and funcreg {__version__} reads up to format {FORMAT}. "
            f"Upgrade to version {document.get('funcreg')!r:.30} or later."
        )


def _check_digests(archive: zipfile.ZipFile) -> None:
    expected = dict(line.split()[::-1] for line in _read_text(archive, CHECKSUMS).splitlines())
    for name in dict.fromkeys([MANIFEST, *expected, *(n for n in archive.namelist() if n.endswith(".npy"))]):
        member: Any = archive.open(name)
        with member:
            if hashlib.file_digest(member, "sha256").hexdigest() != expected.get(name):
                raise ValueError(f"{name} does not match its checksum")


def _read_text(archive: zipfile.ZipFile, name: str) -> str:
    # Without a size, zipfile would inflate up to a gigabyte more than the member declares.
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size).decode()


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as member:
        if not name.endswith(".npy") or npy.read_magic(member) != (1, 0):
            raise ValueError(f"{name} is not an array")
        # numpy allocates whatever the header asks for, so it is compared with the member's size first.
        shape, _, dtype = npy.read_array_header_1_0(member)
        if dtype.kind not in ARRAY_KINDS:
            raise ValueError(f"{name} does not hold numbers")
        if math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size - member.tell():
            raise ValueError(f"{name} does not have the size that it declares")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False).astype(dtype.newbyteorder("="), copy=False)
