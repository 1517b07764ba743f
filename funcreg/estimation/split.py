"""The solver for complete curves on a common grid, where the fit splits by response direction."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funcreg._linalg import gram_root
from funcreg._typing import Array
from funcreg.design.regressors import expand
from funcreg.estimation.problem import DRAW_TOLERANCE, Evidence, Problem, System, Validation
from funcreg.estimation.ridge import Ridges, factorize

_LEAST_REMAINDER = 1e-9
# Up to this many operations, a factorization for each direction costs about a millisecond.
_CHEAP_WORK = 6e6


class SplitSystem(System):
    """A direct solution, one direction at a time."""

    def __init__(self, ridges: Ridges, penalty: Array, right: Array) -> None:
        self.ridges, self.penalty = ridges, penalty
        self.theta = self.solve(right)

    def solve(self, right: Array, tolerance: float = 1e-10) -> Array:
        """Return ``A^-1 right``."""
        return self.ridges.solve(right)

    @property
    def edf(self) -> Array:
        """The (p, L) effective degrees of freedom."""
        return self.ridges.edf

    @property
    def log_ratio(self) -> float:
        """The log determinant of A minus that of the positive part of the penalty."""
        return self.ridges.log_ratio


@dataclass(frozen=True, eq=False)
class SplitProblem(Problem):
    """A ridge regression of each direction's coefficient, with exact leave-one-curve-out residuals."""

    @cached_property
    def _rows(self) -> Array:
        return self.obs.regressors.static * np.sqrt(self.obs.weights)[:, None]

    @cached_property
    def _gram(self) -> Array:
        return self._rows.T @ self._rows

    @cached_property
    def _scores(self) -> Array:
        return self.direction_scores(self.obs.y)

    @cached_property
    def _metric(self) -> Array:
        """The matrix that turns coefficients into a mean curve's sum of squares at its observed times."""
        observed = self.obs.sampling.observed
        if self.psi.ndim == 2:
            return self.psi.T @ (self.psi if observed is None else self.psi * observed.mean(axis=0)[:, None])
        seen = self.psi[observed]
        return seen.T @ seen / len(self.psi)

    def _targets(self, penalty: Array) -> Array:
        """Return each curve's coefficients, scaled to errors of unit variance."""
        return self._scores / np.sqrt(self.obs.weights)[:, None]

    def system(self, penalty: Array) -> SplitSystem:
        """Solve at a penalty."""
        ridges = factorize(self._gram, penalty, self.obs.centred)
        return SplitSystem(ridges, penalty, self.obs.regressors.static.T @ self._scores)

    def shares_t(self, columns: int) -> bool:
        """Tell whether a factorization for each direction would slow the search."""
        return len(self.roughness) * columns**2 * (columns + len(self.obs.y)) > _CHEAP_WORK

    def validation(self, penalty: Array, columns: Array) -> Validation:
        """Return the leave-one-curve-out errors. Sufficient statistics know only the mean leverage."""
        rows, gram, targets = (
            self._rows[:, columns],
            self._gram[np.ix_(columns, columns)],
            self._targets(penalty),
        )
        right, summary = rows.T @ targets, self.obs.summary

        def pooled(values: Array) -> Array:
            return np.broadcast_to(values.sum(axis=0) / summary.count, values.shape) if summary else values

        def errors(trial: Array) -> tuple[Array, Callable[[Array], Array]]:
            ridges = factorize(gram, trial, self.obs.centred, rows)
            theta = ridges.solve(right)
            remainder = np.maximum(1 - pooled(ridges.variances(rows)), _LEAST_REMAINDER)
            held_out = (targets - rows @ theta) / remainder
            measured = held_out @ self._metric

            def slopes(emphasis: Array) -> Array:
                by_residual = 2 * emphasis[:, None] * measured / remainder
                through_theta = trial * theta * ridges.solve(rows.T @ by_residual)
                return through_theta + ridges.variance_slopes(rows, pooled(by_residual * held_out))

            return np.einsum("nl,nl->n", held_out, measured), slopes

        return errors

    def evidence(self, penalty: Array, columns: Array, spread: Array | float = 1.0) -> Evidence:
        """Return minus twice the log marginal likelihood."""
        rows, gram = self._rows[:, columns], self._gram[np.ix_(columns, columns)]
        targets = self._targets(penalty) / spread
        right = rows.T @ targets

        def value(trial: Array) -> tuple[float, Array]:
            ridges = factorize(gram, trial, self.obs.centred, rows)
            theta = ridges.solve(right)
            cost = trial * theta**2
            misfit = np.sum((targets - rows @ theta) ** 2)
            return float(misfit + cost.sum() + ridges.log_ratio), (cost - ridges.edf) * (trial > 0)

        return value

    def _variances(self, system: System) -> tuple[Array, Array]:
        """Return the variance of each curve's fitted coefficients, and one minus its leverage."""
        assert isinstance(system, SplitSystem)
        variances = system.ridges.variances(self.obs.regressors.static)
        return variances, np.maximum(1 - variances * self.obs.weights[:, None], _LEAST_REMAINDER)

    def _enlarged(self, system: System, gains: Array) -> Array:
        residuals = self.residuals(system.theta)
        return self.obs.mask(residuals + expand(gains * self.direction_scores(residuals), self.psi))

    def held_out(self, system: System) -> Array:
        """Return the leave-one-curve-out residuals."""
        variances, remainder = self._variances(system)
        return self._enlarged(system, variances / remainder)

    def corrected(self, system: System) -> Array:
        """Return the residuals over the root of one minus their leverage."""
        remainder = self._variances(system)[1]
        if self.obs.summary:
            remainder = 1 - system.edf.sum(axis=0) / self.obs.count
        return self._enlarged(system, (remainder**-0.5 - 1) / self.obs.weights[:, None])

    def leverage(self, system: System) -> Array:
        """Return each curve's share of the effective degrees of freedom."""
        return self._variances(system)[0].sum(axis=1) * self.obs.weights

    def score_norms(self, system: System, rows: Array) -> Array:
        """Return ``s_i' A^-1 s_i`` for the scores of (n, m) residuals."""
        return np.sum(self._variances(system)[0] * self.direction_scores(rows) ** 2, axis=1)

    def posterior_noise(self, system: System, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, p, L) coefficients with mean zero and covariance ``A^-1``."""
        prior = np.sqrt(system.penalty) * rng.standard_normal((count, *system.theta.shape))
        return system.solve(prior + self._score_noise(rng, count), DRAW_TOLERANCE)

    def _score_noise(self, rng: np.random.Generator, count: int) -> Array:
        return gram_root(self._gram).T @ rng.standard_normal((count, len(self._gram), len(self.roughness)))
