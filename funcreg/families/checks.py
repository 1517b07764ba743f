"""Errors and notes about a response that does not suit its family."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from funcreg._typing import Array
from funcreg.data.messages import show
from funcreg.exceptions import DataError
from funcreg.families.registry import FAMILIES, Kind

# A mean this close to the edge of the family's range, relative to the mean outcome, is in effect on it.
_EDGE = 1e-8
# A pattern draws a note if chance would give it less often than this.
_CHANCE = 0.01
# Counts with a larger mean are near enough to Gaussian.
_SMALL_COUNT = 5.0
_STRETCHES = 24


def place(wrong: Array, index: pd.Index, times: Any) -> tuple[tuple[int, int], str, str]:
    """Return the first wrong point, its subject, and the words for its time and for how many there are."""
    row, column = divmod(int(wrong.argmax()), wrong.shape[1])
    when = "" if times is None else f" at time {show((times[row] if np.ndim(times) == 2 else times)[column])}"
    others = f" (one of {count} such values)" if (count := wrong.sum()) > 1 else ""
    return (row, column), f"subject {show(index[row])}", when + others


def check_range(name: str, values: Array, label: str, index: pd.Index, times: Any) -> None:
    """Refuse values outside the family's range, naming the first subject and time."""
    kind = FAMILIES[name]
    wrong = (values <= kind.low if kind.positive else values < kind.low) | (values > kind.high)
    if not wrong.any():
        if name == "gaussian" and not np.nanmean(values) > 0:
            raise DataError(f"This link needs a positive mean, which {label} lacks. Use the identity link.")
        return
    at, who, when = place(wrong, index, times)
    if values[at] < 0:
        remedy = "Correct it, or mark it as missing with NaN."
    elif kind.positive:
        remedy = "For a response with exact zeros, use family='tweedie'."
    else:
        remedy = "Give the number of trials with trials=, divide percentages by 100, or recode it as 0 and 1."
    needed = "between 0 and 1" if kind.high == 1 else "above 0" if kind.positive else "to be 0 or more"
    raise DataError(
        f"family={name!r} needs {label} {needed}, but {who} has {show(values[at])}{when}. {remedy}"
    )


def family_notes(y: Array, mass: Array | None, label: str) -> list[str]:
    """Name the family for a Gaussian response that is plainly binary, or plainly a small count."""
    # Most responses are ruled out by their first rows, at no cost.
    if not all(np.all((part >= 0) & (part == np.rint(part))) for part in (y[:8], y)):
        return []
    values = y if mass is None else y[np.broadcast_to(mass, y.shape) > 0]
    if values.min() > 0:
        return []
    if values.max() == 1:
        what, remedy = "takes only the values 0 and 1", "family='binomial' keeps predictions between them"
    elif values.mean() < _SMALL_COUNT and np.mean((values - values.mean()) ** 3) > 0:
        what = "looks like small counts"
        remedy = "family='poisson' or 'negativebinomial' keeps predictions positive"
    else:
        return []
    return [f"{label} {what}, but was fitted as Gaussian. {remedy}, and lets the variance follow the mean."]


