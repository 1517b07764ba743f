"""Checks and rearrangements of the arrays behind curves."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data.messages import show
from funcreg.exceptions import DataError

CHUNK_CELLS = 2**18
MAX_CELLS = 500_000_000


def row_chunks(values: Array) -> Iterator[slice]:
    """Cut the rows into pieces whose temporaries stay small."""
    step = max(1, CHUNK_CELLS // max(1, values.shape[1]))
    return (slice(start, start + step) for start in range(0, len(values), step))


def as_floats(values: Any) -> Array:
    """Return numbers as a float array with NaN for what is missing, uncopied if they already are one."""
    if isinstance(values, np.ma.MaskedArray):
        mask = np.ma.getmask(values)
        return np.where(mask, np.nan, as_floats(values.data)) if mask.any() else as_floats(values.data)
    dtypes = set(values.dtypes) if isinstance(values, pd.DataFrame) else set()
    # Nullable columns would otherwise pass through Python objects.
    if all(dtype.kind in "biuf" for dtype in dtypes) and not all(isinstance(d, np.dtype) for d in dtypes):
        return values.to_numpy(dtype=float, na_value=np.nan)
    array = values.to_numpy() if isinstance(values, pd.DataFrame | pd.Series) else np.asanyarray(values)
    if array.dtype in (np.float64, np.float32):
        return array if isinstance(array, np.memmap) else np.asarray(array)
    if array.dtype.kind in "biuf":
        return np.asarray(array, dtype=float)
    if array.dtype.kind not in "OUST":
        raise DataError(f"The values must be real numbers, not {array.dtype}.")
    cells = np.where(pd.isna(array), np.nan, array.astype(object))
    try:
        return cells.astype(float)
    except (TypeError, ValueError, OverflowError):
        at = next(at for at, cell in np.ndenumerate(cells) if not _is_number(cell))
    axes = getattr(values, "axes", [range(size) for size in cells.shape])
    place = ", ".join(
        f"{word} {show(axis[i])}" for word, axis, i in zip(("row", "column"), axes, at, strict=False)
    )
    raise DataError(f"{show(cells[at])} is not a number ({place or 'the only value'}). Mark gaps with NaN.")


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError, OverflowError):
        return False
    return True


def is_nested(values: Any) -> bool:
    """Tell whether the values are a sequence with one array for each curve."""
    if isinstance(values, pd.Series | np.ndarray):
        if values.dtype != object or values.ndim != 1:
            return False
    elif not isinstance(values, list | tuple):
        return False
    first = next((row for row in values if not is_gap(row)), None)
    return pd.api.types.is_list_like(first) and not isinstance(first, dict)


def is_gap(row: Any) -> bool:
    """Tell whether a null stands in the place of a whole curve."""
    return pd.api.types.is_scalar(row) and bool(pd.isna(row))


def row_lengths(rows: Any) -> Array:
    """Return the length of each one-dimensional row, and 0 for a null."""
    try:
        if all(is_gap(row) or np.ndim(row) == 1 for row in rows):
            return np.array([0 if is_gap(row) else len(row) for row in rows])
    except ValueError:
        pass
    raise DataError("Each curve in a list must be a one-dimensional sequence.")


def blank(rows: int, columns: int) -> Array:
    """Return a matrix of gaps, unless it would be too large."""
    if rows * columns > MAX_CELLS:
        raise DataError(
            f"{rows:,} curves of up to {columns:,} points exceed the limit of {MAX_CELLS:,} cells. "
            "Thin out the longest curves, or give a matrix on a common grid."
        )
    return np.full((rows, columns), np.nan)


def pad(flat: Array, lengths: Array) -> Array:
    """Lay consecutive runs of the given lengths out as rows, padded with NaN."""
    matrix = blank(len(lengths), max(1, int(lengths.max(initial=0))))
    matrix[np.arange(matrix.shape[1]) < lengths[:, None]] = flat
    return matrix


def first_infinite(values: Array) -> tuple[int, int] | None:
    """Return the position of the first infinite value, if any."""
    for rows in row_chunks(values):
        if (infinite := np.isinf(values[rows])).any():
            row, column = np.argwhere(infinite)[0]
            return rows.start + row, column
    return None


def share_grid(values: Array, grid: Array) -> tuple[Array, Array]:
    """Move curves with their own times onto the union of those times, if that is small."""
    timed = ~np.isnan(grid)
    union = np.unique(grid[timed])
    if len(union) > 60 and len(values) * len(union) > 4 * np.count_nonzero(timed):
        return values, grid
    if timed.all() and len(union) == grid.shape[1]:
        return values, union
    shared = blank(len(values), len(union))
    shared[np.nonzero(timed)[0], np.searchsorted(union, grid[timed])] = values[timed]
    return shared, union
