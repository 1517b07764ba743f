"""The paper's estimator: one lam, and the highest of the loop's optima in nu."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from funcreg._typing import Array
from funcreg.covariance import ErrorModel, candidate_errors
from funcreg.covariance.models import Errors, KernelErrors
from funcreg.exceptions import ModelError
from funcreg.fitting.criteria import CRITERIA
from funcreg.fitting.loop import Loop, Tolerance
from funcreg.fitting.solution import UNIT_ERRORS, Solution, as_residuals
from funcreg.smoothing.penalties import PaperPenalty

# Errors with less than this share of the response's variance are rounding errors.
EXACT = 1e-16
_MAX_DECADES = 40
_ROUGH, _FINE = Tolerance(gain=1e-6, rounds=300), Tolerance(gain=1e-12, rounds=300)
# These criteria take the training residuals at face value, which fails beyond this mean leverage.
_TRUSTING, _CROWDED = ("gic", "maic"), 0.5


def _height(solution: Solution) -> float:
    return solution.loglik - solution.roughness / 2


def _is_limit(solution: Solution) -> bool:
    """Tell whether the errors' correlated part is in effect constant along a curve."""
    model = solution.kernel
    covariance = model.covariance(np.linspace(*solution.outcomes.sampling.domain, 3))
    return bool(model.nu[0] and covariance.min() > 0.999 * model.nu[0])


def _is_separated(solution: Solution) -> bool:
    """Tell whether every mean is on the edge of the family's range, so that the likelihood has no maximum."""
    obs, family = solution.outcomes, solution.family
    if family.is_linear:
        return False
    variances = family.variance(solution.means(solution.residuals))[obs.mass > 0]
    return bool(variances.max() < 1e-8 * family.variance(np.average(obs.y, weights=obs.mass)))


