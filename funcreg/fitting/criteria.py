"""The criteria that compare fits, given how many error parameters were estimated. Smaller is better.

docs/methods.md gives the formulas.
"""

from collections.abc import Callable

import numpy as np

from funcreg._typing import Array
from funcreg.covariance import Precision
from funcreg.fitting.solution import Solution

# The least curvature granted to a log error parameter. One that sits on a bound has none.
_LEAST_CURVATURE = 0.5


def gcv(fit: Solution, n_nu: int) -> float:
    """Return the generalized cross-validation score, over observed points."""
    points = fit.outcomes.n_points
    remainder = 1 - (fit.edf + n_nu) / points
    return fit.deviance / points / remainder**2 if remainder > 0 else np.inf


def maic(fit: Solution, n_nu: int) -> float:
    """Return the AIC with effective degrees of freedom."""
    return -2 * fit.loglik + 2 * (fit.edf + n_nu)


def reml(fit: Solution, n_nu: int) -> float:
    """Return minus twice the likelihood with the coefficients integrated out."""
    fit = fit.under_kernel
    unpenalized = np.count_nonzero(fit.system.penalty == 0)
    return float(-2 * fit.loglik + fit.roughness + fit.system.log_ratio - unpenalized * np.log(2 * np.pi))


class _ErrorBlock:
    """The part of the information that belongs to the log error parameters, with theta eliminated."""

    def __init__(self, fit: Solution) -> None:
        curves = fit.problem.curves
        obs, residuals = curves.obs, curves.within_groups(curves.residuals(fit.system.theta))
        self.scale = fit.outcomes.count / obs.count
        derivatives = Precision(obs.sampling, fit.kernel).derivatives(residuals, obs.weights)
        cross = self.scale * obs.score(derivatives.mixed)
        # Random curves take up most of what a change in the errors would do to the population's.
        self.shifts = fit.system.solve(cross, 1e-6) * (curves.random is None)
        information = -self.scale * derivatives.hessian - np.einsum("apl,bpl->ab", cross, self.shifts)
        values, self._vectors = np.linalg.eigh(information)
        self.curvatures = np.maximum(values, _LEAST_CURVATURE)
        moved = obs.predict(self.shifts)
        self.scores = derivatives.scores - np.einsum("anm,nm->na", moved, curves.weighting.apply(residuals))

    def solve(self, right: Array) -> Array:
        return right @ self._vectors / self.curvatures @ self._vectors.T


def gic(fit: Solution, n_nu: int) -> float:
    """Return the generalized information criterion, with Q the mean of the curves' score products."""
    fit = fit.under_kernel
    system, curves, count = fit.system, fit.problem.curves, fit.outcomes.count
    # At the optimum the curves' scores for theta add up to the gradient of the penalty.
    gradient = system.penalty * system.theta
    norms = system.score_norms(curves, curves.residuals(system.theta))
    trace = (
        count * norms.mean() - np.sum(gradient * system.solve(gradient, 1e-6)) / count + fit.level_edf.sum()
    )
    if n_nu and fit.family.is_linear:
        block = _ErrorBlock(fit)
        penalized = block.scores + np.einsum("apl,pl->a", block.shifts, gradient) / count
        trace += block.scale * np.sum(penalized * block.solve(block.scores))
    return float(-2 * fit.loglik + 2 * trace)


def gbic(fit: Solution, n_nu: int) -> float:
    """Return the generalized Bayesian information criterion, which a fit without a penalty lacks."""
    fit = fit.under_kernel
    if not fit.system.penalty.any():
        return np.nan
    if not (n_nu and fit.family.is_linear):
        return reml(fit, n_nu)
    # The paper's R is in nu itself, not in its logs, and is a mean over the curves.
    units = 2 * np.log(np.array(fit.kernel.nu)[list(fit.kernel.free)]) + np.log(fit.outcomes.count)
    return reml(fit, n_nu) + float(np.sum(np.log(_ErrorBlock(fit).curvatures) - units))


CRITERIA: dict[str, Callable[[Solution, int], float]] = {
    "cv": lambda fit, n_nu: fit.held_out_error,
    "reml": reml,
    "gcv": gcv,
    "maic": maic,
    "gic": gic,
    "gbic": gbic,
}
