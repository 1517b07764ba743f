"""Recognise times that are written as text."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches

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
# A number inside a label. A hyphen after a letter or a digit joins words, and is no sign.
_INNER_NUMBER = re.compile(r"((?:(?<![^\W_])[+-])?(?:\d+(?:[.,]\d+)?|(?<![\w.])\.\d+)(?:[eE][+-]?\d+)?)")
_TIME_WORD = re.compile(
    r"t|time|times|date|dates|day|days|wk|week|weeks|month|months|year|years|hour|hours|hr|minute|frame|visit|"
    r"wl|wavelength|wavelengths|wavenumber|wavenumbers|nm|λ|lambda|frequency|depth|lag",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(-?)(\d{1,7})(?::([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?|(?= ?[ap])) ?(?:([ap])\.?m\.?)?", re.IGNORECASE
)
_DURATION = re.compile(r"-?\d{1,5} days?,? \+?\d\d?:[0-5]\d:[0-5]\d(?:\.\d+)?")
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
    sign, hours, minutes, seconds, half = match.groups()
    if half and (sign or int(hours) > 12):
        return None
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    return (-1 if sign else 1) * (hour * 3600 + int(minutes or 0) * 60 + float(seconds or 0)) / 3600


def text_kind(text: str) -> str | None:
    """Return the kind of time that a tidy text looks like, if any."""
    if _NUMBER.fullmatch(text):
        return "number"
    if month_number(text):
        return "month"
    if clock_hours(text) is not None:
        return "time"
    if _DURATION.fullmatch(text):
        return "duration"
    return "date" if _date_parts(text, dayfirst=True) else None


def names_time(name: object) -> bool:
    """Tell whether a name is a usual word for the axis of a curve."""
    return bool(_TIME_WORD.fullmatch(str(name)))


def label_family(text: str) -> str | None:
    """Return what a label shares with the others of its block, if it is a time and names no variable."""
    if kind := text_kind(text):
        return kind
    before, *rest = _INNER_NUMBER.split(text)
    if not rest or not (before in ("", "X", "X.", "V") or names_time(before.rstrip(" _.=:-"))):
        return None
    return f"{before.rstrip(' .')}#{_unit(''.join(rest[1:]))}"


def resembles_time(label: str, neighbour: str) -> bool:
    """Tell whether the label beside a time may be a damaged one, as 9OO or Janury are and CO2 is not."""
    if month_number(neighbour):
        return bool(month_number(label[:3]) or get_close_matches(label.lower(), _MONTH_NUMBERS, cutoff=0.65))
    return bool(re.search(r"(?<!\w)\d|\d\d|^[+-]?inf$", label, re.IGNORECASE))


def unit_after_number(text: str) -> str:
    """Return the unit of a text such as "900 nm", or nothing if the text is of another form."""
    before, *rest = _INNER_NUMBER.split(text)
    unit = _unit("".join(rest[1:]))
    return unit if not before and re.fullmatch(r"[^\W\d_]+(\^?-1)?|[%°]\w?", unit) else ""


def parse_numbers(texts: Sequence[str]) -> Array | None:
    """Read numerals, also inside text that all share, as in X1 or 900 nm. Integers stay integers."""
    found = parse_quantities(texts)
    return None if found is None else found[0]


def parse_quantities(texts: Sequence[str]) -> tuple[Array, str] | None:
    """Return the numbers as `parse_numbers` does, and the unit that follows them."""
    numerals, unit = list(texts), ""
    if not all(map(_NUMBER.fullmatch, texts)):
        if not (found := _after_prefix(texts) or _inside_template(texts)):
            return None
        numerals, unit = found
    whole = all(text.lstrip("+-").isdigit() and len(text) < 16 for text in numerals)
    return np.array([float(text) for text in numerals]).astype(int if whole else float), unit


def _after_prefix(texts: Sequence[str]) -> tuple[list[str], str] | None:
    matches = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    prefixes = {match[1] for match in matches}
    if len(matches) < len(texts) or (len(prefixes) > 1 and prefixes != {"X", "X."}):
        return None
    # Day-1 and Day-2 count upwards, but t-1 and t-2 are lags.
    if all(match[2][0] == "-" and match[1][-1].isalpha() and match[1].lower() != "t" for match in matches):
        return [match[2][1:] for match in matches], ""
    # R writes the column -5 as X.5, and 5 as X5.
    return [("-" if match[1] == "X." and len(prefixes) > 1 else "") + match[2] for match in matches], ""


def _inside_template(texts: Sequence[str]) -> tuple[list[str], str] | None:
    """Find the one number in which labels that are otherwise alike differ."""
    pieces = [_INNER_NUMBER.split(text) for text in texts]
    if len({len(each) for each in pieces}) != 1 or len(pieces[0]) == 1:
        return None
    columns = list(zip(*pieces, strict=True))
    varying = [j for j, column in enumerate(columns) if len(set(column if j % 2 else map(_unit, column))) > 1]
    at = varying[0] if varying else 1
    if len(varying) > 1 or at % 2 == 0:
        return None
    numerals = columns[at]
    commas = [numeral for numeral in numerals if "," in numeral]
    # 1,200 nm may be either, unless another label is 1,25 nm, or is 998 nm.
    if commas and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", numeral) for numeral in commas):
        if not any(re.fullmatch(r"[1-9]\d\d", numeral) for numeral in numerals):
            return None
        numerals = tuple(numeral.replace(",", "") for numeral in numerals)
    return [numeral.replace(",", ".") for numeral in numerals], _unit("".join(pieces[0][at + 1 :]))


def _unit(text: str) -> str:
    """Return a unit without spaces, brackets and a plural's s, so that 1 day and 2 days agree."""
    return re.sub(r"(?<=[a-z]{3})s$", "", re.sub(r"[\s()\[\]]|^[_.]", "", text))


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
    if hours is None or re.search(r"\.\d{7,}$", clock):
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
    # One offset throughout is the local time. Several have only UTC in common.
    offsets = {re.sub(r".*T[^Z+-]*", "", text) for text in iso} if any(zoned) else set()
    return pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=len(offsets) > 1)
