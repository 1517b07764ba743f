"""The Gaussian likelihood of Sigma = scale * (C(nu2) + ratio * I), over any factorization.

Derivatives are in the logs of (scale, nu2, ratio), where those of Sigma / scale are V, D and ratio * I.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from funcreg._typing import Array
from funcreg.covariance.blocks import Block, Shape, inner
from funcreg.covariance.sampling import Sampling


class Terms:
    """The parts of one block's log-likelihood and its derivatives that do not involve the scale.

    With a = P r and S_j the j-th derivative of Sigma / scale, a curve's j-th score is
    (a' S_j a / scale - tr P S_j) / 2. Per-pattern arrays have one row if the curves share a pattern.
    """

    def __init__(self, block: Block, shape: Shape, residuals: Array) -> None:
        self.block, self.ratio, self.factor = block, shape.ratio, shape.factor(block)
        self.residuals = block.gather(residuals[:, :, None])
        self.solved = self.factor.solve(self.residuals)
        self.squares = inner(self.solved, self.residuals)

    @cached_property
    def directions(self) -> Array:
        """S_j a for each curve and j."""
        slope = self.factor.differentiate(self.solved, 1)
        return np.concatenate([self.residuals, slope, self.ratio * self.solved], axis=1)

    @cached_property
    def mixed(self) -> Array:
        """P S_j a for each curve and j."""
        return np.concatenate([self.solved, self.factor.solve(self.directions[:, 1:])], axis=1)

    @cached_property
    def products(self) -> Array:
        """The products a' S_j P S_k a for each curve. Those with j = 0 are a' S_k a."""
        return self.mixed @ self.directions.transpose(0, 2, 1)

    @cached_property
    def traces(self) -> Array:
        """The trace of P S_j for each pattern and j."""
        pd, p = self.factor.traces()
        traces = np.empty((len(p), 3))
        traces[:, 0], traces[:, 1], traces[:, 2] = self.block.counts, pd, self.ratio * p
        return traces

    def total(self, values: Array) -> Array:
        """Return the sum over the curves of values that are given for each pattern."""
        return values.sum(axis=0) * (len(self.squares) / len(values))

    def hessian(self, scale: float, multiplicity: float = 1.0) -> Array:
        """Return the observed Hessian, summed over curves, when a row stands for ``multiplicity`` curves."""
        products = self.products.sum(axis=0)
        pe, pdpd, pdp, pp = (float(self.total(trace)) for trace in self.factor.second_traces())
        # Twice the derivative of the scores' trace part, then of their quadratic part.
        cross, nugget = self.ratio * pdp, self.ratio**2 * pp - self.total(self.traces)[2]
        from_traces = np.array([[0, 0, 0], [0, pdpd - pe, cross], [0, cross, nugget]])
        second = np.diag(
            [0, inner(self.solved, self.factor.differentiate(self.solved, 2)).sum(), products[0, 2]]
        )
        second[0] = second[:, 0] = products[0]
        return (multiplicity * from_traces + (second - products - products.T) / scale) / 2


def block_terms(sampling: Sampling, shape: Shape, residuals: Array) -> Iterator[Terms]:
    """Yield the terms of each block in turn, for residuals that are already weighted."""
    for block in sampling.blocks(shape):
        yield Terms(block, shape, residuals)


def weighted(residuals: Array, weights: Array | None) -> Array:
    """Return the residuals rescaled so that every curve has weight one."""
    residuals = np.asarray(residuals, dtype=float)
    return residuals if weights is None else residuals * np.sqrt(weights)[:, None]
