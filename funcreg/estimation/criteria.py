"""The criteria that compare fits. Smaller is better; docs/methods.md gives the formulas."""

from collections.abc import Callable

import numpy as np

from funcreg._typing import Array
from funcreg.estimation.solution import Solution

# The least curvature granted to a log error parameter. One that sits on a bound has none.
_LEAST_CURVATURE = 0.5


def gcv(fit: Solution) -> float:
    """Return the generalized cross-validation score, over observed points."""
    points = fit.problem.obs.n_points
    remainder = 1 - (fit.edf + fit.n_nu) / points
    return fit.deviance / points / remainder**2 if remainder > 0 else np.inf


def maic(fit: Solution) -> float:
    """Return the AIC with effective degrees of freedom."""
    return -2 * fit.loglik + 2 * (fit.edf + fit.n_nu)


def reml(fit: Solution) -> float:
    """Return minus twice the likelihood with the coefficients integrated out."""
    unpenalized = np.count_nonzero(fit.system.penalty == 0)
    return float(-2 * fit.loglik + fit.roughness + fit.system.log_ratio - unpenalized * np.log(2 * np.pi))


class _ErrorBlock:
    """The part of the information that belongs to the log error parameters, with theta eliminated."""

    def __init__(self, fit: Solution) -> None:
        curves = fit.curves
        problem, obs = curves.problem, curves.problem.obs
        self.scale = fit.problem.obs.count / obs.count
        derivatives = problem.precision.derivatives(curves.residuals, obs.weights)
        cross = self.scale * np.array(
            [obs.regressors.total_score(rows, problem.psi, True) for rows in derivatives.mixed]
        )
        self.shifts = fit.system.solve(cross)
        information = -self.scale * derivatives.hessian - np.einsum("apl,bpl->ab", cross, self.shifts)
        values, self._vectors = np.linalg.eigh(information)
        self.curvatures = np.maximum(values, _LEAST_CURVATURE)
        moved = obs.regressors.predict(self.shifts, problem.psi)
        self.scores = derivatives.scores - np.einsum("anm,nm->na", moved, problem.weigh(curves.residuals))

    def solve(self, right: Array) -> Array:
        return right @ self._vectors / self.curvatures @ self._vectors.T


def gic(fit: Solution) -> float:
    """Return the generalized information criterion, with Q the mean of the curves' score products."""
    curves, count = fit.curves, fit.problem.obs.count
    pull = fit.system.penalty * fit.system.theta
    norms = curves.problem.score_norms(fit.system, curves.residuals)
    # At the optimum the curves' scores for theta add up to the pull of the penalty.
    trace = count * norms.mean() - np.sum(pull * fit.system.solve(pull)) / count
    if fit.n_nu:
        block = _ErrorBlock(fit)
        penalized = block.scores + np.einsum("apl,pl->a", block.shifts, pull) / count
        trace += block.scale * np.sum(penalized * block.solve(block.scores))
    return float(-2 * fit.loglik + 2 * trace)


def gbic(fit: Solution) -> float:
    """Return the generalized Bayesian information criterion, which a fit without a penalty lacks."""
    if not fit.system.penalty.any():
        return np.nan
    if not fit.n_nu:
        return reml(fit)
    errors = fit.problem.precision.errors
    # The paper's R is in nu itself, not in its logs, and is a mean over the curves.
    units = 2 * np.log(np.array(errors.nu)[list(errors.free)]) + np.log(fit.problem.obs.count)
    return reml(fit) + float(np.sum(np.log(_ErrorBlock(fit).curvatures) - units))


CRITERIA: dict[str, Callable[[Solution], float]] = {
    "cv": lambda fit: fit.held_out_error,
    "reml": reml,
    "gcv": gcv,
    "maic": maic,
    "gic": gic,
    "gbic": gbic,
}
