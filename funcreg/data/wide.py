"""Tables with one row for each subject, and columns such as temp_1 ... temp_12 or 900 ... 1700."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data import times
from funcreg.data.foreign import holds_curves
from funcreg.data.long import column_of
from funcreg.data.messages import not_found, show
from funcreg.data.origin import check_column
from funcreg.data.request import Request
from funcreg.exceptions import DataError

TRANSPOSE = "transpose the table, which for a file is read_table(..., transpose=True)"
# Dates and years are not here, as they often name the subjects.
_AXIS_NAME = re.compile(
    r"(time|t|frames?|wave ?(length|number)s?|wl|lambda|λ|nm|cm-1|freq(uency)?|raman shift|m/z|ppm|"
    r"ms|sec(ond)?s?|percent|% ?\w*|depth)(?![^\W_])\D*(-1\W?)?",
    re.IGNORECASE,
)


def curve_columns(columns: Iterable[Any], name: str) -> dict[Any, str]:
    """Return the columns that are the name followed by a time, each with that time."""
    families: dict[tuple[str, str], dict[Any, str]] = defaultdict(dict)
    for column in columns:
        if isinstance(column, str) and column.startswith(name):
            rest = column[len(name) :]
            separator = rest[:1] if rest[:1] in "_. -" else ""
            time = times.tidy(rest[len(separator) :])
            if times.text_kind(time) and (separator or time[0].isdigit()):
                families[separator, ""][column] = time
            elif unit := times.unit_after_number(time):
                families[separator, unit][column] = time
    # Beside x_1 and x_2, the columns x_1 sd and x_2 sd are another variable.
    plain = [family for (_, unit), family in families.items() if not unit and len(family) > 1]
    with_unit = [family for family in families.values() if len(family) > 1]
    return max(plain or (with_unit if len(with_unit) == 1 else []), key=len, default={})


def unnamed_blocks(columns: Iterable[Any]) -> list[list[Any]]:
    """Return the sets of columns labelled by times alone: 900, "900 nm", "Day 3", "Jan" or R's "X900"."""
    families = defaultdict(list)
    for column in columns:
        if family := times.label_family(times.tidy(str(column))):
            families[family].append(column)
    return [block for block in families.values() if len(block) > 1]


def split_wide(table: pd.DataFrame, request: Request) -> tuple[dict[str, Any], list[str]]:
    """Return the requested variables as frames and columns, and notes. One unknown curve takes the block."""
    present = [name for name in request.names if name in table.columns or name in table.index.names]
    families = {
        name: family
        for name in request.names
        if (name not in present or request.needs_curve(name))
        and (family := curve_columns(table.columns, name))
    }
    notes = []
    if unknown := [name for name in request.names if name not in present and name not in families]:
        used = {*present, *(column for family in families.values() for column in family)}
        block = _block_for(unknown, table, used, request)
        families[unknown[0]] = {column: column for column in block}
        if 2 * len(block) <= table.shape[1] - len(used) or _has_doubtful_edge(table.columns, block, used):
            notes.append(
                f"The data have no {unknown[0]!r}, so the columns {show(block[0])} to {show(block[-1])} were "
                "taken as its curves."
            )
    variables = {}
    for name in request.names:
        if family := families.get(name, {}):
            for column in family if table.attrs else ():
                check_column(table, column)
            frame = _columns(table, table.columns.isin(list(family)))
            frame.columns = [family[column] for column in frame.columns]  # set_axis copies in pandas 2
            variables[name] = frame
            continue
        variables[name] = column = column_of(table, name)
        if request.needs_curve(name) and not holds_curves(column):
            raise DataError(
                f"{name!r} is used as a curve, but it is a single column. For a long table, name its "
                "subject and time columns with id= and time=. For one long log, give time= and cut='day' or "
                f"another period. If it is a scalar, write {name} without f()."
            )
    return variables, notes


def split_levels(table: pd.DataFrame, id: Any) -> dict[Any, Any]:
    """Return the variables of a table whose columns have the variable above the time, as `pivot` makes."""
    if id is not None and id in table.columns.unique(0):
        table = table.set_axis(pd.Index(np.ravel(table[id]), name=id), axis=0)
    variables = {name: table[name] for name in table.columns.unique(0)}
    for name, variable in variables.items():
        if isinstance(variable, pd.DataFrame) and variable.columns.dtype == object:
            # The empty label under a scalar has made the times objects.
            variables[name] = variable.set_axis(variable.columns.infer_objects(), axis=1)
    return variables


