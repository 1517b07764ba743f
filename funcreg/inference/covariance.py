"""The covariance of the coefficients, kept as a factor, and its plain forms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from funcreg._linalg import gram_root
from funcreg._typing import Array
from funcreg.estimation.solution import Solution
from funcreg.inference.scores import held_out_errors, residual_freedom, unit_scores

DRAWS = 800
# Up to this many coefficients the model-based covariance is exact, and beyond it sampled.
_EXACT_COEFFICIENTS = 2500
_EXACT_UNITS = 2000


@dataclass(frozen=True, eq=False)
class Covariance:
    """The matrix F'F, where each row of F is shaped like theta.

    Attributes
    ----------
    factor : ndarray of shape (rows, p, k)
    freedom : float
        The degrees of freedom of the critical values; infinite for normal ones.
    is_sample : bool
        Whether the rows are scaled draws of the estimate's error, which need not be normal.
    seed : int
    """

    factor: Array
    freedom: float
    is_sample: bool
    seed: int

    def pointwise(self, alpha: float) -> float:
        """Return the number of standard errors in a pointwise band."""
        return float(-ndtri(alpha / 2) if np.isinf(self.freedom) else -stdtrit(self.freedom, alpha / 2))

    def draws(self, rows: Array) -> Array:
        """Turn a linear function of the factor, with its rows first, into draws of its error."""
        if self.is_sample:
            return rows * np.sqrt(len(rows))
        return np.tensordot(self._mixing, rows, axes=1)

    def simultaneous(self, maxima: Array, alpha: float) -> Array:
        """Return critical values from the draws' largest standardized errors, with the draws first."""
        pointwise = self.pointwise(alpha)
        if np.isfinite(self.freedom):
            chi2 = np.random.default_rng([self.seed, 2]).chisquare(self.freedom, len(maxima))
            maxima = (maxima.T * np.sqrt(self.freedom / chi2)).T
        # The draws say nothing of a tail beyond their own number, so it is continued as the pointwise one.
        reached = max(alpha, 4 / len(maxima))
        return np.maximum(
            np.quantile(maxima, 1 - reached, axis=0) + pointwise - self.pointwise(reached), pointwise
        )

    @cached_property
    def _mixing(self) -> Array:
        return np.random.default_rng([self.seed, 1]).standard_normal((DRAWS, len(self.factor)))


def model_covariance(solution: Solution, seed: int) -> Covariance:
    """Return the inverse of the penalized information: the posterior, if kernel and penalty are right."""
    system, problem = solution.system, solution.problem
    shape, size = system.theta.shape, system.theta.size
    if size <= _EXACT_COEFFICIENTS:
        inverse = system.solve(np.eye(size).reshape(size, *shape), 1e-7).reshape(size, size)
        root = gram_root((inverse + inverse.T) / 2).reshape(size, *shape)
        return Covariance(root @ problem.rotation.T, np.inf, False, seed)
    draws = problem.posterior_noise(system, np.random.default_rng(seed), DRAWS)
    return from_draws(draws @ problem.rotation.T, np.inf, seed)


def cluster_covariance(solution: Solution, seed: int) -> Covariance:
    """Return the jackknife sandwich over curves, or groups. It measures variance alone, and no bias."""
    system = solution.system
    scores = unit_scores(solution, held_out_errors(solution), _EXACT_UNITS)
    factor = system.solve(scores, 1e-4)
    if groups := solution.problem.obs.regressors.n_groups:
        noise = np.zeros((DRAWS, *factor.shape[1:]))
        noise[:, -groups:] = system.group_noise(np.random.default_rng(seed), DRAWS) / np.sqrt(DRAWS)
        factor = np.concatenate([factor, noise])
    return Covariance(factor @ solution.problem.rotation.T, residual_freedom(solution), False, seed)


def from_draws(errors: Array, freedom: float, seed: int) -> Covariance:
    """Return the second moment of draws of the estimate's error."""
    return Covariance(errors / np.sqrt(len(errors)), freedom, True, seed)
