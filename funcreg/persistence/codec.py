"""Between a description and JSON that refers to arrays by name, with tags for the values that JSON lacks.

Those are the labels of subjects and categories, and pandas' indexes and frames. All formats share them.
"""

import datetime as dt
import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.exceptions import StorageError
from funcreg.persistence.archive import ARRAY_KINDS

TAG = "@"


@dataclass(frozen=True)
class Kind:
    """A type of value that JSON lacks.

    Attributes
    ----------
    tag : str
        Its name in the file, which never changes.
    type : type
    fields : tuple of str
        The names of its parts in the file.
    split : callable
        Returns an object's parts, in that order.
    build : callable
        Takes the parts in that order, which may be anything, and returns the object or raises.
    """

    tag: str
    type: Any
    fields: tuple[str, ...]
    split: Callable[[Any], tuple]
    build: Callable[..., Any]


def _attributes(tag: str, cls: type, *names: str) -> Kind:
    """Return the kind that is saved as some attributes, and built from them by keyword."""

    def by_keyword(*parts: Any) -> Any:
        return cls(**dict(zip(names, parts, strict=True)))

    return Kind(tag, cls, names, lambda value: tuple(getattr(value, n) for n in names), by_keyword)


def _text(tag: str, cls: type, write: Callable[[Any], str], read: Callable[[str], Any]) -> Kind:
    """Return the kind that is saved as one piece of text."""

    def build(content: Any) -> Any:
        if not isinstance(content, str):
            raise TypeError(f"a {tag} is not text")
        return read(content)

    return Kind(tag, cls, ("text",), lambda value: (write(value),), build)


def _zone_of(value: Any) -> str | float | None:
    """Return the time zone of one or many timestamps: its name, or else a fixed offset in seconds."""
    if (zone := value.tzinfo) is None:
        return None
    offset = zone.utcoffset(None) or dt.timedelta()
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or offset.total_seconds()


def _in_zone(moments: Any, zone: str | float | None) -> Any:
    """Return one or many timestamps, given in UTC if they have a zone, in that zone."""
    if zone is None:
        return moments
    # Given text, pandas would also take the name of any file.
    found = ZoneInfo(zone).key if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))
    return moments.tz_localize("UTC").tz_convert(found)


def _split_timestamp(value: pd.Timestamp) -> tuple:
    return int(value.asm8.view("i8")), value.unit, _zone_of(value)


def _split_datetime(value: dt.datetime) -> tuple:
    return (pd.Timestamp(value),)


_LABELS = [
    _text("float", float, repr, float),
    _text("bytes", bytes, bytes.hex, bytes.fromhex),
    _text("decimal", Decimal, str, Decimal),
    _text("uuid", UUID, str, UUID),
    _text("date", dt.date, dt.date.isoformat, dt.date.fromisoformat),
    _text("time", dt.time, dt.time.isoformat, dt.time.fromisoformat),
    Kind("datetime", dt.datetime, ("timestamp",), _split_datetime, pd.Timestamp.to_pydatetime),
    _attributes("timedelta", dt.timedelta, "days", "seconds", "microseconds"),
    Kind(
        "timestamp",
        pd.Timestamp,
        ("count", "unit", "zone"),
        _split_timestamp,
        lambda count, unit, zone: _in_zone(pd.Timestamp(np.datetime64(count, unit)), zone),
    ),
    Kind(
        "duration",
        pd.Timedelta,
        ("count", "unit"),
        lambda value: (int(value.asm8.view("i8")), value.unit),
        lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
    ),
    Kind(
        "period",
        pd.Period,
        ("ordinal", "frequency"),
        lambda value: (value.ordinal, value.freqstr),
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    _attributes("interval", pd.Interval, "left", "right", "closed"),
    Kind("na", type(pd.NA), (), lambda _: (), lambda: pd.NA),
    Kind("nat", type(pd.NaT), (), lambda _: (), lambda: pd.NaT),
]


_NULLABLE = [f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)]
# The types that are restored from a list. Any other is inferred from the values.
_LISTED = ("object", "str", "string", "boolean", "Float32", "Float64", *_NULLABLE)


def _split_index(index: pd.Index) -> tuple:
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in ARRAY_KINDS:
        return index.to_numpy(), None, index.name
    return tuple(index), str(index.dtype) if str(index.dtype) in _LISTED else None, index.name


def _build_index(values: Any, dtype: str | None, name: Any) -> pd.Index:
    if dtype not in (None, *_LISTED):
        raise ValueError("an index has an unknown type")
    # Before pandas 3, "str" would turn a missing value into text.
    dtype = None if dtype == "str" else dtype
    values = values if isinstance(values, np.ndarray) else list(values)
    return pd.Index(values, dtype, name=name, tupleize_cols=False)


def _build_range(values: Array, name: Any) -> pd.RangeIndex:
    start, step = int(values[0]) if len(values) else 0, int(values[1] - values[0]) if len(values) > 1 else 1
    return pd.RangeIndex(start, start + step * len(values), step, name=name)


