"""Open a file of any supported format, within the limits on size."""

import datetime as dt
import gzip
import importlib
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from funcreg.data.files.decode import decode
from funcreg.data.files.delimited import read_delimited
from funcreg.data.files.options import Options
from funcreg.data.files.sheet import Sheet, Table
from funcreg.exceptions import DataError, suggest

SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".xlsx", ".xlsm", ".parquet")
_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?: s="\d+")?(?: t="n")?><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def open_file(path: Path, options: Options) -> list[Sheet | Table]:
    """Read a file by what its first bytes say it is."""
    where, name = str(path), Path(path.name.removesuffix(".gz")).stem
    with _readable(where):
        if not path.exists():
            near = [file.name for file in path.parent.glob("*") if file.name.lower().endswith(SUFFIXES)]
            raise DataError(f"There is no file {where!r}. {suggest(path.name, near) if near else ''}".strip())
        options.check_size(where, size=path.stat().st_size)
        with path.open("rb") as file:
            start = file.peek(4)[:4]
            if start == b"PK\x03\x04":
                return [*_read_workbook(path, name, options)]
            if start == b"PAR1":
                return [_read_parquet(path, name, options)]
            if start == b"\xd0\xcf\x11\xe0":
                raise DataError(f"{where} is an old or password-protected workbook. Save it as xlsx or CSV.")
            stream = gzip.GzipFile(fileobj=file) if start[:2] == b"\x1f\x8b" else file
            raw = bytearray()
            while chunk := stream.read(2**20):
                raw += chunk
                options.check_size(where, size=len(raw))
    return [read_delimited(decode(bytes(raw), where, options.encoding), name, where, options)]


@contextmanager
def _readable(where: str) -> Iterator[None]:
    """Report a damaged file as such. The libraries raise errors of every type for one."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{where} cannot be read; it may be damaged or of another format ({error})."
        ) from error


def _require(module: str, extra: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(f"Reading {path} needs an extra: pip install 'funcreg[{extra}]'.") from None


def _read_workbook(path: Path, name: str, options: Options) -> list[Sheet]:
    with zipfile.ZipFile(path) as archive:
        options.check_size(str(path), size=sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError(
                f"{path} is an archive but not an xlsx workbook. Unpack it, or save it as xlsx or CSV."
            )
        for member in archive.namelist():
            if member.startswith("xl/worksheets/") and (cell := _UNCALCULATED.search(archive.read(member))):
                raise DataError(
                    f"{path}, cell {cell[1].decode()}: a formula has no stored result. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
    openpyxl = _require("openpyxl", "excel", path)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things not read here
        pages = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        titles = [page.title for page in pages]
        if options.sheet is not None and options.sheet not in titles:
            raise DataError(f"{path} has no sheet={options.sheet!r}. {suggest(options.sheet, titles)}")
        sheets, cells = [], 0
        for page in pages:
            if page.title == options.sheet or (options.sheet is None and page.sheet_state == "visible"):
                page.reset_dimensions()  # the declared size is often wrong
                rows = {}
                for number, row in enumerate(page.iter_rows(values_only=True), 1):
                    cells += len(row) or 1
                    options.check_size(str(path), cells=cells)
                    if any(cell != "" for cell in map(_plain_cell, row)):
                        rows[number] = list(map(_plain_cell, row))
                sheets.append(Sheet(page.title.strip(), f"{path}, sheet {page.title!r}", rows))
    sheets = [sheet for sheet in sheets if sheet.rows] or [Sheet(name, str(path), {})]
    if len(sheets) == 1 and options.sheet is None:
        return [Sheet(name, sheets[0].where, sheets[0].rows)]
    return sheets


def _plain_cell(cell: Any) -> Any:
    """Keep numbers, and write anything else as a text file would have it."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int | float):
        return cell
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    return "" if cell is None else str(cell).strip().removesuffix(" 00:00:00")


def _read_parquet(path: Path, name: str, options: Options) -> Table:
    parquet = _require("pyarrow.parquet", "parquet", path)
    meta = parquet.read_metadata(path)
    groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
    chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
    cells = max(meta.num_rows * meta.num_columns, sum(chunk.num_values for chunk in chunks))
    size = sum(chunk.total_uncompressed_size for chunk in chunks)
    size += sum(meta.num_rows * max(column.length or 0, 0) for column in meta.schema)
    options.check_size(str(path), cells=cells, size=size)
    # One long text, repeated, is small in the file. As a dictionary it stays small until it is measured.
    texts = [column.path for column in meta.schema if column.physical_type == "BYTE_ARRAY"]
    plain = [
        f.name for f in meta.schema.to_arrow_schema() if f.name in texts and not hasattr(f.type, "ordered")
    ]
    content = parquet.read_table(path, read_dictionary=texts)
    frame = content.to_pandas()
    frame = frame.reset_index(
        drop=isinstance(frame.index, pd.RangeIndex) and not frame.index.name,
        names=[level or "" for level in frame.index.names],
    )
    for column in frame.columns.intersection(plain):
        if isinstance(frame[column].dtype, pd.CategoricalDtype):
            size += sum(len(str(text)) * count for text, count in frame[column].value_counts().items())
            options.check_size(str(path), size=size)
            frame[column] = frame[column].astype(object).infer_objects()
    frame.attrs = {}
    return Table(name, str(path), frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).rename(columns=str))
