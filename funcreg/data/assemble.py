"""From any accepted form of data to a Dataset."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data import angles, arrays, retime
from funcreg.data.align import align
from funcreg.data.axis import Axis
from funcreg.data.curves import Curves
from funcreg.data.dataset import Dataset
from funcreg.data.dimensions import orient
from funcreg.data.files.options import Options
from funcreg.data.files.reader import is_source, read_source
from funcreg.data.foreign import Sampled, holds_curves, is_dataarray, labels_of, to_native, unpack
from funcreg.data.layout import Layout
from funcreg.data.long import column_of, read_long
from funcreg.data.messages import about, not_a_curve, not_found, show
from funcreg.data.names import match_keys, match_table
from funcreg.data.origin import UNNAMED, check_column
from funcreg.data.request import Request
from funcreg.data.variables import Variable, check_kind, read_variable
from funcreg.data.wide import curve_columns, split_levels, split_wide, unknown_curve, unnamed_blocks
from funcreg.exceptions import DataError, suggest


def as_dataset(
    data: Any,
    *,
    curves: Sequence[str],
    scalars: Sequence[str],
    either: Sequence[str] = (),
    layout: Layout | None = None,
    axes: Mapping[str, Axis] | None = None,
    grids: Mapping[str, Array] | None = None,
    prepare: Callable[[Any], Any] = lambda data: data,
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
    prepare : callable, optional
        Recodes the table or the mapping, once files are read and names are matched.

    Returns
    -------
    Dataset
    """
    request = Request(curves, scalars, either, axes or {}, grids or {}, layout or Layout(), axes is None)
    if both := [name for name in curves if name in scalars]:
        raise DataError(
            f"{both[0]!r} is used both as a curve and as a scalar. Write f({both[0]}) everywhere or nowhere."
        )
    dataset = (
        _subset(data, request)
        if isinstance(data, Dataset)
        else _adjusted(_read(data, request, prepare), request)
    )
    for name, variable in dataset.curves.items():
        with about(f"Variable {name!r}"):
            if variable.counts.any():
                check_kind(variable.axis, request.axes.get(name))
    _check_scalars(dataset)
    return dataset


def _read(data: Any, request: Request, prepare: Callable[[Any], Any]) -> Dataset:
    data, notes = to_native(data), list[str]()
    id, time = request.layout.id, request.layout.time
    if is_source(data):
        data = read_source(data, Options(id, time, notes=notes), request.names)
    wanted = [*request.names, *(key for key in (id, time) if key is not None)]
    if isinstance(data, pd.DataFrame) and isinstance(data.columns, pd.MultiIndex):
        data = split_levels(data, id)
    if isinstance(data, pd.DataFrame):
        data, renamed = match_table(data, wanted)
        dataset = _from_table(prepare(data), request)
    elif isinstance(data, Mapping):
        data, renamed = match_keys(data, wanted)
        dataset = _from_mapping(prepare(data), request)
    else:
        raise DataError(
            f"The data must be a dict of named variables, a DataFrame or a path, not a {type(data).__name__}."
        )
    return replace(dataset, notes=tuple(dict.fromkeys([*notes, *renamed, *dataset.notes])))


def _adjusted(dataset: Dataset, request: Request) -> Dataset:
    """Align and unwrap the curves, and point out training curves that seem to need it."""
    layout, curves, notes = request.layout, dict(dataset.curves), list(dataset.notes)
    if request.is_training and (curves or request.either):
        for name in layout.unwrap:
            if name not in curves:
                known = suggest(name, curves) if curves else "Remove the option."
                raise DataError(f"unwrap={name!r} is not a curve in the formula. {known}")
    if layout.align:
        notes += retime.uneven_span_notes(curves)
    for name in curves:
        if layout.align:
            with about(f"Variable {name!r}"):
                curves[name] = retime.align_curves(curves[name], layout.align)
        if name in layout.unwrap:
            curves[name], said = angles.unwrap(name, curves[name], request.axes.get(name))
            notes += said
        elif request.is_training:
            notes += angles.wrap_notes(name, curves[name])
    if request.is_training:
        for check in (retime.clock_notes, retime.seam_notes):
            notes += next(filter(None, (check(*item) for item in curves.items())), [])
    return replace(dataset, curves=curves, notes=tuple(notes))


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


