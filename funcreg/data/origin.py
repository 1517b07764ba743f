"""What a table remembers of its file, so that only the columns that are used cause errors."""

from typing import Any

import pandas as pd

from funcreg.data.messages import show
from funcreg.exceptions import DataError

PROBLEMS = "funcreg_problems"


def check_column(table: pd.DataFrame, name: Any) -> None:
    """Raise the problem that the reader found in a column, unless it has been made numeric since."""
    problem = table.attrs.get(PROBLEMS, {}).get(name)
    if problem and not pd.api.types.is_numeric_dtype(table[name]):
        raise DataError(problem)


def locate(table: pd.DataFrame, position: int) -> str:
    """Say where a row of the table is."""
    return f"row {show(table.index[position])}"
