"""From a formula's expressions and a dataset to curves and their ranges."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.basis import Basis, make_basis
from funcreg.data import Axis, Curves, Dataset
from funcreg.data.notes import Note
from funcreg.exceptions import DataError
from funcreg.formula import Expression

_DISPLAY_POINTS = 51
# A curve that stops this share of the domain short of an end is reported.
_UNCOVERED = 0.1


@dataclass(frozen=True, eq=False)
class Argument:
    """One axis of a coefficient function: the time of a curve, a scalar's value or a category.

    Attributes
    ----------
    variable : str
        The variable that it belongs to.
    axis : Axis
        Translates between numbers and the user's labels.
    grid : ndarray
        The default points: the data's own, where they have common ones.
    period : float or None
    levels : pandas.Index or None
        The categories, whose positions are then the points.
    """

    variable: str
    axis: Axis
    grid: Array
    period: float | None = None
    levels: pd.Index | None = None

    @classmethod
    def of(cls, variable: str, curves: Curves, period: float | None = None) -> "Argument":
        """Describe the times of some curves."""
        grid = curves.grid if curves.has_common_grid else np.linspace(*curves.domain, _DISPLAY_POINTS)
        return cls(variable, curves.axis, grid, period)

    @classmethod
    def of_levels(cls, variable: str, levels: pd.Index) -> "Argument":
        """Describe a set of categories."""
        return cls(variable, Axis(variable), np.arange(len(levels), dtype=float), levels=levels)

    @property
    def domain(self) -> tuple[float, float]:
        """The first and the last point."""
        return float(self.grid[0]), float(self.grid[-1])

    def make_basis(self, kind: str, size: int) -> Basis:
        """Lay a basis over the points.

        A basis that must be periodic, given no period, wraps one step after the last point. Otherwise it
        would take December for January.
        """
        basis = make_basis(kind, size, self.domain, self.period)
        if basis.period is None or self.period is not None:
            return basis
        return make_basis(kind, size, self.domain, basis.period + float(np.median(np.diff(self.grid))))

    def wrap(self, points: Array) -> Array:
        """Move points that lie beyond the first period into it."""
        if self.period is None:
            return points
        offsets = points - self.domain[0]
        inside = np.abs(offsets / self.period - 0.5) <= 0.5 + 1e-9
        return np.where(inside, points, self.domain[0] + offsets % self.period)

    def labels(self, points: Array) -> pd.Index:
        """Return points in the user's own terms."""
        if self.levels is not None:
            return self.levels[points.astype(int)].rename(self.variable)
        return self.axis.to_labels(points)

    def points(self, labels: object) -> Array:
        """Return the user's labels as points, refusing those that the model knows nothing about."""
        if self.levels is not None:
            wanted = pd.Index(labels if pd.api.types.is_list_like(labels) else [labels])
            if ((positions := self.levels.get_indexer(wanted)) < 0).any():
                raise DataError(f"{self.variable} has no level {wanted[positions < 0][0]!r}.")
            return positions.astype(float)
        points = np.atleast_1d(self.axis.to_numbers(labels))
        if not len(points) or not np.isfinite(points).all():
            raise DataError(f"The points asked for along {self.variable} must be finite, and at least one.")
        self.check(points)
        return points

    def check(self, points: Array) -> None:
        """Refuse points outside the training domain, unless it is periodic."""
        low, high = self.domain
        # Curves with their own times only sample the domain, so new ones may reach a little further.
        slack = 0.02 * (high - low)
        if self.period is None and (np.nanmin(points) < low - slack or np.nanmax(points) > high + slack):
            known, asked = (
                self.labels(self.grid[[0, -1]]),
                self.labels(np.r_[np.nanmin(points), np.nanmax(points)]),
            )
            raise DataError(
                f"{self.variable} was fitted from {known[0]} to {known[1]}, but these points run from "
                f"{asked[0]} to {asked[1]}. The model does not extrapolate: keep the points inside, "
                "in the same units as the training data."
            )


