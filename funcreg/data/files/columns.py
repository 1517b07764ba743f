"""Give each column of a sheet its type."""

import re
import unicodedata
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data.files.delimited import read_in_bulk, split_fully
from funcreg.data.files.header import split_header
from funcreg.data.files.numerals import MISSING_TEXT, Numerals, is_number
from funcreg.data.files.options import Options
from funcreg.data.files.orientation import transposed
from funcreg.data.files.sheet import Sheet, Table, place, warn
from funcreg.data.messages import show
from funcreg.data.names import name_notes, near_names
from funcreg.exceptions import DataError

_AMOUNT = re.compile(r"-?[$€£¥] ?-?[\d.,]+|-?[\d., ]+[%$€£¥]|[+-]?inf(inity)?", re.IGNORECASE)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_SPREADSHEET_ERROR = re.compile(r"#(?:[A-ZÄÖÜ_/0]{3,14}[!?]|GETTING_DATA|#{2,})|Err:\d{3}")
_TRUTHS = {"true": True, "false": False}
_MISSING_CODES = (-999, -9999, -999.9, -99999)


class _CellError(Exception):
    """Carries the position of a cell that is not the number it should be, and the reason."""


def type_columns(sheet: Sheet, options: Options) -> Table:
    """Convert numbers and trim text. A column with a problem stays text, and the problem is noted."""
    if sheet.fault:
        raise DataError(sheet.fault)
    raw, marks = _long_body(sheet, options) if sheet.text else (None, set())
    if raw is None:
        sheet = split_fully(sheet, options) if sheet.text else sheet
        raw = split_header(sheet, options)
        if options.transpose:
            raw = transposed(raw, sheet.where, options)
            sheet = replace(sheet, where=f"{sheet.where} (transposed)")
        raw = match_options(raw, options)
    cells = [column.to_numpy() for _, column in raw.items()]
    numerals, marks = _numerals(raw, options, marks)
    names = _column_names(raw.columns.to_numpy(), marks, sheet, options)
    columns, problems = {}, {}
    for j, name in enumerate(names):
        if j not in numerals:
            columns[j] = _labels(cells[j], keep_text=name in options.text)
            if name == options.id and name not in options.text:
                _check_subjects(raw.iloc[:, j], sheet.where)
            continue
        if (truths := _truths(numerals[j])) is not None:
            columns[j] = truths
            continue
        try:
            if numerals[j].mostly_numbers or is_number(name) or _holds_amounts(numerals[j]):
                columns[j] = _numbers(numerals[j], marks, sheet.sep, options)
                _warn_of_codes(columns[j], raw.index, name, sheet)
                continue
            _check_errors(numerals[j])
        except _CellError as error:
            row, reason = error.args
            problems[name] = f"{place(sheet.where, raw.index[row], name)}: {show(cells[j][row])} {reason}"
        columns[j] = _texts(cells[j], {*MISSING_TEXT, *options.na})
    return Table(
        sheet.name, sheet.where, pd.DataFrame(columns, index=raw.index).set_axis(names, axis=1), problems
    )


def _numerals(raw: pd.DataFrame, options: Options, marks: set[str]) -> tuple[dict[int, Numerals], set[str]]:
    """Read the columns that may be numbers, and add the decimal marks that they give away to those known."""
    numerals = {
        j: Numerals.read(column.to_numpy(), options.na)
        for j, (name, column) in enumerate(raw.items())
        if _as_text(name) not in (options.id, *options.text) and (j, name) != (0, "")
    }
    return numerals, marks.union(*(column.evidence for column in numerals.values() if column.mostly_numbers))


def _long_body(sheet: Sheet, options: Options) -> tuple[pd.DataFrame | None, set[str]]:
    """Read a long file in bulk, if it goes on as regularly as it starts. Also return its decimal marks."""
    if options.transpose or (options.header_row or 0) + (options.header_rows or 0) > len(sheet.rows) / 2:
        return None, set()
    widths = [len(row) for row in sheet.rows.values()]
    if min(widths[widths.index(max(widths)) :]) < max(widths):
        return None, set()
    try:
        first = match_options(split_header(sheet, options), options)
    except DataError:
        return None, set()
    numerals, marks = _numerals(first, options, set())
    numeric = [j for j, column in numerals.items() if not column.words.any() and not column.missing.all()]
    mark = options.decimal or (min(marks) if marks else ".")
    is_clear = (
        options.decimal or len(marks) == 1 or (not marks and (sheet.sep != ";" or "." not in sheet.text))
    )
    raw = read_in_bulk(sheet, first, numeric, mark) if is_clear else None
    return raw, set() if raw is None else marks


