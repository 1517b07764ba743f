"""Put subjects on one clock: cut a log into periods, or count time from each start or in percent."""

from dataclasses import replace

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.data import arrays
from funcreg.data.axis import Axis
from funcreg.data.curves import Curves, trusted_curves
from funcreg.data.messages import listed, show
from funcreg.data.notes import Note
from funcreg.exceptions import DataError

_PERIODS = {"hour": "h", "day": "D", "week": "W", "month": "M", "year": "Y"}


def cut_times(axis: Axis, times: Array, cut: str | float) -> tuple[pd.Index, Axis, Array]:
    """Return the start of each row's period, and the row's time within it."""
    if not isinstance(cut, str):
        if axis.kind != "number":
            raise DataError(f"cut={cut:g} needs times that are numbers. Give cut='day' or another period.")
        starts = _snapped(np.floor(np.round(times / cut, 9)) * cut, times)
        axis = replace(axis, whole=axis.whole and cut == round(cut))
        return axis.to_labels(starts).rename("start"), axis, np.abs(_snapped(times - starts, times))
    if axis.kind == "duration" and cut not in ("month", "year"):
        hours = pd.Timedelta({"hour": "1h", "day": "24h", "week": "168h"}.get(cut, cut)) / pd.Timedelta("1h")
        starts = np.floor(np.round(times / hours, 9)) * hours
        return axis.to_labels(starts).rename("start"), axis, np.abs(_snapped(times - starts, times))
    if axis.kind != "date":
        raise DataError(
            f"cut={cut!r} needs dates. For times that are numbers, give the length, as in cut=24."
        )
    # Life follows the clock on the wall, so 08:00 stays 08:00 when the clocks change.
    clock = axis.to_dates(times).tz_localize(None)
    first = clock.to_period(_PERIODS[cut]).start_time if cut in _PERIODS else clock.floor(pd.Timedelta(cut))
    first = first.rename(cut if cut in _PERIODS else "start")
    within = (clock - first).to_numpy() / np.timedelta64(1, "h")
    if cut == "day":
        return first, Axis("time of day", "time"), within
    if cut not in ("month", "year"):
        return first, Axis(f"time in the {cut if cut in _PERIODS else 'period'}", "duration"), within
    known = clock.dropna()
    if (
        cut == "year"
        and (known == known.normalize()).all()
        and (known.is_month_start | known.is_month_end).all()
    ):
        return first, Axis("month", whole=True), clock.month.to_numpy(dtype=float)
    return first, Axis(f"day of the {cut}", whole=not np.nansum(within % 24)), 1 + within / 24


def aligned_times(axis: Axis, times: Array, first: Array, last: Array, rule: str) -> tuple[Axis, Array]:
    """Count each time from `first`, in its own units or in percent of the way to `last`."""
    scale = 86_400 if axis.kind == "date" else 1  # in seconds, round numbers are round
    elapsed = _snapped((times - first) * scale, times * scale)
    if rule == "percent":
        share = elapsed / _snapped((last - first) * scale, times * scale)
        return Axis("percent", unit="%", aligned=rule), np.round(100 * share, 9)
    if axis.kind in ("number", "month"):
        return Axis(axis.name, whole=axis.whole, unit=axis.unit, aligned=rule), elapsed
    return Axis("time since start", "duration", aligned=rule), elapsed / (3600 if axis.kind == "date" else 1)


def check_spans(first: Array, last: Array, index: pd.Index, rule: str) -> None:
    """Refuse to rescale a trial that has no length."""
    if rule == "percent" and (single := first == last).any():
        raise DataError(
            f"Subject {listed(index[single])} is observed at one time only, so align='percent' cannot "
            "rescale it. Remove it."
        )


def spans(curves: Curves) -> tuple[Array, Array]:
    """Return the first and the last observed time of each curve, or NaN for an empty one."""
    if curves.is_complete:
        return np.full(len(curves), curves.grid[0]), np.full(len(curves), curves.grid[-1])
    first, last = np.full((2, len(curves)), np.nan)
    for rows in arrays.row_chunks(curves.values):
        grid = curves.grid if curves.has_common_grid else curves.grid[rows]
        times = np.where(np.isnan(curves.values[rows]), np.nan, grid)
        first[rows], last[rows] = np.fmin.reduce(times, axis=1), np.fmax.reduce(times, axis=1)
    return first, last


