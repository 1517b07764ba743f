"""A sample of curves."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array, Rows
from funcreg.data import arrays
from funcreg.data.axis import Axis, read_axis
from funcreg.data.foreign import to_native, unpack
from funcreg.data.messages import AGGREGATE, listed, show
from funcreg.exceptions import DataError


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Curves:
    """Curves observed on a common grid, or each at its own times.

    Parameters
    ----------
    values : 2-D array, DataFrame, or list of 1-D arrays or Series
        One row for each subject, with NaN for a gap. A float array on a rising or falling grid is not copied.
    grid : 1-D array, 2-D array or list of 1-D arrays, optional
        The times: one sequence for all curves, or one for each. By default those that the values carry,
        such as a DataFrame's column labels, and otherwise 1, 2, ..., m.
    index : sequence, optional
        The subjects' labels. By default a DataFrame's index.
    axis : Axis, optional
        What the times mean. By default it is worked out from `grid`.

    Attributes
    ----------
    values : ndarray of shape (n, m)
    grid : ndarray of shape (m,) or (n, m)
        Increasing times. Rows of own times are padded on the right with NaN. Own times that mostly
        coincide are merged into a common grid.
    index : pandas.Index
    axis : Axis

    Examples
    --------
    >>> import funcreg as fr
    >>> fr.Curves([[3.1, 2.7], [4.0, 4.2, 3.9]], grid=[[0, 7], [0, 5, 7]], index=["a", "b"]).to_frame()
         0    5    7
    a  3.1  NaN  2.7
    b  4.0  4.2  3.9
    """

    values: Array
    grid: Array
    index: pd.Index
    axis: Axis

    def __init__(self, values: Any, grid: Any = None, index: Any = None, axis: Axis | None = None) -> None:
        parts = unpack(values)
        values, lengths = _read_values(parts.values)
        found, numbers = _read_grid(parts.grid if grid is None else grid, values.shape, lengths, axis)
        if parts.time and grid is None:
            found = replace(found, name=str(parts.time))
        index = _read_index(parts.index if index is None else index, len(values))
        self._set(values, numbers, index, axis or found)
        self._sort()
        self._check_finite()
        if self.grid.ndim == 2:
            self._set(*arrays.share_grid(self.values, self.grid), self.index, self.axis)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        layout = f"{len(self.grid)} common" if self.has_common_grid else "their own"
        return f"<Curves: {len(self)} at {layout} times>"

    @property
    def has_common_grid(self) -> bool:
        """Whether all curves share one grid."""
        return self.grid.ndim == 1

    @cached_property
    def counts(self) -> Array:
        """The number of observed points of each curve."""
        counts = np.full(len(self), self.values.shape[1])
        for rows in arrays.row_chunks(self.values):
            if (gaps := np.isnan(self.values[rows])).any():
                counts[rows] -= gaps.sum(axis=1)
        return counts

    @cached_property
    def is_complete(self) -> bool:
        """Whether the grid is common and no curve has a gap."""
        return self.has_common_grid and bool(np.all(self.counts == len(self.grid)))

    @property
    def domain(self) -> tuple[float, float]:
        """The first and the last time of the grid."""
        return float(np.nanmin(self.grid)), float(np.nanmax(self.grid))

    def take(self, rows: Rows) -> "Curves":
        """Return the curves picked by a slice, a mask or positions, on the same grid."""
        grid = self.grid if self.has_common_grid else self.grid[rows]
        return trusted_curves(self.values[rows], grid, self.index[rows], self.axis)

    def with_values(self, values: Any) -> "Curves":
        """Return other values for the same subjects and times."""
        values = arrays.as_floats(values)
        if values.shape != self.values.shape:
            raise DataError(f"The new values have shape {values.shape}, but {self.values.shape} is needed.")
        if not self.has_common_grid:
            values = np.where(np.isnan(self.grid), np.nan, values)
        return trusted_curves(values, self.grid, self.index, self.axis)

    def to_frame(self) -> pd.DataFrame:
        """Return a table: subjects by times on a common grid, and otherwise one row for each point.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import funcreg as fr
        >>> fr.Curves([[3.1, 2.7], [4.0, 4.2]], grid=[0, 7], index=["a", "b"]).to_frame()
             0    7
        a  3.1  2.7
        b  4.0  4.2
        """
        if self.has_common_grid:
            return pd.DataFrame(self.values, index=self.index, columns=self.axis.to_labels(self.grid))
        rows, columns = np.nonzero(~np.isnan(self.grid))
        ids, times = self.index.to_flat_index()[rows], self.axis.to_labels(self.grid[rows, columns])
        frame = pd.DataFrame({"id": ids, "time": times, "value": self.values[rows, columns]})
        return frame.set_axis([self.index.name or "id", self.axis.name or "time", "value"], axis=1)

    def _set(self, values: Array, grid: Array, index: pd.Index, axis: Axis) -> None:
        vars(self).update(values=values, grid=grid, index=index, axis=axis)

    def _sort(self) -> None:
        """Put the times in order, and refuse missing and tied ones."""
        values, grid = self.values, self.grid
        untimed = np.isnan(grid)
        if np.isinf(grid).any() or untimed.all() or (grid.ndim == 1 and untimed.any()):
            raise DataError("The grid has missing or infinite times. Give every point a finite time.")
        if grid.ndim == 2 and (lost := (untimed & ~np.isnan(values)).any(axis=1)).any():
            raise DataError(
                f"Some values of subject {listed(self.index[lost])} have no time. Give or drop them."
            )
        if not np.all((grid[..., 1:] > grid[..., :-1]) | untimed[..., 1:]):
            order = np.argsort(grid, axis=-1, kind="stable")
            axis = replace(self.axis, columns=tuple(grid)) if grid.ndim == 1 else self.axis
            grid = np.take_along_axis(grid, order, axis=-1)
            if grid.ndim == 2:
                values = np.take_along_axis(values, order, axis=1)
            else:
                # Spectra are often stored from high to low, and a reversed view needs no copy.
                values = values[:, ::-1] if (np.diff(order) < 0).all() else values[:, order]
            self._set(values, grid, self.index, axis)
        if (tied := grid[..., 1:] == grid[..., :-1]).any():
            who, repeated = "The grid", grid[..., 1:][tied]
            if grid.ndim == 2:
                row = tied.any(axis=1).argmax()
                who, repeated = f"Subject {show(self.index[row])}", grid[row, 1:][tied[row]]
            raise DataError(
                f"{who} repeats the time {listed(self.axis.to_labels(np.unique(repeated)))}. {AGGREGATE}"
            )

    def _check_finite(self) -> None:
        if at := arrays.first_infinite(self.values):
            time = self.axis.to_labels(np.broadcast_to(self.grid, self.values.shape)[at])[0]
            raise DataError(
                f"Subject {show(self.index[at[0]])} has an infinite value at time {show(time)}. "
                "Correct it, or mark it as a gap with NaN."
            )


def trusted_curves(values: Array, grid: Array, index: pd.Index, axis: Axis) -> Curves:
    """Build curves from parts that are known to be in normal form."""
    curves = object.__new__(Curves)
    curves._set(values, grid, index, axis)
    return curves


def _read_values(values: Any) -> tuple[Array, Array | None]:
    """Return the values as a matrix, and the lengths of the rows if they came one by one."""
    lengths = None
    if arrays.is_nested(values):
        lengths = arrays.row_lengths(values)
        values = arrays.pad(
            np.concatenate([arrays.as_floats(row) for row in values if not arrays.is_gap(row)]), lengths
        )
    elif isinstance(values, list | tuple):
        values = np.array(values, dtype=object)
    values = arrays.as_floats(values)
    if values.ndim != 2 or values.shape[1] == 0:
        raise DataError(
            f"Curves need a row for each subject and a column for each time, not shape {values.shape}."
        )
    return values, lengths


def _read_grid(
    grid: Any, shape: tuple[int, ...], lengths: Array | None, axis: Axis | None
) -> tuple[Axis, Array]:
    """Return the axis and the times, as numbers that match the values' shape."""
    grid = to_native(grid)
    if arrays.is_nested(grid):
        counts = arrays.row_lengths(grid)
        expected = np.full(shape[0], shape[1]) if lengths is None else lengths
        if len(counts) != shape[0]:
            raise DataError(f"There are {shape[0]} curves but {len(counts)} sequences of times.")
        counts[expected == 0] = 0
        if (differ := counts != expected).any():
            row = differ.argmax()
            raise DataError(
                f"The curve at position {row} has {expected[row]} values but {counts[row]} times."
            )
        rows = [row for row, count in zip(grid, counts, strict=True) if count]
        if all(isinstance(row, np.ndarray) for row in rows) and len({row.dtype for row in rows}) == 1:
            found, numbers = _read_times(np.concatenate(rows), axis)
        else:
            found, numbers = _read_times([time for row in rows for time in row], axis)
        return found, arrays.pad(numbers, counts)
    if lengths is not None and len(set(lengths) - {0}) > 1 and np.ndim(grid) != 2:
        raise DataError(
            "The curves differ in length, so each needs its own times: Curves(values, list_of_times). "
            "To rescale whole trials to 0-100%, pass the list to fosr with align='percent'."
        )
    if grid is None:
        return Axis(whole=True), np.arange(1.0, shape[1] + 1)
    if np.ndim(grid) == 2:
        found, numbers = _read_times(np.asarray(grid).ravel(), axis)
        numbers = numbers.reshape(np.shape(grid))
    else:
        found, numbers = _read_times(grid, axis)
    if numbers.shape not in (shape, shape[1:]):
        hint = " Curves go in rows: transpose the values with .T." if numbers.shape == shape[:1] else ""
        raise DataError(f"The values have shape {shape}, but the grid has shape {numbers.shape}.{hint}")
    return found, numbers


def _read_times(labels: Any, axis: Axis | None) -> tuple[Axis, Array]:
    return (axis, axis.to_numbers(labels)) if axis else read_axis(labels)


def _read_index(index: Any, size: int) -> pd.Index:
    if index is None:
        return pd.RangeIndex(size)
    if not pd.api.types.is_list_like(index) or len(index) != size:
        raise DataError(f"The index must have one label for each of the {size} curves.")
    index = index if isinstance(index, pd.Index) else pd.Index(index)
    # A RangeIndex on curves stands for "no labels", and these are labels.
    return pd.Index(index.to_numpy(), name=index.name) if isinstance(index, pd.RangeIndex) else index
