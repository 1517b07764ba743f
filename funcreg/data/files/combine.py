"""Gather several tables into one set of variables."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from funcreg.data.files import layouts
from funcreg.data.files.long_tables import is_long, join_long, merge_log
from funcreg.data.files.numerals import is_word
from funcreg.data.files.options import Options
from funcreg.data.files.orientation import check_orientation
from funcreg.data.files.sheet import Table, warn
from funcreg.data.messages import not_found
from funcreg.data.names import folded
from funcreg.data.origin import UNNAMED, is_row_numbers
from funcreg.data.times import resembles_time
from funcreg.data.wide import curve_columns, holds_times, unnamed_blocks
from funcreg.exceptions import DataError

Variables = dict[str, pd.DataFrame | pd.Series]


def combine(tables: list[Table], options: Options, wanted: Collection[str]) -> pd.DataFrame | Variables:
    """Return one table, or a dict of variables. Of several tables, those with nothing wanted are ignored."""
    stored = {table.keys for table in tables if table.keys}
    if options.id is None and stored:
        keys = max(stored, key=len)
        if len(tables) == 1 and len(keys) > 1:
            return tables[0].frame.set_index(list(keys))
        if (
            len(keys) <= 2
            and keys[0] != options.time
            and all(other == keys[: len(other)] for other in stored)
        ):
            options = replace(options, id=keys[0], time=options.time or (*keys, None)[1])
    if any(is_long(table, options) for table in tables):
        return join_long(tables, options)
    if len(tables) == 1 and not layouts.time_columns(tables[0]):
        return _single_table(tables[0], options, wanted)
    is_single, wanted = len(tables) == 1, set(map(folded, wanted))
    offered = [_offered(table) for table in tables]
    if wanted and wanted <= set().union(*offered):
        names = {folded(table.name) for table in tables}
        tables = [
            table
            for table, offer in zip(tables, offered, strict=True)
            if folded(table.name) in wanted or offer & (wanted - names) or options.id in table.frame.columns
        ]
    tables = [_with_block(table, tables, wanted) for table in tables]
    for table in tables:
        if block := layouts.time_columns(table):
            check_orientation(table, block, options, wanted)
            _check_neighbours(table, block, options.id, wanted, is_single)
    id = options.id or _evident_id(tables)
    frames = _share_labels(tables, [layouts.labelled_frame(table, id) for table in tables])
    variables: Variables = {}
    origins: dict[str, str] = {}
    for table, frame in zip(tables, frames, strict=True):
        for name, variable in _split(table, frame, options).items():
            if (
                name in variables
                and not variables[name].equals(variable)
                and not _agree(variables[name], variable)
            ):
                remedy = f"If it names the subjects, give id={name!r}. Otherwise rename one."
                if any(holds_times(*column) for column in table.frame.iloc[:, :2].items()):
                    remedy = "If each column is a curve, give transpose=True. Otherwise rename one."
                raise DataError(
                    f"{origins[name]} and {table.where} both hold {name!r}, with different values. {remedy}"
                )
            variables.setdefault(name, variable)
            origins.setdefault(name, table.where)
    if is_single:
        name = tables[0].name
        variables.get(f"{name}_curves", variables[name]).attrs[UNNAMED] = True
    return variables


def _single_table(table: Table, options: Options, wanted: Collection[str]) -> pd.DataFrame:
    columns = table.frame.columns
    if options.id is not None and options.id not in columns and not wanted:
        raise DataError(f"{table.where}: {not_found('column', options.id, columns)}")
    if options.id is None and options.time in columns and options.duplicates != "error":
        table = merge_log(table, options)
    if options.dayfirst is not None:
        table = layouts.with_dates(table, options)
    return layouts.labelled_frame(table, options.id)


def _offered(table: Table) -> set[str]:
    columns = table.frame.columns
    return set(map(folded, {table.name, *columns, *(name.rpartition("_")[0] for name in columns)}))


def _with_block(table: Table, tables: list[Table], wanted: Collection[str]) -> Table:
    """Take columns such as "Day 1" or "t=5s" as a table's curves, if it is wanted by name or they recur."""
    columns = table.frame.columns
    if layouts.time_columns(table) or len(blocks := unnamed_blocks(columns)) != 1:
        return table
    if folded(table.name) in map(folded, columns) or any(
        curve_columns(map(folded, blocks[0]), n) for n in wanted
    ):
        return table
    recurs = any(blocks[0][0] in other.frame.columns for other in tables if other is not table)
    return replace(table, block=tuple(blocks[0])) if recurs or folded(table.name) in wanted else table