def align_curves(curves: Curves, rule: str) -> Curves:
    """Count each curve's time from its own first observed point. No value is interpolated."""
    if curves.axis.aligned or not curves.counts.any():
        return curves
    first, last = spans(curves)
    check_spans(first, last, curves.index, rule)
    if curves.is_complete:
        axis, grid = aligned_times(curves.axis, curves.grid, first[:1], last[:1], rule)
        aligned = trusted_curves(curves.values, grid, curves.index, axis)
    else:
        seen = ~np.isnan(curves.values)
        subject, counts = np.nonzero(seen)[0], curves.counts
        times = np.broadcast_to(curves.grid, seen.shape)[seen]
        axis, times = aligned_times(curves.axis, times, first[subject], last[subject], rule)
        values, grid = arrays.share_grid(arrays.pad(curves.values[seen], counts), arrays.pad(times, counts))
        aligned = trusted_curves(values, grid, curves.index, axis)
    if not curves.has_common_grid:
        return aligned
    columns = np.array(curves.axis.columns or curves.grid)
    columns = aligned_times(curves.axis, columns, curves.grid[:1], curves.grid[-1:], "start")[1]
    return trusted_curves(aligned.values, aligned.grid, aligned.index, replace(axis, columns=tuple(columns)))


def uneven_span_notes(variables: dict[str, Curves]) -> list[str]:
    """Point out variables that shared a clock, but that aligning each by itself will shift apart."""
    names = [name for name, curves in variables.items() if curves.has_common_grid and not curves.axis.aligned]
    for name in names[1:]:
        lead, other = variables[names[0]], variables[name]
        if np.array_equal(lead.grid, other.grid):
            differ = (np.abs(np.subtract(spans(lead), spans(other))) > 0).any(axis=0)
            if differ.any():
                return [
                    Note(
                        f"{differ.sum()} of {len(lead)} curves of {name!r}",
                        lead.index[differ],
                        f" start or end at another time than those of {names[0]!r}, and each was aligned by "
                        "its own ends. In a long table they would share the subject's.",
                    )
                ]
    return []


def seam_notes(name: str, curves: Curves) -> list[str]:
    """Point out columns that run past midnight or December, and were put back in the clock's order."""
    axis = curves.axis
    if axis.kind not in ("time", "month") or len(axis.columns) < 3:
        return []
    if np.count_nonzero(np.diff(axis.columns) < 0) != 1 or axis.columns[-1] > axis.columns[0]:
        return []
    seam, unit = ("midnight", "hours") if axis.kind == "time" else ("December", "months")
    return [
        f"The columns of {name!r} run past {seam}. They were sorted, so the end of each curve now comes "
        f"before its start. To keep their order, number the {unit} yourself."
    ]


def clock_notes(name: str, curves: Curves) -> list[str]:
    """Point out curves that do not seem to share a clock, with the option that would give them one."""
    if len(curves) < 3:
        days = np.ptp(curves.domain) if curves.axis.kind == "date" else 0
        remedy = "To make a curve of each day, give cut='day'."
        return [f"{name!r} is a log of {days:.0f} days. {remedy}"] if days >= 3 else []
    if curves.is_complete or np.median(curves.counts) < 3:
        return []
    first, last = (ends[curves.counts > 0] for ends in spans(curves))
    pairs = len(first) * (len(first) - 1) / 2
    apart = (len(first) - np.searchsorted(np.sort(first), last, side="right")).sum() / max(pairs, 1)
    # Cohorts that enter at different ages are meant to overlap only in part.
    if apart > (0.5 if curves.axis.kind == "date" else 0.85):
        start, end = map(show, curves.axis.to_labels(curves.domain))
        return [
            f"Most curves of {name!r} do not overlap in time, so they were taken as pieces of one long curve "
            f"from {start} to {end}. To count time from each subject's start, give align='start'."
        ]
    if curves.axis.aligned != "percent" and _are_uneven_trials(curves, first, last):
        return [
            f"The curves of {name!r} start together but end at different times, and the missing ends were "
            "taken as gaps. If each is a whole trial, such as a stride, give align='percent'."
        ]
    return []


def _are_uneven_trials(curves: Curves, first: Array, last: Array) -> bool:
    """Tell dense recordings of many lengths from visits with dropout, which are sparse."""
    if np.median(curves.counts) < 20 or np.ptp(first) > 0 or len(np.unique(last)) < 3:
        return False
    return bool(np.mean(last - first < 0.98 * np.ptp(curves.domain)) > 0.6)


def _snapped(differences: Array, times: Array) -> Array:
    """Round away what subtraction leaves of the error in the times, so that equal steps stay equal."""
    noise = 8 * np.finfo(float).eps * np.max(np.abs(times), where=~np.isnan(times), initial=1e-300)
    distinct, position = np.unique(differences, return_inverse=True)
    # Rounding alone would part two values that lie on either side of a half.
    leads = np.diff(distinct, prepend=-np.inf) > noise
    merged = (
        np.where(np.isnan(distinct), np.nan, distinct[leads][np.cumsum(leads) - 1])
        if leads.any()
        else distinct
    )
    return np.round(merged, min(int(-np.log10(noise)), 300))[position]
