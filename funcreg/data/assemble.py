"""From any accepted form of data to a Dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data.align import align
from funcreg.data.axis import Axis
from funcreg.data.curves import Curves
from funcreg.data.dataset import Dataset
from funcreg.data.files.options import Options
from funcreg.data.files.reader import is_source, read_source
from funcreg.data.foreign import to_native
from funcreg.data.layout import Layout
from funcreg.data.long import column_of, read_long
from funcreg.data.messages import about, not_a_curve, not_found, show
from funcreg.data.origin import check_column
from funcreg.data.request import Request
from funcreg.data.variables import Variable, read_variable
from funcreg.data.wide import curve_columns, split_wide
from funcreg.exceptions import DataError


def as_dataset(
    data: Any,
    *,
    curves: Sequence[str],
    scalars: Sequence[str],
    either: Sequence[str] = (),
    layout: Layout | None = None,
    axes: Mapping[str, Axis] | None = None,
    grids: Mapping[str, Array] | None = None,
) -> Dataset:
    """Take the named variables from the data and align them by subject.

    Parameters
    ----------
    data : mapping, DataFrame, path or Dataset
        Any of the forms in docs/data.md.
    curves, scalars, either : sequence of str
        The variables that must be curves, must be scalars, or are whichever the data say.
    layout : Layout, optional
        How rows become curves.
    axes, grids : mapping, optional
        Those of the training curves, when the data are for prediction.
    """
    layout = layout or Layout()
    id, time = layout.id, layout.time
    request = Request(curves, scalars, either, axes or {}, grids or {})
    if both := [name for name in curves if name in scalars]:
        raise DataError(
            f"{both[0]!r} is used both as a curve and as a scalar. Write f({both[0]}) everywhere or nowhere."
        )
    data = to_native(data, id, time)
    if is_source(data):
        data = read_source(data, Options(id, time), request.names)
    if isinstance(data, Dataset):
        dataset = _subset(data, request)
    elif isinstance(data, pd.DataFrame):
        dataset = _from_table(data, request, id, time)
    elif isinstance(data, Mapping):
        dataset = _from_mapping(data, request, id, time)
    else:
        raise DataError(
            f"The data must be a dict of named variables, a DataFrame or a path, not a {type(data).__name__}."
        )
    _check_scalars(dataset)
    return dataset


def _subset(data: Dataset, request: Request) -> Dataset:
    variables = {}
    for name in request.names:
        if name in data.curves:
            variables[name] = replace(read_variable(name, data.curves[name], request), labels=data.index)
        elif name not in data.scalars:
            raise not_found("variable", name, [*data.curves, *data.scalars])
        elif request.needs_curve(name):
            raise not_a_curve(name, "it has one value for each subject")
        else:
            variables[name] = Variable(data.scalars[name], data.index)
    return replace(align(variables) if variables else _only_subjects(data.index), notes=data.notes)


def _from_table(table: pd.DataFrame, request: Request, id: Any, time: Any) -> Dataset:
    if isinstance(table.columns, pd.MultiIndex):
        groups = {name: table[name] for name in table.columns.unique(0)}
        return _from_mapping(groups, request, None, None)
    known = [*table.columns, *filter(None, table.index.names)]
    spread = any(curve_columns(table.columns, name) for name in request.names if name not in known)
    levels = table.index.names
    if time is None and len(levels) == 2 and all(levels) and id in (None, levels[0]) and not spread:
        id, time = levels
    if id is None and time in known and levels[0] != time:
        id = levels[0]
    # A model remembers id and time, but new data without curves need neither.
    needs_times = bool(request.either or request.curves)
    if time is not None and not spread and (needs_times or id in known):
        if id is None or id == time:
            raise DataError(f"A long table needs id= beside time={time!r}, to name the column of subjects.")
        return read_long(table, request, id, time)
    if id is not None and (id in known or (needs_times and not request.axes and not request.grids)):
        table = table.set_axis(pd.Index(column_of(table, id)), axis=0)
    if not request.names:
        return _only_subjects(table.index)
    return _from_mapping(split_wide(table, request), request, None, None)


def _from_mapping(data: Mapping[str, Any], request: Request, id: str | None, time: str | None) -> Dataset:
    names = request.names or list(data)[:1]
    if not names:
        raise DataError("The data are empty, so there are no subjects.")
    for name in names:
        if name not in data:
            raise not_found("variable", name, data)
    values = {name: _prepare(name, data[name], id, time) for name in names}
    if id and time and id in data and time in data and all(map(_is_column, values.values())):
        columns = {key: _prepare(key, data[key], None, None) for key in (id, time)} | values
        if len(set(map(np.size, columns.values()))) == 1:
            return read_long(pd.DataFrame(columns), request, id, time)
    if not request.names:
        anything = replace(request, either=names)
        return _only_subjects(align({names[0]: read_variable(names[0], values[names[0]], anything)}).index)
    return align({name: read_variable(name, value, request) for name, value in values.items()})


def _prepare(name: str, value: Any, id: str | None, time: str | None) -> Any:
    """Return one entry of a mapping as pandas, an array or Curves, with any id column as its index."""
    with about(f"Variable {name!r}"):
        value = to_native(value, id, time)
    if isinstance(value, pd.DataFrame):
        for column in value.columns if value.attrs else ():
            check_column(value, column)
        if id is not None and id in value.columns:
            return value.set_index(id)
    elif isinstance(value, pd.Series) and value.attrs:
        check_column(value.to_frame(), value.name)
    return value


def _is_column(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(pd.api.types.is_scalar, value))
    return not isinstance(value, Curves) and np.ndim(value) == 1


def _only_subjects(index: pd.Index) -> Dataset:
    return Dataset(index, {}, pd.DataFrame(index=pd.RangeIndex(len(index))))


def _check_scalars(dataset: Dataset) -> None:
    for name, column in dataset.scalars.items():
        if column.dtype.kind == "c":
            raise DataError(
                f"Variable {name!r} is complex. Use its real and imaginary parts as two variables."
            )
        if column.dtype.kind in "fO" and (infinite := column.isin([np.inf, -np.inf]).to_numpy()).any():
            raise DataError(
                f"Variable {name!r} is infinite for subject {show(dataset.index[infinite.argmax()])}. "
                "Correct it, or mark it as missing with NaN."
            )