def _evident_id(tables: list[Table]) -> str | None:
    """Return the first column of a table of curves, if it holds distinct names."""
    for table in tables:
        first, curves = table.frame.iloc[:, 0], layouts.time_columns(table)
        if curves and first.name not in ("", *curves) and first.is_unique and first.dtype.kind == "O":
            return str(first.name)
    return None


def _share_labels(tables: list[Table], frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Match tables without labels to the others by position, if nothing speaks against it."""
    if all(map(_is_numbered, frames)):
        frames = [frame.reset_index(drop=True) for frame in frames]
    bare = [i for i, frame in enumerate(frames) if is_row_numbers(frame.index) and frame.index.name is None]
    if not bare:
        return frames
    lead = next((i for i in range(len(frames)) if i not in bare), 0)
    index, skips = frames[lead].index, {}
    for i, (table, frame) in enumerate(zip(tables, frames, strict=True)):
        if i not in bare and not frame.index.equals(index):
            problem = f"{tables[lead].where} and {table.where} list the subjects differently"
        elif len(frame) != len(index):
            problem = f"{tables[lead].where} has {len(index)} rows and {table.where} has {len(frame)}"
        else:
            if i in bare and (steps := np.diff(table.frame.index) > 1).any():
                skips[steps.tobytes()] = table.where
            if len(skips) < 2:
                continue
            problem = " and ".join(skips.values()) + " have blank rows in different places"
        raise DataError(
            f"{problem}, so {tables[bare[0]].where}, which does not name its subjects, cannot be matched. "
            "Add a column of subjects to each and name it with id=, or write NA in rows that are missing."
        )
    return [frame.set_axis(index) if i in bare else frame for i, frame in enumerate(frames)]


def _is_numbered(frame: pd.DataFrame) -> bool:
    """Tell whether the row names are only the count that R (from 1) or pandas (from 0) writes."""
    count = np.arange(len(frame))
    return frame.index.name is None and any(np.array_equal(frame.index, count + start) for start in (0, 1))


def _split(table: Table, frame: pd.DataFrame, options: Options) -> Variables:
    """Return a table's curves under the table's name, and its other columns under their own."""
    variables: Variables = {}
    if columns := [name for name in layouts.time_columns(table) if name != options.id]:
        variables[table.name] = layouts.curve_frame(frame, columns, table, options)
        frame = frame.loc[:, ~frame.columns.isin(columns)]
    for stem in dict.fromkeys(name.rpartition("_")[0] for name in frame.columns):
        if stem and (family := curve_columns(frame.columns, stem)):
            variables[stem] = layouts.curve_frame(frame, list(family), table, options, list(family.values()))
    if frame.columns.has_duplicates:
        raise DataError(
            f"{table.where} has several columns named {frame.columns[frame.columns.duplicated()][0]!r}."
        )
    if frame.shape[1] == 1 and not variables:
        variables[table.name] = frame.iloc[:, 0]
    if table.name in variables and table.name in frame.columns and variables[table.name].ndim == 2:
        # In octane.csv the column octane keeps its name, and the spectra beside it get another.
        variables[f"{table.name}_curves"] = variables.pop(table.name)
    return dict(frame.items()) | variables


def _check_neighbours(
    table: Table, columns: list[str], id: object, wanted: Collection[str], alone: bool
) -> None:
    """Object to numbers beside the curves that may be a damaged first or last time, or unnamed subjects."""
    names = list(table.frame.columns)
    start = names.index(columns[0])
    for j in (start - 1, start + len(columns)):
        if not 0 <= j < len(names) or names[j] == id or folded(names[j]) in wanted:
            continue
        name, column = names[j], table.frame.iloc[:, j]
        if column.dtype.kind not in "iuf" or (j, name) == (0, ""):
            continue
        cause = f"{table.where}, header: column {j + 1} holds numbers, but {name!r} is not a time"
        if not is_word(name) or name.startswith("#"):
            raise DataError(f"{cause}. Give it its time, or a name.")
        may_be_id = not alone and id is None and j == 0 and column.dtype.kind != "f" and column.is_unique
        if may_be_id or resembles_time(name, columns[0]):
            warn(f"{cause}. It was read as a scalar, not as part of the curves or as their id=.")


def _agree(first: pd.DataFrame | pd.Series, second: pd.DataFrame | pd.Series) -> bool:
    """Tell whether the second holds nothing that the first does not."""
    return first.index.is_unique and first.reindex(second.index).equals(second)
