"""The choice of the adaptive penalty's parameters at fixed error parameters."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.estimation.criteria import CRITERIA
from funcreg.estimation.dense import DenseProblem
from funcreg.estimation.descent import EVALUATIONS, SCAN, Choice, Coordinates, descend, scan
from funcreg.estimation.gappy import GappyProblem
from funcreg.estimation.objectives import (
    averaged,
    by_differences,
    from_evidence,
    from_validation,
    remembering,
)
from funcreg.estimation.penalty import IDLE, SIZE, AdaptivePenalty, typical_logs
from funcreg.estimation.problem import Problem
from funcreg.estimation.solution import Solution

# Curves are predicted best with a penalty that grows more slowly with roughness than the typical one.
_LEANING = np.array([0, -1.5, -0.5, 0, 0])
# The scan of a higher order ends at a size that is worse than the best by this much deviance.
_HOPELESS = 3.0
# An order that only just won was probably lucky, and a polynomial punishes luck on outlying curves. So its
# log size is raised by this over the standard errors of its gain.
_CAUTION = 2.0
# The solves that one descent may spend on numerical gradients.
_SOLVES = 400
# Below this log size, iterative solves crawl and their approximate degrees of freedom mislead a criterion.
_LEAST_ITERATIVE_SIZE = -7.0


class Search:
    """The search by one criterion on one problem."""

    def __init__(
        self, problem: Problem, blocks: Sequence[Block], criterion: str, n_nu: int, robust: bool = True
    ) -> None:
        self._robust = robust
        self.problem, self.blocks, self.criterion, self.n_nu = problem, blocks, criterion, n_nu
        self.family = AdaptivePenalty(blocks, problem.roughness)
        self._fixed = np.array([not block.is_grouping for block in blocks])
        self._is_scalar, self._typical = len(problem.roughness) == 1, typical_logs(blocks)
        if criterion == "cv" and not self._is_scalar:
            self._typical[[not block.is_intercept for block in blocks]] += _LEANING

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
        obs, logs, typical = self.problem.obs, logs.copy(), self._typical
        logs[new] = typical[new]
        awake = self._fixed & (logs[:, SIZE] < IDLE)
        ordinary = np.array([not block.is_intercept for block in self.blocks])
        if not awake.any():
            return Choice(logs), None
        if (old := awake & ordinary & ~new).any():
            logs[new, 2:] = logs[old, 2:].mean(axis=0)
        family, columns = self.subset(awake)
        space = Coordinates(family, logs[awake], self.problem.shares_t(len(columns)), typical[awake])
        penalty, validation, by_curve = self.penalty(logs), None, obs.summary is None
        budget = EVALUATIONS
        if self.criterion == "cv":
            validation = remembering(self.problem.validation(penalty, columns))
            objective = from_validation(validation, family, obs.count, by_curve and self._robust)
            # With one number for each subject, held-out error alone often favours a tiny penalty by chance.
            if self._is_scalar and polish:
                objective = averaged(
                    objective, from_evidence(self.problem.evidence(penalty, columns), family)
                )
        elif self.criterion == "reml":
            objective = from_evidence(self.problem.evidence(penalty, columns), family)
        else:
            objective = by_differences(partial(self._score, logs, awake), space)
            budget = _SOLVES // (len(space.typical) + 1)
            if isinstance(self.problem, GappyProblem):
                space.limit_size(_LEAST_ITERATIVE_SIZE)
        start = space.logs(space.vector(logs[awake]))
        if (moved := (new & ordinary)[awake]).any():
            step = scan(objective, start, moved, _HOPELESS if old.any() else np.inf)
            start[moved, SIZE] += step
            # A higher order that does best when nearly idle will not clearly predict better.
            if validation and by_curve and old.any() and step == max(SCAN):
                logs[awake] = start
                return Choice(logs), np.full(len(obs.y), np.nan)
        found = descend(objective, space, start, budget) if polish else Choice(start)
        logs[awake] = found.logs
        errors = validation(family.matrix(found.logs))[0] if validation and by_curve and polish else None
        return Choice(logs, found.converged), errors

    def _score(self, logs: Array, awake: Array, own: Array) -> float:
        """Return one of the paper's criteria, on the scale of a deviance, with `own` logs for some terms."""
        logs = logs.copy()
        logs[awake] = own
        if isinstance(self.problem, GappyProblem):
            logs[:, SIZE] = np.maximum(logs[:, SIZE], _LEAST_ITERATIVE_SIZE)
        score = min(CRITERIA[self.criterion](self.solve(logs)), 1e300)
        return self.problem.obs.n_points * float(np.log(score)) if self.criterion == "gcv" else score
