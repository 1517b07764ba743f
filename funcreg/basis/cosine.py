"""Cosines, for long even grids."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.fft import dct

from funcreg._typing import Array
from funcreg.basis.base import Basis

# Up to so many cosines, a product with their values is as quick as a transform of any length.
FEW_WAVES = 600


@dataclass(frozen=True)
class CosineBasis(Basis):
    """The first functions of the discrete cosine transform, which are orthonormal over an even grid.

    Attributes
    ----------
    points : int or None
        The size of the grid, if it is larger than the basis.
    """

    points: int | None = None

    kind: ClassVar[str] = "cosine"
    is_spectral: ClassVar[bool] = True

    def transforms(self, times: Array) -> bool:
        """Tell whether `transform` pays, and the times are the even grid that it needs."""
        if self.size <= FEW_WAVES or times.shape != (self.points or self.size,):
            return False
        even, step = np.linspace(*self.domain, len(times), retstep=True)
        return bool(np.abs(times - even).max() <= 1e-9 * step)

    def transform(self, rows: Array) -> Array:
        """Return the inner products of the functions with (..., m) values on that grid."""
        return dct(np.asarray(rows, dtype=float), norm="ortho")[..., : self.size] * np.sqrt(rows.shape[-1])

    def _phases(self, u: Array) -> Array:
        return np.outer(u + 0.5 / ((self.points or self.size) - 1), self._frequencies)

    @property
    def _frequencies(self) -> Array:
        return np.pi * np.arange(self.size) * (1 - 1 / (self.points or self.size))

    def _evaluate(self, u: Array, order: int = 0) -> Array:
        values = self._phases(u)
        values += order * np.pi / 2
        np.cos(values, out=values)
        values *= np.sqrt(2) * self._frequencies**order
        values[:, 0] = order == 0
        return values

    def _antiderivative(self, u: Array) -> Array:
        return np.column_stack([u, np.sqrt(2) * np.sin(self._phases(u)[:, 1:]) / self._frequencies[1:]])

    def roughness(self, order: int) -> Array:
        """Integrate the products of order-th derivatives, with half a step more at each end."""
        return np.diag(self._frequencies ** (2 * order))
