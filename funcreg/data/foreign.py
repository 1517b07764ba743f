"""Objects of Polars, Arrow, xarray and scikit-fda, recognised without importing those libraries."""

from typing import Any

import numpy as np
import pandas as pd

from funcreg.data.axis import read_axis
from funcreg.data.curves import Curves
from funcreg.exceptions import DataError


def to_native(value: Any, id: str | None = None, time: str | None = None) -> Any:
    """Return another library's table or variable as pandas, Curves or a dict, and anything else as it is."""
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray | dict | Curves):
        return value
    if hasattr(value, "data_matrix") and hasattr(value, "grid_points"):
        return _from_fdatagrid(value)
    if hasattr(value, "data_vars"):
        return dict(value.coords) | dict(value.data_vars)
    if hasattr(value, "dims") and hasattr(value, "coords"):
        return _from_dataarray(value, id, time)
    library = type(value).__module__.partition(".")[0]
    if library == "polars":
        value = value.collect() if hasattr(value, "collect") else value
        if hasattr(value, "get_columns"):
            return pd.DataFrame({column.name: column.to_numpy() for column in value.get_columns()})
        return value.to_numpy()
    if library == "pyarrow":
        return value.to_pandas() if hasattr(value, "column_names") else value.to_pandas().array
    return value


def _from_fdatagrid(value: Any) -> Curves:
    matrix = np.asarray(value.data_matrix)
    if len(value.grid_points) != 1 or matrix.shape[2:] not in ((), (1,)):
        raise DataError(
            "An FDataGrid must have one argument and one coordinate. Pass each coordinate by itself."
        )
    names = list(getattr(value, "sample_names", None) or [None])
    axis, grid = read_axis(value.grid_points[0], (getattr(value, "argument_names", None) or [None])[0])
    return Curves(matrix.reshape(matrix.shape[:2]), grid, None if None in names else names, axis)


def _from_dataarray(value: Any, id: str | None, time: str | None) -> Any:
    if value.ndim not in (1, 2):
        raise DataError(
            f"An xarray variable needs one or two dimensions, not {value.dims}. Select from the rest."
        )
    if value.ndim == 2 and (value.dims[0] == (time or "time") or value.dims[1] == id):
        value = value.transpose()
    index, *grid = (value.indexes.get(dimension) for dimension in value.dims)
    if not grid:
        return value.values if index is None else pd.Series(value.values, index=index)
    return value.values if index is None and grid[0] is None else Curves(value.values, grid[0], index)
