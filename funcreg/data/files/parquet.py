"""Parquet files, and folders that hold one table in parts."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from funcreg.data.files.options import Options
from funcreg.data.files.sheet import Bundle, Table, require
from funcreg.data.foreign import from_arrow
from funcreg.data.wide import split_levels
from funcreg.exceptions import DataError

# As Spark, Dask, pyarrow, DuckDB and Polars name them.
_PART = re.compile(r"(part|chunk|data)[-_.]?\d.*|\d+\.parquet|[0-9a-f]{32}-\d+\.parquet", re.IGNORECASE)


def find_parts(folder: Path, options: Options) -> list[Path]:
    """Return a folder's files in order, if they are parts of one table and not one variable each."""
    entries = [entry for entry in folder.iterdir() if not entry.name.startswith((".", "_"))]
    nested = [entry for entry in entries if entry.is_dir() and "=" in entry.name]
    files = [entry for entry in entries if entry.is_file() and entry.suffix.lower() == ".parquet"]
    if not entries or len(nested) + len(files) < len(entries):
        return []
    is_dataset = nested or folder.suffix.lower() == ".parquet" or all(_PART.fullmatch(f.name) for f in files)
    if not is_dataset and not _are_one_long_table(files, options):
        return []
    files += [file for entry in nested for file in entry.rglob("[!._]*.parquet")]
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))


def read_parquet(files: list[Path], name: str, where: str, options: Options) -> Table | Bundle:
    """Read the parts of one table, once their metadata show that it is not too large."""
    if not files:
        raise DataError(f"{where} is a folder, and not one of Parquet parts. Give its files, or it alone.")
    parquet = require("pyarrow.parquet", "parquet", files[0])
    metas, cells, size = [parquet.read_metadata(file) for file in files], 0, 0
    schema = metas[0].schema.to_arrow_schema()
    for file, meta in zip(files, metas, strict=True):
        if set(meta.schema.to_arrow_schema().names) != set(schema.names):
            raise DataError(f"{files[0]} and {file} are parts of one table, but their columns differ.")
        groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
        chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
        cells += max(meta.num_rows * meta.num_columns, sum(chunk.num_values for chunk in chunks))
        size += sum(chunk.total_uncompressed_size for chunk in chunks)
        size += sum(meta.num_rows * max(column.length or 0, 0) for column in meta.schema)
        options.check_size(where, cells=cells, size=size)
    # One long text, repeated, is small in the file. As a dictionary it stays small until it is measured.
    texts = [column.path for column in metas[0].schema if column.physical_type == "BYTE_ARRAY"]
    categories = {field.name for field in schema if hasattr(field.type, "ordered")}
    if Path(where).is_dir():
        content = parquet.read_table(list(map(str, files)), read_dictionary=texts, partitioning="hive")
    else:
        content = parquet.ParquetFile(files[0], read_dictionary=texts).read()
    frame = from_arrow(content)
    frame.attrs = {}
    if isinstance(frame.columns, pd.MultiIndex):
        return Bundle(name, where, split_levels(frame, options.id))
    frame, keys = _with_index_as_columns(frame.rename(columns=str))
    for column in frame.columns.difference(list(categories)):
        if isinstance(dtype := frame[column].dtype, pd.CategoricalDtype):
            size += sum(len(str(text)) * count for text, count in frame[column].value_counts().items())
            options.check_size(where, size=size)
            if column or dtype.categories.dtype.kind == "O":
                frame[column] = frame[column].astype(object).infer_objects()
    return Table(name, where, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), keys=keys)


def _with_index_as_columns(frame: pd.DataFrame) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Move the index that pandas stored into the columns, and return the names of its levels."""
    levels: list[Any] = [None if level == "__null_dask_index__" else level for level in frame.index.names]
    keys = tuple(map(str, levels)) if all(level is not None for level in levels) else ()
    if isinstance(frame.index, pd.RangeIndex) and not keys:
        return frame, ()
    frame = frame.copy()
    for position, level in reversed(list(enumerate(levels))):
        if level is None or str(level) not in frame.columns:
            values = frame.index.get_level_values(position).array
            frame.insert(0, "" if level is None else str(level), values, allow_duplicates=True)
    return frame, keys


def _are_one_long_table(files: list[Path], options: Options) -> bool:
    if len(files) < 2 or options.time is None:
        return False
    parquet = require("pyarrow.parquet", "parquet", files[0])
    try:
        columns = {frozenset(parquet.read_schema(file).names) for file in files}
    except (OSError, ValueError):
        return False  # the damaged file is named when it is read
    return len(columns) == 1 and options.time in columns.pop()
