"""Binomial and Poisson scalar responses, by reweighted least squares around the Gaussian solvers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from funcreg._typing import Array
from funcreg.covariance import ErrorModel
from funcreg.design.block import Block
from funcreg.estimation.adaptive import summarize
from funcreg.estimation.criteria import CRITERIA
from funcreg.estimation.descent import Choice
from funcreg.estimation.estimate import Estimate, Plan
from funcreg.estimation.observations import Observations
from funcreg.estimation.paper import solve_paper
from funcreg.estimation.penalty import SIZE, typical_logs
from funcreg.estimation.search import Search
from funcreg.estimation.solution import Solution, pose
from funcreg.exceptions import DataError

# Each family with the range of its response.
FAMILIES = {"gaussian": (-np.inf, np.inf), "binomial": (0.0, 1.0), "poisson": (0.0, np.inf)}
UNIT_ERRORS = ErrorModel("iid", (0, 0, 1))
_MAX_SEARCHES, _MAX_STEPS = 12, 100
# How far the linear predictor may lie from that of the mean outcome before its weight would underflow.
_LARGEST_LINK = 30.0
# A mean this close to the edge of the family's range, relative to the mean outcome, is in effect on it.
_EDGE = 1e-8


def find_family(name: str) -> Any:
    """Return statsmodels' family of that name."""
    from statsmodels.genmod import families

    return getattr(families, name.capitalize())()


def check_outcomes(values: Array, family: str, label: str) -> None:
    """Refuse a response that the family cannot produce."""
    low, high = FAMILIES[family]
    if (outside := (values < low) | (values > high)).any():
        raise DataError(
            f"family={family!r} needs {label} between {low:g} and {high:g}, but it takes the value "
            f"{values[outside][0]:g}. Recode it. Give binomial counts as proportions, "
            "with the trials as weights."
        )


@dataclass(frozen=True, eq=False)
class WorkingSolution(Solution):
    """A solution for the working response, which reports the family's own likelihood."""

    family: Any
    outcomes: Observations

    def _means(self, residuals: Array) -> Array:
        return self.family.fitted((self.problem.obs.y - residuals)[:, 0])

    def _deviance(self, residuals: Array) -> float:
        return float(
            self.family.deviance(self.outcomes.y[:, 0], self._means(residuals), self.outcomes.weights)
        )

    @property
    def loglik(self) -> float:
        """The log-likelihood."""
        y, weights = self.outcomes.y[:, 0], self.outcomes.weights
        if type(self.family).__name__ != "Binomial":
            return float(self.family.loglike(y, self._means(self.residuals), weights))
        # statsmodels leaves the number of trials out of the binomial coefficient.
        hits, misses = weights * y, weights * (1 - y)
        orderings = gammaln(weights + 1) - gammaln(hits + 1) - gammaln(misses + 1)
        return float(np.sum(orderings + xlogy(hits, y) + xlogy(misses, 1 - y)) - self.deviance / 2)

    @property
    def deviance(self) -> float:
        """The deviance."""
        return self._deviance(self.residuals)

    @property
    def held_out_error(self) -> float:
        """The mean deviance of approximate held-out predictions."""
        return self._deviance(self.held_out) / self.outcomes.count


def working(obs: Observations, family: Any, link: Array) -> Observations:
    """Return the Gaussian problem that matches the likelihood around some values of the linear predictor."""
    centre = family.predict(np.average(obs.y[:, 0], weights=obs.weights))
    link = np.clip(link, centre - _LARGEST_LINK, centre + _LARGEST_LINK)
    means = family.fitted(link)
    response = link + family.link.deriv(means) * (obs.y[:, 0] - means)
    moved = replace(obs, y=response[:, None], weights=obs.weights * family.weights(means), centred=False)
    # Units are ranked by the response, and must not change as the working one does.
    vars(moved)["units"] = obs.units
    return moved


