"""What every basis offers, built from a few functions on the unit interval."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property
from typing import ClassVar

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

from funcreg._typing import Array

_gauss_legendre = cache(leggauss)


@dataclass(frozen=True)
class Basis(ABC):
    """A set of functions on an interval. Build one with `make_basis`.

    Subclasses work on the domain rescaled to [0, 1], so no basis depends on the units or origin of time.

    Attributes
    ----------
    size : int
        The number of functions.
    domain : tuple of float
        The interval that integrals run over: one whole period if the basis is periodic.
    period : float or None
        The period, if evaluation wraps around.
    """

    size: int
    domain: tuple[float, float]
    period: float | None = None

    kind: ClassVar[str]
    always_periodic: ClassVar[bool] = False
    # Whether the functions are orthonormal waves of rising frequency.
    is_spectral: ClassVar[bool] = False
    sums_to_one: ClassVar[bool] = False
    # Quadrature nodes on each panel: the default integrates smooth functions to rounding error.
    _nodes: ClassVar[int] = 16

    @abstractmethod
    def _evaluate(self, u: Array, order: int = 0) -> Array:
        """Return the order-th derivatives at the 1-D points u of [0, 1]."""

    @abstractmethod
    def _antiderivative(self, u: Array) -> Array:
        """Return any antiderivatives at the 1-D points u of [0, 1]."""

    @property
    def _panels(self) -> int:
        """The number of pieces of the domain on which the functions are smooth and slow."""
        return self.size

    @property
    def _edges(self) -> Array:
        """The ends of the panels."""
        return np.arange(self._panels + 1) / self._panels

    @property
    def _length(self) -> float:
        return self.domain[1] - self.domain[0]

    def __call__(self, t: ArrayLike) -> Array:
        """Evaluate the functions, giving shape ``t.shape + (size,)`` and zeros where t is NaN."""
        u, _, missing = self._locate(t)
        values = self._evaluate(u)
        values[missing] = 0.0
        return values.reshape(*np.shape(t), self.size)

    def integral(self, t: ArrayLike) -> Array:
        """Integrate the functions from the start of the domain to t, giving zeros where t is NaN."""
        u, turns, _ = self._locate(t)
        start, end = self._antiderivative(np.array([0.0, 1.0]))
        values = self._antiderivative(u) - start + turns[:, None] * (end - start)
        return self._length * values.reshape(*np.shape(t), self.size)

    @cached_property
    def gram(self) -> Array:
        """The integrals over the domain of the products of two functions."""
        return self._length * self.roughness(0)

    def roughness(self, order: int) -> Array:
        """Integrate the products of order-th derivatives, with the domain rescaled to [0, 1]."""
        nodes, weights = _gauss_legendre(self._nodes)
        halves = np.diff(self._edges)[:, None] / 2
        u = (self._edges[:-1, None] + halves * (nodes + 1)).ravel()
        return self._products(u, (halves * weights).ravel(), order)

    def _products(self, u: Array, weights: Array, order: int) -> Array:
        """Return the weighted sums of the products of order-th derivatives at some points of [0, 1]."""
        root = self._evaluate(u, order) * np.sqrt(weights)[:, None]
        return root.T @ root

    def penalty(self, order: int) -> Array:
        """Return D'D, where D takes order-th differences of the coefficients, cyclically if periodic."""
        if self.size <= order:
            return np.zeros((self.size, self.size))
        differences = self._differences(order)
        return differences.T @ differences

    def _differences(self, order: int) -> Array:
        rows = np.eye(self.size)
        wrapped = rows if self.period is None else np.vstack([rows, rows[:order]])
        return np.diff(wrapped, order, axis=0)

    def _locate(self, t: ArrayLike) -> tuple[Array, Array, Array]:
        """Return the flattened positions in [0, 1], the whole periods before them, and where t is NaN."""
        u = (np.asarray(t, dtype=float).ravel() - self.domain[0]) / self._length
        missing = np.isnan(u)
        u[missing] = 0.0
        turns = np.zeros_like(u) if self.period is None else np.floor(u)
        return u - turns, turns, missing
