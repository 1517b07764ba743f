"""Phrases that several messages about data share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np

from funcreg.exceptions import DataError, suggest

AGGREGATE = (
    "Keep one value for each, or average them with table.groupby([id, time]).mean() "
    "or read_table(..., duplicates='mean')."
)


def show(value: object) -> str:
    """Write a label or a cell as the user would: text in quotes, and nothing very long."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 40 else value[:37] + "...")
    if isinstance(value, float | np.floating):
        return f"{value:.12g}"
    return str(value).removesuffix(" 00:00:00")


def listed(values: Iterable[object], limit: int = 5) -> str:
    """List the first few values."""
    first = [show(value) for value in islice(values, limit + 1)]
    return ", ".join(first[:limit]) + (", ..." if len(first) > limit else "")


def not_found(what: str, name: object, known: Iterable[Any]) -> DataError:
    """Return the error for a name that the data lack."""
    names = list(known)
    alike = [other for other in names if str(other).strip().lower() == str(name).lower()]
    hint = f"Did you mean {alike[0]!r}?" if alike else suggest(name, names) if names else "They are empty."
    return DataError(f"The data have no {what} {name!r}. {hint}")


def not_a_scalar(name: str, reason: str) -> DataError:
    """Return the error for a curve that is used as a scalar."""
    return DataError(f"{name!r} is used as a scalar, but {reason}. If it is a curve, write f({name}).")


def not_a_curve(name: str, reason: str) -> DataError:
    """Return the error for a scalar that is used as a curve."""
    return DataError(
        f"{name!r} is used as a curve, but {reason}. If it is a scalar, write {name} without f()."
    )


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Start the message of any DataError raised inside with what it concerns."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{subject}: {error}") from None
