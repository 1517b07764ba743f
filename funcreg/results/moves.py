"""The changes of a predictor that findings and figures try: two levels, two numbers or two curves."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from funcreg._typing import Array
from funcreg.data import Curves
from funcreg.design.design import Design
from funcreg.fitting.fit import Fit
from funcreg.inference import contrasts
from funcreg.inference.bands import spaced
from funcreg.results.labels import short_number, span
from funcreg.results.stretches import patches
from funcreg.terms.variables import Argument

# A curve is moved along so many patterns, which are found from so many curves.
_PATTERNS, _CURVES = 4, 500


@dataclass(frozen=True, eq=False)
class Move:
    """A change of one predictor from `low` to `high`, in words that can be the subject of a sentence."""

    variable: str
    low: Any
    high: Any
    words: str
    # The axis of a curve, and the curve or number midway.
    argument: Argument | None = None
    middle: Any = None


def is_kernel(design: Design, term: str) -> bool:
    """Tell whether a term has a factor such as nl(), and so no coefficient function."""
    return any(design.factors[name].takes_several for name in design.block(term).factors)


def moves_of(fit: Fit, name: str) -> list[Move]:
    """Return the changes of a predictor that its findings try, the most natural first."""
    design = fit.design
    if name in design.axes:
        return _patterns(fit, name)
    column, levels = fit.sample.data.scalars[name], contrasts.levels_of(design, name)
    if levels is None and column.nunique() == 2:
        levels = sorted(column.unique().tolist())
    if levels is not None:
        pairs = list(combinations(levels, 2))
        return [Move(name, a, b, f"{name} {b} rather than {a}") for a, b in pairs]
    if column.dtype.kind not in "iuf":
        return []
    uses = [f.text for f in design.coding.factors.values() if name in f.text and f.label != name]
    is_straight = not uses and not any(name in special.variables for special in design.formula.specials)
    values = column.quantile([0.25, 0.75] if is_straight else [0.1, 0.5, 0.9]).to_numpy()
    values = values if np.ptp(values) else np.array([column.min(), column.max()])
    digits = 1 - int(np.floor(np.log10(np.ptp(values) or 1)))
    values = np.unique(values.round(digits).clip(column.min(), column.max()))
    pairs = sorted(combinations(values.tolist(), 2), key=lambda pair: pair[0] - pair[1])
    return [
        Move(name, a, b, f"{name} {short_number(b, 6)} rather than {short_number(a, 6)}", None, (a + b) / 2)
        for a, b in pairs
    ]


def _patterns(fit: Fit, name: str) -> list[Move]:
    """Move a curve along each principal component, from a standard deviation below the mean to one above."""
    design, curves = fit.design, fit.sample.data.curves[name]
    grid, curves = contrasts.grid_of(design, name), curves.take(spaced(len(curves), _CURVES))
    values = filled_curves(curves, grid)
    mean, roots = values.mean(axis=0), np.sqrt(np.gradient(grid)) if len(grid) > 1 else np.ones(1)
    _, sizes, shapes = np.linalg.svd((values - mean) * roots, full_matrices=False)
    periods = (
        f.argument.period for f in design.factors.values() if f.argument and name in f.expression.variables
    )
    argument, moves = Argument(name, design.axes[name], grid, next(periods, None)), []
    for size, shape in zip(sizes[:_PATTERNS], shapes / roots, strict=False):
        if size > 1e-4 * sizes[0]:
            step = size / np.sqrt(len(values)) * shape * np.sign(shape[np.abs(shape).argmax()])
            low, high = (np.clip(mean + way * step, values.min(), values.max()) for way in (-1, 1))
            ends = [contrasts.one_curve(design, name, each) for each in (low, high, (low + high) / 2)]
            moves.append(
                Move(name, ends[0], ends[1], _pattern_words(argument, high - low), argument, ends[2])
            )
    return moves


def filled_curves(curves: Curves, points: Array) -> Array:
    """Return curves at common points, joined by lines where they have no value."""
    if curves.is_complete and np.array_equal(curves.grid, points):
        return curves.values.astype(float)
    rows = zip(np.broadcast_to(curves.grid, curves.values.shape), curves.values, strict=True)
    return np.array([np.interp(points, at[~np.isnan(row)], row[~np.isnan(row)]) for at, row in rows])


def _pattern_words(argument: Argument, change: Array) -> str:
    curve, grid = f"a curve of {argument.variable} that is", argument.grid
    if change.min() > 0:
        return f"{curve} higher throughout (by {short_number(change.mean(), 2)} on average)"
    signs = (np.sign(change) * (np.abs(change) > 0.3 * change.max())).astype(int)
    clauses = []
    for sign, word in ((1, "higher"), (-1, "lower")):
        if own := [patch for patch in patches([argument], [grid], signs) if signs[patch[0]] == sign]:
            main = max(own, key=lambda patch: np.abs(change[patch]).max())
            place = span(argument, grid, main, "t" if argument.axis.name else "s")
            clauses.append(f"up to {short_number(np.abs(change[main]).max(), 2)} {word} {place}")
    return f"{curve} {' and '.join(clauses)}"
