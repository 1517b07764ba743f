"""The inverse covariance of every curve's errors as an operator, and the Gaussian likelihood.

With Sigma = scale * (C(nu2) + ratio * I), derivatives are in the logs of (scale, nu2, ratio), where those of
Sigma / scale are V, D and ratio * I.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funcreg._typing import Array, Rows
from funcreg.covariance.factors import Block, Dense, Shape, WithGaps, inner
from funcreg.covariance.kernels import KERNELS, ErrorModel
from funcreg.covariance.sampling import KEPT_FLOATS, Sampling

_ALL = slice(None)
# The logs of (scale, nu2, ratio) as linear functions of the logs of the free nu, by their number.
_JACOBIANS = {1: np.array([[1.0], [0], [0]]), 3: np.array([[1.0, 0, 0], [0, 1, 0], [-1, 0, 1]])}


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


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Derivatives of the log-likelihood in the logs of the d free nu.

    Attributes
    ----------
    scores : ndarray of shape (n, d)
        Each curve's gradient.
    hessian : ndarray of shape (d, d)
        The observed Hessian, summed over curves.
    mixed : ndarray of shape (d, n, m)
        ``w_i Sigma_i^-1 dSigma_i Sigma_i^-1 r_i``, the derivative of each score in the residuals.
    """

    scores: Array
    hessian: Array
    mixed: Array


class Precision:
    """The inverse of each curve's error covariance, factorized when first needed.

    Parameters
    ----------
    sampling : Sampling
        Where the curves were observed.
    errors : ErrorModel
        The covariance of a curve of weight one.
    """

    def __init__(self, sampling: Sampling, errors: ErrorModel) -> None:
        self.sampling, self.errors = sampling, errors
        nu1, nu2, nu3 = errors.nu
        self._scale = nu1 or nu3
        self._shape = sampling.shape(KERNELS[errors.kind], errors.period, nu2, nu3 / self._scale)
        self._parts: dict[bytes, Precision] = {}
        self._held = 0

    @property
    def is_exact(self) -> bool:
        """False if the kernel is approximated, as it is for long curves."""
        return self._shape.kernel is None or self.sampling.is_exact

    def take(self, curves: Rows) -> "Precision":
        """Return the precision of some of the curves, and keep it while there is room."""
        if self.sampling.observed is None or (isinstance(curves, slice) and curves == _ALL):
            return self
        everyone = np.arange(len(self.sampling.observed))
        chosen = everyone[curves]
        if np.array_equal(chosen, everyone):
            return self
        if (key := chosen.tobytes()) in self._parts:
            return self._parts[key]
        part = Precision(self.sampling.take(chosen), self.errors)
        self._held += part.sampling.floats + len(chosen) * self.sampling.times.shape[-1]
        if self._held <= KEPT_FLOATS:
            self._parts[key] = part
        return part

    def apply(self, rows: Array, curves: Rows = _ALL) -> Array:
        """Return ``Sigma_i^-1 r_i`` for rows of shape (n, m) or (n, m, c), with zero at unobserved places.

        ``curves`` says which of the sampling's curves the rows are. A complete shared grid takes any rows.
        """
        part, data = self.take(curves), np.atleast_3d(np.asarray(rows, dtype=float))
        result = np.zeros(data.shape)
        for block in part.sampling.blocks(part._shape) if data.size else ():
            block.scatter(part._shape.factor(block).solve(block.gather(data)), result)
        result /= self._scale
        return result.reshape(np.shape(rows))

    def information(self, values: Array, curves: Rows = _ALL) -> Array:
        """Return ``Psi_i' Sigma_i^-1 Psi_i`` for basis values of shape (m, L) or (n, m, L).

        The result has shape (1, L, L) for shared values on a complete grid, and otherwise (n, L, L).
        """
        part, data = self.take(curves), np.asarray(values, dtype=float)
        data = data[None] if data.ndim == 2 else data
        n = len(data if part.sampling.observed is None else part.sampling.observed)
        result = np.empty((n, data.shape[2], data.shape[2]))
        for block in part.sampling.blocks(part._shape):
            matrices = part._shape.factor(block).information(block.gather(data))
            result[block.rows] = (matrices + matrices.transpose(0, 2, 1)) / (2 * self._scale)
        return result

    def total(self, weights: Array) -> Array:
        """Return the (m, m) sum of ``w_i Sigma_i^-1`` for short curves with gaps in one grid."""
        points, whole = len(self.sampling.times), None
        total, lost, mass = np.zeros((points, points)), np.zeros((points, points)), 0.0
        for block in self.sampling.blocks(self._shape):
            factor, own = self._shape.factor(block), weights[block.rows]
            if isinstance(factor, WithGaps):
                whole, mass = factor.whole.inverse[0], mass + own.sum()
                lost += factor.lost(own, points)
            else:
                assert isinstance(factor, Dense)
                total += factor.total(own, points)
        return (total if whole is None else total + mass * whole - whole @ lost @ whole) / self._scale

    def loglik(self, residuals: Array, weights: Array | None = None) -> Array:
        """Return each curve's log-likelihood, with all constants, for the covariance ``Sigma_i / w_i``."""
        scales = self._scale if weights is None else self._scale / np.asarray(weights)
        deviance = np.zeros(len(residuals)) + self.sampling.counts * np.log(2 * np.pi * scales)
        for terms in block_terms(self.sampling, self._shape, weighted(residuals, weights)):
            deviance[terms.block.rows] += terms.factor.logdet + terms.squares / self._scale
        return -deviance / 2

    def derivatives(self, residuals: Array, weights: Array | None = None) -> Derivatives:
        """Return the exact derivatives of ``loglik`` in the logs of the free nu."""
        n, m = np.shape(residuals)
        scores, hessian, mixed = np.empty((n, 3)), np.zeros((3, 3)), np.zeros((n, m, 3))
        for terms in block_terms(self.sampling, self._shape, weighted(residuals, weights)):
            scores[terms.block.rows] = (terms.products[:, 0] / self._scale - terms.traces) / 2
            hessian += terms.hessian(self._scale)
            terms.block.scatter(terms.mixed / self._scale, mixed)
        if weights is not None:
            mixed *= np.sqrt(weights)[:, None, None]
        jacobian = _JACOBIANS[self.errors.n_parameters]
        return Derivatives(
            scores @ jacobian, jacobian.T @ hessian @ jacobian, np.tensordot(jacobian, mixed, axes=(0, 2))
        )
