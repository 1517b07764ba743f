"""Factorizations of a kernel's covariance: of each curve's own matrix, a grid with gaps, or long curves.

Curves are factorized together in blocks, within which vectors are held as (curves, vectors, points). An array
whose first axis has length one serves every curve of the block.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, toeplitz

from funcreg._linalg import invert_cholesky
from funcreg._typing import Array, Rows
from funcreg.covariance.kernels import Kernel, chords, distances
from funcreg.exceptions import ModelError

T = TypeVar("T")
N_NODES = 256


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

    def forget(self) -> None:
        """Free what is stored."""
        self._store.clear()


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


class Independent(Factor):
    """V = I."""

    def __init__(self, block: Block, shape: Shape) -> None:
        self.block = block
        self.logdet = np.zeros(1)

    def solve(self, x: Array) -> Array:
        """Return P x."""
        return self.block.masked(x)

    def differentiate(self, x: Array, order: int) -> Array:
        """Return D x or E x."""
        return np.zeros_like(x)

    def traces(self) -> tuple[Array, Array]:
        """Return the traces of PD and P."""
        return np.zeros(1), self.block.counts

    def second_traces(self) -> tuple[Array, Array, Array, Array]:
        """Return the traces of PE, PDPD, PDP and PP."""
        return np.zeros(1), np.zeros(1), np.zeros(1), self.block.counts


class Dense(Factor):
    """The inverse of V at the observed times, for one shared pattern or for each curve."""

    def __init__(self, block: Block, shape: Shape) -> None:
        # A copy without its store, which would hold this factor in a cycle that frees it late.
        self.block, self.shape = block, replace(shape)
        matrices = self._correlation(0)
        diagonals(matrices)[...] += shape.ratio
        self.inverse, self.logdet = invert(matrices, block.mask)

    def _correlation(self, order: int) -> Array:
        return self.shape.correlation(self.shape.lags(self.block.times), order)

    @cached_property
    def slope(self) -> Array:
        """D."""
        return self._correlation(1)

    def derivative(self, order: int) -> Array:
        """Return D or E."""
        return self.slope if order == 1 else self._correlation(order)

    def solve(self, x: Array) -> Array:
        """Return P x."""
        return multiply(x, self.inverse)

    def total(self, weights: Array, points: int) -> Array:
        """Return the weighted sum of P over the curves, on the grid that they share."""
        assert self.block.columns is not None
        weights = weights if len(self.inverse) > 1 else weights.sum(keepdims=True)
        return _add_at(self.block.columns, weights[:, None, None] * self.inverse, points)

    def differentiate(self, x: Array, order: int) -> Array:
        """Return D x or E x."""
        return multiply(x, self.derivative(order))

    def traces(self) -> tuple[Array, Array]:
        """Return the traces of PD and P."""
        return inner(self.inverse, self.slope), diagonals(self.inverse).sum(axis=1)

    def second_traces(self) -> tuple[Array, Array, Array, Array]:
        """Return the traces of PE, PDPD, PDP and PP."""
        p, pd = self.inverse, self.inverse @ self.slope
        return inner(p, self.derivative(2)), inner(pd, pd.transpose(0, 2, 1)), inner(pd, p), inner(p, p)


class WithGaps(Factor):
    """Curves that miss a minority of a shared grid.

    With L the inverse of V on the whole grid and M a curve's missing points, P = L - L[:, M] B L[M, :],
    where B is the inverse of L[M, M]. So each curve inverts only a matrix the size of its gaps.
    """

    def __init__(self, block: Block, shape: Shape) -> None:
        self.block = block
        self.whole = shape.once("whole grid", lambda: Dense(Block(Dense, slice(None), block.times), shape))
        self.gaps, real, self.pairs = block.once("gaps", self._find_gaps)
        self.inverse, logdet = invert(self._at_gaps(self.whole.inverse), real)
        self.logdet = self.whole.logdet + logdet

    def _find_gaps(self) -> tuple[Array, Array, Array]:
        """Return each curve's missing points, padded; which are not padding; and their pairs' flat places."""
        assert self.block.mask is not None
        missing = ~self.block.mask
        gaps, real = leading(missing)
        return gaps, real, gaps[:, :, None] * missing.shape[1] + gaps[:, None, :]

    def _at_gaps(self, matrix: Array) -> Array:
        return matrix.ravel().take(self.pairs)

    def _sandwich(self, name: str, middle: Array | None) -> Array:
        """Return L middle L, which all blocks on the grid share."""
        p = self.whole.inverse
        return self.whole.block.once(name, lambda: p @ p if middle is None else p @ middle @ p)

    def solve(self, x: Array) -> Array:
        """Return P x, by filling the gaps of x with their conditional means."""
        filled = np.array(self.block.masked(x), order="C")
        places = (np.arange(len(filled))[:, None], slice(None), self.gaps)
        filled[places] -= self.inverse @ self.whole.solve(filled)[places]
        return self.block.masked(self.whole.solve(filled))

    def information(self, x: Array) -> Array:
        """Return x P x' for each curve."""
        if len(x) > 1:
            return super().information(x)
        solved = self.whole.solve(x)[0].T
        at_gaps = solved[self.gaps]
        return x @ solved - at_gaps.transpose(0, 2, 1) @ (self.inverse @ at_gaps)

    def differentiate(self, x: Array, order: int) -> Array:
        """Return D x or E x."""
        return self.whole.differentiate(x, order)

    def lost(self, weights: Array, points: int) -> Array:
        """Return the weighted sum of B over the curves, on the grid."""
        return _add_at(self.gaps, weights[:, None, None] * self.inverse, points)

    def _trace(self, matrix: Array) -> Array:
        """Return the trace of B matrix[M, M]."""
        return inner(self.inverse, self._at_gaps(matrix))

    def traces(self) -> tuple[Array, Array]:
        """Return the traces of PD and P."""
        pd, p = self.whole.traces()
        return pd - self._trace(self._sandwich("D", self.whole.slope)), p - self._trace(
            self._sandwich("I", None)
        )

    def second_traces(self) -> tuple[Array, Array, Array, Array]:
        """Return the traces of PE, PDPD, PDP and PP."""
        whole, once = self.whole, self.whole.block.once
        pe, pdpd, pdp, pp = once("second traces", whole.second_traces)
        ldl, ll = self._sandwich("D", whole.slope), self._sandwich("I", None)
        ldldl, ldll, lll = once(
            "triples", lambda: (ldl @ whole.slope @ whole.inverse, ldl @ whole.inverse, ll @ whole.inverse)
        )
        d, i = self.inverse @ self._at_gaps(ldl), self.inverse @ self._at_gaps(ll)
        return (
            pe - self._trace(self._sandwich("E", whole.derivative(2))),
            pdpd - 2 * self._trace(ldldl) + inner(d, d.transpose(0, 2, 1)),
            pdp - 2 * self._trace(ldll) + inner(d, i.transpose(0, 2, 1)),
            pp - 2 * self._trace(lll) + inner(i, i.transpose(0, 2, 1)),
        )


