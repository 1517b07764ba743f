"""The translation between the user's times and the numbers that models work with."""

import datetime as dt
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data import times
from funcreg.data.messages import show
from funcreg.exceptions import DataError

KINDS = {
    "number": "numbers",
    "date": "dates",
    "time": "times of day",
    "duration": "durations",
    "month": "month names",
}
# Beyond so many distinct timestamps, labels are rounded to 10 microseconds.
_MOST_EXACT = 100_000


@dataclass(frozen=True)
class Axis:
    """What the times of a curve variable mean.

    Attributes
    ----------
    name : str
        The name of the time column, or "" if it is unknown.
    kind : {"number", "date", "time", "duration", "month"}
        Dates count in days since 1970, times of day and durations in hours, and months from 1 to 12.
    whole : bool
        Whether the times came as integers.
    zone : str
        The time zone of dates, if they have one.
    spellings : dict
        The number for each month name or time of day, as the user wrote it, and for each timestamp that is
        finer than a float resolves, as its count of nanoseconds.
    unit : str
        What follows the numbers in labels such as "900 nm".
    freq : str
        The frequency of dates that came as periods.
    columns : tuple of float
        The times of the columns as they were given, where the grid no longer shows them: they were out of
        order, or have been aligned. A bare array of new curves is read in this order.
    aligned : {"", "start", "percent"}
        Whether the times count from each subject's start, or in percent of its trial.
    turn, centre : float
        For angles that were unwrapped: a full turn (else 0), and the level near which each curve is put.
    """

    name: str = ""
    kind: str = "number"
    whole: bool = False
    zone: str = ""
    spellings: dict[str, float] = field(default_factory=dict, repr=False, hash=False)
    unit: str = ""
    freq: str = ""
    columns: tuple[float, ...] = field(default=(), repr=False)
    aligned: str = ""
    turn: float = 0.0
    centre: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", tuple(map(float, self.columns)))
        _ = self.tzinfo  # refuses an unknown zone, such as one from a damaged model file

    @property
    def tzinfo(self) -> dt.tzinfo | None:
        """The time zone, which is a name such as "Europe/Berlin" or an offset such as "+02:00"."""
        if self.zone[:1] in ("+", "-"):
            return dt.datetime.strptime(self.zone, "%z").tzinfo
        return dt.UTC if self.zone == "UTC" else ZoneInfo(self.zone) if self.zone else None

    def to_numbers(self, labels: Any) -> Array:
        """Return times as floats. Plain numbers pass through."""
        axis, numbers = read_axis(labels, zone=self.tzinfo)
        if axis.kind not in ("number", self.kind) and {axis.kind, self.kind} != {"time", "duration"}:
            raise DataError(f"The times are {KINDS[axis.kind]}, but {KINDS[self.kind]} are needed here.")
        self.check_unit(axis)
        return numbers

    def check_unit(self, other: "Axis") -> None:
        """Refuse times that are labelled in another unit."""
        if self.unit and other.unit and self.unit != other.unit:
            raise DataError(
                f"The times are in {other.unit!r}, but {self.unit!r} is needed here. Convert them."
            )

    def to_labels(self, numbers: Any) -> pd.Index:
        """Return numbers as times in the user's own terms."""
        numbers = np.atleast_1d(np.asarray(numbers, dtype=float))
        return pd.Index(self._labels(numbers), name=self.name or None)

    def to_dates(self, numbers: Array) -> pd.DatetimeIndex:
        """Return the numbers of an axis of dates as timestamps, even if they came as periods."""
        # A float count of days resolves about a microsecond, so round the noise away.
        ticks = (np.round(numbers * 86_400e5) * 10).astype("m8[us]")
        dates = pd.DatetimeIndex(ticks + np.datetime64(0, "us"))
        return dates.tz_localize("UTC").tz_convert(self.tzinfo) if self.zone else dates

    def _labels(self, numbers: Array) -> Any:
        if self.kind == "date":
            return self._date_labels(numbers)
        if self.kind == "duration":
            micro, nano = np.round(numbers * 3600e6), np.round(numbers * 3600e9)
            is_fine = np.all(np.abs(nano) < 2**50) and np.any(nano != 1000 * micro)
            return nano.astype("m8[ns]") if is_fine else micro.astype("m8[us]")
        spelled = {number: text for text, number in self.spellings.items()}
        if spelled and all(number in spelled for number in numbers):
            return [spelled[number] for number in numbers]
        if self.kind == "time" and np.all((numbers >= 0) & (numbers < 24)):
            return [(dt.datetime.min + dt.timedelta(hours=hours)).time() for hours in numbers]
        if self.whole and np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2**63)):
            return numbers.astype(np.int64)
        return numbers

    def _date_labels(self, numbers: Array) -> pd.Index:
        dates = self.to_dates(numbers)
        if self.freq and ((periods := dates.to_period(self.freq)).start_time == dates).all():
            return periods
        if self.spellings:
            exact = {number: int(ticks) for ticks, number in self.spellings.items()}
            ticks = [exact.get(*pair) for pair in zip(numbers, dates.as_unit("ns").asi8, strict=True)]
            dates = pd.DatetimeIndex(np.array(ticks, dtype=np.int64).view("M8[ns]"))
            return dates.tz_localize("UTC").tz_convert(self.tzinfo) if self.zone else dates
        return dates


