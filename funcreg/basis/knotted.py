"""Cubic B-splines whose knots follow the times at which the curves were observed."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from funcreg._typing import Array
from funcreg.basis.base import Basis
from funcreg.basis.bspline import BSplineBasis

# The narrowest panel, as a share of the mean one. Narrower ones would drown the smooth functions' roughness
# in the rounding error of their own.
_NARROWEST = 0.05
# A step below this share of the next or the previous one does not separate two times. It is not a round
# number, so that rounding does not decide on common grids.
_CLOSEST = 0.047


@dataclass(frozen=True)
class KnottedBasis(BSplineBasis):
    """Clamped cubic B-splines on given knots.

    Attributes
    ----------
    knots : tuple of float
        The ``size - 4`` inner knots, with the domain rescaled to [0, 1].
    """

    knots: tuple[float, ...] = ()

    kind: ClassVar[str] = "knotted"

    @property
    def _edges(self) -> Array:
        return np.array([0.0, *self.knots, 1.0])


def distinct_times(times: Array) -> Array:
    """Leave out times that follow another very closely: fitting both takes a slope that overshoots far."""
    steps = np.pad(np.diff(times), 1)
    return times[np.r_[True, steps[1:-1] >= _CLOSEST * np.maximum(steps[:-2], steps[2:])]]


def follow_times(basis: Basis, times: Array) -> Basis:
    """Move the knots of clamped B-splines to even ranks of some increasing times; keep any other basis.

    The outer panels hold at least two steps, as in a not-a-knot spline. With one function for each time, even
    knots leave too few times near the ends, and the fit swings between them.
    """
    if type(basis) is not BSplineBasis or basis.period is not None or not 4 < basis.size <= len(times):
        return basis
    (low, high), last = basis.domain, len(times) - 1
    outer = max(2, last / (basis.size - 3))
    knots = np.interp(np.linspace(outer, last - outer, basis.size - 4), np.arange(len(times)), times)
    widths = np.diff([low, *knots, high])
    edges = np.cumsum(np.maximum(widths, _NARROWEST * widths.mean()))
    return KnottedBasis(basis.size, basis.domain, knots=tuple((edges[:-1] / edges[-1]).tolist()))