def _add_at(places: Array, matrices: Array, points: int) -> Array:
    """Add up matrices whose rows and columns lie at some places of a grid."""
    cells = places[:, :, None] * np.intp(points) + places[:, None, :]
    return np.bincount(cells.ravel(), matrices.ravel(), points**2).reshape(points, points)


def leading(mask: Array) -> tuple[Array, Array]:
    """Return the true columns of each row, padded with false ones to one width, and which are true."""
    counts = mask.sum(axis=1)
    width = max(counts.max(), 1)
    return np.argsort(~mask, axis=1, kind="stable")[:, :width].copy(), np.arange(width) < counts[:, None]


def node_spacing(domain: tuple[float, float], period: float | None) -> float:
    """Return the step between the nodes, which cover the domain, or one period, and a step either side."""
    return (min(domain[1] - domain[0], period or np.inf) or 1.0) / (N_NODES - 3)


def square_root(matrix: Array) -> Array:
    """Return R with R'R = matrix, with as many rows as its numerical rank and at least one."""
    upper, pivots, rank, _ = lapack.dpstrf(matrix)
    return np.triu(upper[: max(rank, 1)])[:, np.argsort(pivots)]


def _interpolation(block: Block, period: float | None) -> tuple[sparse.csr_array, Array]:
    """Return the cubic interpolation W, one diagonal block per row of times, and each W'W's four bands."""
    elapsed = block.times - block.domain[0]
    position = (elapsed if period is None else elapsed % period) / node_spacing(block.domain, period)
    first = np.clip(position.astype(np.int32), 0, N_NODES - 4)
    u = position - first
    outer, middle = u * (u - 1) / 6, (u + 1) * (u - 2) / 2
    weights = (-outer * (u - 2), middle * (u - 1), -middle * u, outer * (u + 1))

    def stacked(n: int) -> Array:
        return (first + N_NODES * np.arange(n, dtype=np.int32)[:, None]).ravel()

    columns = stacked(len(first))[:, None] + np.arange(4, dtype=np.int32)
    matrix = sparse.csr_array(
        (
            np.stack(weights, axis=-1).ravel(),
            columns.ravel(),
            np.arange(0, columns.size + 1, 4, dtype=np.int32),
        ),
        shape=(first.size, len(first) * N_NODES),
    )
    mask = np.ones_like(u) if block.mask is None else block.mask.astype(float)
    bands, cells = np.zeros((4, len(mask), N_NODES)), stacked(len(mask)).astype(np.intp)
    for a in range(4):
        for b in range(a, 4):
            sums = np.bincount(cells, (weights[a] * weights[b] * mask).ravel(), bands[0].size)
            bands[b - a, :, a:] += sums.reshape(-1, N_NODES)[:, : N_NODES - a]
    return matrix, bands


