"""The penalties that the fitting loop calls: each poses a problem, and solves it at a strength it chooses."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from funcreg._typing import Array
from funcreg.covariance.random_effects import Level
from funcreg.covariance.weighting import Weighting
from funcreg.design.block import Block
from funcreg.smoothing.prior import Prior
from funcreg.smoothing.search import inflated, maximize
from funcreg.solvers import pose
from funcreg.solvers.dense import PaperProblem
from funcreg.solvers.observations import Observations
from funcreg.solvers.problem import Marginal, Problem, System

# While the prior is still moving, an iterative solver need improve on the last fit by no more than this.
_ROUGH_TOLERANCE = 1e-2


@dataclass(frozen=True, eq=False)
class Penalty(ABC):
    """A penalty at one stage of a fit."""

    # Whether the errors are estimated from residuals that are enlarged for their leverage.
    corrects_leverage: ClassVar[bool] = True
    # Whether solving again around a better fit may change it.
    is_searched: ClassVar[bool] = False

    @property
    def converged(self) -> bool:
        """Whether its search reached an optimum."""
        return True

    def trusting(self) -> "Penalty":
        """Return the fixed penalty for a working precision that is the true one."""
        return self

    @abstractmethod
    def pose(
        self, obs: Observations, weighting: Weighting, levels: Sequence[Level], roots: Sequence[Array]
    ) -> Problem:
        """Return the problem in a form that suits this penalty."""

    @abstractmethod
    def solve(self, problem: Problem, last: System | None) -> tuple["Penalty", System]:
        """Return the penalty as it suits the problem, and the fit with it."""

    @abstractmethod
    def scaled(self, factor: float) -> "Penalty":
        """Return a fixed penalty that is so many times as strong."""


@dataclass(frozen=True, eq=False)
class PaperPenalty(Penalty):
    """The paper's ``n * lam * Omega``, which is diagonal in the modes."""

    blocks: Sequence[Block]
    lam: float

    corrects_leverage: ClassVar[bool] = False

    def pose(
        self, obs: Observations, weighting: Weighting, levels: Sequence[Level], roots: Sequence[Array]
    ) -> Problem:
        """Return the problem on the raw columns."""
        return PaperProblem(obs, weighting, unpenalized=self.lam == 0)

    def solve(self, problem: Problem, last: System | None) -> tuple["PaperPenalty", System]:
        """Return the fit."""
        roughness = np.concatenate([block.column_roughness for block in self.blocks])
        omega = roughness[:, None] + problem.obs.modes.roughness
        return self, problem.system(problem.obs.count * self.lam * omega)

    def scaled(self, factor: float) -> "PaperPenalty":
        """Return the penalty with another lam."""
        return replace(self, lam=self.lam * factor)


@dataclass(frozen=True, eq=False)
class AdaptivePenalty(Penalty):
    """A prior at fixed parameters.

    Attributes
    ----------
    prior : Prior
    parameters : ndarray of shape (terms, 5)
    noise : ndarray or float
        How many times the scores vary more than the working precision says.
    correction : ndarray of shape (terms, 5), or 0
        What held-out error has added to the parameters of greatest marginal likelihood.
    is_chosen : bool
        Whether the data chose the parameters.
    """

    prior: Prior
    parameters: Array
    noise: Array | float
    correction: Array | float = field(default=0.0, kw_only=True)
    is_chosen: bool = field(default=True, kw_only=True)

    @property
    def precision(self) -> Array:
        """The (p, L) prior precision."""
        return self.prior.precision(self.parameters)

    def pose(
        self, obs: Observations, weighting: Weighting, levels: Sequence[Level], roots: Sequence[Array]
    ) -> Problem:
        """Return the problem for the fastest solver."""
        return pose(obs, weighting, self.prior.shares_t[self.prior.owners], levels, roots)

    def solve(self, problem: Problem, last: System | None) -> tuple["AdaptivePenalty", System]:
        """Return the fit."""
        return self, problem.system(self.precision * self.noise, last.theta if last else None)

    def held(self) -> "AdaptivePenalty":
        """Return the penalty as it stands, no longer to be searched."""
        return AdaptivePenalty(self.prior, self.parameters, self.noise, correction=self.correction)

    def trusting(self) -> "AdaptivePenalty":
        """Return the same prior for a working precision that is the true one."""
        return replace(self.held(), noise=1.0)

    def scaled(self, factor: float) -> "AdaptivePenalty":
        """Return the penalty with every size multiplied."""
        return replace(self.held(), parameters=self.parameters + np.log([factor, 1, 1, 1, 1]))


@dataclass(frozen=True, eq=False)
class SearchedPenalty(AdaptivePenalty):
    """A prior whose parameters maximize the marginal likelihood, plus a correction.

    Attributes
    ----------
    least_noise : float or None
        The least `noise` that may be measured; None if the precision is to be trusted.
    marginal : Marginal or None
        What the last search worked on; None if there has been none for these terms and this precision.
    """

    least_noise: float | None = 0.0
    marginal: Marginal | None = None
    reached: bool = True

    is_searched: ClassVar[bool] = True

    @property
    def converged(self) -> bool:
        """Whether the search reached an optimum."""
        return self.reached

    def solve(self, problem: Problem, last: System | None) -> tuple["SearchedPenalty", System]:
        """Search around the last fit, and fit again."""
        if self.marginal is None or last is None:
            last = problem.system(self.precision * self.noise, last.theta if last else None, _ROUGH_TOLERANCE)
        marginal = problem.marginal(last, self.least_noise)
        plain = self.prior if self.prior.inflation is None else replace(self.prior, inflation=None)
        found, reached = maximize(marginal, plain, self.parameters - self.correction)
        prior = inflated(marginal, plain, found.evidence)
        # What was shrunk away had passed for noise.
        if prior is not plain and marginal.measure_noise(prior.precision(found.parameters)):
            prior = inflated(marginal, plain, marginal.evidence(plain.precision(found.parameters)))
        penalty = replace(
            self,
            prior=prior,
            parameters=found.parameters + self.correction,
            noise=marginal.noise,
            marginal=marginal,
            reached=reached,
        )
        return penalty, problem.system(penalty.precision * penalty.noise, last.theta, _ROUGH_TOLERANCE)
