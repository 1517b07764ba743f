"""The inverse covariance of every curve's errors, as an operator."""

from dataclasses import dataclass

import numpy as np

from funcreg._typing import Array, Rows
from funcreg.covariance.kernels import KERNELS, ErrorModel
from funcreg.covariance.likelihood import block_terms, weighted
from funcreg.covariance.sampling import KEPT_FLOATS, Sampling

_ALL = slice(None)
# The logs of (scale, nu2, ratio) as linear functions of the logs of the free nu, by their number.
_JACOBIANS = {1: np.array([[1.0], [0], [0]]), 3: np.array([[1.0, 0, 0], [0, 1, 0], [-1, 0, 1]])}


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
