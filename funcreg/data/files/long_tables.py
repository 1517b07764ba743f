"""Files with one row for each subject and time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data import times
from funcreg.data.axis import read_axis
from funcreg.data.files.layouts import check_keys, labelled_frame, read_time_column, time_columns
from funcreg.data.files.options import Options
from funcreg.data.files.sheet import Table, place, warn
from funcreg.data.foreign import holds_curves
from funcreg.data.long import first_rows
from funcreg.data.messages import about, show
from funcreg.data.origin import FIRST_CHANGES, PROBLEMS
from funcreg.exceptions import DataError


def is_long(table: Table, options: Options) -> bool:
    """Tell whether the table has both the id and the time column."""
    columns = table.frame.columns
    if options.id not in columns or options.time not in columns:
        return False
    return not holds_curves(table.frame.iloc[:, list(columns).index(options.time)])


def join_long(tables: list[Table], options: Options) -> pd.DataFrame:
    """Join long tables by subject and time, and tables of scalars to them by subject."""
    longs = [table for table in tables if is_long(table, options)]
    frames = {table.where: _long_frame(table, options) for table in longs}
    if len({read_axis(frame.index.levels[1])[0].kind for frame in frames.values()}) > 1:
        raise DataError(f"{' and '.join(frames)} have different kinds of time. Write the times alike.")
    index, *others = (frame.index for frame in frames.values())
    index = index.append(others).unique() if others else index
    for table in tables:
        if table not in longs and options.id in table.frame.columns:
            frame = labelled_frame(table, options.id)
            if frame.index.has_duplicates or time_columns(table):
                raise DataError(
                    f"{table.where} cannot be joined to the long table {longs[0].where}: it needs the column "
                    f"{options.time!r}, or else one row of scalars for each {options.id}."
                )
            frames[table.where] = frame.reindex(index.get_level_values(0)).set_axis(index)
    if len(frames) == 1:
        return frames[longs[0].where]
    origins: dict[str, str] = {}
    for where, frame in frames.items():
        for name in frame.columns:
            if origins.setdefault(name, where) != where:
                raise DataError(
                    f"{origins[name]} and {where} both hold {name!r}. Rename one, or pick a sheet=."
                )
    joined = pd.concat([frame.reindex(index) for frame in frames.values()], axis=1)
    for key in (PROBLEMS, FIRST_CHANGES):
        joined.attrs[key] = {
            name: text for frame in frames.values() for name, text in frame.attrs.get(key, {}).items()
        }
    return joined


def merge_log(table: Table, options: Options) -> Table:
    """Apply duplicates= to a log, which has times but no subjects."""
    table = check_keys(table, [str(options.time)])
    keys = pd.Series(pd.factorize(read_time_column(table, str(options.time), options))[0])
    conflicts = _text_conflicts(table.frame, keys, table.where) if options.duplicates == "mean" else {}
    frame = _merge_repeats(table.frame, keys, options.duplicates)
    return replace(table, frame=frame, problems=conflicts | table.problems)


def _long_frame(table: Table, options: Options) -> pd.DataFrame:
    """Return a long table indexed by subject and time."""
    id, time = str(options.id), str(options.time)
    table = check_keys(table, [id, time])
    frame = table.frame.loc[:, table.frame.columns != ""].copy()
    frame[time] = read_time_column(table, time, options)
    keyed = frame.set_index([id, time])
    subject, names = pd.factorize(frame[id])
    _warn_of_twins(names, table.where)
    with about(f"{table.where}, column {time!r}"):
        moments = pd.factorize(read_axis(frame[time])[1])[0]
    keys = pd.Series(subject * (moments.max() + 1) + moments)
    problems = table.problems
    if (repeated := keys.duplicated().to_numpy()).any():
        if options.duplicates == "error":
            rows = np.flatnonzero(keys == keys[repeated.argmax()])
            who, when = keyed.index[rows[0]]
            raise DataError(
                f"{table.where}, rows {frame.index[rows[0]]} and {frame.index[rows[1]]} both have "
                f"{id} {show(who)} and {time} {show(when)} ({repeated.sum()} repeat(s) in all). "
                "Remove one, or give duplicates='mean', duplicates='first' or duplicates='last'."
            )
        if options.duplicates == "mean":
            problems = _text_conflicts(frame, keys, table.where) | problems
        keyed = _merge_repeats(keyed, keys, options.duplicates)
    changes = {}
    for name, column in frame.drop(columns=[id, time]).items():
        if column.dtype != object or pd.api.types.infer_dtype(column) == "string":
            changed = first_rows(column, np.flatnonzero(column.notna()), subject, subject.max() + 1)[1]
            if changed.size:
                changes[name] = place(table.where, frame.index[changed[0]], name)
    keyed.attrs = {PROBLEMS: problems, FIRST_CHANGES: changes}
    return keyed


def _merge_repeats(frame: pd.DataFrame, keys: pd.Series, rule: str) -> pd.DataFrame:
    """Keep one row for each subject and time."""
    if rule != "mean":
        return frame[~keys.duplicated(keep=rule).to_numpy()]
    merged: dict[int, Any] = {}
    for j, (_, column) in enumerate(frame.reset_index(drop=True).items()):
        groups = column.groupby(keys, sort=False)
        merged[j] = groups.first()
        if column.dtype.kind in "iuf":
            # Equal values stay exactly as they are, so that a scalar remains constant.
            merged[j] = groups.mean().where(groups.min() != groups.max(), merged[j])
    index = frame.index[~keys.duplicated().to_numpy()]
    return pd.DataFrame(merged, index=keys.unique()).set_axis(frame.columns, axis=1).set_axis(index)


def _text_conflicts(frame: pd.DataFrame, keys: pd.Series, where: str) -> dict[str, str]:
    """Return a problem for each column of text whose repeated rows disagree."""
    problems = {}
    for name, column in frame.items():
        if pd.api.types.infer_dtype(column) in ("string", "categorical", "boolean"):
            differs = column.groupby(keys.to_numpy()).transform("nunique") > 1
            if differs.any():
                problems[name] = (
                    f"{place(where, differs.idxmax(), name)}: repeated rows hold different text, "
                    "which has no mean. Correct it, or give duplicates='first' or duplicates='last'."
                )
    return problems


def _warn_of_twins(names: pd.Index, where: str) -> None:
    """Point out subjects whose names differ only in case or spacing."""
    plain = pd.Index(["".join(times.tidy(str(name)).casefold().split()) for name in names])
    if plain.has_duplicates:
        twins = names[plain == plain[plain.duplicated()][0]]
        warn(f"{where}: {show(twins[0])} and {show(twins[1])} were read as different subjects.")