def solve_working(
    obs: Observations, blocks: Sequence[Block], family: Any, link: Array, penalty: Array
) -> WorkingSolution:
    """Take one reweighted least-squares step."""
    moved = working(obs, family, link)
    if penalty.ndim == 0:
        step = solve_paper(moved, blocks, UNIT_ERRORS, float(penalty), 0)
    else:
        step = Search(pose(moved, UNIT_ERRORS), blocks, "cv", 0).solve(penalty)
    return WorkingSolution(step.problem, step.system, 0, family, obs)


@dataclass(frozen=True, eq=False)
class _Optimum:
    """The maximum of the penalized likelihood at one choice of penalty."""

    choice: Choice
    solution: WorkingSolution
    link: Array
    converged: bool


@dataclass(frozen=True, eq=False)
class _Fitter:
    obs: Observations
    blocks: Sequence[Block]
    family: Any
    tick: Callable[[], object]

    def converge(self, choice: Choice, link: Array) -> _Optimum:
        for _ in range(_MAX_STEPS):
            solution = solve_working(self.obs, self.blocks, self.family, link, choice.logs)
            step = (solution.problem.obs.y - solution.residuals)[:, 0] - link
            # Far from the optimum a full Newton step can overshoot.
            link = link + step / max(1.0, float(np.abs(step).max()) / 3)
            if converged := bool(np.abs(step).max() < 1e-8):
                break
        return _Optimum(choice, solution, link, converged)

    def search(self, criterion: str, best: _Optimum) -> tuple[_Optimum, int]:
        """Choose the penalty on the working problem, refit, and repeat while the true criterion falls.

        Unchecked, this can run away: a lighter penalty shrinks the working weights, and so the errors.
        """
        score = CRITERIA[criterion]
        for rounds in range(1, _MAX_SEARCHES + 1):
            self.tick()
            problem = pose(working(self.obs, self.family, best.link), UNIT_ERRORS)
            search = Search(problem, self.blocks, criterion, 0, robust=False)
            choice = (search.by_order if rounds <= 2 else search.refine)(search.groups(best.choice.logs))
            trial = self.converge(choice, best.link)
            if rounds > 1 and not (trial.converged and score(trial.solution) < score(best.solution)):
                break
            best, change = trial, np.abs(trial.link - best.link).max()
            if rounds > 1 and change < 0.02:
                break
        return best, rounds


def fit_glm(
    obs: Observations, blocks: Sequence[Block], plan: Plan, name: str, tick: Callable[[], object]
) -> Estimate:
    """Fit a family, calling `tick` after each step of the search."""
    family = find_family(name)
    fitter, link = _Fitter(obs, blocks, family, tick), family.predict(family.starting_mu(obs.y[:, 0]))
    if plan.penalty is None:
        start = Choice(typical_logs(blocks) + 3 * (np.arange(5) == SIZE))
        best, rounds = fitter.search(plan.criterion, fitter.converge(start, link))
    else:
        logs = plan.penalty.reshape(()) if plan.penalty.ndim == 1 else plan.penalty
        best, rounds = fitter.converge(Choice(logs), link), 1
    if best.choice.logs.ndim == 0:
        found = Estimate(best.solution.theta, UNIT_ERRORS, best.choice.logs, 0, best.converged, rounds)
    else:
        found = summarize(best.solution, blocks, best.choice, best.converged, rounds)
    return replace(found, notes=_separation_notes(obs.y[:, 0], family.fitted(best.link), name))


def _separation_notes(y: Array, means: Array, name: str) -> tuple[str, ...]:
    """Report means that lie on the edge of their range, where only the penalty holds the coefficients."""
    low, high = FAMILIES[name]
    if not (count := np.count_nonzero(np.minimum(means - low, high - means) < _EDGE * y.mean())):
        return ()
    return (
        f"{count} of {len(y)} fitted means are in effect {low:g}{f' or {high:g}' * (high < np.inf)}. If the "
        "terms separate the outcomes, only the penalty sets the size of the coefficients: fix a larger lam.",
    )
