"""The working precision W of the curves, as an operator."""

from dataclasses import dataclass

import numpy as np

from funcreg._typing import Array, Rows
from funcreg.covariance.precision import Precision


@dataclass(frozen=True, eq=False)
class Weighting:
    """``W_i = w_i S_i P_i S_i``, with S diagonal.

    Attributes
    ----------
    weights : ndarray of shape (n,)
    scale : ndarray of shape (m,) or (n, m), or None
        The diagonal of S, zero at unobserved places.
    inverse : Precision, ndarray of shape (m, m), or None
        P: the inverse of a kernel at each curve's times, one matrix for all, or the identity.
    """

    weights: Array
    scale: Array | None = None
    inverse: Precision | Array | None = None

    @property
    def is_shared(self) -> bool:
        """Whether the curves' precisions are multiples of one matrix."""
        has_gaps = isinstance(self.inverse, Precision) and self.inverse.sampling.observed is not None
        return not has_gaps and np.ndim(self.scale) < 2

    def take(self, rows: Rows) -> "Weighting":
        """Return the precision of some of the curves."""
        scale = self.scale[rows] if self.scale is not None and self.scale.ndim == 2 else self.scale
        inverse = self.inverse.take(rows) if isinstance(self.inverse, Precision) else self.inverse
        return Weighting(self.weights[rows], scale, inverse)

    def diagonal(self, points: int) -> Array:
        """Return the (n, m) values of ``w_i S_i^2``."""
        return self.weights[:, None] * (np.ones(points) if self.scale is None else self.scale**2)

    def apply(self, rows: Array) -> Array:
        """Return ``W_i r_i`` for (..., n, m) rows."""
        scale = 1.0 if self.scale is None else self.scale
        if isinstance(self.inverse, Precision):
            stack = np.moveaxis((rows * scale).reshape(-1, *rows.shape[-2:]), 0, 2)
            rows = np.moveaxis(self.inverse.apply(stack), 2, 0).reshape(rows.shape)
        elif self.inverse is not None:
            rows = ((rows * scale).reshape(-1, rows.shape[-1]) @ self.inverse).reshape(rows.shape)
        else:
            return rows * (self.weights[:, None] * scale**2)
        return rows * (self.weights[:, None] * scale)

    def information(self, values: Array) -> Array:
        """Return ``Psi_i' W_i Psi_i / w_i`` for (m, L) or (n, m, L) values: (1, L, L) if it is shared."""
        values = values if self.scale is None else values * self.scale[..., None]
        if isinstance(self.inverse, Precision):
            return self.inverse.information(values)
        products = values.mT @ (values if self.inverse is None else self.inverse @ values)
        return products.reshape(-1, *products.shape[-2:])
