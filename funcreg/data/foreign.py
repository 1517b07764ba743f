"""Objects of other libraries as pandas or as plain arrays, without importing a library that is not in use."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from funcreg.data import arrays
from funcreg.data.origin import NO_LABELS, is_row_numbers
from funcreg.exceptions import DataError

_BASIS_POINTS = 101


@dataclass(frozen=True, eq=False)
class Sampled:
    """The values of curves, with whichever of their times, subjects and name of time came with them."""

    values: Any
    grid: Any = None
    index: Any = None
    time: str | None = None


def to_native(value: Any) -> Any:
    """Return another library's table or column as pandas, its curves as `Sampled`, and the rest as it is."""
    if isinstance(value, pd.Series) and _is_fdata(value.array):
        parts = _from_fdata(value.array)
        return Sampled(parts.values, parts.grid, value.index, parts.time)
    if isinstance(value, pd.Series):
        return plain_column(value)
    if isinstance(value, pd.DataFrame | np.ndarray | list | tuple | dict | str):
        return value
    if _is_fdata(value):
        return _from_fdata(value)
    if hasattr(value, "data_vars"):
        return dict(value.coords) | dict(value.data_vars)
    if type(value).__module__.startswith("pyarrow"):
        # Arrow's own conversion restores a pandas index, and takes the arrays that narwhals does not.
        value = value.to_table() if hasattr(value, "to_table") else value
        value = value.read_all() if hasattr(value, "read_all") else value
        return _unlabelled(from_arrow(value)) if hasattr(value, "to_pandas") else value
    frame = nw.from_native(value, pass_through=True, allow_series=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame | nw.Series):
        return value
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if frame.implementation.is_pandas_like():
        return frame.to_pandas()
    if isinstance(frame, nw.Series):
        return _unlabelled(_column(frame))
    return _unlabelled(pd.DataFrame({column.name: _column(column) for column in frame.iter_columns()}))


def from_arrow(value: Any) -> Any:
    """Convert a table or an array. Left alone, Arrow drops the time zone of timestamps inside lists."""

    def is_zoned(kind: Any) -> bool:
        return bool(getattr(getattr(kind, "value_type", None), "tz", None)) and hasattr(kind, "value_field")

    if not hasattr(value, "schema"):
        return pd.Series(value.to_pylist(), dtype=object) if is_zoned(value.type) else value.to_pandas()
    frame = value.to_pandas()
    for field in value.schema:
        if is_zoned(field.type):
            frame[field.name] = from_arrow(value[field.name]).to_numpy()
    return frame


def plain_column(column: pd.Series) -> pd.Series:
    """Return a column in a type that NumPy knows, with decimals as numbers and not as categories."""
    plain = column
    if isinstance(column.dtype, pd.ArrowDtype):
        plain = from_arrow(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)
    if plain.dtype == object and (kind := pd.api.types.infer_dtype(plain)) in ("decimal", "boolean"):
        plain = plain.astype("boolean") if kind == "boolean" else plain.where(plain.notna()).astype(float)
    if plain is not column:
        plain.attrs = column.attrs
    return plain


def holds_curves(column: pd.Series) -> bool:
    """Tell whether each cell of a column is a whole curve."""
    return _is_fdata(column.array) or arrays.is_nested(plain_column(column))


def unpack(value: Any) -> Sampled:
    """Return any form of curves as values, and the times and subjects that it carries."""
    value = to_native(value)
    if isinstance(value, Sampled):
        return value
    if is_dataarray(value) and value.ndim == 2:
        value = value.transpose() if value.dims[0] == "time" else value
        index, grid = (value.indexes.get(dimension) for dimension in value.dims)
        return Sampled(value.values, grid, index, None if grid is None else str(value.dims[1]))
    if isinstance(value, Mapping):
        value = pd.Series(dict(value), dtype=object)
    index = labels_of(value)
    if isinstance(value, pd.DataFrame):
        return Sampled(value, value.columns, index)
    if not arrays.is_nested(value):
        return Sampled(value, None, index)
    rows = [row.to_series() if is_dataarray(row) and row.ndim == 1 else row for row in value]
    timed = [row for row in rows if isinstance(row, pd.Series) and not is_row_numbers(row.index)]
    if not timed:
        return Sampled(rows, None, index)
    if not all(isinstance(row, pd.Series) or arrays.is_gap(row) for row in rows):
        raise DataError("Some curves are Series with times, and others have none. Give all their times.")
    if len(timed) == len(rows) and all(row.index.equals(timed[0].index) for row in timed):
        return Sampled(rows, timed[0].index, index)
    return Sampled(
        rows, [() if arrays.is_gap(row) else row.index for row in rows], index, timed[0].index.name
    )


def labels_of(value: Any) -> pd.Index | None:
    """Return the row labels of a pandas object, unless it stands for a table that has none."""
    if not isinstance(value, pd.DataFrame | pd.Series):
        return None
    counted = is_row_numbers(value.index) and value.index.name is None
    return None if counted and value.attrs.get(NO_LABELS) else value.index


def is_dataarray(value: Any) -> bool:
    """Tell whether the value is an xarray variable."""
    return (
        not isinstance(value, pd.DataFrame | pd.Series)
        and hasattr(value, "dims")
        and hasattr(value, "coords")
    )


def _unlabelled(value: Any) -> Any:
    value.attrs = {NO_LABELS: True}
    return plain_column(value) if isinstance(value, pd.Series) else value


def _column(column: Any) -> pd.Series:
    """Convert one column. Polars' own ``to_pandas`` needs pyarrow, which its users may not have."""
    dtype = column.dtype
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        moments = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(moments).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True))
    if dtype.is_integer() and column.null_count():
        return pd.Series(pd.array(column.to_list()))  # floats would round long identifiers
    is_number = dtype.is_float() or (dtype.is_integer() and not isinstance(dtype, nw.Int128 | nw.UInt128))
    if is_number or isinstance(dtype, nw.Datetime | nw.Date | nw.Duration):
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object).infer_objects()


def _is_fdata(value: Any) -> bool:
    return hasattr(type(value), "dim_codomain") and hasattr(type(value), "dim_domain")


def _from_fdata(value: Any) -> Sampled:
    """Take apart the three representations of scikit-fda."""
    if (value.dim_domain, value.dim_codomain) != (1, 1):
        raise DataError(
            f"An {type(value).__name__} must have one argument and one coordinate. "
            "Pass each coordinate by itself."
        )
    names, time = list(value.sample_names), value.argument_names[0]
    index = None if None in names else names
    if hasattr(value, "start_indices"):
        values, grid = (
            np.split(part[:, 0], value.start_indices[1:]) for part in (value.values, value.points)
        )
        return Sampled(values, grid, index, time)
    if hasattr(value, "coefficients"):
        low, high = value.domain_range[0]
        value = value.to_grid(np.linspace(low, high, max(_BASIS_POINTS, 4 * value.n_basis + 1)))
    return Sampled(np.asarray(value.data_matrix)[..., 0], value.grid_points[0], index, time)
