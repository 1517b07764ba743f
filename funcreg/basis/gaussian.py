"""The Gaussian radial basis of Kawano and Konishi (2007)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import eval_hermitenorm, ndtr

from funcreg._typing import Array
from funcreg.basis.base import Basis

# Beyond this many widths from its centre a bell is below rounding error.
_REACH = 9


@dataclass(frozen=True)
class GaussianBasis(Basis):
    """Bells that mimic cubic B-splines: equally spaced, with a width of two thirds of the spacing.

    From four functions on, the outer centres lie one spacing past the ends. Periodic bells wrap around.
    """

    kind: ClassVar[str] = "gaussian"

    @property
    def _panels(self) -> int:
        return max(self.size - 3, 1) if self.period is None else self.size

    @property
    def _width(self) -> float:
        return 2 / (3 * self._panels)

    def _distances(self, u: Array) -> Array:
        """Return the signed distances in widths, shaped (copies of a bell, points, size)."""
        steps = np.arange(self.size) / self._panels
        if self.period is None:
            centres = (steps + (1 - steps[-1]) / 2)[None]
        else:
            turns = np.ceil(_REACH * self._width)
            centres = steps + np.arange(-turns, turns + 1)[:, None]
        return (u[:, None] - centres[:, None, :]) / self._width

    def _evaluate(self, u: Array, order: int = 0) -> Array:
        z = self._distances(u)
        # Exact zeros in the far tails keep slow subnormal numbers out of later products.
        bells = np.exp(-(z**2) / 2, out=np.zeros_like(z), where=np.abs(z) < _REACH)
        if order:
            bells *= eval_hermitenorm(order, z) / (-self._width) ** order
        return bells.sum(axis=0)

    def _antiderivative(self, u: Array) -> Array:
        return np.sqrt(2 * np.pi) * self._width * ndtr(self._distances(u)).sum(axis=0)
