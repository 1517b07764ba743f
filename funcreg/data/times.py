"""Recognise times that are written as text."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data.messages import show
from funcreg.exceptions import DataError

MONTHS = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    " ".join(f"{month}月" for month in range(1, 13)),
)
_MONTH_NUMBERS = {
    name[:length]: number
    for language in MONTHS
    for number, name in enumerate(language.split(), 1)
    for length in (3, 4, None)
    if name[:length] != "jui"  # juin or juillet
}
_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_DECIMAL}")
_NUMBERED = re.compile(rf"([^\W\d]+[ .]?)(-?{_DECIMAL})")
_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)(?:[-/.月] ?(\d\d?)日?|月)?([ T].+)?")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d),?([ T].+)?")
_DAY_MONTH_NAME = re.compile(r"(?:(\d\d?)\.?[- ]?)?([^\W\d]+)\.?[- ]?(\d{4}|(?<=-)\d\d)( .+)?")
_MONTH_NAME_DAY = re.compile(r"([^\W\d]+)\.? (\d\d?),? (\d{4})( .+)?")


def tidy(text: str) -> str:
    """Remove stray spaces, and turn full-width digits and typeset minus signs into plain ones."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-").strip()


def month_number(text: str) -> int | None:
    """Return 1 to 12 for the name of a month."""
    return _MONTH_NUMBERS.get(text.lower().rstrip("."))


def clock_hours(text: str) -> float | None:
    """Return the hours since midnight of a time such as 13:30 or 1:30 pm."""
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hours, minutes, seconds, half = match.groups()
    if half and int(hours) > 12:
        return None
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    return (hour * 3600 + int(minutes) * 60 + float(seconds or 0)) / 3600


def text_kind(text: str) -> str | None:
    """Return the kind of time that a tidy text looks like, if any."""
    if _NUMBER.fullmatch(text):
        return "number"
    if month_number(text):
        return "month"
    if clock_hours(text) is not None:
        return "time"
    return "date" if _date_parts(text, dayfirst=True) else None


def parse_numbers(texts: Sequence[str]) -> Array | None:
    """Read numerals, also after a prefix that all share (X1, X2, ...). Integers stay integers."""
    if not all(map(_NUMBER.fullmatch, texts)):
        matches = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
        prefixes = {match[1] for match in matches}
        if len(matches) < len(texts) or (len(prefixes) > 1 and prefixes != {"X", "X."}):
            return None
        # R writes the column -5 as X.5, and 5 as X5.
        texts = [("-" if match[1] == "X." and len(prefixes) > 1 else "") + match[2] for match in matches]
    whole = all(text.lstrip("+-").isdigit() and len(text) < 16 for text in texts)
    return np.array([float(text) for text in texts]).astype(int if whole else float)


def parse_dates(texts: Sequence[str], dayfirst: bool | None = None) -> pd.DatetimeIndex:
    """Read dates. The order of day and month is inferred only when one order alone is possible."""
    orders = [dayfirst] if dayfirst is not None else [True, False]
    if not any(map(_YEAR_LAST.fullmatch, texts)):
        orders = orders[:1]
    readings = [_read_dates(texts, order) for order in orders]
    valid = [reading for reading in readings if not reading.hasnans]
    if not valid:
        bad = texts[min((reading.isna() for reading in readings), key=np.sum).argmax()]
        order = "" if dayfirst is None else f" with dayfirst={dayfirst}"
        raise TimeError(bad, f"is not a valid date{order}. Write all dates in one form, such as 2024-03-31.")
    if len(valid) == 2 and (differ := valid[0] != valid[1]).any():
        raise TimeError(
            texts[differ.argmax()],
            "can be day/month or month/day. Read it with dayfirst=True or dayfirst=False (see read_table).",
        )
    return valid[0]


class TimeError(DataError):
    """One text cannot be read as a time. A reader of files uses the text to find its row."""

    def __init__(self, text: str, problem: str) -> None:
        super().__init__(text, problem)
        self.text = text

    def __str__(self) -> str:
        return f"{show(self.text)} {self.args[1]}"


def _date_parts(text: str, dayfirst: bool) -> tuple[str, str | int | None, str | None, str | None] | None:
    """Split a date into year, month, day and the time that follows."""
    if match := _YEAR_FIRST.fullmatch(text):
        return match[1], match[2], match[3], match[4]
    if match := _YEAR_LAST.fullmatch(text):
        return match[3], match[1 + dayfirst], match[2 - dayfirst], match[4]
    # Jan-05 could be a day or a year, so a short year needs a day before it.
    if (match := _DAY_MONTH_NAME.fullmatch(text)) and month_number(match[2]) and (match[1] or match[3][2:]):
        return match[3], month_number(match[2]), match[1], match[4]
    if (match := _MONTH_NAME_DAY.fullmatch(text)) and month_number(match[1]):
        return match[3], month_number(match[1]), match[2], match[4]
    return None


def _iso(text: str, dayfirst: bool) -> str:
    """Rewrite a date in ISO 8601, or as nothing if it is no date."""
    if not (parts := _date_parts(text, dayfirst)):
        return ""
    year, month, day, clock = parts
    if len(year) == 2:
        year = ("19" if int(year) >= 69 else "20") + year
    date = f"{year}-{month:0>2}-{day or 1:0>2}"
    if not clock:
        return date
    hours = clock_hours(clock[1:].strip())
    if hours is None:
        return f"{date}T{clock[1:].strip().replace(' UTC', 'Z')}"
    minutes, seconds = divmod(round(hours * 3600, 6), 60)
    return f"{date}T{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


def _read_dates(texts: Sequence[str], dayfirst: bool) -> pd.DatetimeIndex:
    iso = [_iso(text, dayfirst) for text in texts]
    zoned = [bool(re.search(r"T.*[Z+-]", text)) for text in iso]
    if any(zoned) and not all(zoned):
        raise TimeError(
            texts[zoned.index(False)], "has no time zone, but other times have. Give all or none one."
        )
    return pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=any(zoned))
