"""MATLAB files up to version 7, read by scipy."""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from funcreg.data.files.options import Options
from funcreg.data.files.sheet import Bundle, warn
from funcreg.exceptions import DataError

_HEADER, _COMPRESSED = 128, 15


def read_matlab(path: Path, name: str, options: Options) -> Bundle:
    """Return the matrices, vectors and cell arrays of a file, and the fields of its structs, by name."""
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        _check_unpacked_size(file, str(path), options)
        file.seek(0)
        options.check_size(
            str(path), cells=sum(int(np.prod(shape, dtype=float)) for _, shape, _ in whosmat(file))
        )
        file.seek(0)
        content = loadmat(file)
    variables: dict[str, Any] = {}
    for key, value in content.items():
        if not key.startswith("__"):
            for field, entry in _fields(key, value):
                if field in variables:
                    raise DataError(f"{path} has two variables or fields named {field!r}. Rename one.")
                variables[field] = _variable(entry, options, str(path))
    if lost := [key for key, value in variables.items() if value is None]:
        warn(
            f"{path}: {', '.join(map(repr, lost))} was left out. Save tables, strings, dates and arrays of "
            "three dimensions as matrices or cell arrays."
        )
    options.check_size(str(path), cells=sum(map(_count, variables.values())))
    return Bundle(name, str(path), {key: value for key, value in variables.items() if value is not None})


def _check_unpacked_size(file: Any, where: str, options: Options) -> None:
    """Measure the compressed variables, since the shape of a cell array says nothing of its contents."""
    order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER)[-2:])
    size = 0
    while order and len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{order}II", tag)
        end, unpacker = file.tell() + length, zlib.decompressobj()
        while kind == _COMPRESSED and (packed := file.read(min(2**14, end - file.tell()))):
            size += len(unpacker.decompress(packed))
            options.check_size(where, size=size)
        file.seek(end)


def _fields(name: str, value: Any) -> list[tuple[str, Any]]:
    """Open a struct. An array of structs has one element for each subject."""
    if type(value) is not np.ndarray or not value.dtype.names:
        return [(name, value)]
    if value.size == 1:
        return [pair for key in value.dtype.names for pair in _fields(key, value[key].item())]
    return [(key, value[key]) for key in value.dtype.names]


def _variable(value: Any, options: Options, where: str) -> Any:
    """Return a matrix, a vector, a list of texts or a list of curves, or None for anything else."""
    if hasattr(value, "toarray"):
        options.check_size(where, cells=value.shape[0] * value.shape[1])
        value = value.toarray()
    if type(value) is not np.ndarray or value.dtype.names or np.squeeze(value).ndim > 2:
        return None
    value = np.atleast_1d(np.squeeze(value))
    if value.dtype.kind == "U":
        return [text.strip() for text in value.ravel().tolist()]
    if value.dtype != object:
        codes = [float(code) for code in options.na if code.lstrip("-").replace(".", "", 1).isdecimal()]
        value = np.where(np.isin(value, codes), np.nan, value) if codes else value
        return value.T if options.transpose else value
    cells: list[Any] = [_variable(cell, options, where) for cell in value] if value.ndim == 1 else [None]
    if any(cell is None or np.ndim(cell) != 1 for cell in cells):
        return None
    if all(len(cell) <= 1 for cell in cells):
        return [cell[0] if len(cell) else None for cell in cells]
    return cells


def _count(value: Any) -> int:
    return sum(map(np.size, value)) if isinstance(value, list) else np.size(value)