def match_options(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Rename the columns that id=, time= and text= name but for letter case or spaces."""
    renamed = near_names([key for key in (options.id, options.time, *options.text) if key], frame.columns)
    options.note(name_notes(renamed))
    return frame.rename(columns=renamed) if renamed else frame


def _as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell)
    return f"{cell:.0f}" if cell % 1 == 0 and abs(cell) < 2**63 else f"{cell:.15g}"


def _truths(column: Numerals) -> Any:
    """Return a column of TRUE and FALSE as booleans, and None for any other."""
    if not column.words.any() or not (column.words | column.missing).all() or column.words.sum() > 6:
        return None
    if not all(cell.lower() in _TRUTHS for cell in column.cells[column.words]):
        return None
    truths = pd.array([_TRUTHS.get(str(cell).lower()) for cell in column.cells], dtype="boolean")[
        column.codes
    ]
    return truths if column.missing.any() else truths.to_numpy(bool)


def _check_errors(column: Numerals) -> None:
    """Keep a spreadsheet's error, such as #REF!, from passing as a category."""
    faulty = column.words.copy()
    faulty[faulty] = [bool(_SPREADSHEET_ERROR.fullmatch(cell)) for cell in column.cells[faulty]]
    if faulty.any():
        raise _CellError(
            column.first_row(faulty),
            "is a spreadsheet's error. Correct it, or list it in na= if it means missing.",
        )


def _check_subjects(column: pd.Series, where: str) -> None:
    for row, cell in column.drop_duplicates().items():
        if _SPREADSHEET_ERROR.fullmatch(str(cell)):
            raise DataError(f"{place(where, row, column.name)}: {cell} is a spreadsheet's error. Correct it.")


def _column_names(header: Array, marks: set[str], sheet: Sheet, options: Options) -> list[str]:
    """Return the header as text, with any numbers in it written plainly."""
    names = [_as_text(cell) for cell in header]
    numeric = [j for j, cell in enumerate(header) if is_number(cell)]
    if any(not names[j].isdigit() for j in numeric):
        try:
            numbers = _numbers(Numerals.read(header[numeric], ()), marks, sheet.sep, options)
        except _CellError as error:
            raise DataError(
                f"{sheet.where}, header: {show(header[numeric[error.args[0]]])} {error.args[1]}"
            ) from None
        for j, number in zip(numeric, numbers, strict=True):
            names[j] = str(number)
    return names


def _texts(column: Array, missing: set[str]) -> Array:
    codes, cells = pd.factorize(column)
    return np.array([np.nan if text in missing else text for text in map(_as_text, cells)], dtype=object)[
        codes
    ]


def _labels(column: Array, keep_text: bool) -> Any:
    """Read names, where only a blank is missing. They become integers if nothing is lost, as 007 would be."""
    texts = pd.Series(_texts(column, {""}), dtype=object)
    if keep_text or not all(map(_INTEGER.fullmatch, texts.dropna().unique())):
        return texts.to_numpy()
    return (
        texts.map(int, na_action="ignore").astype("Int64").array
        if texts.hasnans
        else texts.to_numpy(np.int64)
    )


def _holds_amounts(column: Numerals) -> bool:
    """Tell whether the words are all like 12% or $5, which must not pass as categories."""
    return all(_AMOUNT.fullmatch(str(cell)) for cell in column.cells[column.words])


def _numbers(column: Numerals, marks: set[str], sep: str, options: Options) -> Array:
    """Read a column by the decimal mark that is given, or that it or else its file gives away."""
    if column.words.any():
        raise _CellError(
            column.first_row(column.words),
            "is not a number. Correct it, list it in na= if it means missing, or list the column in text=.",
        )
    mark = options.decimal or _decimal_mark(column, marks, sep)
    numbers = column.readings[mark]
    if (unread := ~np.isfinite(numbers) & ~column.missing).any():
        raise _CellError(
            column.first_row(unread), f"is not a finite number with decimal={mark!r}. Correct it."
        )
    whole = np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53))
    return (numbers.astype(np.int64) if whole else numbers)[column.codes]


def _decimal_mark(column: Numerals, marks: set[str], sep: str) -> str:
    if evidence := column.evidence:
        return max(evidence, key=evidence.__getitem__)
    if len(marks) == 1:
        return next(iter(marks))
    doubtful = (column.readings["."] != column.readings[","]) & ~column.missing
    # 1.234 is taken at face value unless something hints at decimal commas.
    if doubtful.any() and (marks or sep == ";" or any("," in cell for cell in column.cells[doubtful])):
        raise _CellError(
            column.first_row(doubtful),
            "may have a decimal mark or a thousands separator. Give decimal='.' or decimal=','.",
        )
    return "."


def _warn_of_codes(numbers: Array, rows: pd.Index, name: str, sheet: Sheet) -> None:
    coded = np.isin(numbers, _MISSING_CODES)
    if coded.any() and not (numbers[~coded] < -500).any():
        code = show(numbers[coded][0])
        warn(
            f"{place(sheet.where, rows[coded][0], name)}: {code} was read as a number. "
            f"If it means missing, give na={code}."
        )
