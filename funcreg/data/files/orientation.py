"""Files that hold one curve to a column."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data import times
from funcreg.data.files.numerals import is_word
from funcreg.data.files.options import Options
from funcreg.data.files.sheet import Table, warn
from funcreg.data.messages import listed, not_found
from funcreg.data.names import folded
from funcreg.data.wide import holds_times, is_count, is_ordered, names_axis
from funcreg.exceptions import DataError

_REMEDY = "If each column is a curve, give transpose=True. If each row is one, give transpose=False."


def transposed(raw: pd.DataFrame, where: str, options: Options) -> pd.DataFrame:
    """Turn raw cells so that the column of times becomes the header, and the header the subjects."""
    header, cells = list(raw.columns), raw.to_numpy()
    if options.header_row == 0 and options.time is None:
        at, labels = -1, list(range(1, len(raw) + 1))
    else:
        at = _time_column(header, where, options)
        labels = list(cells[:, at])
    if skipped := [name for name in header[: max(at, 0)] if name != ""]:
        warn(f"{where}: the times are in column {header[at]!r}, so {listed(skipped)} before it was left out.")
    if at + 1 == len(header):
        raise DataError(f"{where} has no curves to the right of its times. See sep= and time=.")
    corner = "" if options.id is None or options.id in labels else options.id
    turned = np.column_stack([np.array(header[at + 1 :], dtype=object), cells[:, at + 1 :].T])
    return pd.DataFrame(
        turned, range(at + 2, len(header) + 1), pd.Index([corner, *labels], dtype=object), object
    )


def _time_column(header: list[Any], where: str, options: Options) -> int:
    """Return the column that time= names, or else the last of the leading ones that may be a clock."""
    if options.time is not None:
        names = [folded(name) for name in header]
        if folded(options.time) not in names:
            raise DataError(f"{where}: {not_found('column', options.time, header)}")
        return names.index(folded(options.time))
    at = 0
    while (
        at + 1 < len(header)
        and is_word(name := header[at + 1])
        and (names_axis(name) or times.names_time(name))
    ):
        at += 1
    return at


def check_orientation(table: Table, block: list[str], options: Options, wanted: Collection[str]) -> None:
    """Object to a header that only counts, beside a column that looks like the real times."""
    if options.transpose is not None or not is_count(block):
        return
    for name, column in table.frame.iloc[:, : list(table.frame.columns).index(block[0])].items():
        column = column if name else pd.to_numeric(column, errors="coerce")  # row names are kept as text
        if name == options.id or folded(name) in wanted or not is_ordered(column):
            continue
        cause = f"{table.where}: {f'column {name!r}' if name else 'the first column'} looks like times"
        if holds_times(name, column) or (not name and column.dtype.kind == "f"):
            raise DataError(f"{cause}, and the header only counts. {_REMEDY}")
        steps = np.abs(np.diff(column))
        if steps[0] != 1 and np.ptp(steps) < 0.2 * steps.min():
            warn(f"{cause}, but each row was read as a curve. {_REMEDY}")
