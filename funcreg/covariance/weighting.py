"""The working precision W of the curves, as an operator."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dct, idct

from funcreg._typing import Array, Rows
from funcreg.covariance.precision import Precision
from funcreg.covariance.sampling import LONGEST_EXACT


@dataclass(frozen=True, eq=False)
class SpectralCovariance:
    """A covariance of long curves that is diagonal in the cosine transform."""

    variances: Array

    def solve(self, curves: Array) -> Array:
        """Multiply (n, m) curves by the inverse."""
        return idct(dct(curves, norm="ortho") / self.variances, norm="ortho")

    def gram(self, columns: Array) -> Array:
        """Return the sum over the curves of the products of (q, n, m) columns, weighted by the inverse."""
        waves = dct(columns, norm="ortho", overwrite_x=True)
        waves /= np.sqrt(self.variances)
        flat = waves.reshape(len(columns), -1)
        return flat @ flat.T

    def at(self, places: Array) -> Array:
        """Return the covariance at some places of the grid."""
        waves = dct(1.0 * (places[:, None] == np.arange(len(self.variances))), norm="ortho")
        return (waves * self.variances) @ waves.T


@dataclass(frozen=True, eq=False)
class Weighting:
    """``W_i = w_i S_i P_i S_i``, with S diagonal.

    Attributes
    ----------
    weights : ndarray of shape (n,)
    scale : ndarray of shape (m,) or (n, m), or None
        The diagonal of S, zero at unobserved places.
    inverse : Precision, SpectralCovariance, ndarray of shape (m, m), or None
        P: the inverse of a kernel at each curve's times, of one covariance for all, or the identity.
    """

    weights: Array
    scale: Array | None = None
    inverse: Precision | SpectralCovariance | Array | None = None

    @property
    def is_shared(self) -> bool:
        """Whether the curves' precisions are multiples of one matrix."""
        has_gaps = isinstance(self.inverse, Precision) and self.inverse.sampling.observed is not None
        return not has_gaps and (self.scale is None or self.scale.ndim < 2)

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
            scaled = rows if self.scale is None else rows * scale
            stack = np.moveaxis(scaled.reshape(-1, *rows.shape[-2:]), 0, 2)
            rows = np.moveaxis(self.inverse.apply(stack), 2, 0).reshape(rows.shape)
        elif self.inverse is not None:
            rows = self._solve(rows * scale)
        else:
            return rows * (self.weights[:, None] * scale**2)
        return rows * (self.weights[:, None] * scale)

    def _solve(self, rows: Array) -> Array:
        flat, inverse = rows.reshape(-1, rows.shape[-1]), self.inverse
        solved = inverse.solve(flat) if isinstance(inverse, SpectralCovariance) else flat @ inverse
        return solved.reshape(rows.shape)

    def shared_rows(self, times: slice, points: int) -> Array:
        """Return some rows of ``W_i / w_i``, if that is one matrix."""
        rows = np.eye(times.stop - times.start, points, times.start)
        return replace(self, weights=np.ones(len(rows))).apply(rows)

    def gram(self, columns: Array) -> Array:
        """Return the sum of ``X_i' W_i X_i`` for (q, n, m) columns, which may be overwritten."""
        size, inverse = len(columns), self.inverse
        if isinstance(inverse, Precision):
            return columns.reshape(size, -1) @ self.apply(columns).reshape(size, -1).T
        # A product of a matrix with itself takes half the time.
        columns *= np.sqrt(self.diagonal(columns.shape[2]))
        if isinstance(inverse, SpectralCovariance):
            return inverse.gram(columns)
        if inverse is not None:
            columns = columns.reshape(-1, len(inverse)) @ np.linalg.cholesky(inverse)
        flat = columns.reshape(size, -1)
        return flat @ flat.T

    def total(self, points: int) -> Array | None:
        """Return the (m, m) sum of the W_i of curves with gaps in one grid, or None if that is not cheap."""
        inverse, scale = self.inverse, np.ones(points) if self.scale is None else self.scale
        if self.is_shared or scale.ndim == 2 or not isinstance(inverse, Precision):
            return None
        if inverse.sampling.times.ndim == 2 or points > LONGEST_EXACT or not inverse.errors.nu[0]:
            return None
        return scale[:, None] * inverse.total(self.weights) * scale

    def information(self, values: Array) -> Array:
        """Return ``Psi_i' W_i Psi_i / w_i`` for (m, L) or (n, m, L) values: (1, L, L) if it is shared."""
        values = values if self.scale is None else values * self.scale[..., None]
        if isinstance(self.inverse, Precision):
            return self.inverse.information(values)
        if isinstance(self.inverse, SpectralCovariance) and values.ndim == 2:
            return self.inverse.gram(values.T[:, None].copy())[None]
        products = (values.mT if self.inverse is None else self._solve(values.mT)) @ values
        return products.reshape(-1, *products.shape[-2:])
