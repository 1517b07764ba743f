"""Numbers and times as they are written in sentences, tables and figures."""

from collections.abc import Iterable

import numpy as np

from funcreg._typing import Array
from funcreg.results.stretches import extent
from funcreg.terms.variables import Argument

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def short_number(value: float, digits: int = 3) -> str:
    """Format a number for a tick or a sentence."""
    text = f"{value:,.0f}" if 10**digits <= abs(value) < 1e6 else f"{value + 0.0:.{digits}g}"
    return text.replace("e-0", "e-").replace("e+0", "e").replace("e+", "e").replace("-", "−")


def plain(text: str) -> str:
    """Replace the typography that a terminal or LaTeX may not have."""
    return text.replace("−", "-").replace("\xa0", " ")


def joined(names: Iterable[str]) -> str:
    """Return "a, b and c"."""
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


def percent(share: float) -> str:
    """Format a share so that it does not round to everything."""
    return f"{share:.{0 if share < 0.985 else 1 if share < 0.9995 else 2}%}".replace("-", "−")


def pvalue(value: float) -> str:
    """Format a p-value. The approximation behind it is not measured further into the tail."""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def p_text(value: float) -> str:
    """Return "p = 0.012" or "p < 0.001"."""
    if np.isnan(value):
        return "not tested"
    text = pvalue(value)
    return f"p\xa0<\xa0{text[1:]}" if text.startswith("<") else f"p\xa0=\xa0{text}"


def spell(argument: Argument, points: Array) -> list[str]:
    """Return points as the user would write them."""
    axis = argument.axis
    if argument.levels is not None:
        return [str(level) for level in argument.labels(points)]
    if axis.kind == "date":
        # The data's own times decide, so that a midnight among them is not taken for a whole day.
        own, days = axis.to_dates(argument.grid).tz_localize(None), np.ptp(argument.domain)
        is_daily = days > 30 or (own == own.normalize()).all()
        clock = "" if is_daily else " %H:%M:%S" if days < 0.25 / 24 else " %H:%M"
        return list(axis.to_dates(points).tz_localize(None).strftime("%Y-%m-%d" + clock))
    if axis.kind == "time":
        seconds = np.round(points * 3600).astype(int)
        width = 8 if np.ptp(argument.domain) < 0.25 else 5
        return [f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}"[:width] for s in seconds]
    if axis.kind == "month":
        written = {number: text for text, number in axis.spellings.items()}
        return [written.get(round(point), MONTHS[(round(point) - 1) % 12]) for point in points]
    digits = 3 + max(int(np.log10(np.abs(argument.domain).max() / np.ptp(argument.domain))), 0)
    per_hour, unit = duration_unit(argument)
    unit = unit or (axis.unit and "\xa0" * axis.unit[0].isalpha() + axis.unit)
    return [short_number(point * per_hour, digits).replace(",", "") + unit for point in points]


def duration_unit(argument: Argument) -> tuple[float, str]:
    """Return the largest unit that a duration's domain holds a few of, and how many make an hour."""
    if argument.axis.kind != "duration":
        return 1, ""
    units = ((1 / 24, " d"), (1, " h"), (60, " min"), (3600, " s"))
    return next((unit for unit in units if unit[0] * np.ptp(argument.domain) >= 3), (3.6e6, " ms"))


def moments(argument: Argument, points: Array, letter: str = "t") -> list[str]:
    """Name points so that they can stand alone, as "day 15", "t = 0.5" or "March"."""
    named = argument.levels is not None or argument.axis.kind != "number"
    name = argument.axis.name if letter == "t" else ""
    prefix = "" if named else f"{name} " if len(name) > 1 else f"{name or letter} = "
    return [prefix + text for text in spell(argument, points)]


def at_moment(argument: Argument, point: float, letter: str = "t") -> str:
    """Say when, as "at t = 0.5" or "in March". Without a letter, the axis is not named."""
    points = np.array([point])
    text = (moments(argument, points, letter) if letter else spell(argument, points))[0]
    return f"{'in' if argument.axis.kind == 'month' else 'at'} " + text.replace(" = ", "\xa0=\xa0")


def span(argument: Argument, points: Array, positions: Array, letter: str = "t") -> str:
    """Say where some consecutive points lie."""
    if len(np.unique(positions)) == len(points) > 1:
        return "throughout"
    first, last = extent(argument, points, positions)
    start = at_moment(argument, first, letter)
    return start if first == last else f"from {start[3:]} to {spell(argument, np.array([last]))[0]}"
