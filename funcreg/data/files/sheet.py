"""The two stages of a file's content: raw cells, and typed columns."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from funcreg.exceptions import FuncregWarning


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows that are not blank, by their number in the file. A cell is trimmed text or a number."""

    name: str
    where: str
    rows: dict[int, list[Any]]
    sep: str = ""


@dataclass(frozen=True, eq=False)
class Table:
    """Typed columns, indexed by row number in the file, and what is wrong with some of them."""

    name: str
    where: str
    frame: pd.DataFrame
    problems: dict[str, str] = field(default_factory=dict)


def place(where: str, row: object, column: object) -> str:
    """Name a cell."""
    return f"{where}, row {row}, column {column!r}"


def warn(message: str) -> None:
    """Tell the user of something that was assumed or left out."""
    warnings.warn(message, FuncregWarning, stacklevel=2)
