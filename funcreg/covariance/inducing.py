"""An approximate factorization for long curves, which needs no matrix of points by points."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from funcreg._typing import Array
from funcreg.covariance.blocks import Block, Factor, Shape, diagonals, inner, inverse_roots, multiply

N_NODES = 256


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
        self.block, self.ratio, self.correlation = block, shape.ratio, shape.correlation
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
