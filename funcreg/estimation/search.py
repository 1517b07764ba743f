"""The choice of the adaptive penalty's parameters at fixed error parameters."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TypeAlias

import numpy as np
from scipy.optimize import approx_fprime, minimize

from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.estimation.criteria import CRITERIA
from funcreg.estimation.dense import DenseProblem
from funcreg.estimation.penalty import IDLE, SIZE, AdaptivePenalty, typical_logs
from funcreg.estimation.problem import Evidence, Problem, Validation
from funcreg.estimation.solution import Solution

# Logs of the parameters give a value on the scale of a deviance, and a function for its gradient.
Objective: TypeAlias = Callable[[Array], tuple[float, Callable[[], Array]]]

# For each of the five parameters: bounds on its log, and how strongly it is drawn to its typical value.
_LOWER, _UPPER = np.array([-23, -12, -12, -1, -1.0]), np.array([20, 10, 10, 1.6, 1.6])
PULL = np.array([1, 1, 1, 36, 36]) / 30
_GRADIENT_TOLERANCE = 0.04
_MAX_EVALUATIONS = 150
# Steps in the log size that are tried before a term's first search, since the criterion has plateaus.
_SCAN = (4.0, 0.0, -4.0, -8.0, -13.0)
# The scan of a higher order ends at a size that is worse than the best by this much deviance.
_HOPELESS = 3.0
_REMEMBERED = 3
# An order that only just won was probably lucky, and a polynomial punishes luck on outlying curves. So its log
# size is raised by this over the standard errors of its gain.
_CAUTION = 2.0
# Held-out errors are softened by this share of their mean before their roots are averaged.
_SOFTENING = 0.1


@dataclass(frozen=True, eq=False)
class Choice:
    """The (terms, 5) logs of the penalty's parameters, and whether their search converged.

    `caution` is to be added to the logs once all searching is done.
    """

    logs: Array
    converged: bool = True
    value: float = np.nan
    caution: Array | float = 0.0


class Coordinates:
    """The free parameters of some terms as one vector, scaled so that all are drawn equally hard."""

    def __init__(self, family: AdaptivePenalty, start: Array, share_t: bool) -> None:
        ties = family.ties(share_t)
        self._free, self._start = ties >= 0, start
        self._numbers = ties[self._free]
        self._kinds = np.zeros(self._numbers.max(initial=-1) + 1, dtype=int)
        self._kinds[self._numbers] = np.nonzero(self._free)[1]
        self._scale = np.sqrt(PULL / PULL[SIZE])[self._kinds]
        self.typical = self.vector(typical_logs(family.blocks))
        self.bounds = np.c_[_LOWER[self._kinds], _UPPER[self._kinds]] * self._scale[:, None]

    def vector(self, logs: Array) -> Array:
        """Average the tied parameters."""
        return self._scale * np.bincount(self._numbers, logs[self._free]) / np.bincount(self._numbers)

    def logs(self, vector: Array) -> Array:
        """Spread a vector over the terms."""
        logs = self._start.copy()
        logs[self._free] = (vector / self._scale)[self._numbers]
        return logs

    def gradient(self, slopes: Array) -> Array:
        """Turn derivatives in the logs into derivatives in the vector."""
        return np.bincount(self._numbers, slopes[self._free]) / self._scale

    def spread_gradient(self, gradient: Array) -> Array:
        """Return derivatives in the logs that add up to a gradient in the vector."""
        slopes = np.zeros(self._start.shape)
        slopes[self._free] = (gradient * self._scale / np.bincount(self._numbers))[self._numbers]
        return slopes


def drawn_in(objective: Objective, space: Coordinates) -> Callable[[Array], tuple[float, Array]]:
    """Add a weak pull towards typical values, which keeps a small sample from overfitting the objective."""

    def total(vector: Array) -> tuple[float, Array]:
        value, slopes = objective(space.logs(vector))
        away = vector - space.typical
        return value + PULL[SIZE] * away @ away, space.gradient(slopes()) + 2 * PULL[SIZE] * away

    return total


def descend(objective: Objective, space: Coordinates, start: Array) -> Choice:
    """Minimize an objective, with its pull, from the logs `start`."""
    if not len(space.typical):
        return Choice(start)
    options = {"ftol": 1e-13, "gtol": _GRADIENT_TOLERANCE, "maxfun": _MAX_EVALUATIONS}
    found = minimize(
        drawn_in(objective, space),
        space.vector(start),
        jac=True,
        method="L-BFGS-B",
        bounds=space.bounds,
        options=options,
    )
    # A line search that fails at the limit of precision has arrived as well.
    return Choice(space.logs(found.x), bool(np.isfinite(found.fun) and found.status != 1), float(found.fun))


def from_evidence(evidence: Evidence, family: AdaptivePenalty) -> Objective:
    """Return the marginal likelihood as a function of the logs."""

    def objective(logs: Array) -> tuple[float, Callable[[], Array]]:
        value, slopes = evidence(family.matrix(logs))
        return value, lambda: family.gradient(logs, slopes)

    return objective


def from_validation(validation: Validation, family: AdaptivePenalty, count: int, by_curve: bool) -> Objective:
    """Return the held-out error as a function of the logs.

    It averages the curves' error norms and not their squares, because a polynomial term predicts an outlying
    curve so badly that this one curve would otherwise set the penalty.
    """

    def objective(logs: Array) -> tuple[float, Callable[[], Array]]:
        errors, slopes = validation(family.matrix(logs))
        mean = max(errors.mean(), np.finfo(float).tiny)
        norms = np.sqrt(errors + _SOFTENING * mean) if by_curve else np.full(len(errors), np.sqrt(mean))
        emphasis = (1 / norms + by_curve * _SOFTENING * np.mean(1 / norms)) * count / norms.sum()
        return 2 * count * float(np.log(norms.mean())), lambda: family.gradient(logs, slopes(emphasis))

    return objective


def _remembering(validation: Validation) -> Validation:
    """Keep the last few evaluations: a descent starts where a scan has been, and its end is needed again."""
    recent: deque[tuple[Array, tuple]] = deque(maxlen=_REMEMBERED)

    def errors(penalty: Array) -> tuple:
        for known, result in recent:
            if np.all(np.abs(known - penalty) <= 1e-13 * known):
                return result
        recent.append((penalty, validation(penalty)))
        return recent[-1][1]

    return errors


def _scan(objective: Objective, start: Array, moved: Array, patience: float) -> float:
    """Return the best of a few steps in the size of some terms, going down until one is `patience` above the best."""
    values, direction = {}, np.outer(moved, np.arange(start.shape[1]) == SIZE)
    for step in _SCAN:
        values[step] = objective(start + step * direction)[0] + PULL[SIZE] * step**2
        if step < 0 and values[step] > min(values.values()) + patience:
            break
    return min(values, key=values.__getitem__)


class Search:
    """The search by one criterion on one problem."""

    def __init__(
        self, problem: Problem, blocks: Sequence[Block], criterion: str, n_nu: int, robust: bool = True
    ) -> None:
        self._robust = robust
        self.problem, self.blocks, self.criterion, self.n_nu = problem, blocks, criterion, n_nu
        self.family = AdaptivePenalty(blocks, problem.roughness)
        self._fixed = np.array([not block.is_grouping for block in blocks])

    def penalty(self, logs: Array) -> Array:
        """Return the penalty. Idle terms take the shape in t of an active one, which keeps it separable."""
        logs, idle = logs.copy(), logs[:, SIZE] >= IDLE
        models = np.flatnonzero(~idle & self._fixed & [not block.is_intercept for block in self.blocks])
        logs[idle, 1:] = logs[models[0], 1:] if len(models) else 0.0
        return self.family.matrix(logs)

    def solve(self, logs: Array) -> Solution:
        """Return the fit at some parameters."""
        return Solution(self.problem, self.problem.system(self.penalty(logs)), self.n_nu)

    def subset(self, terms: Array) -> tuple[AdaptivePenalty, Array]:
        """Return the penalty of some terms alone, and their columns."""
        family = AdaptivePenalty(list(compress(self.blocks, terms)), self.problem.roughness)
        return family, np.flatnonzero(terms[self.family.owner])

    def groups(self, logs: Array) -> Array:
        """Choose the groups' penalty by likelihood: predicting a new group says nothing about it."""
        if self._fixed.all() or not isinstance(self.problem, DenseProblem):
            return logs
        family, logs = self.subset(~self._fixed)[0], logs.copy()
        objective = from_evidence(self.problem.group_evidence(self.solve(logs).system), family)
        logs[-1:] = descend(objective, Coordinates(family, logs[-1:], False), logs[-1:]).logs
        return logs

    def refine(self, logs: Array) -> Choice:
        """Search near some parameters, leaving idle terms idle."""
        return self._stage(logs, np.zeros(len(logs), dtype=bool))[0]

    def rough_start(self, logs: Array) -> Array:
        """Return typical parameters with only the lowest order awake, at the best of a few sizes."""
        orders = np.array([block.order for block in self.blocks])
        logs = logs.copy()
        logs[self._fixed, SIZE] = IDLE
        return self._stage(logs, self._fixed & (orders == orders.min()), polish=False)[0].logs

    def by_order(self, logs: Array, warm: bool = False) -> Choice:
        """Search one order at a time. An order stays idle unless it clearly predicts better.

        If `warm`, the lowest order starts from `logs`.
        """
        orders = np.array([block.order for block in self.blocks])
        logs = logs.copy()
        logs[self._fixed & ~(warm & (orders == orders.min())), SIZE] = IDLE
        best, errors, caution = Choice(logs), None, np.zeros(logs.shape)
        for order in np.unique(orders[self._fixed]):
            new = self._fixed & (orders <= order) & (best.logs[:, SIZE] >= IDLE)
            trial, new_errors = self._stage(best.logs, new)
            if errors is not None and new_errors is not None:
                if not (gain := self.gain(errors, new_errors)) > min(order - 1, 2):
                    continue
                caution[new, SIZE] = _CAUTION / gain
            best, errors = trial, new_errors
        return replace(best, caution=caution)

    def gain(self, before: Array, after: Array) -> float:
        """Return the fall in held-out error, in standard errors over independent units."""
        gains = np.bincount(self.problem.obs.units, before - after)
        return float(gains.mean() * np.sqrt(len(gains)) / (gains.std() or np.inf))

    def _stage(self, logs: Array, new: Array, polish: bool = True) -> tuple[Choice, Array | None]:
        """Wake the `new` terms and search all that are awake. Also return the curves' held-out errors."""
        obs, logs, typical = self.problem.obs, logs.copy(), typical_logs(self.blocks)
        logs[new] = typical[new]
        awake = self._fixed & (logs[:, SIZE] < IDLE)
        ordinary = np.array([not block.is_intercept for block in self.blocks])
        if not awake.any():
            return Choice(logs), None
        if (old := awake & ordinary & ~new).any():
            logs[new, 2:] = logs[old, 2:].mean(axis=0)
        family, columns = self.subset(awake)
        space = Coordinates(family, logs[awake], self.problem.shares_t(len(columns)))
        validation, by_curve = None, obs.summary is None
        if self.criterion == "cv":
            validation = _remembering(self.problem.validation(self.penalty(logs), columns))
            objective = from_validation(validation, family, obs.count, by_curve and self._robust)
        elif self.criterion == "reml":
            objective = from_evidence(self.problem.evidence(self.penalty(logs), columns), family)
        else:
            objective = self._by_differences(logs, awake, space)
        start = space.logs(space.vector(logs[awake]))
        if (moved := (new & ordinary)[awake]).any():
            step = _scan(objective, start, moved, _HOPELESS if old.any() else np.inf)
            start[moved, SIZE] += step
            # A higher order that does best when nearly idle will not clearly predict better.
            if validation and by_curve and old.any() and step == max(_SCAN):
                logs[awake] = start
                return Choice(logs), np.full(len(obs.y), np.nan)
        found = descend(objective, space, start) if polish else Choice(start)
        logs[awake] = found.logs
        errors = validation(family.matrix(found.logs))[0] if validation and by_curve and polish else None
        return Choice(logs, found.converged, found.value), errors

    def _by_differences(self, logs: Array, awake: Array, space: Coordinates) -> Objective:
        """Return one of the paper's criteria as a function of the logs, with a numerical gradient."""

        def value(own: Array) -> float:
            whole = logs.copy()
            whole[awake] = own
            score = min(CRITERIA[self.criterion](self.solve(whole)), 1e300)
            return self.problem.obs.n_points * float(np.log(score)) if self.criterion == "gcv" else score

        def objective(own: Array) -> tuple[float, Callable[[], Array]]:
            def slopes() -> Array:
                return space.spread_gradient(
                    approx_fprime(space.vector(own), lambda v: value(space.logs(v)), 1e-5)
                )

            return value(own), slopes

        return objective
