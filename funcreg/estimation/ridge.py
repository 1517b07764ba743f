"""One ridge system Z'Z + diag(P[:, l]) for each response direction l, factorized in one of two ways."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from funcreg._linalg import invert_cholesky
from funcreg._typing import Array

_LEAST_GAP = 1e-8


class Ridges(ABC):
    """The inverses of all directions' systems. Derivatives are in the logs of the penalty's entries."""

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """Solve for right-hand sides of shape (..., p, L)."""

    @abstractmethod
    def variances(self, rows: Array) -> Array:
        """Return z' A_l^-1 z for (n, p) rows z, as (n, L)."""

    @abstractmethod
    def variance_slopes(self, rows: Array, emphasis: Array) -> Array:
        """Return the (p, L) derivative of ``sum(emphasis * variances(rows))``."""

    @property
    @abstractmethod
    def edf(self) -> Array:
        """The (p, L) effective degrees of freedom."""

    @property
    @abstractmethod
    def log_ratio(self) -> float:
        """The log determinant of the systems minus that of the positive part of the penalty."""


class BatchedRidges(Ridges):
    """One Cholesky factor for each direction, which suits any penalty."""

    def __init__(self, gram: Array, penalty: Array) -> None:
        self._penalty = penalty
        # The addition to the diagonal is of the size of the Gram matrix's own rounding error.
        systems = np.repeat(gram[None], penalty.shape[1], axis=0)
        np.einsum("lpp->lp", systems)[...] += penalty.T + 1e-13 * np.diag(gram)
        self._root = invert_cholesky(systems)

    def solve(self, right: Array) -> Array:
        """Solve for right-hand sides of shape (..., p, L)."""
        stacked = np.ascontiguousarray(right.reshape(-1, *right.shape[-2:]).transpose(2, 0, 1))
        return (stacked @ self._root.transpose(0, 2, 1) @ self._root).transpose(1, 2, 0).reshape(right.shape)

    def variances(self, rows: Array) -> Array:
        """Return z' A_l^-1 z for (n, p) rows z, as (n, L)."""
        half = self._root @ rows.T
        return np.einsum("lpn,lpn->nl", half, half)

    def variance_slopes(self, rows: Array, emphasis: Array) -> Array:
        """Return the (p, L) derivative of ``sum(emphasis * variances(rows))``."""
        solved = self._root.transpose(0, 2, 1) @ self._root @ rows.T
        return -self._penalty * (solved**2 @ emphasis.T[:, :, None])[..., 0].T

    @cached_property
    def edf(self) -> Array:
        """The (p, L) effective degrees of freedom."""
        return 1 - self._penalty * (self._root**2).sum(axis=1).T

    @cached_property
    def log_ratio(self) -> float:
        """The log determinant of the systems minus that of the positive part of the penalty."""
        pivots = np.diagonal(self._root, axis1=1, axis2=2).T ** -2
        return float(np.log(pivots / np.where(self._penalty > 0, self._penalty, 1.0)).sum())


class SpectralRidges(Ridges):
    """One eigendecomposition for all directions, when the penalty is a row factor times a direction factor.

    The first `apart` columns (none, or an intercept orthogonal to the rest) may have any penalty. Given the
    `rows` of a wide Z, only their span is decomposed, and `solve` holds only for right-hand sides in it.
    Slopes are right in their row and column sums, which is all that such a penalty's parameters need.
    """

    def __init__(self, gram: Array, penalty: Array, apart: int, rows: Array | None = None) -> None:
        self._apart = apart
        self._seen: tuple[Array, Array] | None = None
        scale = penalty[apart:, 0] ** -0.5
        if rows is not None and len(rows) < len(scale):
            scaled = rows[:, apart:] * scale
            values, vectors = np.linalg.eigh(scaled @ scaled.T)
            kept = values > 1e-14 * values[-1]
            values, vectors = values[kept], scaled.T @ (vectors[:, kept] / np.sqrt(values[kept]))
        else:
            values, vectors = np.linalg.eigh(gram[apart:, apart:] * scale * scale[:, None])
        self._vectors = np.zeros((len(gram), apart + len(values)))
        self._vectors[:apart, :apart], self._vectors[apart:, apart:] = 1.0, vectors
        self._values = np.concatenate([gram.diagonal()[:apart], np.maximum(values, 0)])
        self._map = self._vectors.copy()
        self._map[apart:] *= scale[:, None]
        self._ridge = np.empty((len(self._values), penalty.shape[1]))
        self._ridge[:apart], self._ridge[apart:] = penalty[:apart], penalty[apart] / penalty[apart, 0]
        self._inverse = 1 / (self._values[:, None] + self._ridge)

    def solve(self, right: Array) -> Array:
        """Solve for right-hand sides of shape (..., p, L)."""
        return self._map @ (self._inverse * (self._map.T @ right))

    def variances(self, rows: Array) -> Array:
        """Return z' A_l^-1 z for (n, p) rows z, as (n, L)."""
        return self._scores(rows) ** 2 @ self._inverse

    def _scores(self, rows: Array) -> Array:
        """Return the rows in the eigenvectors. A search asks for the same rows twice."""
        if self._seen is None or self._seen[0] is not rows:
            self._seen = rows, rows @ self._map
        return self._seen[1]

    def variance_slopes(self, rows: Array, emphasis: Array) -> Array:
        """Return a (p, L) matrix with the row and column sums of the derivative."""
        apart, scores = self._apart, self._scores(rows)
        own = (scores**2).T @ emphasis * self._inverse**2 * self._ridge
        # Products of two directions' inverses are divided differences, so no sum over directions is left.
        # Prising the sorted eigenvalues apart keeps these accurate where some of them coincide.
        values, ridge, scores = self._values[apart:], self._ridge[-1], scores[:, apart:]
        values = values + _LEAST_GAP * (values + ridge.min()) * np.arange(len(values))
        first = (scores * (emphasis @ (ridge / (values[:, None] + ridge)).T)).T @ scores
        steps = values - values[:, None]
        np.fill_diagonal(steps, 1.0)
        mixed = (first - first.T) / steps
        np.fill_diagonal(mixed, own[apart:].sum(axis=1))
        vectors = self._vectors[apart:, apart:]
        by_row = np.vecdot(vectors @ mixed, vectors)[:, None]
        by_direction = own[apart:].sum(axis=0)
        spread = by_row / len(by_direction) + (by_direction - by_direction.mean()) / len(by_row)
        return -np.concatenate([own[:apart], spread])

    @cached_property
    def edf(self) -> Array:
        """The (p, L) effective degrees of freedom."""
        return self._vectors**2 @ (self._values[:, None] * self._inverse)

    @cached_property
    def log_ratio(self) -> float:
        """The log determinant of the systems minus that of the positive part of the penalty."""
        return -float(np.log(self._inverse * np.where(self._ridge > 0, self._ridge, 1.0)).sum())


def factorize(gram: Array, penalty: Array, centred: bool, rows: Array | None = None) -> Ridges:
    """Choose the cheaper factorization that the penalty allows."""
    ordinary = penalty[int(centred) :]
    if penalty.shape[1] > 1 and len(ordinary) and ordinary.min() > 0:
        shapes = ordinary / ordinary[:, :1]
        if np.all(np.abs(shapes - shapes[0]) <= 1e-12 * shapes[0]):
            return SpectralRidges(gram, penalty, int(centred), rows)
    return BatchedRidges(gram, penalty)
