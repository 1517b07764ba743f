"""The state of a fit after a round of the loop, with what follows from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from funcreg._typing import Array
from funcreg.covariance import ErrorModel
from funcreg.covariance.models import DEFAULT_KERNEL, Errors, KernelErrors, Residuals
from funcreg.design.block import Block
from funcreg.families import Family
from funcreg.fitting.levels import group_rows
from funcreg.smoothing.penalties import Penalty
from funcreg.solvers.groups import Groups, with_correlations
from funcreg.solvers.observations import Observations
from funcreg.solvers.problem import Problem, System

# What stands for the errors of a family that has no error parameters.
UNIT_ERRORS = ErrorModel("iid", (0, 0, 1))


def as_residuals(obs: Observations, values: Array) -> Residuals:
    """Describe (n, m) residuals of a working problem for an error model."""
    values = values if obs.point_weights is None else values * np.sqrt(obs.point_weights)
    waves = None
    if obs.sampling.observed is None and obs.psi.size == obs.y.shape[1] and obs.modes.rotation is not None:
        waves = obs.psi.values / np.sqrt(obs.psi.size)
    return Residuals(values, obs.sampling, obs.weights, obs.count if obs.pooled else None, waves)


@dataclass(frozen=True, eq=False)
class Solution:
    """The coefficients at one penalty, one error model and one working response.

    Attributes
    ----------
    outcomes : Observations
        The response itself. That of `system` is the working response.
    family : Family
    errors : Errors
    penalty : Penalty
    system : System
    period : float or None
    link : ndarray of shape (n, m), or None
        The linear predictor for the next working response; None for a linear model.
    roots : tuple of ndarray
        Of the covariance of each level of random curves, in the modes.
    remainder : ndarray or None
        The residual level's share of the residuals, if there are random curves.
    settled : bool
        Whether the loop met its tolerance.
    """

    outcomes: Observations
    family: Family
    errors: Errors
    penalty: Penalty
    system: System
    period: float | None
    link: Array | None = None
    roots: tuple[Array, ...] = ()
    remainder: Array | None = None
    settled: bool = True

    @property
    def problem(self) -> Problem:
        """The working problem."""
        return self.system.problem

    @property
    def converged(self) -> bool:
        """Whether the loop and every search within it reached their ends."""
        return self.settled and self.errors.converged and self.penalty.converged and self.system.converged

    @cached_property
    def groups(self) -> Groups | None:
        """The model that predicts the groups' own curves, if they have a variance."""
        problem = self.problem
        if problem.groups is None:
            return None
        # A family's working response rests on the curves of the fit itself.
        if not self.family.is_linear or problem.obs.psi.size == 1:
            return problem.groups
        information = problem.mode_information * problem.curve_weights.mean()
        return with_correlations(problem.groups, self.roots, information)

    @cached_property
    def random_effects(self) -> Array | None:
        """The standardized random effects u."""
        return None if self.groups is None else self.groups.predict(self.system.residuals)

    def theta(self, blocks: tuple[Block, ...]) -> Array:
        """Return the coefficients of all these terms in the response basis, with the groups' below."""
        fixed = np.where(self.system.edf.sum(axis=1, keepdims=True) > 1e-30, self.system.theta, 0.0)
        groups = group_rows(
            blocks, self.groups.effects if self.groups else None, self.random_effects, fixed.shape[1]
        )
        return self.outcomes.modes.to_basis(np.vstack([fixed, groups]))

    @cached_property
    def residuals(self) -> Array:
        """The working residuals around each curve's own groups, with zero at unobserved places."""
        if self.groups is None or self.random_effects is None:
            return self.system.residuals
        obs = self.problem.obs
        return obs.mask(
            self.system.residuals - obs.psi.expand(self.groups.effects.spread(self.random_effects))
        )

    @cached_property
    def held_out(self) -> Array:
        """The working residuals of actual curves, each predicted for the population without its unit."""
        return self.system.held_out(self.problem.curves)

    def losses(self, residuals: Array, problem: Problem | None = None) -> Array:
        """Return each curve's weighted squared error, or its deviance, at some working residuals."""
        working = (problem or self.problem).obs
        if self.family.is_linear:
            return np.sum(working.mass * residuals**2, axis=1)
        return np.sum(
            self.outcomes.mass * self.family.unit_deviance(self.outcomes.y, self.means(residuals)), axis=1
        )

    def means(self, residuals: Array) -> Array:
        """Return the means of the response at some working residuals."""
        offset = 0.0 if self.outcomes.offset is None else self.outcomes.offset
        return self.family.mean(self.problem.obs.y - residuals + offset)

    @cached_property
    def deviance(self) -> float:
        """The weighted sum of squared residuals, or the family's deviance."""
        return float(self.losses(self.residuals).sum())

    @cached_property
    def held_out_losses(self) -> Array:
        """The losses of the held-out residuals."""
        return self.losses(self.held_out, self.problem.curves)

    @property
    def held_out_error(self) -> float:
        """The mean held-out loss for each point."""
        return float(self.held_out_losses.sum() / self.outcomes.curves.n_points)

    def gain_over(self, other: "Solution") -> float:
        """Return by how many standard errors over units this fit has the lower held-out loss."""
        obs = self.outcomes
        gains = np.bincount(obs.curves.units, other.held_out_losses - self.held_out_losses)
        mean = gains.mean() + other._unsampled_loss - self._unsampled_loss
        return float(mean * np.sqrt(obs.n_units) / (gains.std() or np.inf))

    @property
    def _unsampled_loss(self) -> float:
        """The mean training loss of all pooled curves, less that of the sample that stands for them."""
        if not self.outcomes.pooled:
            return 0.0
        curves = self.problem.curves
        return (
            self.deviance / self.outcomes.count
            - self.losses(curves.residuals(self.system.theta), curves).mean()
        )

    @cached_property
    def kernel(self) -> ErrorModel:
        """The named kernel, or the one that best describes the errors of a learned covariance."""
        if self.errors.kernel or not self.family.is_linear:
            return self.errors.kernel or UNIT_ERRORS
        kind = DEFAULT_KERNEL if self.outcomes.y.shape[1] > 1 else "iid"
        values = self.system.corrected if self.remainder is None else self.remainder
        found = KernelErrors(kind=kind, period=self.period).updated(as_residuals(self.problem.obs, values))
        assert found.model is not None
        return found.model

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood: under `kernel`, or a family's with independent points."""
        obs = self.outcomes
        if not self.family.is_linear:
            return self.family.loglik(obs.y, self.means(self.residuals), obs.mass)
        weights = obs.y.shape[1] * obs.pooled.log_weights / 2 if obs.pooled else 0.0
        return as_residuals(self.problem.obs, self.residuals).loglik(self.kernel) + weights

    @cached_property
    def level_edf(self) -> Array:
        """The effective degrees of freedom of each level of random curves."""
        return self.system.level_edf

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the mean."""
        return float(self.system.edf.sum() + self.level_edf.sum())

    @property
    def roughness(self) -> float:
        """The value of the penalty."""
        effects = 0.0 if self.random_effects is None else self.random_effects @ self.random_effects
        return float(np.sum(self.system.penalty * self.system.theta**2) + effects)

    def with_penalty(self, penalty: Penalty) -> "Solution":
        """Return the fit to the same working problem at another penalty."""
        penalty, system = penalty.solve(self.problem, self.system)
        other = replace(self, penalty=penalty, system=system)
        vars(other)["kernel"] = self.kernel
        return other

    @cached_property
    def under_kernel(self) -> "Solution":
        """The fit with the same prior under `kernel`, for criteria that need a likelihood's own optimum."""
        if not (self.errors.is_working and self.family.is_linear):
            return self
        obs, errors = self.problem.obs, KernelErrors(model=self.kernel, is_fixed=True)
        weighting = errors.weighting(obs.sampling, obs.weights, None)
        penalty = self.penalty.trusting()
        problem = penalty.pose(obs, weighting, self.problem.levels, self.roots)
        return replace(self, errors=errors, penalty=penalty, system=penalty.solve(problem, self.system)[1])
