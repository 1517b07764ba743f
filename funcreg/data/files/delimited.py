"""Text files whose cells are parted by a separator."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from funcreg.data.files.numerals import MISSING_TEXT, is_number
from funcreg.data.files.options import Options
from funcreg.data.files.sheet import Sheet, warn
from funcreg.exceptions import DataError

# Commas come last, since they also occur inside numbers.
_SEPARATORS = "\t;|,"
# Enough to find the header, and to tell which columns are numbers.
FIRST_ROWS = 250
# Since 3.1 pandas reads every float exactly, and warns of this option.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def read_delimited(text: str, name: str, where: str, options: Options) -> Sheet:
    """Split text into rows and cells: all of a short file, and the first rows of a long one."""
    sep = options.sep
    if declared := re.match(r'"?sep=([^"\r\n])"?(?=[\r\n])', text):
        sep, text = sep or declared[1], text[declared.end() :]
    sep = sep or _find_separator(text[: 2**18], where)
    options.check_size(where, cells=max(text.count("\n"), text.count("\r")) + text.count(sep) * (sep != " "))
    return _with_rows(Sheet(name, where, {}, sep, text=text), options, FIRST_ROWS)


def split_fully(sheet: Sheet, options: Options) -> Sheet:
    """Return a long file with all of its rows."""
    return _with_rows(sheet, options, None)


def read_in_bulk(sheet: Sheet, first: pd.DataFrame, numeric: list[int], mark: str) -> pd.DataFrame | None:
    """Return the whole body as `first` has its start, with floats in the numeric columns.

    pandas' parser is many times faster, but says nothing of odd rows. So this returns None unless every line
    is one full row, and no number could be read in two ways.
    """
    sep, (start, width) = sheet.sep, (first.index[0], first.shape[1])
    body = io.StringIO(sheet.text, newline=None).read().split("\n", start - 1)[-1].rstrip("\n")
    lines, other = body.count("\n") + 1, "," if mark == "." else "."
    if sep in (" ", mark) or not sep.isascii() or width < 2 or body.count(sep) != (width - 1) * lines:
        return None
    if other != sep and other in body:
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=sep,
            decimal=mark,
            header=None,
            dtype=dict.fromkeys(range(width), object) | dict.fromkeys(numeric, float),
            na_values=dict.fromkeys(numeric, list(MISSING_TEXT)),
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            **_EXACT,
        )
    except ValueError:
        return None
    if frame.shape != (lines, width) or np.isinf(frame[numeric].to_numpy(float)).any():
        return None
    blank = frame[numeric].isna().all(axis=1).to_numpy().copy()
    for j in frame.columns.difference(numeric):
        codes, cells = pd.factorize(frame[j].fillna(""))
        cells = np.array(list(map(str.strip, cells)), dtype=object)
        if first.columns[j] != "" and first.columns[j] in cells:
            return None  # the header is repeated
        frame[j] = pd.Series(cells[codes], dtype=object)
        blank &= (cells == "")[codes]
    return (
        None if blank.any() else frame.set_axis(range(start, start + lines)).set_axis(first.columns, axis=1)
    )


def _with_rows(sheet: Sheet, options: Options, most: int | None) -> Sheet:
    where, sep = sheet.where, sheet.sep
    rows: dict[int, list[str]] = {}
    cells, number = 0, 0
    try:
        for number, row, lines in islice(_split(sheet.text, sep), most):
            if (cells := cells + len(row)) > options.max_cells:
                options.check_size(where, cells=cells)
            rows[number] = row
            if len(lines) > 1 and all(line.count(sep) == len(row) - 1 > 0 for line in lines):
                warn(
                    f"{where}, row {number}: a quoted cell takes in {len(lines) - 1} line(s) that look like "
                    "rows. If they are, remove the stray quotes."
                )
    except csv.Error as error:
        raise DataError(
            f"{where}, after row {number}: {error}. Look for a quote that is not closed."
        ) from None
    return replace(sheet, rows=rows, text=sheet.text if len(rows) == most else "")


def _split(text: str, sep: str) -> Iterator[tuple[int, list[str], list[str]]]:
    """Yield the rows that are not blank, each with the number of its first line and with its lines."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.StringIO(text, newline=None):
            taken.append(line)
            yield line.strip() if sep == " " else line
        if taken:
            raise csv.Error(f"the quote that opens in row {number} is still open at the end")

    number = 1
    for row in csv.reader(lines(), delimiter=sep, skipinitialspace=True):
        if len(taken) > 1 and not _is_well_quoted(taken, sep):
            raise csv.Error(f"the cell that opens in row {number} takes in the rows below it")
        cells = list(map(str.strip, row))
        if any(cells):
            yield number, cells, taken
        number += len(taken)
        taken.clear()


def _is_well_quoted(lines: list[str], sep: str) -> bool:
    """Tell whether every closing quote ends its cell, as it does not when two stray quotes pair up."""
    padding = re.compile(rf'" +(?={re.escape(sep)}|$)')
    try:
        list(
            csv.reader(
                (padding.sub('"', line) for line in lines), delimiter=sep, skipinitialspace=True, strict=True
            )
        )
    except csv.Error:
        return False
    return True


def _find_separator(sample: str, where: str) -> str:
    """Return the separator that gives most rows the same number of cells."""
    splits, widths, agreement = {}, {}, {}
    for sep in _SEPARATORS:
        splits[sep] = rows = _sample_rows(sample, sep)
        if sum(len(row) > 1 for row in rows) > len(rows) / 2:
            widths[sep], agreement[sep] = Counter(len(row) for row in rows if len(row) > 1).most_common(1)[0]
    if not agreement:
        return _sniff_spaces(sample)
    sep, *others = (sep for sep, count in agreement.items() if count >= 0.6 * max(agreement.values()))
    for other in others:
        # A mark inside one column's text is missing from the header, or leaves the true cells joined.
        is_better = (agreement[other], widths[other]) > (agreement[sep], widths[sep])
        if is_better and _leaves_cells_joined(splits[sep], widths[sep], other):
            sep = other
    head, *body = sample.split()[:200]
    if sep == "," and "," not in head and all(re.fullmatch(r"-?\d+(,\d+)?|NA", line) for line in body):
        raise DataError(
            f"{where} may be one column with decimal commas, or two columns. Give sep=';' or sep=','."
        )
    return sep


def _sample_rows(sample: str, sep: str) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        rows.extend(row for _, row, _ in islice(_split(sample, sep), 200))
    except csv.Error:
        return [line.split(sep) for line in sample.splitlines()[:200] if line.strip()]
    return rows


def _leaves_cells_joined(rows: list[list[str]], width: int, other: str) -> bool:
    """Tell whether the other separator is in every row, and not just as a mark inside numbers."""
    body = [row for row in rows if len(row) == width]
    joined = all(any(other in cell and not is_number(cell) for cell in row) for row in body)
    return joined and not any(other in cell and is_number(cell) for row in body for cell in row)


def _sniff_spaces(sample: str) -> str:
    """Tell columns that are parted by spaces from a single column, for which any separator will do."""
    lines = [line for line in sample.splitlines()[:200] if line.strip() and not line.startswith("# ")]
    lines = [" ".join(line.split())[:200] for line in lines[:20]]
    try:
        csv.Sniffer().sniff("\n".join(lines), delimiters=" ")
    except csv.Error:
        return " " if lines and all(line.count(" ") > 3 for line in lines[len(lines) // 2 :]) else "\t"
    return " "
