"""What a table remembers of its source, such as faults that matter only if their column is used."""

from typing import Any

import pandas as pd

from funcreg.data.messages import show
from funcreg.exceptions import DataError

# Keys of DataFrame.attrs. Each holds a dict of text by column name.
PROBLEMS = "funcreg_problems"
FIRST_CHANGES = "funcreg_first_changes"
# Flags: the rows never had labels; the curves are a block of times that is named only after its file.
NO_LABELS = "funcreg_no_labels"
UNNAMED = "funcreg_unnamed"


def is_row_numbers(index: pd.Index) -> bool:
    """Tell whether an index is only the default numbering."""
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def check_column(table: pd.DataFrame, name: Any) -> None:
    """Raise the problem that the reader found in a column, unless it has been made numeric since."""
    problem = table.attrs.get(PROBLEMS, {}).get(str(name))
    if problem and not pd.api.types.is_numeric_dtype(table[name]):
        raise DataError(problem)


def locate_change(table: pd.DataFrame, name: str, position: int) -> str:
    """Say where a column first changes within a subject: in the file if there was one."""
    return table.attrs.get(FIRST_CHANGES, {}).get(name) or f"row {show(table.index[position])}"
