"""Read users' files."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from funcreg.data.files.columns import match_options, type_columns
from funcreg.data.files.combine import Variables, combine
from funcreg.data.files.formats import SUFFIXES, USUAL_SUFFIXES, open_file
from funcreg.data.files.options import MAX_CELLS, Options, as_texts
from funcreg.data.files.parquet import find_parts
from funcreg.data.files.sheet import Bundle, Content, Sheet, Table, warn
from funcreg.data.files.workbooks import plain_cell
from funcreg.data.names import folded
from funcreg.exceptions import DataError, suggest

PathLike = str | os.PathLike[str]


def read_table(
    source: PathLike | Sequence[PathLike] | Mapping[str, PathLike],
    *,
    id: str | None = None,
    time: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    header_rows: int | None = None,
    transpose: bool | None = None,
    na: str | float | Sequence[str | float] = (),
    text: str | Sequence[str] = (),
    duplicates: str = "error",
    max_cells: int = MAX_CELLS,
) -> pd.DataFrame | Variables:
    r"""Read CSV, TSV, Excel, OpenDocument, Parquet or MATLAB files as data for a model.

    What a file shows is detected. What it leaves open is an error that names the option to give.

    Parameters
    ----------
    source : path, sequence of paths, or mapping from variable names to paths
        A folder stands for the tables in it.
    id, time : str, optional
        The column of subjects and, in a long table, the column of times.
    encoding : str, optional
        Such as "cp1252" or "cp932".
    sep : str, optional
        The character between cells, or "tab".
    decimal : {".", ","}, optional
        The decimal mark. The other one then separates thousands.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    sheet : str, optional
        The one sheet to read. By default every visible sheet is read.
    header_row : int, optional
        The row of the header, counted from 1, or 0 if there is none.
    header_rows : int, optional
        How many rows the header takes. The first names the columns, or names variables above their times.
    transpose : bool, optional
        Whether each column is a curve. The times are then the first column, or the one that `time` names.
    na : str, number or sequence of them
        Further spellings of missing, such as -999.
    text : str or sequence of str
        Columns to keep as text, exactly as written.
    duplicates : {"error", "mean", "first", "last"}
        What to do with rows of a long table that share their subject and time.
    max_cells : int
        The most cells that a file may hold. It may also unpack to at most 25 bytes for each of these.

    Returns
    -------
    DataFrame or dict
        A long table indexed by subject and time, another single table indexed by subject, or, for a
        file or sheet of each variable, a dict of DataFrames (curves) and Series (scalars). A MATLAB file
        gives a dict of arrays.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import funcreg as fr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "nir.csv")
    ...     _ = path.write_text("nm;a;b\n900;0,5;0,25\n902;1,5;1,75\n")
    ...     data = fr.read_table(path, transpose=True)
    >>> data["nir"].loc["b"].to_dict()
    {900: 0.25, 902: 1.75}
    """
    options = Options(
        id,
        time,
        encoding,
        sep,
        decimal,
        dayfirst,
        sheet,
        header_row,
        as_texts(na),
        as_texts(text),
        duplicates,
        max_cells,
        header_rows,
        transpose,
    )
    return read_source(source, options)


def is_source(data: Any) -> bool:
    """Tell whether the data are a path, several paths, or a mapping of names to existing files."""
    if isinstance(data, Mapping):
        return bool(data) and all(
            isinstance(path, os.PathLike) or _names_file(path) for path in data.values()
        )
    paths = data if isinstance(data, list | tuple) else [data]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def read_source(source: Any, options: Options, wanted: Collection[str] = ()) -> pd.DataFrame | Variables:
    """Read the files. If the wanted variables are known, other files of a folder cause no errors."""
    paths = list(source.values()) if isinstance(source, Mapping) else source
    if not is_source(paths):
        raise DataError("The source must be a path, a list of paths, or a dict from variable names to paths.")
    if isinstance(source, Mapping):
        tables = [_read_named(str(name), _as_path(path), options) for name, path in source.items()]
    else:
        paths = paths if isinstance(paths, list | tuple) else [paths]
        tables = [table for path in paths for table in _read_path(_as_path(path), options, wanted)]
    plain = [table for table in tables if isinstance(table, Table)]
    data = combine(plain, options, wanted) if plain else {}
    for bundle in (table for table in tables if isinstance(table, Bundle)):
        if isinstance(data, pd.DataFrame) and data.index.nlevels > 1:
            raise DataError(
                f"{bundle.where} cannot be joined to a long table. Give its variables in that table."
            )
        data = dict(data.items())
        if both := [name for name in bundle.variables if name in data]:
            raise DataError(f"{bundle.where} and another file both hold {both[0]!r}. Rename one.")
        data |= bundle.variables
    return data


def _names_file(value: Any) -> bool:
    return isinstance(value, str) and value.lower().endswith((*SUFFIXES, ".txt"))


def _as_path(path: PathLike) -> Path:
    if path == "":
        raise DataError("The file name is empty. Give a file, or '.' for the current folder.")
    if "://" in str(path):
        raise DataError(f"{path} is an address, and only local files are read. Download it first.")
    return Path(os.path.expanduser(path))


def _typed(content: Content, options: Options) -> Table | Bundle:
    if isinstance(content, Bundle):
        return content
    if isinstance(content, Table) and options.transpose:
        cells = content.frame.astype(object).where(content.frame.notna(), None).to_numpy()
        rows = [list(map(plain_cell, row)) for row in (content.frame.columns, *cells)]
        content, options = (
            Sheet(content.name, content.where, dict(enumerate(rows, 1))),
            replace(options, header_row=1),
        )
    if isinstance(content, Table):
        table = replace(content, frame=match_options(content.frame, options))
    else:
        table = type_columns(content, options)
    if table.frame.empty:
        raise DataError(f"{table.where} is empty.")
    return table


def _read_named(name: str, path: Path, options: Options) -> Table | Bundle:
    """Read the file of one variable. Of several sheets or arrays, it is the one with the variable's name."""
    contents = open_file(path, options)
    contents = [content for content in contents if folded(content.name) == folded(name)] or contents
    if len(contents) > 1:
        raise DataError(f"{path} has several sheets, and none is named {name!r}. Pick one with sheet=.")
    table = replace(_typed(contents[0], options), name=name)
    if isinstance(table, Bundle):
        found = [table.variables[name]] if name in table.variables else list(table.variables.values())
        if len(found) != 1:
            raise DataError(f"{path} has no variable {name!r}. {suggest(name, table.variables)}")
        return replace(table, variables={name: found[0]})
    values = table.frame.columns.difference([options.id, options.time, ""], sort=False)
    if len(values) != 1:
        return table
    problems = {name if key == values[0] else key: text for key, text in table.problems.items()}
    return replace(table, frame=table.frame.rename(columns={values[0]: name}), problems=problems)


