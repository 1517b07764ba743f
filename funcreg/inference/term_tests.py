"""Score tests of whether a term is needed, given all the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc, ndtri

from funcreg._typing import Array
from funcreg.covariance.weighting import Weighting
from funcreg.design.block import Block
from funcreg.fitting.solution import Solution
from funcreg.inference.mixed import pooled_roots, variance_test
from funcreg.inference.scores import error_proxies, residual_freedom, unit_scores
from funcreg.smoothing.penalties import AdaptivePenalty
from funcreg.solvers.dense import DenseProblem, DenseSystem
from funcreg.solvers.problem import NOISE_FLOOR, Problem, System
from funcreg.solvers.ridge import INACTIVE

# The term is tried at these penalties per curve: from its main direction alone to many.
_SIZES = (0.3, 0.01, 0.0003)
# The penalty under which it is tried grows by these shares of the roughness along s and along t.
_ALONG_S, _ALONG_T = 0.2, 0.13
# Rougher modes have next to no weight under it.
_MODES, _DENSE_COEFFICIENTS = 30, 250
_MOST_UNITS = 150
_SMALLEST = 1e-300


def term_tests(solution: Solution, blocks: Sequence[Block]) -> Array:
    """Return each term's statistic, on the scale of a standard normal, and its p-value."""
    setting, freedom = _Setting.of(solution), residual_freedom(solution)
    pvalues = [
        variance_test(solution, blocks, b) if b.is_grouping else setting.test(b, freedom) for b in blocks
    ]
    return np.c_[-ndtri(np.clip(pvalues, _SMALLEST, 1 - 1e-12)), pvalues]


@dataclass(frozen=True, eq=False)
class _Setting:
    """The smoother modes of a fit, with its penalty on them and the factor that evens their scores out."""

    problem: Problem
    penalty: Array
    scale: Array | float

    @classmethod
    def of(cls, solution: Solution) -> "_Setting":
        problem, penalty, theta = solution.problem, solution.penalty, solution.system.theta
        assert isinstance(penalty, AdaptivePenalty)
        obs, modes = problem.obs, theta.shape[1] if problem.levels else min(theta.shape[1], _MODES)
        plain = penalty.pose(obs, Weighting(obs.weights), (), ())
        if plain.is_separable and obs.point_weights is None and not problem.levels:
            # Separate regressions owe nothing to an estimated covariance.
            plain = plain.first(modes)
            noise = np.sum(
                plain.obs.psi.contract(solution.system.corrected) ** 2 * obs.weights[:, None], axis=0
            )
            noise = (noise + NOISE_FLOOR * noise.mean() + _SMALLEST**0.5) / obs.count / plain.mode_information
            return cls(plain, penalty.precision[:, :modes] * noise, noise**-0.5)
        if not problem.is_separable:
            rough = obs.mask(obs.predict(theta * (np.arange(theta.shape[1]) >= modes)))
            own = replace(obs, y=obs.y - rough) if not obs.pooled else obs
            problem = DenseProblem(own, problem.weighting, levels=problem.levels, roots=pooled_roots(problem))
        return cls(problem.first(modes), solution.system.penalty[:, :modes], 1.0)

    def _shape(self, block: Block) -> Array:
        """Return the penalty of size one under which a term is tried: typical, and not fitted to it."""
        problem, roughness = self.problem, self.problem.obs.modes.roughness[: self.penalty.shape[1]]
        along_t = (1 + _ALONG_T * roughness) * np.where(block.constant & (roughness > 0), INACTIVE, 1.0)
        information = problem.mode_information * problem.curve_weights.mean()
        mass = (
            problem.obs.count if not problem.obs.pooled else problem.obs.count / problem.curve_weights.mean()
        )
        return mass * np.outer(1 + _ALONG_S * block.column_roughness, along_t * information)

    def _systems(self, block: Block) -> list[System]:
        """Return the fits without the term, and with it at each size."""
        penalties = [self.penalty.copy() for _ in range(len(_SIZES) + 1)]
        for penalty, size in zip(penalties, (INACTIVE, *_SIZES), strict=True):
            penalty[block.columns] = size * self._shape(block)
        if not isinstance(problem := self.problem, DenseProblem):
            return [problem.system(penalty) for penalty in penalties]
        # The systems must hold the same coefficients, or their inverses would differ for other reasons.
        alone = np.full_like(self.penalty, np.inf)
        alone[block.columns] = penalties[-1][block.columns]
        positions = np.union1d(
            problem.important(penalties[0])[0], problem.important(alone, _DENSE_COEFFICIENTS)[0]
        )
        return [DenseSystem(problem, penalty, positions) for penalty in penalties]

    def test(self, block: Block, freedom: float) -> float:
        """Test by the fall in penalized deviance that the term would bring, against its spread over units.

        The fall's expectation comes from the residuals without the term. Its variance comes from held-out
        ones with the term, since a real effect would inflate the former and hide itself.
        """
        problem, (null, *trials), pvalues = self.problem, self._systems(block), []
        observed = _falls(null, problem.obs.score(problem.weigh(null.residuals))[None] * self.scale)
        expected = _falls(null, unit_scores(problem, error_proxies(null), _MOST_UNITS) * self.scale)
        for trial in trials:
            excess = observed(trial)[0, 0] - np.trace(expected(trial))
            scores = unit_scores(problem, trial.held_out(problem.curves), _MOST_UNITS)
            between = _falls(null, scores * self.scale)(trial)
            # With the diagonal, a few dominant units make the tail longer, as they should.
            skew = _skew(np.sum(between**2), np.sum(between @ between * between))
            np.fill_diagonal(between, 0)
            pvalues.append(_tail(excess, np.sum(between**2), skew, freedom))
        return _combine(np.array(pvalues))


def _falls(null: System, scores: Array) -> Callable[[System], Array]:
    """Return, for any fit with the term, the products of scores in the part of the inverse that it adds."""
    if isinstance(null, DenseSystem):
        scores = null.problem.from_flat(null.problem.to_flat(scores, null.positions), null.positions)
    without = null.solve(scores)

    def falls(trial: System) -> Array:
        products = np.tensordot(scores, trial.solve(scores) - without, axes=((1, 2), (1, 2)))
        return (products + products.T) / 2

    return falls


def _skew(square: float, cube: float) -> float:
    """Return a quadratic form's skewness over that of one squared normal, from its matrix's power traces."""
    return max(cube / square**1.5, 0.01) if square > _SMALLEST**0.5 else 1.0


def _tail(excess: float, square: float, skew: float, freedom: float) -> float:
    """Return the upper tail of a centred quadratic form with variance ``2 * square``.

    It is that of a chi-square of the same skewness, turned into an F because the variance is an estimate.
    """
    if not square > _SMALLEST:
        return 1.0
    return float(fdtrc(skew**-2, freedom * skew**-2, max(1 + excess * skew / np.sqrt(square), 0)))


def _combine(pvalues: Array) -> float:
    """Combine dependent p-values by Liu and Xie's (2020) Cauchy rule."""
    cotangent = np.mean(1 / np.tan(np.pi * np.clip(pvalues, _SMALLEST, 0.99)))
    return float(np.arctan2(1, cotangent) / np.pi)
