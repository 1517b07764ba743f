"""Excel and OpenDocument workbooks, read by calamine."""

import datetime as dt
import re
import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from funcreg.data.files.options import Options
from funcreg.data.files.sheet import Sheet, require, warn
from funcreg.data.names import near_names
from funcreg.exceptions import DataError, suggest

_CELL = rb'<(?:\w+:)?c [^>]*?\br="%s"[^>]*(?<!/)>'
_FILLED_COLUMNS = re.compile(_CELL % rb"([A-Z]{1,3})\d+")
_LAST_FILLED_ROW = re.compile(rb"(?s).*" + _CELL % rb"[A-Z]{1,3}(\d+)")
_VALUE = rb"\s*(?:<(?:\w+:)?v>([^<]*)<)?"
_FORMULA = rb"\s*<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</[^>]*>)"
_FORMULAS = re.compile(rb"<(?:\w+:)?c ([^>]*)(?<!/)>" + _FORMULA + _VALUE)
_ERRORS = re.compile(rb'<(?:\w+:)?c ([^>]*?\bt="e"[^>]*)(?<!/)>(?:' + _FORMULA + rb")?" + _VALUE)


@dataclass(frozen=True)
class _Survey:
    """What calamine does not tell of an xlsx sheet: it returns errors as blanks, and any stored result."""

    cells: int = 0
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    fault: str = ""


def read_workbook(path: Path, name: str, options: Options) -> list[Sheet]:
    """Return the sheet that is asked for, or else every visible one that has cells."""
    calamine = require("python_calamine", "excel", path)
    with path.open("rb") as file:
        try:
            book = calamine.CalamineWorkbook.from_filelike(file)
        except calamine.PasswordError:
            raise DataError(f"{path} is protected by a password. Save it without one.") from None
    pages = [page for page in book.sheets_metadata if page.typ == calamine.SheetTypeEnum.WorkSheet]
    titles = [page.name for page in pages if page.visible == calamine.SheetVisibleEnum.Visible]
    if options.sheet is not None:
        known = [page.name for page in pages]
        titles = [options.sheet] if options.sheet in known else list(near_names([options.sheet], known))
        if not titles:
            raise DataError(f"{path} has no sheet={options.sheet!r}. {suggest(options.sheet, known)}")
    surveys, sheets, cells = _survey(path, titles), [], 0
    # calamine fills the whole rectangle, even between two far corners.
    options.check_size(str(path), cells=sum(survey.cells for survey in surveys.values()))
    for title in titles:
        page, survey = book.get_sheet_by_name(title), surveys.get(title, _Survey())
        if page.end is not None:
            cells += (page.end[0] + 1) * (page.end[1] + 1)
            options.check_size(str(path), cells=cells)
        where, rows = f"{path}, sheet {title!r}", _rows(page, survey)
        if rows or survey.fault:
            sheets.append(
                Sheet(title.strip(), where, rows, fault=survey.fault and f"{where}, {survey.fault}")
            )
    sheets = sheets or [Sheet(name, str(path), {})]
    return [replace(sheets[0], name=name)] if len(sheets) == 1 and options.sheet is None else sheets


def plain_cell(cell: Any) -> Any:
    """Keep numbers, and write anything else as a text file would have it."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int | float):
        return cell
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(abs(cell).total_seconds(), 60)
        clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".rstrip("0").rstrip(".")
        return "-" * (cell < dt.timedelta()) + clock
    return "" if cell is None else str(cell).strip().removesuffix(" 00:00:00")


def _rows(page: Any, survey: _Survey) -> dict[int, list[Any]]:
    """Return the rows that are not blank, with a cell that is merged downwards repeated in each."""
    grid = page.to_python(skip_empty_area=False)
    for (row, column), text in survey.errors.items():
        grid += [[] for _ in range(row + 1 - len(grid))]
        grid[row] += [""] * (column + 1 - len(grid[row]))
        grid[row][column] = text
    for (top, left), (bottom, _) in page.merged_cell_ranges or ():
        for row in grid[top + 1 : bottom + 1]:
            # A tall title must not become several rows.
            if left < min(len(row), len(grid[top])) and any(cell != "" for cell in row):
                row[left] = grid[top][left]
    rows = {}
    for number, row in enumerate(grid, 1):
        cells = [cell if type(cell) is float else plain_cell(cell) for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows[number] = cells
    return rows


def _survey(path: Path, titles: list[str]) -> dict[str, _Survey]:
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        is_stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
        surveys = {}
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            if (title := sheet.get("name", "")) in titles:
                target = next(targets[value] for key, value in sheet.items() if key.endswith("}id"))
                content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
                surveys[title] = _survey_sheet(content, is_stale, f"{path}, sheet {title!r}")
    return surveys


def _survey_sheet(content: bytes, is_stale: bool, where: str) -> _Survey:
    last = _LAST_FILLED_ROW.match(content)
    width = max((_column_number(letters) for letters in set(_FILLED_COLUMNS.findall(content))), default=0)
    errors = {}
    for attributes, text in _ERRORS.findall(content) if b't="e"' in content else ():
        if at := re.search(rb'\br="([A-Z]{1,3})(\d+)"', attributes):
            errors[int(at[2]) - 1, _column_number(at[1]) - 1] = text.decode() or "#VALUE!"
    formulas = _FORMULAS.findall(content) if re.search(rb"<(?:\w+:)?f\b", content) else []
    # A formula may well give empty text. Programs that cannot calculate store 0, and ask for a recalculation.
    lacking = [cell for cell, value in formulas if not value and (is_stale or b't="str"' not in cell)]
    zeros = [cell for cell, value in formulas if is_stale and value == b"0"]
    fault, remedy = "", "Open the workbook in a spreadsheet program, recalculate it and save it again."
    if lacking or (zeros and len(zeros) == len(formulas)):
        fault = f"cell {_address((lacking or zeros)[0])}: a formula has no stored result. {remedy}"
    elif zeros:
        warn(f"{where}, cell {_address(zeros[0])}: a formula's result of 0 may be a placeholder. {remedy}")
    return _Survey(int(last[1]) * width if last else 0, errors, fault)


def _address(attributes: bytes) -> str:
    return match[1].decode() if (match := re.search(rb'\br="(\w+)"', attributes)) else "?"


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
