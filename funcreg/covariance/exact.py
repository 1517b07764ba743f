"""Exact factorizations: of independent errors, of each curve's own matrix, and of a grid with gaps."""

from functools import cached_property

import numpy as np

from funcreg._typing import Array
from funcreg.covariance.blocks import Block, Factor, Shape, diagonals, inner, invert, multiply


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
        self.block, self.correlation = block, shape.correlation
        self.distance = block.once(shape.period, lambda: shape.lags(block.times))
        matrices = self.correlation(self.distance)
        diagonals(matrices)[...] += shape.ratio
        self.inverse, self.logdet = invert(matrices, block.mask)

    @cached_property
    def slope(self) -> Array:
        """D."""
        return self.correlation(self.distance, 1)

    def derivative(self, order: int) -> Array:
        """Return D or E."""
        return self.slope if order == 1 else self.correlation(self.distance, order)

    def solve(self, x: Array) -> Array:
        """Return P x."""
        return multiply(x, self.inverse)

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


class Gappy(Factor):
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

    def _lost(self, matrix: Array) -> Array:
        """Return the trace of B matrix[M, M]."""
        return inner(self.inverse, self._at_gaps(matrix))

    def traces(self) -> tuple[Array, Array]:
        """Return the traces of PD and P."""
        pd, p = self.whole.traces()
        return pd - self._lost(self._sandwich("D", self.whole.slope)), p - self._lost(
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
            pe - self._lost(self._sandwich("E", whole.derivative(2))),
            pdpd - 2 * self._lost(ldldl) + inner(d, d.transpose(0, 2, 1)),
            pdp - 2 * self._lost(ldll) + inner(d, i.transpose(0, 2, 1)),
            pp - 2 * self._lost(lll) + inner(i, i.transpose(0, 2, 1)),
        )


def leading(mask: Array) -> tuple[Array, Array]:
    """Return the true columns of each row, padded with false ones to one width, and which are true."""
    counts = mask.sum(axis=1)
    width = max(counts.max(), 1)
    return np.argsort(~mask, axis=1, kind="stable")[:, :width].copy(), np.arange(width) < counts[:, None]
