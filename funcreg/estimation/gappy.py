"""The solver for curves with gaps or their own times: conjugate gradients around the split problem."""

from dataclasses import dataclass

import numpy as np

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.estimation.problem import System
from funcreg.estimation.ridge import Ridges, factorize
from funcreg.estimation.split import SplitProblem, SplitSystem

_MAX_STEPS = 1000


class IterativeSystem(SplitSystem):
    """The exact equations, preconditioned by those in which every curve has the mean information.

    The effective degrees of freedom, the determinant and the leverages are the preconditioner's.
    """

    def __init__(
        self, ridges: Ridges, penalty: Array, static: Array, information: Array, scores: Array, points: int
    ) -> None:
        self._static, self._information, self._points = static, information, points
        super().__init__(ridges, penalty, static.T @ scores)
        # One step of refinement makes the accuracy relative to the noise, and not to the response's level.
        remainder = static.T @ scores - self._multiply(self.theta[None])[0]
        self.theta = self.theta + self.solve(remainder, 1e-2)

    @property
    def edf(self) -> Array:
        """The preconditioner's (p, L) effective degrees of freedom, capped at the number of points."""
        return self.ridges.edf * min(1.0, self._points / max(self.ridges.edf.sum(), 1.0))

    def _multiply(self, stack: Array) -> Array:
        count, width, size = stack.shape
        coefficients = (self._static @ stack.transpose(1, 0, 2).reshape(width, -1)).reshape(-1, count, size)
        scores = (coefficients @ self._information).reshape(len(coefficients), -1)
        return (self._static.T @ scores).reshape(width, count, size).transpose(1, 0, 2) + self.penalty * stack

    def solve(self, right: Array, tolerance: float = 1e-10) -> Array:
        """Return ``A^-1 right``, to a relative `tolerance`."""
        stack = right.reshape(-1, *right.shape[-2:])
        parts = chunks(len(stack), len(self._static) * stack.shape[2])
        return np.concatenate([self._iterate(stack[part], tolerance) for part in parts]).reshape(right.shape)

    def solve_roughly(self, right: Array) -> Array:
        """Solve the equations in which every curve has the mean information."""
        return self.ridges.solve(right)

    def _iterate(self, remainder: Array, tolerance: float) -> Array:
        def dot(a: Array, b: Array) -> Array:
            return np.maximum(np.einsum("bpl,bpl->b", a, b), np.finfo(float).tiny)[:, None, None]

        solution, direction = np.zeros_like(remainder), self.ridges.solve(remainder)
        energy = dot(remainder, direction)
        goal = np.maximum(tolerance**2 * energy, 1e-290)
        for _ in range(_MAX_STEPS):
            if np.all(energy <= goal):
                return solution
            image = self._multiply(direction)
            step = energy / dot(direction, image)
            solution += step * direction
            remainder = remainder - step * image
            guess = self.ridges.solve(remainder)
            energy, previous = dot(remainder, guess), energy
            direction = guess + energy / previous * direction
        self.converged = False
        return solution


@dataclass(frozen=True, eq=False)
class GappyProblem(SplitProblem):
    """Normal equations with each curve's own information, searched through completed curves."""

    def system(self, penalty: Array) -> IterativeSystem:
        """Solve at a penalty."""
        ridges = factorize(self._gram, penalty, self.obs.centred)
        static = self.obs.regressors.static
        return IterativeSystem(ridges, penalty, static, self.information, self._scores, self.obs.n_points)

    def _own_scores(self, coefficients: Array) -> Array:
        return self._scores - (coefficients[:, None] @ self.information)[:, 0]

    def _targets(self, penalty: Array) -> Array:
        """Complete each curve: its held-out prediction plus its score there.

        If gaps fall at random, this has the mean of the curve's own coefficients and unit variance, whatever
        the prediction, so the split problem's criteria apply to it.
        """
        system, root = self.system(penalty), np.sqrt(self.obs.weights)[:, None]
        variances, remainder = self._variances(system)
        fitted = self.obs.regressors.static @ system.theta
        predicted = fitted - variances / remainder * self._own_scores(fitted)
        return predicted * root + self._own_scores(predicted) / root

    def leverage(self, system: System) -> Array:
        """Return each curve's approximate share of the effective degrees of freedom."""
        return np.einsum("nl,nll->n", self._variances(system)[0], self.information)

    def _score_noise(self, rng: np.random.Generator, count: int) -> Array:
        values, vectors = np.linalg.eigh(self.information)
        roots, static = vectors * np.sqrt(np.maximum(values, 0))[:, None], self.obs.regressors.static
        total = np.zeros((static.shape[1], len(self.roughness), count))
        for rows in chunks(len(static), total[0].size):
            noise = roots[rows] @ rng.standard_normal((*values[rows].shape, count))
            total += np.tensordot(static[rows].T, noise, axes=1)
        return total.transpose(2, 0, 1)
