"""Tables with one row for each subject and time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data import arrays, retime
from funcreg.data.axis import Axis, read_axis
from funcreg.data.curves import Curves
from funcreg.data.dataset import Dataset
from funcreg.data.foreign import plain_column
from funcreg.data.messages import about, listed, not_a_curve, not_a_scalar, not_found, show
from funcreg.data.origin import check_column, locate_change
from funcreg.data.request import Request
from funcreg.exceptions import DataError

# In place of a row's subject, where -1 is a subject that is not named.
_LEFT_OUT = -2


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
    """Gather each subject's rows into curves and scalars. In a log that is cut, a period is a subject."""
    columns = {name: plain_column(column_of(table, name)) for name in request.names}
    notes: list[str] = []
    if request.layout.cut:
        subject, index, times, notes = _cut_log(table, id, time, request.layout.cut)
        unit = str(index.names[-1])
    else:
        subject, index = pd.factorize(column_of(table, id))
        index, times, unit = pd.Index(index, name=id), None, id
    varying, scalars = {}, {}
    for name, column in columns.items():
        rows = np.flatnonzero(column.notna().to_numpy() & (subject != _LEFT_OUT))
        if (lacking := rows[subject[rows] < 0]).size:
            no_time = times is not None and np.isnan(times[1][lacking[0]])
            _check_present(table, lacking, name, time if no_time else id)
        first, changed = first_rows(column, rows, subject, len(index))
        if changed.size and name in request.scalars:
            row = changed[0]
            both = listed(column.iloc[[first[subject[row]], row]])
            where = f"row {show(table.index[row])}" if request.layout.cut else locate_change(table, name, row)
            raise not_a_scalar(name, f"it varies within {unit} {show(index[subject[row]])} ({both}; {where})")
        if not changed.size and not request.needs_curve(name):
            scalars[name] = column.reset_index(drop=True).reindex(first).reset_index(drop=True)
        elif not changed.size and len(rows) > len(index) and not request.was_curve(name):
            raise not_a_curve(name, f"it is constant within every {unit}")
        else:
            varying[name] = rows
    curves = {}
    if varying:
        axis, numbers = times or _read_times(table, time)
        for name, rows in varying.items():
            _check_present(table, rows[np.isnan(numbers[rows])], name, time)
        if request.layout.align:
            measured = _measured_rows(table, [id, time], varying.values(), subject) & ~np.isnan(numbers)
            axis, numbers = _aligned(axis, numbers, measured, subject, index, request.layout.align)
        for name, rows in varying.items():
            with about(f"Variable {name!r}"):
                curves[name] = _gather(arrays.as_floats(columns[name]), rows, subject, index, axis, numbers)
    return Dataset(
        index, curves, pd.DataFrame(scalars or None, index=pd.RangeIndex(len(index))), tuple(notes)
    )


def _read_times(table: pd.DataFrame, time: Any) -> tuple[Axis, Array]:
    labels = column_of(table, time)
    with about(f"Time column {time!r}"):
        return read_axis(labels)


def _cut_log(
    table: pd.DataFrame, id: Any, time: Any, cut: str | float
) -> tuple[Array, pd.Index, tuple[Axis, Array] | None, list[str]]:
    """Return each row's period, the periods' labels, each row's time within its period, and notes."""
    whole, moments = _read_times(table, time)
    with about(f"Time column {time!r}"):
        starts, axis, times = retime.cut_times(whole, moments, cut)
    owner, owners = (np.zeros(len(table), int), None) if id is None else pd.factorize(column_of(table, id))
    period, periods = pd.factorize(starts, sort=True)
    known, subject = (owner >= 0) & (period >= 0), np.full(len(table), -1)
    pairs, subject[known] = np.unique(owner[known] * len(periods) + period[known], return_inverse=True)
    index = periods[pairs % max(len(periods), 1)].rename(starts.name if starts.name != id else "start")
    if owners is not None:
        index = pd.MultiIndex.from_arrays(
            [owners[pairs // max(len(periods), 1)], index], names=[id, index.name]
        )
    notes = []
    if whole.zone:
        earliest = pd.Series(moments).groupby([subject, times]).transform("min").to_numpy()
        if (again := known & (moments > earliest)).any():
            subject[again] = _LEFT_OUT
            notes.append(
                f"Left out {again.sum()} row(s) whose time of day came again, as the clocks went back."
            )
    if whole.zone == "UTC":
        notes.append(f"{time!r} was cut by the clock of UTC. For local days, convert it with tz_convert.")
    return subject, index, (axis, times), notes


def _measured_rows(table: pd.DataFrame, keys: list[Any], used: Iterable[Array], subject: Array) -> Array:
    """Tell which rows hold a value of any curve, so that a trial's ends do not depend on the formula."""
    measured = np.zeros(len(table), dtype=bool)
    for rows in used:
        measured[rows] = True
    for name, column in table.items():
        if name not in keys and column.dtype.kind in "biuf":
            rows = np.flatnonzero(column.notna().to_numpy() & (subject >= 0))
            if not measured[rows].all() and first_rows(column, rows, subject, subject.max() + 1)[1].size:
                measured[rows] = True
    return measured


def _aligned(
    axis: Axis, times: Array, measured: Array, subject: Array, index: pd.Index, rule: str
) -> tuple[Axis, Array]:
    first, last = np.full((2, len(index) + 1), np.nan)
    np.fmin.at(first, subject[measured], times[measured])
    np.fmax.at(last, subject[measured], times[measured])
    retime.check_spans(first[:-1], last[:-1], index, rule)
    owner = np.where(measured, subject, -1)
    return retime.aligned_times(axis, times, first[owner], last[owner], rule)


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
        grid = np.unique(times[~np.isnan(times)]) if not np.isnan(times).all() else np.zeros(1)
        return Curves(arrays.blank(len(index), len(grid)), grid, index, axis)
    rows = rows[np.argsort(subject[rows], kind="stable")]
    lengths = np.bincount(subject[rows], minlength=len(index))
    return Curves(arrays.pad(values[rows], lengths), arrays.pad(times[rows], lengths), index, axis)
