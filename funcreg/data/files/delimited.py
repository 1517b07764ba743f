"""Text files whose cells are parted by a separator."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from funcreg.data.files.options import Options
from funcreg.data.files.sheet import Sheet
from funcreg.exceptions import DataError

# Commas come last, since they also occur inside numbers.
_SEPARATORS = "\t;|,"


def read_delimited(text: str, name: str, where: str, options: Options) -> Sheet:
    """Split text into rows and cells."""
    sep = options.sep
    if declared := re.match(r'"?sep=([^"\r\n])"?(?=[\r\n])', text):
        sep, text = sep or declared[1], text[declared.end() :]
    sep = sep or _find_separator(text[: 2**18], where)
    options.check_size(where, cells=max(text.count("\n"), text.count("\r")) + text.count(sep) * (sep != " "))
    rows, cells, number = {}, 0, 0
    try:
        for number, row in _split(text, sep):
            cells += len(row)
            options.check_size(where, cells=cells)
            rows[number] = row
    except csv.Error as error:
        raise DataError(
            f"{where}, after row {number}: {error}. Look for a quote that is not closed."
        ) from None
    return Sheet(name, where, rows, sep)


def _split(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that are not blank, each with the number of its first line."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(map(str.strip, lines) if sep == " " else lines, delimiter=sep, skipinitialspace=True)
    number = 1
    for row in reader:
        if reader.line_num > number and any("\n" in cell and cell.count(sep) >= len(row) for cell in row):
            raise csv.Error(f"the cell that opens in row {number} takes in the rows below it")
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield number, cells
        number = reader.line_num + 1


def _find_separator(sample: str, where: str) -> str:
    """Return the separator that gives most rows the same number of cells."""
    agreement = {}
    for sep in _SEPARATORS:
        try:
            widths = [len(row) for _, row in islice(_split(sample, sep), 200)]
        except csv.Error:
            widths = [line.count(sep) + 1 for line in sample.splitlines()[:200] if line.strip()]
        if sum(width > 1 for width in widths) > len(widths) / 2:
            agreement[sep] = Counter(width for width in widths if width > 1).most_common(1)[0][1]
    if not agreement:
        return _sniff_spaces(sample)
    sep = next(sep for sep, count in agreement.items() if count >= 0.6 * max(agreement.values()))
    head, *body = sample.split()[:200]
    if sep == "," and "," not in head and all(re.fullmatch(r"-?\d+(,\d+)?|NA", line) for line in body):
        raise DataError(
            f"{where} may be one column with decimal commas, or two columns. Give sep=';' or sep=','."
        )
    return sep


def _sniff_spaces(sample: str) -> str:
    """Tell columns that are parted by spaces from a single column, for which any separator will do."""
    lines = [" ".join(line.split())[:200] for line in sample.splitlines()[:20] if line.strip()]
    try:
        csv.Sniffer().sniff("\n".join(lines), delimiters=" ")
    except csv.Error:
        return " " if lines and all(line.count(" ") > 3 for line in lines[len(lines) // 2 :]) else "\t"
    return " "
