"""The paper's estimator: one lam, with generalized least squares and Newton steps for nu in turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from funcreg.covariance import ErrorModel, candidate_errors
from funcreg.design.block import Block
from funcreg.estimation.criteria import CRITERIA
from funcreg.estimation.estimate import EXACT, Estimate, Plan
from funcreg.estimation.observations import Observations
from funcreg.estimation.penalty import paper_penalty
from funcreg.estimation.solution import Solution, fit_errors, pilot_errors, pose
from funcreg.exceptions import ModelError

_MAX_ROUNDS = 300
_MAX_DECADES = 40
# Gains in the penalized log-likelihood, for each observed point, at which the turns stop.
_ROUGH, _FINE = 1e-6, 1e-12
# These criteria take the training residuals at face value, which fails beyond this mean leverage.
_TRUSTING, _CROWDED = ("gic", "maic"), 0.5


def solve_paper(
    obs: Observations, blocks: Sequence[Block], errors: ErrorModel, lam: float, n_nu: int
) -> Solution:
    """Return the penalized generalized least-squares fit."""
    problem = pose(obs, errors, paper=True, unpenalized=bool(lam == 0))
    return Solution(problem, problem.system(paper_penalty(blocks, problem.roughness, obs.count * lam)), n_nu)


@dataclass(frozen=True, eq=False)
class _Optimum:
    solution: Solution
    converged: bool
    rounds: int
    notes: tuple[str, ...] = ()

    @property
    def errors(self) -> ErrorModel:
        return self.solution.problem.precision.errors

    @property
    def is_limit(self) -> bool:
        """Whether the errors' correlated part is in effect constant along a curve."""
        if not self.errors.nu[0]:
            return False
        covariance = self.errors.covariance(np.linspace(*self.solution.problem.obs.basis.domain, 3))
        return bool(covariance.min() > 0.999 * self.errors.nu[0])

    @property
    def height(self) -> float:
        return self.solution.loglik - self.solution.roughness / 2