def _from_table(table: pd.DataFrame, request: Request) -> Dataset:
    id, time, cut = request.layout.id, request.layout.time, request.layout.cut
    levels = table.index.names
    known = [*table.columns, *filter(None, levels)]
    unknown = [name for name in request.names if name not in known]
    spread = any(curve_columns(table.columns, name) for name in unknown)
    spread |= bool(unknown and time not in known and unnamed_blocks(table.columns))
    spread |= any(holds_curves(column_of(table, name)) for name in request.names if name in table.columns)
    if time is None and len(levels) == 2 and all(levels) and id in (None, levels[0]) and not spread:
        id, time = levels
    is_dated = len(levels) == 1 and table.index.dtype.kind in "MmO" and (id is None or id != levels[0])
    if cut and time is None and is_dated and not spread:
        time = levels[0] or "time"
        table, levels, known = table.rename_axis(time), [time], [*known, time]
    if id is None and time in known and levels[0] != time:
        id = levels[0]
    # A model remembers its layout, but new data without curves need none of it.
    needs_times = bool(request.either or request.curves)
    if time is not None and not spread and (needs_times or (time in known if cut else id in known)):
        if (id is None and not cut) or id == time:
            raise DataError(
                f"A long table needs id= beside time={time!r}, to name the column of subjects. "
                "If it is one long log, give cut='day' or another period."
            )
        return read_long(table, request, id, time)
    if id is not None and (id in known or (needs_times and request.is_training)):
        table = table.copy(deep=False)
        table.index = pd.Index(column_of(table, id))
    if not request.names:
        return _only_subjects(table.index)
    _refuse_cut(request)
    variables, notes = split_wide(table, request)
    if time is not None and time in table.columns and holds_curves(table[time]):
        variables.setdefault(time, table[time])
    dataset = _from_mapping(variables, replace(request, layout=replace(request.layout, id=None)))
    return replace(dataset, notes=(*notes, *dataset.notes))


def _from_mapping(data: Mapping[str, Any], request: Request) -> Dataset:
    id, time = request.layout.id, request.layout.time
    names = request.names or list(data)[:1]
    if not names:
        raise DataError("The data are empty, so there are no subjects.")
    values, notes = {}, []
    for name, value in _entries(data, names, request).items():
        with about(f"Variable {name!r}"):
            values[name] = to_native(value)
        if isinstance(values[name], pd.DataFrame) and id is not None and values[name].columns.nlevels == 1:
            values[name], renamed = match_table(values[name], [id])
            notes += renamed
        values[name] = _checked(values[name], id)
    keys = {key: to_native(data[key]) for key in (id, time) if key is not None and key in data}
    has_keys, columns = time in keys and (id in keys or (id is None and request.layout.cut)), keys | values
    if has_keys and all(map(_is_column, columns.values())) and len(set(map(np.size, columns.values()))) == 1:
        return read_long(_long_table(columns), request, id, time)
    _refuse_cut(request)
    if labelled := {name: value for name, value in values.items() if is_dataarray(value)}:
        values |= orient(labelled, data, request)
    if time in keys and not is_dataarray(keys[time]):
        values = {name: _with_times(name, value, keys[time], request) for name, value in values.items()}
    if not request.names:
        anything = replace(request, either=names)
        return _only_subjects(align({names[0]: read_variable(names[0], values[names[0]], anything)}).index)
    variables = {name: read_variable(name, value, request) for name, value in values.items()}
    if id in keys and _is_column(keys[id]) and all(each.labels is None for each in variables.values()):
        labels = pd.Index(np.asarray(keys[id]), name=id)
        variables = {
            n: replace(v, labels=labels) if len(v.data) == len(labels) else v for n, v in variables.items()
        }
    return replace(align(variables), notes=tuple(notes))


