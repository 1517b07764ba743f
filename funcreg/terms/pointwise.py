"""What the factors that read a curve along the response's time have in common."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from funcreg._typing import Array
from funcreg.basis import make_basis
from funcreg.basis.smoother import Smoother
from funcreg.data import Dataset
from funcreg.exceptions import DataError, ModelError
from funcreg.formula import Special
from funcreg.terms.base import Factor, Setting
from funcreg.terms.variables import (
    Argument,
    count_points,
    coverage_notes,
    evaluate_curves,
    require_variation,
)

_MEAN_BASIS_SIZE = 24


@dataclass(frozen=True, eq=False)
class Polylines:
    """Curves as their observed points, packed to the left and padded with infinite times."""

    times: Array
    values: Array

    @classmethod
    def through(cls, grid: Array, values: Array) -> "Polylines":
        """Pack the observed points of (n, m) values. Complete curves on one grid share a row of times."""
        if grid.ndim == 1 and not np.isnan(values).any():
            return cls(grid[None], values)
        times = np.where(np.isnan(values), np.inf, grid)
        order = np.argsort(times, axis=1, kind="stable")
        packed = (np.take_along_axis(array, order, axis=1) for array in (times, np.nan_to_num(values)))
        return cls(*packed)

    @property
    def slopes(self) -> Array:
        """The slope after each point, zero after the last."""
        slopes = np.zeros_like(self.values)
        with np.errstate(invalid="ignore"):
            steps = np.diff(self.times, axis=1)
        np.divide(np.diff(self.values, axis=1), steps, out=slopes[:, :-1], where=np.isfinite(steps))
        return slopes

    def last_point(self, at: Array) -> Array:
        """Return, for (m,) or (n, m) times, the position of each curve's last point by then, or -1."""
        if len(self.times) == 1:
            return np.searchsorted(self.times[0], np.atleast_2d(at), side="right") - 1
        at = np.broadcast_to(at, (len(self.times), at.shape[-1]))
        found = [
            np.searchsorted(own, wanted, side="right") for own, wanted in zip(self.times, at, strict=True)
        ]
        return np.array(found).reshape(at.shape) - 1

    def at(self, times: Array) -> Array:
        """Return the (n, q) values at (q,) or (n, q) times, held level beyond the first and last points."""
        last = np.maximum(self.last_point(times), 0)
        start, value, slope = (pick(array, last) for array in (self.times, self.values, self.slopes))
        return value + slope * np.maximum(times - start, 0)


def pick(array: Array, positions: Array) -> Array:
    """Take positions along each row. Either argument may have one row for all."""
    return array[:, positions[0]] if len(positions) == 1 else np.take_along_axis(array, positions, axis=1)


@dataclass(frozen=True, eq=False)
class PointwiseFactor(Factor):
    """A factor that joins a curve's differences from the mean curve by straight lines.

    Attributes
    ----------
    source : Argument
        The predictor's times.
    mean : ndarray
        The mean curve at ``source.grid``, smoothed if the curves are incomplete.
    """

    source: Argument
    mean: Array

    varies_in_time: ClassVar[bool] = True
    saved: ClassVar[dict[str, str]] = {"times": "source", "mean": "mean"}

    @staticmethod
    def fit_mean(special: Special, data: Dataset, setting: Setting) -> tuple[Argument, Array]:
        """Check that the curve shares the response's clock, and return its times and its mean."""
        label = special.expression.label
        if setting.time is None:
            raise ModelError(f"{special.name} needs a response that is a curve. Use f({label}) instead.")
        curves = evaluate_curves(special.expression, data)
        require_variation(curves, label)
        source, (start, end) = Argument.of(label, curves), setting.time.domain
        if curves.axis.kind != setting.time.axis.kind or source.domain[0] >= end or source.domain[1] < start:
            raise DataError(
                f"{special.name} compares the times of {label} with those of {setting.time.variable}, but "
                "they do not overlap or are of different kinds. Give both in the same units."
            )
        if curves.is_complete and not setting.paper:
            return source, curves.values.mean(axis=0, dtype=float)
        basis = make_basis("bspline", min(_MEAN_BASIS_SIZE, count_points(curves)), curves.domain)
        return source, basis(source.grid) @ Smoother.fit(curves.values, curves.grid, basis, name=label).mean

    def mean_at(self, times: Array) -> Array:
        """Return the mean curve."""
        return np.interp(times, self.source.grid, self.mean)

    def deviations(self, data: Dataset) -> Polylines:
        """Return each curve minus the mean curve."""
        curves = evaluate_curves(self.expression, data)
        self.source.check(curves.grid)
        return Polylines.through(curves.grid, curves.values - self.mean_at(curves.grid))

    def notes(self, data: Dataset) -> list[str]:
        """Report curves that cover only part of the domain."""
        return coverage_notes(evaluate_curves(self.expression, data), self.source)
