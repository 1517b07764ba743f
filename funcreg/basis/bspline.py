"""Cubic B-splines on equally spaced knots."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.interpolate import BSpline

from funcreg._typing import Array
from funcreg.basis.base import Basis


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

    def _antiderivative(self, u: Array) -> Array:
        return self._spline.antiderivative()(u)
