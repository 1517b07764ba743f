"""The errors and the warning that the package raises."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class FuncregError(ValueError):
    """A mistake in what was given to funcreg. The message names the cause and the remedy."""


class FormulaError(FuncregError):
    """The formula cannot be read or asks for something impossible."""


class DataError(FuncregError):
    """The data, or a data file, cannot be used as given."""


class ModelError(FuncregError):
    """An option is invalid, or the model is too large or cannot be fitted."""


class StorageError(FuncregError):
    """A file cannot be written, or a saved model cannot be read."""


class FuncregWarning(UserWarning):
    """Something was left out or is unreliable, and the work went on."""


def suggest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest known name, or lists the first few."""
    names = [str(item) for item in known]
    if nearest := get_close_matches(str(name), names, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return "Choose from " + ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else ".")


def warn(notes: Iterable[str]) -> None:
    """Issue each note as a warning that points at the user's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("funcreg.", "functools")):
        level, frame = level + 1, frame.f_back
    for note in notes:
        warnings.warn(note, FuncregWarning, stacklevel=level)
