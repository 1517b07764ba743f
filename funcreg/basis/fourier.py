"""Sines and cosines."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from funcreg._typing import Array
from funcreg.basis.base import Basis


@dataclass(frozen=True)
class FourierBasis(Basis):
    """A constant, then a cosine and a sine of each frequency, all with mean square one.

    An even size ends on a cosine, because that sine vanishes on a grid of as many equally spaced points.
    """

    kind: ClassVar[str] = "fourier"
    always_periodic: ClassVar[bool] = True
    is_spectral: ClassVar[bool] = True

    @property
    def _frequencies(self) -> Array:
        return 2 * np.pi * ((np.arange(self.size) + 1) // 2)

    def _waves(self, u: Array, order: int) -> Array:
        """Return the order-th derivatives of all functions but the constant; order -1 integrates."""
        frequencies = self._frequencies[1:]
        phases = (order - np.arange(self.size - 1) % 2) * np.pi / 2
        return np.sqrt(2) * frequencies**order * np.cos(u[:, None] * frequencies + phases)

    def _evaluate(self, u: Array, order: int = 0) -> Array:
        return np.column_stack([np.full(len(u), float(order == 0)), self._waves(u, order)])

    def _antiderivative(self, u: Array) -> Array:
        return np.column_stack([u, self._waves(u, -1)])

    def roughness(self, order: int) -> Array:
        """Integrate the products of order-th derivatives, with the domain rescaled to [0, 1]."""
        return np.diag(self._frequencies ** (2 * order))

    def _differences(self, order: int) -> Array:
        # What differencing over a step of 1 / size does to a slow wave.
        return np.diag((self._frequencies / self.size) ** order)