def read_axis(labels: Any, name: object = None, zone: dt.tzinfo | None = None) -> tuple[Axis, Array]:
    """Work out what kind of times the labels are, and return them as floats (NaN where missing).

    Dates without a time zone are taken to be in `zone`.
    """
    name = getattr(labels, "name", None) if name is None else name
    name = "" if name is None else str(name)
    index = _as_index(labels)
    if index.dtype.kind in "iuf":
        return Axis(name, whole=index.dtype.kind != "f"), index.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(index, pd.PeriodIndex):
        axis, numbers = _read_dates(index.to_timestamp(), name, zone)
        return axis if zone else replace(axis, freq=index.freqstr), numbers
    if isinstance(index, pd.DatetimeIndex):
        return _read_dates(index, name, zone)
    if isinstance(index, pd.TimedeltaIndex):
        return Axis(name, "duration"), index.to_numpy() / np.timedelta64(1, "h")
    try:
        codes, distinct = pd.factorize(index.to_numpy(dtype=object))
    except TypeError:
        raise DataError("Each time must be a single number, date, time of day or month name.") from None
    axis, numbers = _read_objects(list(distinct), name, zone)
    return axis, np.append(numbers, np.nan)[codes]


def _as_index(labels: Any) -> pd.Index:
    if isinstance(labels, pd.MultiIndex):
        raise DataError("The times have several levels of labels. Keep only the level that holds the time.")
    try:
        listed = labels if pd.api.types.is_list_like(labels) else [labels]
        index = labels if isinstance(labels, pd.Index) else pd.Index(listed, tupleize_cols=False)
    except (TypeError, ValueError, NotImplementedError):
        raise DataError("The times must be a one-dimensional sequence.") from None
    if isinstance(index.dtype, pd.ArrowDtype):
        index = pd.Index(index.array.__arrow_array__().to_pandas())
    if isinstance(index, pd.CategoricalIndex) and index.categories.dtype.kind in "mM":
        return index.astype(index.categories.dtype)
    return index


