"""Tables with one row for each subject and time."""

from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data import arrays
from funcreg.data.axis import Axis, read_axis
from funcreg.data.curves import Curves
from funcreg.data.dataset import Dataset
from funcreg.data.messages import about, listed, not_a_curve, not_a_scalar, not_found, show
from funcreg.data.origin import check_column, locate_change
from funcreg.data.request import Request
from funcreg.data.variables import check_kind
from funcreg.exceptions import DataError


def column_of(table: pd.DataFrame, name: Any) -> pd.Series:
    """Return a column or a level of the index, labelled by the table's rows."""
    if name not in table.columns:
        if name in table.index.names:
            return pd.Series(table.index.get_level_values(name), index=table.index, name=name)
        raise not_found("column", name, [*filter(None, table.index.names), *table.columns])
    column = table[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have several columns named {name!r}. Rename all but one.")
    check_column(table, name)
    return column


def read_long(table: pd.DataFrame, request: Request, id: Any, time: Any) -> Dataset:
    """Gather each subject's rows into curves and scalars."""
    columns = {name: column_of(table, name) for name in request.names}
    subject, index = pd.factorize(column_of(table, id))
    index = pd.Index(index, name=id)
    curves, scalars, times = {}, {}, None
    for name, column in columns.items():
        rows = np.flatnonzero(column.notna().to_numpy())
        _check_present(table, rows[subject[rows] < 0], name, id)
        first, changed = first_rows(column, rows, subject, len(index))
        if changed.size and name in request.scalars:
            row = changed[0]
            both = listed(column.iloc[[first[subject[row]], row]])
            where = locate_change(table, name, row)
            raise not_a_scalar(name, f"it varies within {id} {show(index[subject[row]])} ({both}; {where})")
        if not changed.size and not request.needs_curve(name):
            scalars[name] = column.reset_index(drop=True).reindex(first).reset_index(drop=True)
            continue
        if not changed.size and len(rows) > len(index) and not request.was_curve(name):
            raise not_a_curve(name, f"it is constant within every {id}")
        if times is None:
            labels = column_of(table, time)
            with about(f"Time column {time!r}"):
                times = read_axis(labels)
        _check_present(table, rows[np.isnan(times[1][rows])], name, time)
        with about(f"Variable {name!r}"):
            check_kind(times[0], request.axes.get(name))
            curves[name] = _gather(arrays.as_floats(column), rows, subject, index, *times)
    return Dataset(index, curves, pd.DataFrame(scalars or None, index=pd.RangeIndex(len(index))))


def _check_present(table: pd.DataFrame, lacking: Array, name: str, key: Any) -> None:
    if lacking.size:
        raise DataError(
            f"Column {key!r} is empty beside {lacking.size} value(s) of {name!r} (first: "
            f"row {show(table.index[lacking[0]])}). Fill it in, or remove those rows."
        )


def first_rows(column: pd.Series, rows: Array, subject: Array, size: int) -> tuple[Array, Array]:
    """Return each subject's first row with a value (-1 if none), and the rows whose value is another."""
    first = np.full(size, -1)
    subjects, positions = np.unique(subject[rows], return_index=True)
    first[subjects] = rows[positions]
    values = column.iloc[rows].to_numpy()
    return first, rows[values != column.iloc[first[subject[rows]]].to_numpy()]


def _gather(values: Array, rows: Array, subject: Array, index: pd.Index, axis: Axis, times: Array) -> Curves:
    """Build curves from the rows that hold a value."""
    if not rows.size:
        grid = np.unique(times[~np.isnan(times)])
        return Curves(arrays.blank(len(index), len(grid)), grid, index, axis)
    rows = rows[np.argsort(subject[rows], kind="stable")]
    lengths = np.bincount(subject[rows], minlength=len(index))
    return Curves(arrays.pad(values[rows], lengths), arrays.pad(times[rows], lengths), index, axis)
