"""Find the header among a sheet's rows, and the body below it."""

from dataclasses import replace
from itertools import islice
from statistics import median_high
from typing import Any

import numpy as np
import pandas as pd

from funcreg.data.files.header_rows import heads_groups, join_header_rows
from funcreg.data.files.numerals import is_number, is_word, read_number
from funcreg.data.files.options import Options
from funcreg.data.files.sheet import Sheet, warn
from funcreg.data.names import folded
from funcreg.exceptions import DataError

_COMMENTS = ("# ", "```")


def split_header(sheet: Sheet, options: Options) -> pd.DataFrame:
    """Return the body's raw cells, indexed by row number, with the header's cells as columns."""
    if not sheet.rows:
        raise DataError(f"{sheet.where} is empty.")
    if options.header_row is None and (commented := _commented_header(sheet, options)):
        sheet, options = (
            replace(sheet, rows=sheet.rows | commented),
            replace(options, header_row=min(commented)),
        )
    number = _find_header(sheet, options) if options.header_row is None else options.header_row
    if number and number not in sheet.rows:
        raise DataError(f"{sheet.where} has nothing in header_row={number}.")
    if number:
        header, numbers = join_header_rows(sheet, number, options)
    else:
        header, numbers = list(range(1, max(map(len, sheet.rows.values())) + 1)), [0]
    # Files that were joined end to end repeat their header.
    repeats = [sheet.rows[n] for n in numbers if n and any(map(is_word, sheet.rows[n]))]
    body = {
        n: row
        for n, row in sheet.rows.items()
        if n > numbers[-1] and row not in repeats and not _is_comment(row, header)
    }
    if not body:
        raise DataError(
            f"{sheet.where} has no rows below its header (row {number}). See header_row= and sep=."
        )
    if sheet.sep:
        header = _fit_header(header, body, sheet)
    width = max(len(header), *map(len, body.values()))
    options.check_size(sheet.where, cells=width * len(body))
    cells = np.full((len(body) + 1, width), "", dtype=object)
    for i, row in enumerate([header, *body.values()]):
        cells[i, : len(row)] = row
    cells = cells[:, (cells != "").any(axis=0)]
    if options.header_row is None and not options.transpose and _looks_like_data(cells):
        raise DataError(
            f"{sheet.where}, row {number} looks like data, not like a header of times. "
            f"Give header_row=0 if there is no header, or header_row={number} if this is one."
        )
    return pd.DataFrame(cells[1:], index=list(body), columns=pd.Index(cells[0], dtype=object), dtype=object)


def _extent(row: list[Any]) -> int:
    """Return the number of cells up to the last that is filled."""
    return next(i for i in range(len(row), 0, -1) if row[i - 1] != "")


def _is_comment(row: list[Any], header: list[Any]) -> bool:
    return str(row[0]).startswith(_COMMENTS) and len(row) < len(header)


def _commented_header(sheet: Sheet, options: Options) -> dict[int, list[Any]]:
    """Return the last of the opening comments without its mark, if it heads the columns as NumPy's does."""
    top = list(islice(sheet.rows.items(), 200))
    start = next((i for i, (_, row) in enumerate(top) if not f"{row[0]} ".startswith("# ")), 0)
    if not start or not sheet.sep:
        return {}
    (number, (mark, *rest)), below = top[start - 1], top[start][1]
    header = rest if mark == "#" and sheet.sep == " " else [mark[1:].strip(), *rest]
    is_data = not any(map(is_word, below)) or (options.id in header and options.id not in below)
    return {number: header} if is_data and len(header) == len(below) and header[-1] != "" else {}


def _find_header(sheet: Sheet, options: Options) -> int:
    """Return the first row that names id and time, or else the first that is as wide as the table."""
    top = list(islice(sheet.rows.items(), 200))
    keys = {folded(key) for key in (options.id, options.time) if key is not None}
    width = median_high(_extent(row) for _, row in top[len(top) // 2 :])
    for number, row in top:
        if keys and _extent(row) >= width - 1 and keys <= set(map(folded, row)):
            return number
    for i, (number, row) in enumerate(top):
        if heads_groups(sheet, number, options):
            return number
        filled = sum(cell != "" for cell in row)
        if str(row[0]).startswith(_COMMENTS) or 2 * filled < width or _extent(row) < width - 1:
            continue
        # A row that is one cell short is R's header above row names, unless a better header follows.
        below = [row for _, row in top[i + 1 : i + 20]]
        set_apart = number + 1 not in sheet.rows or (filled == 1 and " " in str(row[0]))
        if _extent(row) >= width or not (set_apart or _heads_numbers(below)):
            return number
    return top[0][0]


def _heads_numbers(rows: list[list[Any]]) -> bool:
    """Tell whether the first row has a word above a column of numbers."""
    columns = zip(*rows, strict=False)
    return any(
        is_word(head) and any(map(is_number, rest)) and not any(map(is_word, rest)) for head, *rest in columns
    )


def _fit_header(header: list[Any], body: dict[int, list[Any]], sheet: Sheet) -> list[Any]:
    """Allow for R's row names, and object to rows that do not match the header's length."""
    rows = body.values()
    longer = all(len(row) == len(header) + 1 for row in rows) and any(row[-1] != "" for row in rows)
    if longer and len({row[0] for row in rows}) == len(rows):
        return ["", *header]
    for number, row in body.items():
        if len(row) > len(header) and _extent(row) > len(header):
            raise DataError(
                f"{sheet.where}, row {number} has {_extent(row)} cells, but the header has {len(header)}. "
                f"Put quotes around cells that hold {sheet.sep!r}, or give sep= or header_row=."
            )
    needed = _extent(header)
    if short := [number for number, row in body.items() if 1 < len(row) < needed]:
        warn(
            f"{sheet.where}: {len(short)} row(s) have fewer cells than the header (first: row {short[0]}). "
            "Their last cells were taken as missing."
        )
    return header


def _looks_like_data(cells: Any) -> bool:
    """Tell whether a header of unevenly spaced numbers is out of order, or resembles the rows below."""
    top = cells[:50, 1:] if is_word(cells[0, 0]) or cells[0, 0] == "" else cells[:50]
    if top.shape[1] < 3 or any(map(is_word, top[0])):
        return False
    numbers = pd.DataFrame(np.fmin(*(np.vectorize(read_number, otypes=[float])(top, mark) for mark in ".,")))
    numbers = numbers.where(numbers.abs() < 1e300)
    head, body = numbers.iloc[0].dropna(), numbers.iloc[1:]
    steps = np.diff(np.sort(head))
    if len(head) < 3 or (steps.min() > 0 and np.ptp(steps) < 0.01 * steps.min()):
        return False
    spread = body.max() - body.min()
    alike = numbers.iloc[0].between(body.min() - spread, body.max() + spread)
    return bool(alike.all() or (alike.mean() > 0.5 and not head.is_monotonic_increasing))
