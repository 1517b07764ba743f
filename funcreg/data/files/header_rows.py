"""Headers of several rows: variables above their times, or names above units or a second scale."""

from collections import Counter
from itertools import islice, zip_longest
from typing import Any

import numpy as np

from funcreg.data import times
from funcreg.data.files.numerals import is_number, is_word, read_number
from funcreg.data.files.options import Options
from funcreg.data.files.sheet import Sheet, warn

Row = list[Any]


def join_header_rows(sheet: Sheet, number: int, options: Options) -> tuple[Row, list[int]]:
    """Return the header that starts in a row as one name for each column, and the numbers of its rows."""
    count = options.header_rows
    if options.header_row is None and heads_groups(sheet, number - 1, options):
        number -= 1  # a row with a name for each group of columns is too empty to be found as the header
    numbers = list(islice((n for n in sheet.rows if n >= number), max(60, count or 0)))
    rows = [sheet.rows[n] for n in numbers]
    if len(rows) > 2 and heads_groups(sheet, number, options):
        count = max(count or 0, 2 + _names_index(rows[1], rows[2]))
    elif count is None:
        count = 2 if len(rows) > 2 and _has_second_row(rows, numbers, sheet, options) else 1
    return rows[0] if count == 1 or len(rows) == 1 else _joined(rows[:count]), numbers[:count]


def _spread(row: Row, width: int) -> Row:
    """Repeat each name over the blanks to its right, as merged cells mean."""
    names: Row = []
    for cell in [*row, *[""] * (width - len(row))]:
        names.append(names[-1] if cell == "" and names else cell)
    return names


def _is_time(cell: Any) -> bool:
    return is_number(cell) or times.label_family(times.tidy(cell)) is not None


def heads_groups(sheet: Sheet, number: int, options: Options) -> bool:
    """Tell whether a row names variables, each above several times in the row below."""
    upper, lower, third = (sheet.rows.get(number + i) for i in range(3))
    if not upper or not lower or options.header_rows == 1 or not any(map(is_word, upper[1:])):
        return False
    pairs = list(zip_longest(_spread(upper, len(lower)), lower, fillvalue=""))
    timed = [(name, cell) for name, cell in pairs if _is_time(cell)]
    sizes = Counter(name for name, _ in timed)
    if not sizes or min(sizes.values()) < 2 or len(set(timed)) < len(timed) or 2 * len(timed) < len(pairs):
        return False
    if not all(is_word(name) and not _is_time(name) for name in sizes):
        return False
    # Words scattered above a header may be titles, unless the rows make no sense without them.
    times_recur = len({cell for _, cell in timed}) < len(timed)
    written_out = all(upper.count(name) >= size for name, size in sizes.items())
    return bool(options.header_rows or times_recur or written_out or (third and _names_index(lower, third)))


def _names_index(times_row: Row, row: Row) -> bool:
    """Tell whether a row is the one that pandas adds for the name of the index."""
    width = next(j for j, cell in enumerate(times_row) if _is_time(cell))
    return (
        is_word(row[0]) and all(cell == "" for cell in row[width:]) and all(map(is_word, filter(None, row)))
    )


def _joined(rows: list[Row]) -> Row:
    """Name each column by its top cell, and by its time too where that cell spans several."""
    width = max(map(len, rows))
    top, second, *rest = ([*row, *[""] * (width - len(row))] for row in rows)
    groups = _spread(top, width)
    sizes = Counter(name for name, cell in zip(groups, second, strict=True) if _is_time(cell))
    header = []
    for j, (own, group, below) in enumerate(zip(top, groups, second, strict=True)):
        if is_word(group) and _is_time(below) and sizes[group] > 1:
            header.append(f"{group}_{below if isinstance(below, str) else format(below, '.15g')}")
        else:
            header.append(next((cell for cell in (own, *(row[j] for row in rest), below) if cell != ""), ""))
    return header


def _has_second_row(rows: list[Row], numbers: list[int], sheet: Sheet, options: Options) -> bool:
    """Tell, with a warning, whether the row below the header holds units or another scale of time."""
    header, second, *body = rows
    start = f"{sheet.where}, row {numbers[1]}"
    if _holds_units(second, body, options):
        warn(f"{start} was read as the units of the columns. If it holds data, give header_rows=1.")
        return True
    if not _is_apart(header, second, body):
        return False
    if sum(_is_monotonic(_numbers(row)[1:]) for row in body) > len(body) / 2:
        warn(f"{start} is unlike the rows below it. If it is part of the header, give header_rows=2.")
        return False
    warn(
        f"{start} was read as a second header row, and the times were taken from row {numbers[0]}. To take "
        f"them from this row, give header_row={numbers[1]}. If it holds data, give header_rows=1."
    )
    return True


def _holds_units(second: Row, body: list[Row], options: Options) -> bool:
    if any(is_number(cell) or times.text_kind(cell) for cell in second) or set(second) & set(options.na):
        return False
    columns = zip_longest(*body[:20], fillvalue="")
    over_numbers = [
        cell
        for cell, column in zip(second, columns, strict=False)
        if any(map(is_number, column)) and not any(map(is_word, column))
    ]
    units = [cell for cell in over_numbers if is_word(cell) and not cell.startswith("#")]
    # One word above numbers may be a slip in the first record, unless that names no subject either.
    return len(units) > 1 or any(cell[0] in "([" or second[0] == "" for cell in units)


def _numbers(row: Row) -> Any:
    return np.fmin(*(np.array([read_number(cell, mark) for cell in row]) for mark in ".,"))


def _is_monotonic(numbers: Any) -> bool:
    steps = np.diff(numbers[np.isfinite(numbers)])
    return len(steps) >= 4 and bool((steps >= 0).all() or (steps <= 0).all()) and np.mean(steps != 0) > 0.5


def _is_apart(header: Row, second: Row, body: list[Row]) -> bool:
    """Tell whether a row under a header of times is ordered like times, and far from the values below."""
    picked = [
        j for j in range(0, len(second), max(1, len(second) // 40)) if j < len(header) and _is_time(header[j])
    ]
    body = [row for row in body if len(row) >= len(second)]
    if len(body) < 3 or not any(
        _is_monotonic(np.array([read_number(second[j], m) for j in picked])) for m in ".,"
    ):
        return False
    own, *others = (_numbers([row[j] for j in picked]) for row in (second, *body))
    values = np.array(others)[np.isfinite(others)]
    if not values.size:
        return False
    low, high = values.min(), values.max()
    return bool(np.mean((own < low - (high - low)) | (own > high + (high - low))) > 0.5)