@dataclass(frozen=True, eq=False)
class _Fitter:
    loop: Loop
    errors: KernelErrors
    criterion: str
    n_nu: int

    @property
    def pilot(self) -> ErrorModel:
        """The fixed errors, or independent ones with the response's own variance."""
        obs = self.loop.obs.curves
        return self.errors.model or ErrorModel("iid", (0, 0, float(obs.y[obs.mass > 0].var()) or 1.0))

    def climb(self, model: ErrorModel, lam: float, tolerance: Tolerance | None) -> Solution:
        """Alternate from one start, or without a tolerance only solve there."""
        errors = replace(self.errors, model=model, thorough=True, tolerance=(tolerance or _FINE).gain / 10)
        learn = tolerance is not None and (not errors.is_fixed or self.loop.family.estimates_alpha)
        return self.loop.run(PaperPenalty(self.loop.blocks, lam), errors, None, tolerance or _FINE, learn)

    def best(self, lam: float, near: ErrorModel, tolerance: Tolerance) -> tuple[Solution, list[str]]:
        """Alternate from every optimum of the likelihood in nu, and keep the highest.

        The limit nu2 = 0 is taken only if there is no other: it does not solve the likelihood equations,
        which GIC and GBIC assume.
        """
        if self.errors.is_fixed:
            return self.climb(self.pilot, lam, tolerance), []
        kind, first = self.errors.kind, self.climb(near, lam, None)
        own = as_residuals(first.problem.obs, first.residuals)
        starts = candidate_errors(
            kind, self.errors.period, own.sampling, own.values, own.weights, n_curves=own.count
        )
        optima = [self.climb(start, lam, _ROUGH) for start in starts + [near] * (near.kind == kind)]
        best = max(optima, key=lambda optimum: (not _is_limit(optimum), _height(optimum)))
        final, limit = self.climb(best.kernel, lam, tolerance), max(optima, key=_height)
        if not _is_limit(limit) or _height(limit) <= _height(final) + 1:
            return final, []
        nu = ", ".join(f"{value:.4g}" for value in limit.kernel.nu)
        return final, [
            f"nu is the highest proper maximum. The penalized log-likelihood is "
            f"{_height(limit) - _height(final):.1f} higher as nu2 tends to 0, where each curve has a random "
            f"level: fit that with nu=({nu})."
        ]

    def score(self, solution: Solution) -> float:
        value = CRITERIA[self.criterion](solution, self.n_nu)
        return value if np.isfinite(value) else np.inf

    def lowest(self, scores: dict[float, float]) -> float:
        if min(scores.values()) == np.inf:
            raise ModelError(f"{self.criterion} is not finite at any lam. Lower k, or use another criterion.")
        return min(scores, key=scores.__getitem__)

    def choose(self) -> tuple[float, ErrorModel, list[str]]:
        """Walk down by decades from a lam that leaves only the null space, then refine around the best."""
        pilot, points = self.climb(self.pilot, 1.0, None), self.loop.obs.n_points
        penalty, regressors = pilot.system.penalty, self.loop.obs.regressors
        if not penalty.any():
            return 0.0, self.pilot, []
        largest = sum(np.sum(part**2) for part in (regressors.static, regressors.varying) if part is not None)
        information = pilot.problem.mode_information.sum() * pilot.problem.curve_weights.mean()
        log = float(np.ceil(np.log10(10 * largest * information / penalty[penalty > 0].min())))
        model = self.best(10**log, self.pilot, _ROUGH)[0].kernel
        unpenalized = self.climb(model, 0.0, None)
        # Without noise the likelihood has no maximum, and the criteria are made of rounding errors.
        if unpenalized.edf < points - 0.5 and unpenalized.deviance < EXACT * points * self.loop.variance:
            return 0.0, model, []
        path: dict[float, tuple[float, ErrorModel]] = {}
        for _ in range(_MAX_DECADES):
            optimum = self.climb(model, 10**log, _ROUGH)
            path[log] = self.score(optimum), (model := optimum.kernel)
            if optimum.edf > 0.999 * unpenalized.edf:
                break
            log -= 1
        centre = self.lowest({log: score for log, (score, _) in path.items()})
        model = path[centre][1]
        if centre in (min(path), max(path)):
            end = "the largest lam tried, so only the penalty's null space is left"
            if centre == min(path):
                end = "the smallest lam tried, so the fit is in effect unpenalized"
            return 10**centre, model, [f"{self.criterion} is lowest at {end}."]
        found = minimize_scalar(
            lambda log: self.score(self.climb(model, 10**log, _ROUGH)),
            bounds=(centre - 1, centre + 1),
            options={"xatol": 0.05},
        )
        return float(10 ** (found.x if found.fun < path[centre][0] else centre)), model, []


def fit_paper(
    loop: Loop, errors: Errors, criterion: str, n_nu: int, candidates: Array | None
) -> tuple[Solution, list[str]]:
    """Fit the paper's penalty, at the best of some `candidates` for lam or of all, and return any notes."""
    if not isinstance(errors, KernelErrors):
        errors = KernelErrors(kind="iid", model=UNIT_ERRORS, is_fixed=True)
    fitter, notes = _Fitter(loop, errors, criterion, n_nu), []  # type: _Fitter, list[str]
    if candidates is None:
        lam, near, notes = fitter.choose()
        solution, more = fitter.best(lam, near, _FINE)
    else:
        optima = {float(lam): fitter.best(lam, fitter.pilot, _FINE) for lam in candidates}
        lam = fitter.lowest(
            {lam: fitter.score(x[0]) if len(optima) > 1 else 0.0 for lam, x in optima.items()}
        )
        solution, more = optima[lam]
    obs, size = loop.obs, solution.system.theta.size
    if lam == 0 and _is_separated(solution):
        solution = replace(solution, settled=False)
    most = min(obs.count * obs.psi.size, obs.n_points)
    if (
        (candidates is None or len(candidates) > 1)
        and criterion in _TRUSTING
        and solution.edf > _CROWDED * most
    ):
        more.append(
            f"The fit uses {solution.edf:.0f} of the {most} degrees of freedom that these curves offer, and "
            f"{criterion} then tends to overfit. Compare criterion='cv', or the adaptive penalty."
        )
    if lam == 0 and solution.edf < size - 0.5:
        more.append(
            f"Only {solution.edf:.0f} of {size} coefficients are identified, so a generalized inverse "
            "was used."
        )
    return solution, notes + more
