"""The default estimator: which runs of the loop it makes, and which of them it keeps."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from funcreg._typing import Array
from funcreg.covariance.models import Errors, IndependentErrors, KernelErrors
from funcreg.fitting.criteria import CRITERIA
from funcreg.fitting.loop import Loop, Tolerance
from funcreg.fitting.solution import Solution
from funcreg.smoothing.penalties import AdaptivePenalty, SearchedPenalty
from funcreg.smoothing.prior import POWER_S, SIZE, Prior
from funcreg.smoothing.search import correct, far_start
from funcreg.tuning import TUNING

_SEARCH = Tolerance(movement=0.1, gain=1e-2, rounds=15)
_ONCE = replace(_SEARCH, rounds=1)
# Below a gain of one standard error, the winner's curse would leave nothing of an order.
_LEAST_GAIN = 1.0
_INFORMATIVE = (
    "The points of a curve are weighed as if independent, as that predicts held-out curves clearly better. "
    "So the effects describe the values that were observed, and compare subjects at the same time. To use "
    "the changes within a curve, or to allow for subjects who drop out, name a kernel such as errors='gp'."
)


def fit_adaptive(
    loop: Loop, errors: Errors, criterion: str, n_nu: int, fixed: Array | None
) -> tuple[Solution, list[str]]:
    """Fit with the adaptive penalty, at `fixed` parameters or searched ones, and return any notes.

    A learned covariance and the random curves' always come from the searched fit. They are then not
    distorted by a poor choice of parameters, and a fit at the searched ones repeats exactly.
    """
    blocks = [block for block in loop.blocks if not block.is_grouping]
    fitter = _Fitter(loop, Prior(blocks, loop.obs.modes.roughness, loop.variance), criterion == "cv")
    start = errors
    if fixed is not None and loop.levels and isinstance(errors, KernelErrors) and errors.is_fixed:
        start = replace(errors, model=None, is_fixed=False)
    solution, notes = fitter.search(start)
    penalty = solution.penalty
    assert isinstance(penalty, SearchedPenalty)
    final = penalty.held() if fixed is None else replace(penalty.held(), parameters=fixed, is_chosen=False)
    if fixed is None and criterion not in ("cv", "reml"):
        final = _rescaled(solution, final, criterion, n_nu)
    learn = fixed is not None and not solution.errors.is_working and not loop.levels
    found = loop.run(final, solution.errors if start is errors else errors, solution, Tolerance(), learn)
    return replace(found, settled=found.settled and (penalty.converged or fixed is not None)), notes


@dataclass(frozen=True, eq=False)
class _Fitter:
    loop: Loop
    prior: Prior
    validates: bool

    def search(self, errors: Errors) -> tuple[Solution, list[str]]:
        """Search under working independence, and then under the error model if that may do better."""
        loop = self.loop
        is_optional = errors.is_working and not loop.levels
        # A rough fit to curves of counts or of 0 and 1 follows each point, which spoils the working weights.
        is_rough = loop.family.is_linear or loop.obs.y.shape[1] == 1
        parameters = self.prior.centre.copy()
        for terms, kind in self.prior.coordinates(parameters) if is_rough else ():
            parameters[terms, kind] -= TUNING.light_start * TUNING.spread[kind] * (kind < POWER_S)
        parameters[self.prior.orders > self.prior.orders.min(), SIZE] += np.inf if self.validates else 0.0
        noise = loop.variance if loop.family.is_linear else 1.0
        pilot = SearchedPenalty(self.prior, parameters, noise, self._least_noise)
        independent = self._searched(
            pilot, None, np.isfinite(parameters[:, SIZE]), _SEARCH if errors.is_working else _ONCE
        )
        if not errors.is_working:
            return self._by_order(self._under(errors, independent, 0.0)), []
        independent = self._by_order(independent)
        if not is_optional:
            return self._under(errors, independent, 0.0), []
        if loop.obs.y.shape[1] == 1 or not loop.family.is_linear:
            return independent, []
        return self._better_weighted(independent, errors, pilot)

    def _searched(
        self, first: SearchedPenalty, last: Solution | None, terms: Array, tolerance: Tolerance = _SEARCH
    ) -> Solution:
        """Search, and again from afar if that missed the better optimum for some terms."""
        near = self.loop.run(first, last.errors if last else IndependentErrors(), last, tolerance)
        penalty = near.penalty
        assert isinstance(penalty, SearchedPenalty) and penalty.marginal is not None
        if (start := far_start(penalty.marginal, penalty.prior, penalty.parameters, terms)) is None:
            return near
        far = self.loop.run(replace(penalty, parameters=start, marginal=None), near.errors, near, tolerance)
        return far if far.held_out_error < near.held_out_error else near

    @property
    def _least_noise(self) -> float:
        # A few outcomes can be fitted exactly, which must not pass for an absence of noise.
        return self.loop.family.least_dispersion if self.loop.obs.y.shape[1] == 1 else 0.0

    def _under(self, errors: Errors, start: Solution, correction: Array | float) -> Solution:
        """Search again under another error model."""
        penalty = start.penalty
        assert isinstance(penalty, SearchedPenalty)
        parameters = penalty.parameters - penalty.correction + correction
        least = self._least_noise if errors.is_working else None
        searched = SearchedPenalty(self.prior, parameters, 1.0, least, correction=correction)
        return self.loop.run(
            searched, errors, start, replace(_SEARCH, rounds=6 if start.link is None else 15)
        )

    def _better_weighted(
        self, independent: Solution, errors: Errors, pilot: SearchedPenalty
    ) -> tuple[Solution, list[str]]:
        """Weigh by the learned covariance, unless held-out curves speak against it.

        It is the more efficient weighting if the model is right. A term that reads a curve never is quite
        right, and extra weight on the quiet times then fits them at the cost of the rest. So with such a term
        the covariance is stationary, which for complete curves the search has already allowed for.
        """
        penalty, is_separable = independent.penalty, independent.problem.is_separable
        assert isinstance(penalty, SearchedPenalty)
        errors = replace(errors, is_stationary=bool(self.prior.is_functional.any()))
        if is_separable and errors.is_stationary:
            return independent, []
        # An effect that smoothing has left in the residuals would pass for noise at its time, and stay there.
        start = independent if errors.is_stationary else self._held(pilot, independent)
        weighted = self._under(errors, start, penalty.correction)
        if weighted.gain_over(independent) > -TUNING.clear_loss:
            return weighted, []
        return independent, [_INFORMATIVE] * (not is_separable)

    def _by_order(self, solution: Solution) -> Solution:
        """Correct the lowest order's prior, then add each higher order if it predicts clearly better."""
        if not self.validates:
            return solution
        orders = self.prior.orders
        best = self._corrected(solution, orders == orders.min())
        for order in np.unique(orders)[1:]:
            penalty, new = best.penalty, orders == order
            assert isinstance(penalty, SearchedPenalty)
            parameters = penalty.parameters.copy()
            parameters[new, SIZE] = self.prior.centre[new, SIZE]
            start = replace(penalty, parameters=parameters, marginal=None)
            trial = self._corrected(self._searched(start, best, new), new)
            if (gain := trial.gain_over(best)) > _LEAST_GAIN:
                best = self._shifted(
                    trial, np.outer(new, np.arange(5) == SIZE) * TUNING.winners_curse / gain**2
                )
        return best

    def _corrected(self, solution: Solution, terms: Array) -> Solution:
        penalty, terms = solution.penalty, terms & self.prior.is_functional
        assert isinstance(penalty, SearchedPenalty) and penalty.marginal is not None
        if not terms.any():
            return solution
        return self._shifted(solution, correct(penalty.marginal, penalty.prior, penalty.parameters, terms))

    def _shifted(self, solution: Solution, change: Array) -> Solution:
        penalty = solution.penalty
        assert isinstance(penalty, SearchedPenalty)
        penalty = replace(
            penalty, parameters=penalty.parameters + change, correction=penalty.correction + change
        )
        return self._held(penalty, solution)

    def _held(self, penalty: SearchedPenalty, start: Solution) -> Solution:
        """Fit at a penalty without searching, so that a later search can go on from there."""
        found = self.loop.run(penalty.held(), start.errors, start, _SEARCH, learn=False)
        return replace(found, penalty=penalty)


def _rescaled(solution: Solution, penalty: AdaptivePenalty, criterion: str, n_nu: int) -> AdaptivePenalty:
    """Return the multiple of a penalty at which one of the paper's criteria is lowest."""

    def score(log_factor: float) -> float:
        trial = solution.with_penalty(penalty.scaled(np.exp(log_factor)))
        return min(CRITERIA[criterion](trial, n_nu), np.finfo(float).max)

    return penalty.scaled(np.exp(minimize_scalar(score, bounds=(-8, 8), options={"xatol": 0.2}).x))
