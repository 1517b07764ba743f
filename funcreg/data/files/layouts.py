"""Index one table by its subjects, and read its times."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from funcreg.data import times
from funcreg.data.axis import read_axis
from funcreg.data.files.numerals import is_number
from funcreg.data.files.options import Options
from funcreg.data.files.sheet import Table, place, warn
from funcreg.data.long import column_of
from funcreg.data.messages import about, show
from funcreg.data.origin import PROBLEMS
from funcreg.exceptions import DataError

_SUMMARY_LABELS = {"total", "totals", "grand total", "sum", "mean", "average", "合計", "平均"}


def labelled_frame(table: Table, id: str | None) -> pd.DataFrame:
    """Return a table of subjects, indexed by the id column or by row names if it has either."""
    columns = table.frame.columns
    key = id if id in columns else "" if columns[0] == "" else None
    if key is None:
        frame = table.frame.reset_index(drop=True)
    else:
        if key:
            table = check_keys(table, [key])
        labels = table.frame[key] if key else table.frame.iloc[:, 0]
        frame = table.frame.set_axis(pd.Index(labels).rename(key or None))
        if str(labels.iloc[-1]).lower() in _SUMMARY_LABELS:
            warn(
                f"{table.where}, row {labels.index[-1]}: {labels.iloc[-1]!r} was read as a subject. "
                "Remove it if it is none."
            )
    frame = frame.loc[:, ~frame.columns.isin([key, ""])]
    frame.attrs = {PROBLEMS: table.problems} if table.problems else {}
    return frame


def time_columns(table: Table) -> list[str]:
    """Return the columns whose names are times, if the table is one variable's curves."""
    if table.block:
        return list(table.block)
    names = list(table.frame.columns)
    kinds = [_header_kind(name) for name in names]
    kind, count = Counter(filter(None, kinds)).most_common(1)[0] if any(kinds) else (None, 0)
    if count < 2 or 2 * count < len(names) or (kind == "numbered" and count < len(names) - 1):
        return []
    first, last = kinds.index(kind), len(kinds) - kinds[::-1].index(kind)
    return names[first:last]


def curve_frame(
    frame: pd.DataFrame, columns: list[str], table: Table, options: Options, texts: list[str] | None = None
) -> pd.DataFrame:
    """Return the columns of one variable's curves, labelled by the times in their names or in `texts`."""
    curves = frame.loc[:, frame.columns.isin(columns)]
    with about(f"{table.where}, header"):
        if "" in columns:
            raise DataError(f"The column after {columns[columns.index('') - 1]!r} has no time. Fill it in.")
        labels = read_times(pd.Index(texts or columns), options)
        axis, numbers = read_axis(labels)
        if (tied := pd.Index(numbers).duplicated()).any() or curves.shape[1] != len(columns):
            raise DataError(f"The time {show(columns[tied.argmax()])} heads two columns. Remove one.")
    is_plain = axis.kind == "number" and not axis.unit
    curves = curves.set_axis((axis.to_labels(numbers) if is_plain else labels).rename(options.time), axis=1)
    renamed = zip(columns, curves.columns, strict=True)
    problems = {str(label): table.problems[name] for name, label in renamed if name in table.problems}
    curves.attrs = {PROBLEMS: problems} if problems else {}
    return curves


def read_time_column(table: Table, name: str, options: Options) -> pd.Index:
    """Return a column of times, with dates parsed."""
    column = table.frame[name]
    if name in table.problems and all(map(is_number, column.dropna().unique())):
        raise DataError(table.problems[name])
    try:
        return read_times(pd.Index(column), options)
    except times.TimeError as error:
        row = (column.map(lambda cell: times.tidy(str(cell))) == error.text).idxmax()
        raise DataError(f"{place(table.where, row, name)}: {error}") from None


def with_dates(table: Table, options: Options) -> Table:
    """Apply dayfirst= where no time column is named: to cells, and to names such as x_1/2/2024."""
    frame = table.frame.copy()
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        if {times.text_kind(str(cell)) for cell in frame[name].dropna().unique()} == {"date"}:
            frame[name] = read_time_column(table, name, options)
    names = {}
    for name in frame.columns:
        stem, _, date = name.rpartition("_")
        if stem and times.text_kind(date) == "date":
            names[name] = f"{stem}_{show(times.parse_dates([date], options.dayfirst)[0])}"
    problems = {names.get(name, name): text for name, text in table.problems.items()}
    return replace(table, frame=frame.rename(columns=names), problems=problems)


def _header_kind(name: str) -> str | None:
    """Return the kind of time that a column's name is. R writes X1 or V1 for a number."""
    numbered = name[:1] in ("X", "V") and times.parse_numbers([name]) is not None
    text = times.tidy(name)
    return "numbered" if numbered else times.text_kind(text) or times.unit_after_number(text) or None


def read_times(labels: pd.Index, options: Options) -> pd.Index:
    """Return the labels with dates parsed, and refuse text that is no time."""
    if pd.api.types.infer_dtype(labels) != "string":
        return labels
    codes, distinct = pd.factorize(labels)
    texts = [times.tidy(text) for text in distinct]
    if all(times.text_kind(text) == "date" for text in texts):
        return times.parse_dates(texts, options.dayfirst).take(codes, fill_value=pd.NaT)
    read_axis(distinct)
    return labels


def check_keys(table: Table, keys: list[str]) -> Table:
    """Leave out notes below the table, and refuse other rows that lack their subject or time."""
    frame = table.frame
    with about(table.where):
        lacking = np.column_stack([column_of(frame, key).isna() for key in keys])
    if not lacking.any():
        return table
    notes = (
        lacking.any(axis=1) & (frame.iloc[:, 1:].isna().all(axis=1) & (frame.columns[0] in keys)).to_numpy()
    )
    notes |= frame.isna().all(axis=1).to_numpy()
    if (faulty := lacking.any(axis=1) & ~notes).any() or notes.all():
        row = faulty.argmax()
        cell = place(table.where, frame.index[row], keys[lacking[row].argmax()])
        raise DataError(f"{cell} is empty. Fill it in, or remove the row.")
    warn(f"{table.where}: {notes.sum()} row(s) without data were left out, from row {frame.index[notes][0]}.")
    return replace(table, frame=frame[~notes])
