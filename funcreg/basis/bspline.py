"""Cubic B-splines on equally spaced knots."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.interpolate import BSpline

from funcreg._typing import Array
from funcreg.basis.base import Basis

# Up to so many splines, it does not pay to skip their zeros.
_FEW_SPLINES = 50


@dataclass(frozen=True)
class BSplineBasis(Basis):
    """Cubic B-splines, clamped at the ends or periodic. Fewer than four clamped ones have a lower degree."""

    kind: ClassVar[str] = "bspline"
    sums_to_one: ClassVar[bool] = True
    _nodes: ClassVar[int] = 4

    @property
    def _degree(self) -> int:
        return min(3, self.size - 1) if self.period is None else 3

    @property
    def _panels(self) -> int:
        return self.size - self._degree if self.period is None else self.size

    @cached_property
    def _spline(self) -> BSpline:
        degree, panels = self._degree, self._panels
        if self.period is None:
            return BSpline.construct_fast(np.pad(self._edges, degree, "edge"), np.eye(self.size), degree)
        knots = np.arange(-degree, panels + degree + 1) / panels
        # Splines one period apart are one function, and function j peaks at knot j.
        folding = np.eye(self.size)[(np.arange(panels + degree) - 1) % self.size]
        return BSpline.construct_fast(knots, folding, degree)

    def _evaluate(self, u: Array, order: int = 0) -> Array:
        # Older versions of scipy crash on a derivative above the degree.
        return self._spline(u, nu=order) if order <= self._degree else np.zeros_like(self._spline(u))

    def _products(self, u: Array, weights: Array, order: int) -> Array:
        if self.size <= _FEW_SPLINES:
            return super()._products(u, weights, order)
        # Only four splines are not zero at any point, so each fourth can share a column.
        knots, count = self._spline.t, len(self._spline.c)
        values = BSpline.construct_fast(knots, np.eye(4)[np.arange(count) % 4], 3)(u, nu=order)
        first = np.clip(np.searchsorted(knots, u, side="right") - 4, 0, count - 4)[:, None]
        owners = first + (np.arange(4) - first) % 4
        owners = owners if self.period is None else (owners - 1) % self.size
        cells = owners[:, :, None] * self.size + owners[:, None]
        products = values[:, :, None] * values[:, None] * weights[:, None, None]
        return np.bincount(cells.ravel(), products.ravel(), self.size**2).reshape(self.size, self.size)

    def _antiderivative(self, u: Array) -> Array:
        return self._spline.antiderivative()(u)