def _split_levels(index: pd.MultiIndex) -> tuple:
    return tuple(index.levels), tuple(index.codes), tuple(index.names)


def _build_frame(index: pd.Index, columns: pd.Index, values: tuple[pd.Index, ...]) -> pd.DataFrame:
    if any(len(column) != len(index) for column in values):
        raise ValueError("the columns of a table differ in length")
    series = {j: pd.Series(column.array, index, column.dtype) for j, column in enumerate(values)}
    return pd.DataFrame(series, index).set_axis(columns, axis=1)


def _split_frame(frame: pd.DataFrame) -> tuple:
    # An index cannot hold half-precision floats.
    columns = (column.astype("f4") if column.dtype == "f2" else column for _, column in frame.items())
    return frame.index, frame.columns, tuple(pd.Index(c, c.dtype, tupleize_cols=False) for c in columns)


_TABLES = [
    Kind("index", pd.Index, ("values", "dtype", "name"), _split_index, _build_index),
    # Written out, so that no file can stand for more values than it holds.
    Kind("index.range", pd.RangeIndex, ("values", "name"), lambda i: (i.to_numpy(), i.name), _build_range),
    Kind(
        "index.multi",
        pd.MultiIndex,
        ("levels", "codes", "names"),
        _split_levels,
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    Kind(
        "index.categorical",
        pd.CategoricalIndex,
        ("codes", "categories", "ordered", "name"),
        lambda index: (index.codes, index.categories, index.ordered, index.name),
        lambda codes, categories, ordered, name: pd.CategoricalIndex(
            pd.Categorical.from_codes(codes, categories, ordered), name=name
        ),
    ),
    Kind(
        "index.datetime",
        pd.DatetimeIndex,
        ("values", "zone", "name"),
        lambda index: (
            (index.tz_convert(None) if index.tz else index).to_numpy(),
            _zone_of(index),
            index.name,
        ),
        lambda values, zone, name: _in_zone(pd.DatetimeIndex(values, name=name), zone),
    ),
    Kind("frame", pd.DataFrame, ("index", "columns", "values"), _split_frame, _build_frame),
]
KINDS = [
    Kind("list", list, ("items",), lambda items: (tuple(items),), list),
    Kind("dict", dict, ("items",), lambda mapping: (tuple(mapping.items()),), dict),
    *_LABELS,
    *_TABLES,
]


def encode(root: Any) -> tuple[Any, dict[str, Array]]:
    """Return the JSON tree of a description, and the arrays that it names."""
    kinds = {kind.type: kind for kind in KINDS}
    arrays: dict[str, Array] = {}

    def visit(value: Any) -> Any:
        value = _native(value)
        if value is None or isinstance(value, str | int) or (type(value) is float and math.isfinite(value)):
            return value
        if isinstance(value, tuple):
            return [visit(item) for item in value]
        if type(value) is dict and all(isinstance(key, str) and key != TAG for key in value):
            return {str(key): visit(item) for key, item in value.items()}
        if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_KINDS:
            name = f"arrays/{len(arrays)}.npy"
            # The order in memory is kept, since the last digits of a matrix product depend on it.
            arrays[name] = value if value.flags.forc else value.copy(order="K")
            return {TAG: "array", "file": name}
        kind = kinds.get(type(value)) or (kinds[pd.Index] if isinstance(value, pd.Index) else None)
        if kind is None:
            raise StorageError(
                f"The model holds a {type(value).__name__} ({value!r:.40}), which cannot be saved. "
                "Label subjects and categories with text, numbers or dates, and fit again."
            )
        return {TAG: kind.tag, **dict(zip(kind.fields, map(visit, kind.split(value)), strict=True))}

    return visit(root), arrays


def _unknown(tag: str, fields: dict[str, Any]) -> Any:
    raise ValueError(f"it holds a {tag!r}, which this version of funcreg does not know")


def decode(
    tree: Any, read_array: Callable[[str], Array], other: Callable[[str, dict[str, Any]], Any] = _unknown
) -> Any:
    """Return the description in a JSON tree. `other` reads the records whose tag is not one of `KINDS`."""
    kinds, used = {kind.tag: kind for kind in KINDS}, set()

    def visit(node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(visit, node))
        if not isinstance(node, dict):
            return node
        if TAG not in node:
            return {key: visit(item) for key, item in node.items()}
        if node[TAG] == "array":
            # Otherwise a small file could fill the memory with copies.
            if node["file"] in used:
                raise ValueError("it uses an array twice")
            used.add(node["file"])
            return read_array(node["file"])
        if (kind := kinds.get(node[TAG])) is None:
            return other(node[TAG], {key: visit(item) for key, item in node.items() if key != TAG})
        if differing := node.keys() ^ {TAG, *kind.fields}:
            raise ValueError(f"its {kind.tag} differs from this version's in {min(differing)!r}")
        return kind.build(*(visit(node[name]) for name in kind.fields))

    return visit(tree)


def _native(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    return value.item() if isinstance(value, np.generic) else value