def evaluate_curves(expression: Expression, data: Dataset) -> Curves:
    """Return an expression of curves on one grid, and possibly of scalars, as curves."""
    curves = [data.curves[name] for name in expression.variables if name in data.curves]
    if not curves:
        raise DataError(f"{expression.label} must be a curve, but it has one value for each subject.")
    if expression.is_variable:
        return curves[0]
    if any(not np.array_equal(other.grid, curves[0].grid, equal_nan=True) for other in curves[1:]):
        raise DataError(f"{expression.label} combines curves on different grids. Put them on one grid.")
    values = {
        name: data.curves[name].values if name in data.curves else data.scalars[name].to_numpy()[:, None]
        for name in expression.variables
    }
    return curves[0].with_values(expression.evaluate(values))


def evaluate_scalar(expression: Expression, data: Dataset) -> Array:
    """Return an expression of scalars, of any type if it is a bare name."""
    return np.asarray(
        expression.evaluate({name: data.scalars[name].to_numpy() for name in expression.variables})
    )


def evaluate_numbers(expression: Expression, data: Dataset) -> Array:
    """Return an expression of scalars as floats."""
    values = evaluate_scalar(expression, data)
    if values.dtype.kind not in "biuf" and pd.api.types.infer_dtype(values) not in (
        "integer", "floating", "mixed-integer-float", "boolean", "decimal",
    ):  # fmt: skip
        raise DataError(
            f"{expression.label} must hold numbers, but it holds values such as {values[0]!r}. "
            "Convert it, for instance to 0 and 1."
        )
    return values.astype(float)


def observed_times(curves: Curves) -> Array:
    """Return the points of a common grid at which some curve is observed."""
    return curves.grid if curves.is_complete else curves.grid[~np.isnan(np.fmax.reduce(curves.values))]


def count_points(curves: Curves) -> int:
    """Return the number of distinct times, as far as the data can support a basis of that size."""
    if curves.has_common_grid:
        return len(observed_times(curves))
    seen = ~np.isnan(curves.values)
    return min(len(np.unique(curves.grid[seen])), max(10, int(seen.sum()) // 20))


def require_variation(curves: Curves, label: str) -> None:
    """Refuse a predictor that cannot carry an effect."""
    if curves.domain[0] == curves.domain[1]:
        raise DataError(f"{label} is observed at one time only. Pass it as a scalar.")
    if float(np.fmax.reduce(np.abs(curves.values[:100]), axis=None)) > 1e140:
        raise DataError(f"{label} is too large to square. Rescale it.")
    if not curves.has_common_grid:
        return
    low, high = np.full(len(curves.grid), np.nan), np.full(len(curves.grid), np.nan)
    for rows in chunks(len(curves), len(curves.grid), floats=2**14):
        low = np.fmin(low, np.fmin.reduce(curves.values[rows]))
        high = np.fmax(high, np.fmax.reduce(curves.values[rows]))
        if (high > low).any():
            return
    raise DataError(
        f"{label} is the same curve for every subject, so it has no effect to estimate. Remove it."
    )


def coverage_notes(curves: Curves, argument: Argument) -> list[str]:
    """Report curves that leave an end of the domain unobserved."""
    if curves.is_complete:
        first, last = (np.full(len(curves), end) for end in curves.domain)
    else:
        times = np.where(np.isnan(curves.values), np.nan, curves.grid)
        first, last = np.fmin.reduce(times, axis=1), np.fmax.reduce(times, axis=1)
    low, high = argument.domain
    missing = (
        np.maximum(first - low, high - last) if argument.period is None else (high - low) - (last - first)
    )
    short = missing > _UNCOVERED * (high - low)
    if not short.any():
        return []
    start = f"{short.sum()} of {len(curves)} curves of {argument.variable} cover only part of its domain"
    return [
        Note(
            start,
            curves.index[short],
            ". The rest is inferred from their observed part and the training curves.",
        )
    ]
