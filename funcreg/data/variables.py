"""Read one variable of a mapping as curves or as a scalar."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data import arrays
from funcreg.data.axis import KINDS, Axis, read_axis
from funcreg.data.curves import Curves
from funcreg.data.foreign import Sampled, holds_curves, labels_of, plain_column, to_native, unpack
from funcreg.data.messages import about, not_a_curve, not_a_scalar
from funcreg.data.origin import is_row_numbers
from funcreg.data.request import Request
from funcreg.data.times import TimeError
from funcreg.exceptions import DataError, warn

_GIVE_TIMES = "Give their times with Curves(values, grid)."


@dataclass(frozen=True, eq=False)
class Variable:
    """Curves or a column, with the subjects' labels if it came with any."""

    data: Curves | pd.Series
    labels: pd.Index | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values."""
        return self.data.values.shape


def read_variable(name: str, value: Any, request: Request) -> Variable:
    """Read a value in the role that the request gives its name."""
    if isinstance(value, dict):
        value = pd.Series(value)
    if (
        isinstance(value, Curves | Sampled)
        or arrays.is_nested(value)
        or (np.ndim(value) > 1 and np.shape(value)[1] != 1)
    ):
        if name in request.scalars:
            raise not_a_scalar(name, "it has several values for each subject")
    elif isinstance(value, pd.DataFrame) and value.shape[1] == 1 and holds_curves(value.iloc[:, 0]):
        return read_variable(name, to_native(value.iloc[:, 0]), request)
    elif not request.needs_curve(name):
        with about(f"Variable {name!r}"):
            return _read_scalar(value)
    elif np.ndim(value) < 2:
        value = _single_curve(name, value, request)
    with about(f"Variable {name!r}"):
        return _read_curves(name, value, request)


def check_kind(found: Axis, trained: Axis | None) -> None:
    """Refuse times of another kind or unit than the training data's."""
    if trained is None:
        return
    if {found.kind, trained.kind} not in ({found.kind}, {"month", "number"}, {"time", "duration"}):
        raise DataError(
            f"The times are {KINDS[found.kind]}, but the model was fitted to {KINDS[trained.kind]}."
        )
    if bool(found.zone) != bool(trained.zone):
        raise DataError(
            "Only one of these dates and the dates that the model was fitted to have a time zone. "
            "Add or remove it with tz_localize."
        )
    trained.check_unit(found)


def _read_scalar(value: Any) -> Variable:
    if isinstance(value, pd.DataFrame):
        value = value.iloc[:, 0]
    if isinstance(value, pd.Series):
        return Variable(plain_column(value), labels_of(value))
    if value is not None and pd.api.types.is_scalar(value):
        return Variable(plain_column(pd.Series([value])), None)
    if np.ndim(value) == 0 or np.ndim(value) > 2:
        raise DataError(f"A {type(value).__name__} is not a variable. Give a Series, an array or a list.")
    return Variable(plain_column(pd.Series(np.ravel(value) if np.ndim(value) == 2 else value)), None)


def _single_curve(name: str, value: Any, request: Request) -> Any:
    """Take a 1-D value as one subject's curve, which is only sensible when predicting."""
    if not request.was_curve(name) or np.ndim(value) == 0:
        raise not_a_curve(name, "it has one value for each subject")
    if not isinstance(value, pd.Series):
        return np.reshape(value, (1, -1))
    label = None if value.name in (None, name) else [value.name]
    if labels_of(value) is None:
        return np.reshape(value.to_numpy(), (1, -1))
    is_bare = is_row_numbers(value.index) and len(_training_columns(name, request)) == len(value)
    return Sampled([value.to_numpy()], None if is_bare else value.index, label)


def _read_curves(name: str, value: Any, request: Request) -> Variable:
    if isinstance(value, Curves):
        return Variable(value, None if is_row_numbers(value.index) else value.index)
    parts = unpack(value)
    if isinstance(value, pd.DataFrame):
        axis, grid = _column_times(value)
        curves = Curves(parts, grid, axis=axis)
    else:
        curves = Curves(parts) if parts.grid is not None else _without_times(name, parts, request)
    labels = parts.index if parts.index is None or isinstance(parts.index, pd.Index) else curves.index
    return Variable(curves, labels)


def _column_times(frame: pd.DataFrame) -> tuple[Axis, Any]:
    try:
        return read_axis(frame.columns)
    except TimeError as error:
        if "dayfirst" in str(error):
            raise
        raise DataError(
            f"The column labels must be times, but {error} A column that names the subjects belongs in the "
            f"index (id=). If each column is a curve, transpose {frame.shape} to {frame.shape[::-1]} with .T."
        ) from None


def _training_columns(name: str, request: Request) -> Array:
    """Return the times that the columns of a bare array stand for, or none if that is not known."""
    axis = request.axes.get(name)
    return np.array(axis.columns if axis and axis.columns else request.grids.get(name, ()))


def _without_times(name: str, parts: Sampled, request: Request) -> Curves:
    """Give bare values the times of the training columns, when there are any, and otherwise 1, 2, ..., m."""
    align, trained, grid = request.layout.align, request.axes.get(name), _training_columns(name, request)
    lengths = arrays.row_lengths(parts.values) if arrays.is_nested(parts.values) else None
    if align and lengths is not None and len(set(lengths) - {0}) > 1:
        values = np.concatenate([arrays.as_floats(row) for row in parts.values if not arrays.is_gap(row)])
        parts = replace(parts, values=arrays.pad(values, lengths))
    curves = Curves(parts)
    if not request.was_curve(name):
        return curves
    shape, steps = curves.values.shape, np.diff(grid)
    if align and trained and (trained.columns or align == "percent"):
        # These are trials as they were recorded, which are yet to be aligned.
        trained = replace(trained, aligned="")
        if not trained.columns:
            return curves
        if shape[1] != len(grid) and len(steps) and np.allclose(steps, steps[0]):
            grid = grid[0] + steps[0] * np.arange(shape[1])
    if not len(grid) and not align:
        warn(
            [f"The new curves of {name!r} have no times, so they were put at 1 to {shape[1]}. {_GIVE_TIMES}"]
        )
        return curves
    if grid.ndim != 1 or not len(grid):
        raise DataError(
            "The training curves had their own times, so new ones need theirs: Curves(values, grid)."
        )
    if shape[1] != len(grid):
        remedy = _GIVE_TIMES
        if shape[0] == len(grid):
            remedy = f"Curves go in rows: transpose it to {shape[::-1]} with .T."
        raise DataError(f"The array has shape {shape}, but the model's grid has {len(grid)} points. {remedy}")
    return Curves(curves.values, grid, parts.index, trained)
