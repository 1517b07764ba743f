"""Match the names that a model uses to those in the data, allowing for letter case and spaces."""

import unicodedata
from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pandas as pd

from funcreg.data.origin import FIRST_CHANGES, PROBLEMS
from funcreg.data.wide import curve_columns
from funcreg.exceptions import DataError


def folded(name: object) -> str:
    """Return a name without what a reader would not notice: its case, and the spaces around it."""
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


def near_names(wanted: Collection[Any], known: Iterable[Any]) -> dict[Any, Any]:
    """Return the wanted name for each known one that is its only match but for case and spaces."""
    known = dict.fromkeys(known)
    lacking = [name for name in wanted if isinstance(name, str) and name not in known]
    renamed = {}
    for name in lacking:
        alike = [other for other in known if other not in wanted and folded(other) == folded(name)]
        if len(alike) > 1:
            raise DataError(
                f"The data have no {name!r}, and it could mean {alike[0]!r} or {alike[1]!r}. "
                "Write one of them exactly."
            )
        # If the model uses both x and X, one column cannot stand for the two.
        if alike and sum(folded(other) == folded(name) for other in set(lacking)) == 1:
            renamed[alike[0]] = name
    return renamed


def name_notes(renamed: Mapping[Any, Any]) -> list[str]:
    """Say which names were taken for which."""
    return [f"The data have no {name!r}, so {found!r} was used." for found, name in renamed.items()]


def match_table(table: pd.DataFrame, wanted: Collection[Any]) -> tuple[pd.DataFrame, list[str]]:
    """Rename the columns, index levels and stems of wide columns that nearly match, with a note on each."""
    columns = table.columns
    known = [*columns, *filter(None, table.index.names)]
    lacking = [name for name in wanted if isinstance(name, str) and name not in known]
    spread = {name for name in lacking if curve_columns(columns, name)}
    if not (lacking := [name for name in lacking if name not in spread]):
        return table, []
    texts = [column for column in columns if isinstance(column, str)]
    starts = {
        column[: len(column) - len(column.lstrip()) + len(name.strip())]
        for column in texts
        for name in lacking
    }
    alike = {folded(name) for name in lacking}
    stems = {stem: curve_columns(columns, stem) for stem in sorted(starts) if folded(stem) in alike}
    stems = {stem: family for stem, family in stems.items() if family}
    renamed = near_names(wanted, [*known, *spread, *stems])
    labels = dict(renamed)
    for stem in stems.keys() & renamed.keys():
        labels |= {column: renamed[stem] + column[len(stem) :] for column in stems[stem]}
    if not labels:
        return table, []
    table = table.rename(columns=labels).rename_axis([labels.get(n, n) for n in table.index.names])
    for key in table.attrs.keys() & {PROBLEMS, FIRST_CHANGES}:
        table.attrs[key] = {labels.get(name, name): text for name, text in table.attrs[key].items()}
    return table, name_notes(renamed)


def match_keys(data: Mapping[Any, Any], wanted: Collection[Any]) -> tuple[Mapping[Any, Any], list[str]]:
    """Add the wanted names of the entries that nearly match, with a note on each."""
    if not (renamed := near_names(wanted, data)):
        return data, []
    return ChainMap({name: data[found] for found, name in renamed.items()}, data), name_notes(renamed)  # type: ignore[arg-type]