def _read_path(path: Path, options: Options, wanted: Collection[str]) -> list[Table | Bundle]:
    """Read a file or a folder. One table among several may be unreadable, if it is not wanted by name."""
    files = _files_in(path) if os.path.isdir(path) and not find_parts(path, options) else [path]
    tables, failures = [], {}
    for file in files:
        try:
            contents = open_file(file, options)
        except DataError as error:
            contents, failures[file.name.partition(".")[0]] = [], error
        for content in contents:
            try:
                tables.append(_typed(content, options))
            except DataError as error:
                failures[content.name] = error
    for name, failure in failures.items():
        if not tables or folded(name) in map(folded, wanted):
            raise failure
    for name, failure in failures.items():
        warn(f"{name!r} was left out. {failure}")
    return tables


def _files_in(folder: Path) -> list[Path]:
    # ~$ starts the name of Excel's lock files.
    files = [
        f
        for f in folder.glob("*")
        if f.name.lower().endswith(SUFFIXES) and not f.name.startswith((".", "~$"))
    ]
    if not files:
        raise DataError(f"The folder {folder} has no file that ends in {', '.join(SUFFIXES)}.")
    # An .xls, .ods or .mat file beside a table of its name is that table's source, not another variable.
    usual = {f.name.partition(".")[0] for f in files if f.name.lower().endswith(USUAL_SUFFIXES)}
    return sorted(f for f in files if f.name.lower().endswith(USUAL_SUFFIXES) or f.stem not in usual)