def _entries(data: Mapping[str, Any], names: list[str], request: Request) -> dict[str, Any]:
    """Look the names up: as keys, as the name of the subjects' labels, or as one file's block of times."""
    found = {name: data[name] for name in names if name in data}
    if len(found) == len(names):
        return found
    frames = {key: value for key, value in data.items() if isinstance(value, pd.DataFrame | pd.Series)}
    blocks = [key for key, value in frames.items() if value.ndim == 2 and value.attrs.get(UNNAMED)]
    blocks = [key for key in blocks if key not in found]
    for frame in [*(frames[name] for name in found if name in frames), *(frames[key] for key in blocks)]:
        if frame.index.name in names:
            found.setdefault(frame.index.name, frame.index.to_series())
    if unknown := [name for name in names if name not in found]:
        if len(blocks) != 1:
            raise not_found("variable", unknown[0], data)
        others = [key for key in data if key not in found and (key != blocks[0] or len(unknown) > 1)]
        found[unknown_curve(unknown, others or data.keys() - blocks, request)] = frames[blocks[0]]
    return {name: found[name] for name in names}


def _checked(value: Any, id: str | None) -> Any:
    """Raise what a file's reader found wrong with a variable, and make any id column its index."""
    if isinstance(value, pd.DataFrame):
        for column in value.columns if value.attrs else ():
            check_column(value, column)
        if id is not None and id in value.columns:
            return value.set_index(id)
    elif isinstance(value, pd.Series) and value.attrs:
        check_column(value.to_frame(), value.name)
    return value


def _with_times(name: str, value: Any, times: Any, request: Request) -> Any:
    """Give curves without times those of the entry that time= names, if they are of its size."""
    if isinstance(value, Curves | Sampled | pd.DataFrame) or not (
        arrays.is_nested(value) or np.ndim(value) == 2
    ):
        return value
    with about(f"Variable {name!r}"):
        parts = unpack(value)
        if parts.grid is not None:
            return parts
        widths = (
            set(arrays.row_lengths(parts.values)) - {0} if arrays.is_nested(value) else {np.shape(value)[1]}
        )
    if arrays.is_nested(times):
        fits = widths <= set(arrays.row_lengths(times))
    else:
        times = np.ravel(times) if np.ndim(times) == 2 and 1 in np.shape(times) else times
        fits = widths == set(np.shape(times)[-1:])
        if not fits and np.shape(times) == (len(parts.values),) and widths != {1}:
            raise DataError(
                f"{request.layout.time!r} has one time for each row of {name!r}, but curves go in rows. "
                "Transpose it with .T, or for a file with read_table(..., transpose=True)."
            )
    return replace(parts, grid=times, time=request.layout.time) if fits else parts


def _long_table(columns: dict[str, Any]) -> pd.DataFrame:
    """Join columns of one length. Those without labels go by position."""
    labelled = [labels_of(column) is not None for column in columns.values()]
    if any(labelled) and not all(labelled):
        columns = {
            n: c.array if isinstance(c, pd.Series) and labels_of(c) is None else c for n, c in columns.items()
        }
    return pd.DataFrame(columns)


def _refuse_cut(request: Request) -> None:
    if request.layout.cut and request.is_training:
        raise DataError(
            f"cut={request.layout.cut!r} needs a table with a row for each time. Name its column with time=."
        )


def _is_column(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(pd.api.types.is_scalar, value))
    return not isinstance(value, Curves | Sampled) and not arrays.is_nested(value) and np.ndim(value) == 1


def _only_subjects(index: pd.Index) -> Dataset:
    return Dataset(index, {}, pd.DataFrame(index=pd.RangeIndex(len(index))))


def _check_scalars(dataset: Dataset) -> None:
    for name, column in dataset.scalars.items():
        if column.dtype.kind == "c":
            raise DataError(
                f"Variable {name!r} is complex. Use its real and imaginary parts as two variables."
            )
        if column.dtype == object and not all(map(pd.api.types.is_hashable, column)):
            raise DataError(f"Variable {name!r} holds lists or records. Give one value for each subject.")
        if column.dtype.kind in "fO" and (infinite := column.isin([np.inf, -np.inf]).to_numpy()).any():
            raise DataError(
                f"Variable {name!r} is infinite for subject {show(dataset.index[infinite.argmax()])}. "
                "Correct it, or mark it as missing with NaN."
            )