@dataclass(frozen=True, eq=False)
class _Fitter:
    obs: Observations
    blocks: Sequence[Block]
    plan: Plan
    tick: Callable[[], object]

    def solve(self, errors: ErrorModel, lam: float) -> Solution:
        return solve_paper(self.obs, self.blocks, errors, lam, self.plan.n_nu)

    def climb(self, errors: ErrorModel, lam: float, tolerance: float) -> _Optimum:
        """Alternate from one start."""
        self.tick()
        current, plan = _Optimum(self.solve(errors, lam), True, 1), self.plan
        while not plan.errors:
            options = {"start": current.errors, "thorough": True, "tolerance": tolerance / 10}
            found = fit_errors(self.obs, plan.kernel, plan.period, current.solution.residuals, **options)
            previous, solution = current, self.solve(found.errors, lam)
            current = _Optimum(solution, found.converged and current.rounds < _MAX_ROUNDS, current.rounds + 1)
            if (
                current.height - previous.height < tolerance * self.obs.n_points
                or current.rounds > _MAX_ROUNDS
            ):
                break
        return current

    def best(self, lam: float, near: ErrorModel, tolerance: float) -> _Optimum:
        """Alternate from every optimum of the likelihood in nu, and keep the highest.

        The limit nu2 = 0 is taken only if there is no other: it does not solve the likelihood equations,
        which GIC and GBIC assume.
        """
        obs, plan = self.obs, self.plan
        if plan.errors:
            return self.climb(plan.errors, lam, tolerance)
        count, residuals = obs.count if obs.summary else None, self.solve(near, lam).residuals
        starts = candidate_errors(
            plan.kernel, plan.period, obs.sampling, residuals, obs.weights, n_curves=count
        )
        starts += [near] * (near.kind == plan.kernel)
        optima = [self.climb(start, lam, _ROUGH) for start in starts]
        best = max(optima, key=lambda optimum: (not optimum.is_limit, optimum.height))
        final, notes = self.climb(best.errors, lam, tolerance), ()  # type: _Optimum, tuple[str, ...]
        limit = max(optima, key=lambda optimum: optimum.height)
        if limit.is_limit and limit.height > final.height + 1:
            nu = ", ".join(f"{value:.4g}" for value in limit.errors.nu)
            notes = (
                f"nu is the highest proper maximum. The penalized log-likelihood is "
                f"{limit.height - final.height:.1f} higher as nu2 tends to 0, where each curve has a random "
                f"level: fit that with nu=({nu}).",
            )
        return _Optimum(final.solution, final.converged, best.rounds + final.rounds, notes)

    def score(self, optimum: _Optimum) -> float:
        value = CRITERIA[self.plan.criterion](optimum.solution)
        return value if np.isfinite(value) else np.inf

    def lowest(self, scores: dict[float, float]) -> float:
        if min(scores.values()) == np.inf:
            raise ModelError(
                f"{self.plan.criterion} is not finite at any lam. Lower k, or use another criterion."
            )
        return min(scores, key=scores.__getitem__)

    def choose(self) -> tuple[float, ErrorModel, tuple[str, ...]]:
        """Walk down by decades from a lam that leaves only the null space, then refine around the best."""
        pilot = self.solve(self.plan.errors or pilot_errors(self.obs), 1.0)
        penalty, regressors = pilot.system.penalty, self.obs.regressors
        if not penalty.any():
            return 0.0, pilot.problem.precision.errors, ()
        largest = np.sum(regressors.static**2) + (
            0 if regressors.varying is None else np.sum(regressors.varying**2)
        )
        information = np.trace(pilot.problem.information.mean(axis=0))
        log = float(np.ceil(np.log10(10 * largest * information / penalty[penalty > 0].min())))
        errors = self.best(10**log, pilot.problem.precision.errors, _ROUGH).errors
        path: dict[float, tuple[float, ErrorModel]] = {}
        unpenalized, points = self.solve(errors, 0.0), self.obs.n_points
        ceiling = unpenalized.edf
        # Without noise the likelihood has no maximum, and the criteria are made of rounding errors.
        if ceiling < points - 0.5 and unpenalized.deviance < EXACT * points * pilot_errors(self.obs).variance:
            return 0.0, errors, ()
        for _ in range(_MAX_DECADES):
            optimum = self.climb(errors, 10**log, _ROUGH)
            errors = optimum.errors
            path[log] = self.score(optimum), errors
            if optimum.solution.edf > 0.999 * ceiling:
                break
            log -= 1
        centre = self.lowest({log: score for log, (score, _) in path.items()})
        errors = path[centre][1]
        if centre in (min(path), max(path)):
            end = "the largest lam tried, so only the penalty's null space is left"
            if centre == min(path):
                end = "the smallest lam tried, so the fit is in effect unpenalized"
            return 10**centre, errors, (f"{self.plan.criterion} is lowest at {end}.",)
        found = minimize_scalar(
            lambda log: self.score(self.climb(errors, 10**log, _ROUGH)),
            bounds=(centre - 1, centre + 1),
            options={"xatol": 0.05},
        )
        return float(10 ** (found.x if found.fun < path[centre][0] else centre)), errors, ()


def fit_paper(obs: Observations, blocks: Sequence[Block], plan: Plan, tick: Callable[[], object]) -> Estimate:
    """Fit the paper's penalty, calling `tick` after each step."""
    fitter, notes = _Fitter(obs, blocks, plan, tick), ()  # type: _Fitter, tuple[str, ...]
    if plan.penalty is None:
        lam, near, notes = fitter.choose()
        optimum = fitter.best(lam, near, _FINE)
    else:
        optima = {float(lam): fitter.best(lam, pilot_errors(obs), _FINE) for lam in plan.penalty}
        scores = {lam: fitter.score(optimum) if len(optima) > 1 else 0.0 for lam, optimum in optima.items()}
        lam = fitter.lowest(scores)
        optimum = optima[lam]
    solution, notes = optimum.solution, notes + optimum.notes
    most = min(obs.count * obs.basis.size, obs.n_points)
    chosen = plan.penalty is None or len(plan.penalty) > 1
    if chosen and plan.criterion in _TRUSTING and solution.edf > _CROWDED * most:
        notes += (
            f"The fit uses {solution.edf:.0f} of the {most} degrees of freedom that these curves offer, and "
            f"{plan.criterion} then tends to overfit. Compare criterion='cv', or the adaptive penalty.",
        )
    if lam == 0 and solution.edf < solution.system.theta.size - 0.5:
        notes += (
            f"Only {solution.edf:.0f} of {solution.system.theta.size} coefficients are identified, "
            "so a generalized inverse was used.",
        )
    return Estimate(
        solution.theta, optimum.errors, np.array(lam), plan.n_nu, optimum.converged, optimum.rounds, notes
    )