def edge_notes(
    kind: Kind, y: Array, mean: Array, mass: Array, label: str, times: Any, factors: Mapping[str, Array]
) -> list[str]:
    """Report outcomes whose likelihood is greatest at an infinite linear predictor."""
    notes, explained = [], mass == 0
    labels = np.arange(1, y.shape[1] + 1) if times is None else times
    for edge in (0.0, 1.0) if kind.high == 1 else (0.0,):
        off_edge = (y != edge) & (mass > 0)
        # The log probability that a point is on the edge, if the edge were as common there as anywhere.
        surprise = -np.log1p(-min(off_edge.sum() / np.count_nonzero(mass), 1 - 1e-9)) * (mass > 0)
        value = "0" if edge == 0 else "a success"
        everyone = np.zeros(y.shape[1], dtype=bool)
        if y.shape[1] > 1:
            everyone = _stretches(off_edge, surprise, y.shape[1])
        if everyone.any():
            explained = explained | everyone
            notes.append(
                f"{label} is {value} in every curve at {_spans(everyone, labels)}. The fitted mean there is "
                f"close to {edge:g}, but only the smoothing sets the coefficients and their bands."
            )
        for name, levels in factors.items():
            codes, names = pd.factorize(levels)
            found = []
            for code, level in enumerate(names):
                rows = codes == code
                if not off_edge[rows].any():
                    found.append(show(level))
                    explained = explained | rows[:, None]
                elif y.shape[1] > 1:
                    own = _stretches(off_edge[rows], surprise[rows] * ~everyone, y.shape[1] * len(names))
                    # Neighbouring points are correlated, so a long stretch in few curves proves little.
                    others = off_edge[:, own & ~everyone].any(axis=1)[~rows & off_edge.any(axis=1)]
                    if (1 - others.sum() / (len(others) + 1)) ** rows.sum() < _CHANCE / (
                        y.shape[1] * len(names)
                    ):
                        found.append(f"{show(level)} at {_spans(own & ~everyone, labels)}")
                        explained = explained | (rows[:, None] & own)
            if found:
                notes.append(
                    f"{label} is always {value} where {name} is {'; '.join(found[:5])}"
                    f"{'; ...' * (len(found) > 5)} (separation). Only the penalty keeps that effect finite, "
                    "so read its sign, and not its size or its test."
                )
    return notes + _separation_notes(kind, y, mean, mass, explained)


def _stretches(off_edge: Array, surprise: Array, tries: int) -> Array:
    """Mark the runs of times at which every curve is on the edge, if they are too long for chance."""
    broken = off_edge.any(axis=0)
    run = np.cumsum(broken)
    evidence = np.bincount(run, surprise.sum(axis=0) * ~broken)
    return ~broken & (evidence[run] > np.log(tries / _CHANCE))


def _short(time: Any) -> str:
    return f"{time:.6g}" if isinstance(time, float) else show(time)


def pool_times(times: Array, mass: Array, *parts: Array) -> list[Array]:
    """Pool own times in a few stretches, and return their middles, their mass and each part's mean."""
    seen = mass > 0
    edges = np.linspace(times[seen].min(), times[seen].max(), _STRETCHES + 1)
    cells, size = (
        np.nonzero(seen)[0] * _STRETCHES + np.digitize(times[seen], edges[1:-1]),
        len(mass) * _STRETCHES,
    )
    totals, *sums = (
        np.bincount(cells, (mass * part)[seen], size).reshape(len(mass), -1) for part in (1, *parts)
    )
    return [(edges[1:] + edges[:-1]) / 2, totals, *(each / np.where(totals > 0, totals, 1) for each in sums)]


def _spans(marked: Array, labels: Any) -> str:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    spans = [" to ".join(_short(labels[at]) for at in sorted({first, last - 1})) for first, last in edges]
    return f"time{'s' * int(marked.sum() > 1)} {', '.join(spans[:5])}{', ...' * (len(spans) > 5)}"


def _separation_notes(kind: Kind, y: Array, mean: Array, mass: Array, explained: Array) -> list[str]:
    remedy = (
        "only the penalty sets the size of the coefficients. Trust their signs, and not their sizes or "
        "tests; or fix a larger lam."
    )
    near = np.minimum(mean - kind.low, kind.high - mean) < _EDGE * np.average(y, weights=mass)
    if count := np.count_nonzero(near & ~explained):
        return [
            f"{count} of {np.count_nonzero(mass)} fitted means are in effect 0{' or 1' * (kind.high == 1)}. "
            f"If the terms separate the outcomes, {remedy}"
        ]
    if kind.high != 1:
        return []
    hits, misses = (y > 0) & ~explained, (y < 1) & ~explained
    gaps = mean.min(axis=0, where=hits, initial=np.inf) - mean.max(axis=0, where=misses, initial=-np.inf)
    ones, zeros = hits.sum(axis=0), misses.sum(axis=0)
    orderings = gammaln(ones + zeros + 1) - gammaln(ones + 1) - gammaln(zeros + 1)
    # Along a curve, a good fit orders the outcomes at some time or other by chance.
    needed = 0.0 if y.shape[1] == 1 else 2 * np.log(y.shape[1] / _CHANCE)
    if not (count := np.count_nonzero((gaps > 1e-12) & (orderings > needed))):
        return []
    where = f" at {count} of {y.shape[1]} times" * (y.shape[1] > 1)
    return [f"The terms separate the outcomes completely{where}, so {remedy}"]