def _read_dates(index: pd.DatetimeIndex, name: str, zone: dt.tzinfo | None) -> tuple[Axis, Array]:
    if zone and index.tz is None:
        local = index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        if (lost := local.isna() & index.notna()).any():
            raise DataError(
                f"{show(index[lost][0])} is skipped or repeated when the clocks change in {zone}. "
                "Give it with its offset, such as +02:00."
            )
        index = local
    moments = (index.tz_convert(None) if index.tz else index).to_numpy()
    days = (moments.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")
    exact: dict[str, float] = {}
    fine = np.zeros(len(index), dtype=bool) if index.unit in ("s", "ms") else ~np.isnat(moments)
    fine &= moments.view(np.int64) % (10_000 if index.unit == "ns" else 10) != 0
    if fine.any():
        distinct, first = np.unique(moments[fine], return_index=True)
        if len(distinct) <= _MOST_EXACT and np.abs(days[fine]).max() < 100_000:
            ticks = distinct.astype("M8[ns]").view(np.int64)
            exact = dict(zip(map(str, ticks), days[fine][first].tolist(), strict=True))
    return Axis(name, "date", zone=_zone_name(index), spellings=exact), days


def _zone_name(index: pd.DatetimeIndex) -> str:
    """Name the zone of zoneinfo, pytz or dateutil, or else its offset if that never changes."""
    if (zone := index.tz) is None:
        return ""
    file = re.sub(r".*zoneinfo/", "", getattr(zone, "_filename", ""))
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or file
    if name and (name != file or name in available_timezones()):
        return str(name)
    known = index.dropna()
    offsets = (known.tz_localize(None) - known.tz_convert(None)).unique()
    if len(offsets) != 1 or not offsets[0]:
        return "UTC"
    return known[0].strftime("%z")[:3] + ":" + known[0].strftime("%z")[3:5]


def _read_objects(labels: list[Any], name: str, zone: dt.tzinfo | None) -> tuple[Axis, Array]:
    """Read distinct labels that are text or Python objects."""
    moments = all(isinstance(label, dt.datetime | pd.Period) for label in labels)
    if moments and isinstance(index := pd.Index(labels), pd.DatetimeIndex | pd.PeriodIndex):
        return read_axis(index, name, zone)
    if labels and all(isinstance(label, dt.timedelta) for label in labels):
        return read_axis(pd.to_timedelta(labels), name)
    if all(isinstance(label, Real | Decimal) and not isinstance(label, bool) for label in labels):
        whole = all(isinstance(label, int | np.integer) for label in labels)
        return Axis(name, whole=whole), np.array(labels, dtype=float)
    texts = [times.tidy(str(label)) for label in labels]
    kinds = [times.text_kind(text) for text in texts]
    if set(kinds) <= {"number", None} and (found := times.parse_quantities(texts)):
        axis, numbers = read_axis(found[0], name)
        return replace(axis, unit=found[1]), numbers
    kind = Counter(kinds).most_common(1)[0][0]
    if kind is None or len(set(kinds)) > 1:
        raise _unreadable(texts, kinds, kind)
    if kind == "date":
        return read_axis(times.parse_dates(texts), name, zone)
    if kind == "duration":
        return read_axis(pd.to_timedelta(texts), name)
    numbers = np.array(
        [(times.month_number if kind == "month" else times.clock_hours)(t) for t in texts], float
    )
    if kind == "time" and not 0 <= numbers.min() <= numbers.max() < 1000:
        return Axis(name, "duration"), numbers
    spellings = {
        str(label): float(at) for label, at in zip(labels, numbers, strict=True) if isinstance(label, str)
    }
    return Axis(name, kind, whole=kind == "month", spellings=spellings), numbers


def _unreadable(texts: list[str], kinds: list[str | None], usual: str | None) -> DataError:
    """Return the error that names the label which fits least."""
    if usual is None:
        forms = [re.sub(r"[\d.]+", "#", text) for text in texts]
        form = Counter(forms).most_common(1)[0][0]
        odd = next((text for text, own in zip(texts, forms, strict=True) if own != form or own == text), None)
        if odd is None:
            return times.TimeError(
                texts[-1], "does not hold one clear number. Write times as in '1200.5 nm'."
            )
        return times.TimeError(
            odd, "is not a time. Use numbers, all in one unit, or dates, times of day or month names."
        )
    odd = next(text for text, kind in zip(texts, kinds, strict=True) if kind != usual)
    example = show(texts[kinds.index(usual)])
    return times.TimeError(odd, f"is not a time like the others, which are {KINDS[usual]} such as {example}.")
