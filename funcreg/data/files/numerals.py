"""Numbers as people write them."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data.times import tidy

MISSING_TEXT = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N"}
_MISSING_AMONG_NUMBERS = "n.a. n.a #na #nv none nil missing . .. ... - -- --- – — ?"
MISSING_NUMBER = {text.lower() for text in MISSING_TEXT} | set(_MISSING_AMONG_NUMBERS.split())


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    )
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SIMPLE = r"[+-]?(?:\d{1,30}(?:[.,]\d{0,30})?|[.,]\d{1,30})(?:[eE][+-]?\d{1,3})?"
_NOT_SIMPLE = re.compile(rf"\n(?!{_SIMPLE}\n)([^\n]*)(?=\n)", re.ASCII)
_EITHER_MARK = re.compile(r"\n([+-]?[1-9]\d{0,2}[.,]\d{3}(?:[eE][+-]?\d+)?)(?=\n)", re.ASCII)
_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def read_number(cell: Any, decimal: str) -> float:
    """Return the number that a cell holds under a decimal mark, or NaN."""
    if not isinstance(cell, str):
        return float(cell)
    text = tidy(cell)
    return float(text.translate(_PLAIN[decimal])) if _PATTERNS[decimal].fullmatch(text) else np.nan


def _read_both(cells: Array) -> Array:
    """Read distinct cells with a decimal point (first row) and with a decimal comma (second row)."""
    readings = np.full((2, len(cells)), np.nan)
    is_text = np.fromiter((isinstance(cell, str) for cell in cells), bool, len(cells))
    readings[:, ~is_text] = cells[~is_text].astype(float)
    # Most cells are simple numerals, which are checked and converted in bulk.
    joined = "\n" + "\n".join(cells[is_text]) + "\n"
    simple = is_text & (joined.count("\n") == is_text.sum() + 1)
    if odd := set(_NOT_SIMPLE.findall(joined)):
        simple &= ~pd.Index(cells, dtype=object).isin(odd)
    if simple.any():
        texts = cells[simple]
        numerals = "\n".join(texts).replace(",", ".").split("\n") if "," in joined else texts
        numbers = np.fromiter(map(float, numerals), float, len(texts))
        either = pd.Index(texts, dtype=object).isin(set(_EITHER_MARK.findall(joined)))
        for row, other in enumerate(",."):
            reading = numbers.copy()
            if other in joined:
                has_other = np.fromiter((other in text for text in texts), bool, len(texts))
                reading[has_other] = np.nan
                reading[has_other & either] = [float(t.replace(other, "")) for t in texts[has_other & either]]
            readings[row, simple] = reading
    for i in np.flatnonzero(is_text & ~simple):
        readings[:, i] = read_number(cells[i], "."), read_number(cells[i], ",")
    return readings


def is_number(cell: Any) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return not isinstance(cell, str) or any(pattern.fullmatch(tidy(cell)) for pattern in _PATTERNS.values())


def is_word(cell: Any) -> bool:
    """Tell whether a cell is neither a number nor missing."""
    return not is_number(cell) and cell.lower() not in MISSING_NUMBER


@dataclass(frozen=True, eq=False)
class Numerals:
    """A column's distinct cells, read under each decimal mark. `codes` gives each row's cell."""

    codes: Array
    cells: Array
    missing: Array
    readings: dict[str, Array]

    @classmethod
    def read(cls, column: Array, na: tuple[str, ...]) -> "Numerals":
        """Read the cells, with `na` as further spellings of missing."""
        if column.dtype.kind == "f":
            codes, cells, missing = np.arange(len(column)), column, np.isnan(column)
            readings = dict.fromkeys(".,", column)
        else:
            codes, cells = pd.factorize(column)
            readings, missing = (
                dict(zip(".,", _read_both(cells), strict=True)),
                np.zeros(len(cells), dtype=bool),
            )
        for i in np.flatnonzero(np.isnan(readings["."]) & np.isnan(readings[","]) & ~missing):
            missing[i] = tidy(str(cells[i])).lower() in MISSING_NUMBER or cells[i] in na
        for code in na:
            for mark, reading in readings.items():
                missing |= reading == read_number(code if "," in code else code.replace(".", mark), mark)
        return cls(codes, cells, missing, {m: np.where(missing, np.nan, r) for m, r in readings.items()})

    @cached_property
    def words(self) -> Array:
        """Which cells are text under either mark."""
        return np.isnan(self.readings["."]) & np.isnan(self.readings[","]) & ~self.missing

    @property
    def mostly_numbers(self) -> bool:
        """Whether at least half of the rows that have a value hold a number."""
        return bool(2 * self.words[self.codes].sum() <= np.count_nonzero(~self.missing[self.codes]))

    @property
    def evidence(self) -> dict[str, int]:
        """For each mark, how many cells are numbers under it alone."""
        point, comma = (~np.isnan(self.readings[mark]) for mark in ".,")
        counts = {".": np.count_nonzero(point & ~comma), ",": np.count_nonzero(comma & ~point)}
        return {mark: int(count) for mark, count in counts.items() if count}

    def first_row(self, picked: Array) -> int:
        """Return the position of the first row whose cell is among the picked ones."""
        return int(picked[self.codes].argmax())