class Inducing(Factor):
    """V = W K W' + ratio * I, where K is C on evenly spaced nodes and W interpolates from them.

    With K = L L' and G = W'W, Woodbury's identity gives P = (I - W B B' W') / ratio, where
    B B' = L (ratio * I + L'GL)^-1 L'.
    """

    def __init__(self, block: Block, shape: Shape) -> None:
        self.block, self.ratio, self.correlation = block, shape.ratio, replace(shape).correlation
        self.interpolation, self.bands = block.once(shape.period, lambda: _interpolation(block, shape.period))
        nodes = np.arange(N_NODES)[None] * node_spacing(block.domain, shape.period)
        self.distance = shape.lags(nodes)
        root = shape.once("root", lambda: square_root(self.correlation(self.distance)[0]))
        core = root @ multiply(self._gram(), root.T[None])
        diagonals(core)[...] += self.ratio
        inverse_root, logdet = inverse_roots(core)
        self.projection = inverse_root @ root  # B'
        self.logdet = logdet + (block.counts - len(root)) * np.log(self.ratio)

    def _gram(self) -> Array:
        gram = np.zeros((self.bands.shape[1], N_NODES, N_NODES))
        for lag, band in enumerate(self.bands):
            size = N_NODES - lag
            diagonals(gram[:, lag:, :size])[...] = diagonals(gram[:, :size, lag:])[...] = band[:, :size]
        return gram

    def _through(self, matrix: sparse.sparray, x: Array) -> Array:
        """Multiply each curve's vectors by its diagonal block of the matrix."""
        n, c, size = x.shape
        if len(self.block.times) == 1:
            return (matrix @ x.reshape(-1, size).T).T.reshape(n, c, -1)
        return (matrix @ x.transpose(0, 2, 1).reshape(-1, c)).reshape(n, -1, c).transpose(0, 2, 1)

    def _project(self, x: Array) -> Array:
        return multiply(self._through(self.interpolation.T, x), self.projection.transpose(0, 2, 1))

    def solve(self, x: Array) -> Array:
        """Return P x."""
        smooth = multiply(self._project(self.block.masked(x)), self.projection)
        return self.block.masked(x - self._through(self.interpolation, smooth)) / self.ratio

    def information(self, x: Array) -> Array:
        """Return x P x' for each curve."""
        x = self.block.masked(x)
        projected = self._project(x)
        return (x @ x.transpose(0, 2, 1) - projected @ projected.transpose(0, 2, 1)) / self.ratio

    def differentiate(self, x: Array, order: int) -> Array:
        """Return D x or E x."""
        at_nodes = multiply(self._through(self.interpolation.T, x), self.correlation(self.distance, order))
        return self._through(self.interpolation, at_nodes)

    def _reduce(self) -> tuple[Array, Array]:
        """Return B'G and W'PW."""
        gram = self._gram()
        z = self.projection @ gram
        return z, (gram - z.transpose(0, 2, 1) @ z) / self.ratio

    def traces(self) -> tuple[Array, Array]:
        """Return the traces of PD and P."""
        z, wpw = self._reduce()
        trace = (self.block.counts - inner(self.projection, z)) / self.ratio
        return inner(wpw, self.correlation(self.distance, 1)), trace

    def second_traces(self) -> tuple[Array, Array, Array, Array]:
        """Return the traces of PE, PDPD, PDP and PP."""
        z, wpw = self._reduce()
        slope = self.correlation(self.distance, 1)
        t = z @ self.projection.transpose(0, 2, 1)
        wppw = (wpw + z.transpose(0, 2, 1) @ (t @ z - z) / self.ratio) / self.ratio
        pd = multiply(wpw, slope)
        return (
            inner(wpw, self.correlation(self.distance, 2)),
            inner(pd, pd.transpose(0, 2, 1)),
            inner(wppw, slope),
            (self.block.counts - 2 * diagonals(t).sum(axis=1) + inner(t, t)) / self.ratio**2,
        )
