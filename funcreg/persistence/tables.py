"""pandas indexes and frames. A column is saved as an index of its values."""

from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.persistence.archive import ARRAY_KINDS
from funcreg.persistence.kind import Kind
from funcreg.persistence.labels import in_zone, zone_of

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


TABLE_KINDS = [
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
            zone_of(index),
            index.name,
        ),
        lambda values, zone, name: in_zone(pd.DatetimeIndex(values, name=name), zone),
    ),
    Kind("frame", pd.DataFrame, ("index", "columns", "values"), _split_frame, _build_frame),
]
