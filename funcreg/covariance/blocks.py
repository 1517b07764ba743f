"""Groups of curves that are factorized together, and what every factorization offers.

Within a block, vectors are held as (curves, vectors, points). An array whose first axis has length
one serves every curve of the block.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import toeplitz

from funcreg._linalg import invert_cholesky
from funcreg._typing import Array, Rows
from funcreg.covariance.kernels import Kernel, chords, distances
from funcreg.exceptions import ModelError

T = TypeVar("T")


@dataclass(eq=False)
class Memo:
    """A store of results, which stays empty if there is no memory to ``keep`` them."""

    keep: bool = field(default=True, kw_only=True)
    _store: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return what is stored under the key, computing it if need be."""
        if key in self._store:
            return self._store[key]
        value = compute()
        if self.keep:
            self._store[key] = value
        return value


@dataclass(eq=False)
class Shape(Memo):
    """A covariance up to its scale, V = C(nu2) + ratio * I, with the factorizations made of it."""

    kernel: Kernel | None
    period: float | None
    nu2: float
    ratio: float

    def correlation(self, distance: Array, order: int = 0) -> Array:
        """Return C, or its derivative of this order in log nu2, from what `lags` returned."""
        assert self.kernel is not None
        values = self.kernel(distance, self.nu2, order)
        return toeplitz(values)[None] if values.ndim == 1 else values

    def lags(self, times: Array) -> Array:
        """Return the distances between the times of each row; only the first's, on one long even grid."""
        if len(times) == 1 and times.size > 50:
            even = np.linspace(times[0, 0], times[0, -1], times.size)
            if np.abs(times - even).max() <= 4 * np.spacing(np.abs(even).max()):
                return chords(even - even[0], self.period)
        return distances(times, self.period)

    def factor(self, block: "Block") -> "Factor":
        """Return the factorization of V for the curves of a block."""
        return (
            self.once(block, lambda: block.method(block, self)) if block.keep else block.method(block, self)
        )


@dataclass(eq=False)
class Block(Memo):
    """Some curves of a sampling, and the way to factorize their covariances."""

    method: type["Factor"]
    rows: Rows
    times: Array  # (1 or curves, points), finite
    mask: Array | None = None  # (1 or curves, points): the points that count; None for all
    columns: Array | None = None  # (1 or curves, points): their places in the data; None for all in order
    domain: tuple[float, float] = (0.0, 1.0)

    @property
    def counts(self) -> Array:
        """The number of observed points of each curve."""
        return self.once("counts", lambda: self.masked(np.ones((1, 1, self.times.shape[1]))).sum(axis=(1, 2)))

    def masked(self, x: Array) -> Array:
        """Return the vectors with zero at the points that do not count."""
        return x if self.mask is None else x * self.mask[:, None, :]

    def gather(self, data: Array) -> Array:
        """Return the block's vectors, not yet masked, from data of shape (1 or n, m, c)."""
        if len(data) == 1:
            part = data if self.columns is None else data[0, self.columns]
        else:
            part = data[self._places]
        return part.transpose(0, 2, 1)

    def scatter(self, x: Array, data: Array) -> None:
        """Write the block's vectors into data of shape (n, m, c)."""
        data[self._places] = x.transpose(0, 2, 1)

    @property
    def _places(self) -> Any:
        return self.rows if self.columns is None else (np.asarray(self.rows)[:, None], self.columns)


class Factor(ABC):
    """P = V^-1 for each curve of a block. D and E are the first two derivatives of C in log nu2."""

    logdet: Array  # of V, for each curve

    @abstractmethod
    def __init__(self, block: Block, shape: Shape) -> None: ...

    @abstractmethod
    def solve(self, x: Array) -> Array:
        """Return P x, ignoring x at unobserved points and zero there."""

    def information(self, x: Array) -> Array:
        """Return x P x' for each curve."""
        return self.solve(x) @ x.transpose(0, 2, 1)

    @abstractmethod
    def differentiate(self, x: Array, order: int) -> Array:
        """Return D x or E x for a masked x. The result means nothing at unobserved points."""

    @abstractmethod
    def traces(self) -> tuple[Array, Array]:
        """Return the traces of PD and P."""

    @abstractmethod
    def second_traces(self) -> tuple[Array, Array, Array, Array]:
        """Return the traces of PE, PDPD, PDP and PP."""


def multiply(x: Array, matrices: Array) -> Array:
    """Return ``x @ matrices``, as one large product if a single matrix serves every curve."""
    if len(matrices) > 1:
        return x @ matrices
    return (x.reshape(-1, x.shape[2]) @ matrices[0]).reshape(*x.shape[:2], -1)


def inner(a: Array, b: Array) -> Array:
    """Return the trace of a b' for each pair of matrices."""
    return np.vecdot(a.reshape(len(a), -1), b.reshape(len(b), -1))


def diagonals(matrices: Array) -> Array:
    """Return a writable view of each matrix's diagonal."""
    return np.einsum("ijj->ij", matrices)


def inverse_roots(matrices: Array) -> tuple[Array, Array]:
    """Return R with R'R the inverse of each matrix, and the log-determinants. May overwrite its input."""
    try:
        roots = invert_cholesky(matrices)
    except np.linalg.LinAlgError:
        raise ModelError(
            "The error covariance is numerically singular, because nu3 is too small beside nu1. "
            "Raise nu3, or leave nu to be estimated."
        ) from None
    return roots, -2 * np.log(diagonals(roots)).sum(axis=1)


def invert(matrices: Array, mask: Array | None = None) -> tuple[Array, Array]:
    """Return the inverses and log-determinants of the masked parts of matrices, which are overwritten."""
    if mask is not None:
        matrices *= mask[:, :, None] & mask[:, None, :]
        diagonals(matrices)[...] += ~mask
    roots, logdet = inverse_roots(matrices)
    if mask is not None:
        diagonals(roots)[...] *= mask
    return roots.transpose(0, 2, 1) @ roots, logdet
