"""The options that say how a table's rows become curves. A model applies them to new data too."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

import pandas as pd

from funcreg.exceptions import DataError

ALIGNMENTS = ("start", "percent")
CALENDAR_CUTS = ("hour", "day", "week", "month", "year")


@dataclass(frozen=True)
class Layout:
    """The arguments of ``fosr`` that concern the data, checked. Each is a plain JSON value.

    Attributes
    ----------
    id, time : str or None
        The columns that hold the subject and the time.
    align : {None, "start", "percent"}
        Counts time from each subject's start, or as 0 to 100% of its trial.
    cut : str, float or None
        The period into which a log is cut.
    unwrap : tuple of str
        The variables that are angles, whose jumps of a full turn are removed.
    """

    id: str | None = None
    time: str | None = None
    align: str | None = None
    cut: str | float | None = None
    unwrap: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.align is not None and not (isinstance(self.align, str) and self.align in ALIGNMENTS):
            raise DataError(f"align={self.align!r} is not known. Give align='start' or align='percent'.")
        if self.cut is not None:
            object.__setattr__(self, "cut", _checked_cut(self.cut))
        given = () if self.unwrap is None else self.unwrap
        names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
        if not all(isinstance(name, str) for name in names):
            raise DataError(f"unwrap={self.unwrap!r} must name variables, such as unwrap='knee'.")
        object.__setattr__(self, "unwrap", names)


def _checked_cut(cut: object) -> str | float:
    """Return a calendar period, a positive duration as text, or a positive number."""
    if isinstance(cut, str) and cut in CALENDAR_CUTS:
        return cut
    try:
        if isinstance(cut, str) and any(letter.isalpha() for letter in cut):
            if pd.Timedelta(cut) > pd.Timedelta(0):
                return cut
        elif isinstance(cut, str | Real) and not isinstance(cut, bool) and 0 < float(cut) < math.inf:
            return float(cut)
    except (ValueError, OverflowError):
        pass
    raise DataError(
        f"cut={cut!r} is not a period. Give one of {', '.join(map(repr, CALENDAR_CUTS))}, a duration such as "
        "'8h', or a positive number if the times are numbers."
    )