def unknown_curve(unknown: list[str], others: Iterable[Any], request: Request) -> str:
    """Return the one name that may take an unnamed block of times, or raise that a name is not found."""
    known = list(dict.fromkeys(map(str, others)))
    # A misspelt scalar must not become the block. The name in f() is known to be a curve.
    misspelt = [
        name
        for name in unknown
        if name in request.scalars
        or get_close_matches(name, known, cutoff=0.75 if name in request.curves else 0.6)
    ]
    if misspelt or len(unknown) > 1:
        raise not_found("variable", (misspelt or unknown)[0], known)
    return unknown[0]


def holds_times(name: object, column: pd.Series) -> bool:
    """Tell whether a column, by its name and its order, is the axis of curves that lie in columns."""
    return names_axis(name) and is_ordered(column)


def names_axis(name: object) -> bool:
    """Tell whether a name is one such as "Wavelength (nm)" or "time_s"."""
    return bool(_AXIS_NAME.fullmatch(str(name).strip()))


def is_ordered(column: pd.Series) -> bool:
    """Tell whether a column holds several numbers that only rise or only fall."""
    if column.dtype.kind not in "iuf" or len(column) < 4:
        return False
    steps = np.diff(column.to_numpy(dtype=float, na_value=np.nan))
    return bool((steps > 0).all() or (steps < 0).all())


def is_count(labels: Collection[Any]) -> bool:
    """Tell whether labels only count the columns, from 0 or from 1."""
    numbers = times.parse_numbers([times.tidy(str(label)) for label in labels])
    return numbers is not None and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _block_for(unknown: list[str], table: pd.DataFrame, used: set[Any], request: Request) -> list[Any]:
    free = [column for column in table.columns if column not in used]
    blocks = unnamed_blocks(free)
    timed = {column for block in blocks for column in block}
    stems = (re.sub(r"[_. -]?\d[\d.]*$", "", str(column)) for column in table.columns if column not in timed)
    known = [*filter(None, table.index.names), *dict.fromkeys(filter(None, stems))]
    axis = next(
        (n for n, column in table.iloc[:, :3].items() if n not in used and holds_times(n, column)), None
    )
    if not blocks:
        error = not_found("variable", unknown[0], known or table.columns)
        raise (
            error
            if axis is None
            else DataError(f"{error} If each column is a curve along {axis!r}, {TRANSPOSE}.")
        )
    name = unknown_curve(unknown, (other for other in known if other not in used), request)
    if len(blocks) > 1:
        raise DataError(
            f"The data have no variable {name!r}, and it could be the columns from {show(blocks[0][0])} or "
            f"those from {show(blocks[1][0])}. Start the labels of its columns with '{name}_'."
        )
    if axis is not None and is_count(blocks[0]):
        raise DataError(
            f"Column {axis!r} looks like the times of {name!r}, and the other labels only count. If each "
            f"column is a curve, {TRANSPOSE}. If each row is one, give id={axis!r}."
        )
    # A stranger among the times may be a damaged time, so it is passed on to cause an error.
    between = free[free.index(blocks[0][0]) : len(free) - free[::-1].index(blocks[0][-1])]
    return [column for column in between if column in timed or table[column].to_numpy().dtype.kind in "iuf"]


def _has_doubtful_edge(columns: pd.Index, block: list[Any], used: set[Any]) -> bool:
    labels = list(columns)
    start, end = labels.index(block[0]), labels.index(block[-1])
    beside = [*labels[max(start - 1, 0) : start], *labels[end + 1 : end + 2]]
    return any(label not in used and times.resembles_time(str(label), str(block[0])) for label in beside)


def _columns(table: pd.DataFrame, picked: Any) -> pd.DataFrame:
    """Return some columns, as a view if they are neighbours."""
    positions = np.flatnonzero(picked)
    together = positions[-1] - positions[0] + 1 == len(positions)
    return table.iloc[:, slice(positions[0], positions[-1] + 1) if together else positions].copy(deep=False)
