"""Tables with one row for each subject, and columns such as temp_1 ... temp_12."""

import re
from collections import defaultdict
from typing import Any

import pandas as pd

from funcreg.data.long import column_of
from funcreg.data.messages import not_found
from funcreg.data.origin import check_column
from funcreg.data.request import Request
from funcreg.data.times import text_kind, tidy
from funcreg.exceptions import DataError


def curve_columns(columns: pd.Index, name: str) -> dict[Any, str]:
    """Return the columns that are the name followed by a time, each with that time."""
    families: dict[str, dict[Any, str]] = defaultdict(dict)
    for column in columns:
        if isinstance(column, str) and column.startswith(name):
            rest = column[len(name) :]
            separator = rest[:1] if rest[:1] in "_. -" else ""
            time = tidy(rest[len(separator) :])
            if text_kind(time) and (separator or time[0].isdigit()):
                families[separator][column] = time
    family = max(families.values(), key=len, default={})
    return family if len(family) > 1 else {}


def split_wide(table: pd.DataFrame, request: Request) -> dict[str, Any]:
    """Return the requested variables as frames and columns."""
    variables = {}
    for name in request.names:
        present = name in table.columns or name in table.index.names
        family = {} if present and not request.needs_curve(name) else curve_columns(table.columns, name)
        if family:
            for column in family:
                check_column(table, column)
            frame = table.loc[:, table.columns.isin(list(family))]
            variables[name] = frame.set_axis([family[column] for column in frame.columns], axis=1)
        elif not present:
            stems = (re.sub(r"[_. -]?\d[\d.]*$", "", str(column)) for column in table.columns)
            raise not_found("variable", name, dict.fromkeys(filter(None, stems)))
        else:
            variables[name] = column = column_of(table, name)
            if request.needs_curve(name) and column.ndim == 1 and not _holds_curves(column):
                raise DataError(
                    f"{name!r} is used as a curve, but it is a single column. For a long table, name its "
                    "subject and time columns with id= and time=. "
                    f"If it is a scalar, write {name} without f()."
                )
    return variables


def _holds_curves(column: pd.Series) -> bool:
    return len(column) > 0 and pd.api.types.is_list_like(column.iloc[0])
