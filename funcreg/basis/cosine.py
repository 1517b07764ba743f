"""Cosines, for long even grids."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from funcreg._typing import Array
from funcreg.basis.base import Basis


@dataclass(frozen=True)
class CosineBasis(Basis):
    """The functions of the discrete cosine transform, which are orthonormal over `size` even points."""

    kind: ClassVar[str] = "cosine"
    is_spectral: ClassVar[bool] = True

    def _phases(self, u: Array) -> Array:
        return np.outer((u * (self.size - 1) + 0.5) / self.size, np.pi * np.arange(self.size))

    @property
    def _frequencies(self) -> Array:
        return np.pi * np.arange(self.size) * (1 - 1 / self.size)

    def _evaluate(self, u: Array, order: int = 0) -> Array:
        values = np.cos(self._phases(u) + order * np.pi / 2) * (np.sqrt(2) * self._frequencies**order)
        values[:, 0] = order == 0
        return values

    def _antiderivative(self, u: Array) -> Array:
        return np.column_stack([u, np.sqrt(2) * np.sin(self._phases(u)[:, 1:]) / self._frequencies[1:]])

    def roughness(self, order: int) -> Array:
        """Integrate the products of order-th derivatives, with half a step more at each end."""
        return np.diag(self._frequencies ** (2 * order))
