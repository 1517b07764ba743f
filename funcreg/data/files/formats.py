"""Open a file by what its first bytes say it is, or refuse it by the name of its format."""

import gzip
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from funcreg.data.files.decode import decode
from funcreg.data.files.delimited import read_delimited
from funcreg.data.files.matlab import read_matlab
from funcreg.data.files.options import Options
from funcreg.data.files.parquet import find_parts, read_parquet
from funcreg.data.files.sheet import Content
from funcreg.data.files.workbooks import read_workbook
from funcreg.exceptions import DataError, suggest

USUAL_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".xlsx", ".xlsm", ".parquet")
SUFFIXES = (*USUAL_SUFFIXES, ".xlsb", ".xls", ".ods", ".mat")

_OPEN = "Open it with {} and pass the result as the data".format
_TEXT_START = rb"(\xef\xbb\xbf)?\s*"
# For each format: its first bytes, the suffixes that give it away when those do not, and the remedy.
_REFUSED = {
    "an R data file (.rds or .RData)": (
        rb"RD[AXB]\d\n|[XB]\n\0\0\0|A\n[23]\n\d+\n\d+\n", ".rds .rda .rdata", "Save it from R with write.csv"
    ),
    "a MATLAB 7.3 file": (rb"MATLAB 7\.3", "", "Save it from MATLAB with save(..., '-v7')"),
    "an HDF5 or NetCDF file": (rb"\x89HDF|CDF[\x01\x02\x05]", "", _OPEN("xarray or h5py")),
    "a NumPy file": (rb"\x93NUMPY", "", _OPEN("numpy.load")),
    "an Arrow or Feather file": (rb"ARROW1\0|FEA1\0", ".arrow .feather", _OPEN("pandas.read_feather")),
    "an SPSS file": (rb"\$FL[23]", ".por", _OPEN("pandas.read_spss")),
    "a Stata file": (rb"<stata_dta>", ".dta", _OPEN("pandas.read_stata")),
    "a SAS file": (rb"\0{12}\xc2\xea\x81|HEADER RECORD\*{7}", ".sas7bdat", _OPEN("pandas.read_sas")),
    "a Python pickle": (rb"\x80[\x02-\x05]", ".pkl .pickle", "Save it as CSV"),
    "an SQLite database": (rb"SQLite format 3", "", _OPEN("pandas.read_sql")),
    "a PDF document": (rb"%PDF-", "", "Get the table as CSV"),
    "a C3D motion capture file": (rb"(?!)", ".c3d", "Export its curves as CSV"),
    "a JSON file": (_TEXT_START + rb'(\[\s*[\[{]|\{\s*")', ".json .jsonl", _OPEN("pandas.read_json")),
    "an HTML or XML file": (_TEXT_START + rb"(?i:<(\?xml|!doctype|html|table))", "", "Save it as CSV"),
    "a bzip2, xz, zstd, 7z or rar archive": (
        rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a", "", "Unpack it first"
    ),
    "a tar archive": (rb"(?s).{257}ustar[\0 ]", "", "Unpack it first"),
    "an image": (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*", "", "Get its numbers as CSV"),
}  # fmt: skip


def open_file(path: Path, options: Options) -> list[Content]:
    """Return the tables of a file, or of a folder that holds one Parquet table in parts."""
    where, name = str(path), Path(path.name.removesuffix(".gz")).stem
    with _readable(where):
        if not path.exists():
            near = [file.name for file in path.parent.glob("*") if file.name.lower().endswith(SUFFIXES)]
            raise DataError(f"There is no file {where!r}. {suggest(path.name, near) if near else ''}".strip())
        if path.is_dir():
            return [read_parquet(find_parts(path, options), name, where, options)]
        options.check_size(where, size=path.stat().st_size)
        with path.open("rb") as file:
            start = file.peek(512)[:512]
            if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                if start.startswith(b"PK"):
                    _check_archive(path, options)
                return [*read_workbook(path, name, options)]
            if start.startswith(b"PAR1"):
                return [read_parquet([path], name, where, options)]
            _refuse_other_formats(start, path)
            if start.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in start):
                return [read_matlab(path, name, options)]
            stream = gzip.GzipFile(fileobj=file) if start[:2] == b"\x1f\x8b" else file
            raw = bytearray(stream.read(2**20))
            _refuse_other_formats(bytes(raw[:512]), path)
            while chunk := stream.read(2**20):
                raw += chunk
                options.check_size(where, size=len(raw))
    return [read_delimited(decode(bytes(raw), where, options.encoding), name, where, options)]


@contextmanager
def _readable(where: str) -> Iterator[None]:
    """Report a damaged file as such. The libraries raise errors of every type for one."""
    try:
        yield
    except (DataError, MemoryError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a Rust library is no Exception
        raise DataError(
            f"{where} cannot be read; it may be damaged or of another format ({error}). "
            "Save it as xlsx or CSV."
        ) from error


def _refuse_other_formats(start: bytes, path: Path) -> None:
    suffix = path.suffix.lower()
    # The suffix comes first, since an .rds file may be an xz archive.
    names = [name for name, (_, suffixes, _) in _REFUSED.items() if suffix in suffixes.split()]
    names += [name for name, (magic, _, _) in _REFUSED.items() if re.match(magic, start)]
    if names:
        raise DataError(f"{path} is {names[0]}, which funcreg does not read. {_REFUSED[names[0]][2]}.")


def _check_archive(path: Path, options: Options) -> None:
    """Refuse a zip archive that is no workbook, or that unpacks to too much."""
    with zipfile.ZipFile(path) as archive:
        names, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
    if all(name.endswith(".npy") for name in names):
        _refuse_other_formats(b"\x93NUMPY", path)
    if not {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(names):
        kind = "an Apple Numbers file" if path.suffix.lower() == ".numbers" else "a zip archive"
        raise DataError(f"{path} is {kind}, and not a workbook. Unpack it, or save it as xlsx or CSV.")
    options.check_size(str(path), size=size)
