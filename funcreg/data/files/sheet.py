"""The forms of a file's content: raw cells, typed columns, or whole variables."""

import importlib
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from funcreg.exceptions import DataError, FuncregWarning


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows that are not blank, by their number in the file. A cell is trimmed text or a number."""

    name: str
    where: str
    rows: dict[int, list[Any]]
    sep: str = ""
    fault: str = ""  # an error, if the sheet is needed
    text: str = ""  # of a long text file, of which `rows` are only the first


@dataclass(frozen=True, eq=False)
class Table:
    """Typed columns, indexed by row number in the file, and what is wrong with some of them."""

    name: str
    where: str
    frame: pd.DataFrame
    problems: dict[str, str] = field(default_factory=dict)
    keys: tuple[str, ...] = ()  # the columns that were stored as the index
    block: tuple[str, ...] = ()  # columns known to be the times of the table's curves


@dataclass(frozen=True, eq=False)
class Bundle:
    """Variables that a file holds whole and by name."""

    name: str
    where: str
    variables: dict[str, Any]


Content = Sheet | Table | Bundle


def require(module: str, extra: str, path: Path) -> Any:
    """Import the optional library that reads a file."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(f"Reading {path} needs an extra: pip install 'funcreg[{extra}]'.") from None


def place(where: str, row: object, column: object) -> str:
    """Name a cell."""
    return f"{where}, row {row}, column {column!r}"


def warn(message: str) -> None:
    """Tell the user of something that was assumed or left out."""
    warnings.warn(message, FuncregWarning, stacklevel=2)
