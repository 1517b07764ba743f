"""Results as CSV that is safe in a spreadsheet, and as strict JSON."""

import io
import json
import math
import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from funcreg._files import inert, replacing
from funcreg.cli.console import printable
from funcreg.results.labels import plain
from funcreg.results.results import Results
from funcreg.results.summary import group_counts


def describe(results: Results, importance: bool) -> dict[str, Any]:
    """Return what the summary shows."""
    names = ("formula", "nobs", "k", "converged", "edf", "llf", "aic", "bic", "rsquared", "criteria", "nu")
    lam, terms = results.lam, results.term_tests()
    terms = terms.join(results.partial_rsquared()) if importance else terms
    return {name: getattr(results, name) for name in names} | {
        "lam": lam.reset_index() if isinstance(lam, pd.DataFrame) else lam,
        "family": results.family,
        "groups": group_counts(results),
        "terms": terms.reset_index(),
        "findings": [
            {
                "term": each.term,
                "text": plain(" ".join(each.sentences)),
                "warnings": [*map(plain, each.warnings)],
            }
            for each in results._findings
        ],
        "notes": results.notes,
    }


def as_json(value: Any) -> str:
    """Return JSON in ASCII, with tables as lists of rows, and null for what is not finite."""
    return json.dumps(_plain(value), indent=2, allow_nan=False) + "\n"


def as_csv(table: pd.DataFrame) -> str:
    """Return CSV in which no text is taken for a formula."""
    header = ",".join(_quoted(inert(label(name))) for name in table.columns)
    rows = map(",".join, zip(*(_cells(column) for _, column in table.items()), strict=True))
    return "\n".join([header, *rows, ""])


def _cells(column: pd.Series) -> list[str]:
    """Write a column, and each distinct value once. Pandas' own writer takes four times as long."""
    codes, values = pd.factorize(column)
    if column.dtype.kind == "f":
        texts = list(map(repr, values.tolist()))
    else:
        safe = values.map(inert) if column.dtype.kind == "O" else values
        texts = [_quoted(str(text)) for text in (safe.astype(str) if column.dtype.kind in "mM" else safe)]
    return np.array([*texts, ""], dtype=object)[codes].tolist()


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\r\n]', text) else text


def label(value: object) -> str:
    """Return a label as text, and a date without midnight."""
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def show(text: str) -> None:
    """Print text for a person to read."""
    print(printable(text.rstrip("\n")))


def emit(text: str, path: str | None, *, marked: bool) -> None:
    """Write data for a program to read, in UTF-8. Excel needs a file to be `marked` as such."""
    if path is not None:
        with replacing(path) as file:
            file.write(text.encode("utf-8-sig" if marked else "utf-8", "backslashreplace"))
    elif sys.stdout.isatty():
        show(text)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        sys.stdout.writelines(text.splitlines(keepends=True))


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, Mapping):
        return {label(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else label(value)
