"""Read one variable of a mapping as curves or as a scalar."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data import arrays
from funcreg.data.axis import KINDS, Axis, read_axis
from funcreg.data.curves import Curves
from funcreg.data.messages import about, not_a_curve, not_a_scalar
from funcreg.data.request import Request
from funcreg.data.times import TimeError
from funcreg.exceptions import DataError


@dataclass(frozen=True, eq=False)
class Variable:
    """Curves or a column, with the subjects' labels if it came with any."""

    data: Curves | pd.Series
    labels: pd.Index | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values."""
        return self.data.values.shape


def is_row_numbers(index: pd.Index) -> bool:
    """Tell whether an index is only the default numbering."""
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def read_variable(name: str, value: Any, request: Request) -> Variable:
    """Read a value in the role that the request gives its name."""
    if (
        isinstance(value, Curves)
        or arrays.is_nested(value)
        or (np.ndim(value) > 1 and np.shape(value)[1] != 1)
    ):
        if name in request.scalars:
            raise not_a_scalar(name, "it has several values for each subject")
    elif not request.needs_curve(name):
        with about(f"Variable {name!r}"):
            return _read_scalar(value)
    elif np.ndim(value) < 2:
        value = _single_curve(name, value, request)
    with about(f"Variable {name!r}"):
        return _read_curves(name, value, request)


def check_kind(found: Axis, trained: Axis | None) -> None:
    """Refuse times of another kind than the training data's. Months may be named or numbered."""
    if trained and found.kind != trained.kind and {found.kind, trained.kind} != {"month", "number"}:
        raise DataError(
            f"The times are {KINDS[found.kind]}, but the model was fitted to {KINDS[trained.kind]}."
        )
    if trained and bool(found.zone) != bool(trained.zone):
        raise DataError(
            "Only one of these dates and the dates that the model was fitted to have a time zone. "
            "Add or remove it with tz_localize."
        )


def _read_scalar(value: Any) -> Variable:
    if isinstance(value, pd.DataFrame):
        value = value.iloc[:, 0]
    if isinstance(value, pd.Series):
        return Variable(value, value.index)
    if isinstance(value, dict):
        return _read_scalar(pd.Series(value))
    if value is not None and pd.api.types.is_scalar(value):
        return Variable(pd.Series([value]), None)
    if np.ndim(value) == 0 or np.ndim(value) > 2:
        raise DataError(f"A {type(value).__name__} is not a variable. Give a Series, an array or a list.")
    return Variable(pd.Series(np.ravel(value) if np.ndim(value) == 2 else value), None)


def _single_curve(name: str, value: Any, request: Request) -> Any:
    """Take a 1-D value as one subject's curve, which is only sensible when predicting."""
    if not request.was_curve(name) or np.ndim(value) == 0:
        raise not_a_curve(name, "it has one value for each subject")
    if not isinstance(value, pd.Series):
        return np.reshape(value, (1, -1))
    label = None if value.name in (None, name) else [value.name]
    if is_row_numbers(value.index) and np.shape(request.grids.get(name, ())) == value.shape:
        return Curves([value], request.grids[name], label, request.axes.get(name))
    with about(f"Variable {name!r}, taken as one curve"):
        return Curves([value], value.index, label)


def _read_curves(name: str, value: Any, request: Request) -> Variable:
    if isinstance(value, pd.DataFrame):
        axis, grid = _column_times(value)
        curves = Curves(value, grid, value.index, axis)
    else:
        curves = value if isinstance(value, Curves) else _on_training_grid(name, Curves(value), request)
    check_kind(curves.axis, request.axes.get(name))
    unlabelled = is_row_numbers(curves.index) and not isinstance(value, pd.DataFrame)
    return Variable(curves, None if unlabelled else curves.index)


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


def _on_training_grid(name: str, curves: Curves, request: Request) -> Curves:
    """Give a bare array the times of the training data, when there are any."""
    if name not in request.grids:
        return curves
    grid, shape = request.grids[name], curves.values.shape
    if np.ndim(grid) != 1:
        raise DataError(
            "The training curves had their own times, so new ones need theirs: Curves(values, grid)."
        )
    if shape[1] != len(grid):
        remedy = "Give their times with Curves(values, grid)."
        if shape[0] == len(grid):
            remedy = f"Curves go in rows: transpose it to {shape[::-1]} with .T."
        raise DataError(f"The array has shape {shape}, but the model's grid has {len(grid)} points. {remedy}")
    return Curves(curves.values, grid, curves.index, request.axes.get(name))
