"""A problem solved at one penalty."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from funcreg._typing import Array
from funcreg.covariance import ErrorFit, ErrorModel, Precision, estimate_errors
from funcreg.estimation.dense import DenseProblem
from funcreg.estimation.gappy import GappyProblem
from funcreg.estimation.observations import Observations
from funcreg.estimation.problem import Problem, System
from funcreg.estimation.split import SplitProblem


def pose(obs: Observations, errors: ErrorModel, *, paper: bool = False, unpenalized: bool = False) -> Problem:
    """Return the problem in the form of the fastest solver that can take it."""
    precision, regressors = Precision(obs.sampling, errors), obs.regressors
    if paper or regressors.varying is not None or regressors.groups is not None:
        return DenseProblem(obs, precision, paper, unpenalized)
    return (SplitProblem if obs.sampling.observed is None else GappyProblem)(obs, precision)


def pilot_errors(obs: Observations) -> ErrorModel:
    """Return independent errors with the response's own variance, from which a fit can start."""
    curves = obs.summary.sample if obs.summary else obs
    values = curves.y if curves.sampling.observed is None else curves.y[curves.sampling.observed]
    return ErrorModel("iid", (0, 0, float(values.var()) or 1.0))


def fit_errors(
    obs: Observations, kind: str, period: float | None, residuals: Array, **options: object
) -> ErrorFit:
    """Estimate the error model from residuals, with the options of `estimate_errors`."""
    count = obs.count if obs.summary else None
    return estimate_errors(kind, period, obs.sampling, residuals, obs.weights, n_curves=count, **options)  # type: ignore[arg-type]


def log_likelihood(obs: Observations, precision: Precision, residuals: Array) -> float:
    """Return the Gaussian log-likelihood of all curves."""
    total = float(precision.loglik(residuals, obs.weights).sum())
    if obs.summary is None:
        return total
    size = residuals.shape[1]
    constant = float(precision.loglik(np.zeros((1, size)))[0])
    return total + (obs.count - len(residuals)) * constant + size * obs.summary.log_weights / 2


@dataclass(frozen=True, eq=False)
class Solution:
    """The coefficients at one penalty and one error model, with what follows from them.

    Attributes
    ----------
    problem : Problem
    system : System
    n_nu : int
        The number of error parameters that were estimated.
    """

    problem: Problem
    system: System
    n_nu: int

    @property
    def theta(self) -> Array:
        """The (p, k) coefficients in the response basis."""
        return self.system.theta @ self.problem.rotation.T

    @cached_property
    def residuals(self) -> Array:
        """The residuals, with zero at unobserved places."""
        return self.problem.residuals(self.system.theta)

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood."""
        return log_likelihood(self.problem.obs, self.problem.precision, self.residuals)

    @property
    def deviance(self) -> float:
        """The weighted sum of squared residuals."""
        return float(self.problem.obs.weights @ np.sum(self.residuals**2, axis=1))

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the mean."""
        return float(self.system.edf.sum())

    @property
    def roughness(self) -> float:
        """The value of the penalty."""
        return float(np.sum(self.system.penalty * self.system.theta**2))

    @cached_property
    def curves(self) -> "Solution":
        """The same fit on actual curves: all of them, or the sample that stands for sufficient statistics."""
        summary = self.problem.obs.summary
        return self.on(summary.sample) if summary else self

    def on(self, obs: Observations) -> "Solution":
        """Return the same fit on some of the complete curves that its sufficient statistics summarize."""
        return replace(self, problem=replace(self.problem, obs=obs))

    @cached_property
    def held_out(self) -> Array:
        """The residuals of fits that left out each curve's unit."""
        return self.problem.held_out(self.system)

    @property
    def held_out_error(self) -> float:
        """The weighted mean square of the held-out residuals."""
        obs = self.curves.problem.obs
        return float(obs.weights @ np.sum(self.curves.held_out**2, axis=1) / obs.n_points)
