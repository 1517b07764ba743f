"""The one fitting loop: working response, error model, smoothing, solve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from funcreg._typing import Array
from funcreg.covariance.components import estimate_components
from funcreg.covariance.models import Errors, LearnedErrors
from funcreg.covariance.precision import Precision
from funcreg.covariance.random_effects import Level
from funcreg.design.block import Block
from funcreg.design.functions import Waves
from funcreg.families import Family
from funcreg.fitting.levels import find_levels, spent_columns
from funcreg.fitting.solution import Solution, as_residuals
from funcreg.smoothing.penalties import Penalty
from funcreg.solvers.observations import Observations
from funcreg.solvers.problem import System


@dataclass(frozen=True)
class Tolerance:
    """When the loop stops.

    Attributes
    ----------
    movement : float
        Of the fit in one round, squared, in units of the sampling variance of a mean curve.
    gain : float
        In the error model's log-likelihood, for each observed point.
    rounds : int
    """

    movement: float = 1e-12
    gain: float = 1e-7
    rounds: int = 100


@dataclass(frozen=True, eq=False)
class Loop:
    """The data of a fit. The family, the error model and the penalty are objects that `run` calls in turn."""

    obs: Observations
    blocks: Sequence[Block]
    family: Family
    period: float | None
    tick: Callable[[], object]

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        """The levels of random curves."""
        return find_levels(self.blocks, self.obs.regressors)

    @cached_property
    def first_link(self) -> Array | None:
        """The linear predictor that a family starts from."""
        obs = self.obs
        return None if self.family.is_linear else self.family.start(obs.y, obs.mass, obs.offset)

    @cached_property
    def variance(self) -> float:
        """The variance of the response around its mean curve, on the scale of the link: the prior's unit."""
        obs = self.obs
        values = obs.y if self.first_link is None else self.first_link
        values, mass = values if obs.offset is None else values - obs.offset, obs.mask(np.ones(values.shape))
        if obs.pooled:
            return float(np.sum(values[1:] ** 2) / obs.n_points)
        axis = 0 if obs.sampling.observed is None else None
        mass = mass * obs.weights[:, None]
        return float(np.average((values - np.average(values, axis, mass)) ** 2, weights=mass)) or 1.0

    def run(
        self,
        penalty: Penalty,
        errors: Errors,
        last: Solution | None,
        tolerance: Tolerance,
        learn: bool = True,
    ) -> Solution:
        """Alternate until nothing moves. Unless they `learn`, the family and the errors stay as they are."""
        family, link = (last.family, last.link) if last else (self.family, self.first_link)
        roots, remainder = (last.roots, last.remainder) if last else ((), None)
        for _ in range(tolerance.rounds):
            self.tick()
            is_learning = learn and errors.learns
            if last and learn and link is not None:
                family = family.update(self.obs.y, link, self.obs.mass, last.edf)
            if last and is_learning:
                errors, roots, remainder = self._learn(errors, last)
            if last and link is None and errors is last.errors and roots is last.roots:
                problem = last.problem
            else:
                working = self._working(family, link)
                scale = None if working.point_weights is None else np.sqrt(working.point_weights)
                weighting = errors.weighting(working.sampling, working.weights, scale)
                problem = penalty.pose(working, weighting, self.levels if roots else (), roots)
            penalty, system = penalty.solve(problem, last.system if last else None)
            solution = Solution(
                self.obs, family, errors, penalty, system, self.period, link, roots, remainder
            )
            is_exact = link is None and not (is_learning and self.levels)
            is_exact &= problem.is_separable or not penalty.is_searched
            movement = 0.0
            if link is not None:
                proposed = link + self.obs.mask(problem.obs.y - solution.residuals + self._offset - link)
                movement = self._movement(proposed - link, solution)
                link = link + family.step(link, proposed, self.obs.mass) * (proposed - link)
                solution = replace(solution, link=link)
            elif not is_exact:
                movement = (
                    self._movement(system.residuals - last.system.residuals, solution) if last else np.inf
                )
            gain = errors.gain if last else np.inf
            if movement < tolerance.movement and (
                not is_learning or gain < tolerance.gain * self.obs.n_points
            ):
                return solution
            last = solution
        return replace(solution, settled=False)

    @property
    def _offset(self) -> Array | float:
        return 0.0 if self.obs.offset is None else self.obs.offset

    def _working(self, family: Family, link: Array | None) -> Observations:
        """Return the Gaussian problem that matches the likelihood around a linear predictor."""
        obs = self.obs
        if link is None:
            return obs if obs.offset is None else replace(obs, y=obs.mask(obs.y - obs.offset), offset=None)
        response, weights = family.linearize(obs.y, link)
        weights = weights if obs.point_weights is None else weights * obs.point_weights
        return replace(obs, y=obs.mask(response - self._offset), offset=None, point_weights=weights)

    def _learn(self, errors: Errors, last: Solution) -> tuple[Errors, tuple[Array, ...], Array | None]:
        """Estimate the covariances of the random curves and of the errors from the last residuals."""
        obs, system = last.problem.obs, last.system
        if not self.levels:
            values = system.corrected if last.penalty.corrects_leverage else system.residuals
            return errors.updated(as_residuals(obs, values)), (), None
        is_plain = all(block.is_grouping or not block.factors for block in self.blocks)
        if last.roots and is_plain and last.link is None and obs.sampling.observed is None:
            # REML does not depend on the fit of plain scalars to complete curves.
            assert last.remainder is not None
            errors = errors if errors.is_working else errors.updated(as_residuals(obs, last.remainder))
            return errors, last.roots, last.remainder
        roots, remainder = estimate_components(
            self.levels,
            _with_gaps(obs, system),
            obs.sampling.times,
            obs.psi.values,
            spent_columns(self.blocks, system),
            obs.weights,
            obs.point_weights,
        )
        remainder = np.nan_to_num(remainder)
        residuals = as_residuals(obs, remainder)
        if isinstance(errors, LearnedErrors) and obs.sampling.observed is None:
            # The random curves are fitted mode by mode too.
            if isinstance(obs.psi, Waves):
                return errors.by_wave(residuals, obs.psi.size), tuple(roots), remainder
            return errors.by_mode(residuals, obs.psi.values), tuple(roots), remainder
        return errors.updated(residuals), tuple(roots), remainder

    def _movement(self, change: Array, solution: Solution) -> float:
        problem, residuals = solution.problem, solution.system.residuals
        mass = problem.obs.mass
        rounding = 1e-10 * np.sum(mass * problem.obs.y**2)
        share = np.sum(mass * change**2) / (np.sum(mass * residuals**2) + rounding)
        if solution.errors.is_working and isinstance(problem.weighting.inverse, Precision):
            # Beside large levels a change of shape looks small, while it still decides the learned kernel.
            moved, left = (np.sum(rows * problem.weighting.apply(rows)) for rows in (change, residuals))
            # The bound keeps rounding from counting where the fit is exact.
            share = np.clip(moved / (left or np.inf), share, 1e6 * share)
        return float(self.obs.n_units * share)


def _with_gaps(obs: Observations, system: System) -> Array:
    observed = obs.sampling.observed
    return system.residuals if observed is None else np.where(observed, system.residuals, np.nan)
