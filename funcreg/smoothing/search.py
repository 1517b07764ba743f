"""The choice of the prior's parameters: by marginal likelihood, and then corrected by held-out error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.special import chdtri

from funcreg._typing import Array
from funcreg.smoothing.prior import LOWER, POWER_S, ROUGH_S, SIZE, UPPER, Prior
from funcreg.solvers.problem import Evidence, Marginal
from funcreg.tuning import TUNING

_MAX_STEPS = 40
# The search stops when a step promises less deviance than this, and the noise has settled this well.
_NEGLIGIBLE_GAIN, _NEGLIGIBLE_CHANGE = 0.1, 0.05
# A posterior is followed along these multiples of its prior's spread, until its deviance rises by this much.
_NODES, _FAR = np.array([0.8, 1.7, 2.7, 4.0, 6.0]), 3.5
# The log sizes at which plain ridge regression is tried. A product's columns are standardized, so one does.
_FAR_SIZES, _FAR_PRODUCT_SIZES = (-9.0, -16.0, -23.0), (0.0,)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The log posterior of the free parameters near some values, on the scale of a deviance."""

    prior: Prior
    parameters: Array
    coordinates: Sequence[tuple[Array, int]]
    evidence: Evidence
    # Added to the deviance for each unit of a log size. One makes the prior flat in the standard deviation.
    tilt: float = 0.0

    @cached_property
    def _tilts(self) -> Array:
        return self.tilt * np.array([kind == SIZE for _, kind in self.coordinates])

    @cached_property
    def spread(self) -> Array:
        """The standard deviations of the parameters' own prior."""
        return np.array([TUNING.spread[kind] for _, kind in self.coordinates])

    @cached_property
    def away(self) -> Array:
        """How far each parameter lies from its prior's centre, in standard deviations."""
        offsets = self.parameters - self.prior.centre
        return np.array([offsets[terms.argmax(), kind] for terms, kind in self.coordinates]) / self.spread

    @property
    def deviance(self) -> float:
        """Minus twice the log posterior."""
        return self.evidence.deviance + float(self.away @ (self.away + self._tilts * self.spread))

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        return self.prior.slopes(self.parameters, self.coordinates)

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """The squares and the edf in each mode: of each term, and then along each free parameter."""
        terms = self.prior.owners == np.arange(len(self.parameters))[:, None]
        return self.evidence.sums(np.vstack([terms, self._slopes[0]]))

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return float(self._sums[1][: len(self.parameters)].sum())

    def derivatives(self) -> tuple[Array, Array]:
        """Return the gradient and a positive definite stand-in for the Hessian."""
        evidence, owners, terms = self.evidence, self.prior.owners, len(self.parameters)
        (columns, modes), (squares, edf) = self._slopes, self._sums
        gradient = np.vecdot(squares[terms:] - edf[terms:], modes) + 2 * self.away / self.spread + self._tilts
        # The deviance is about squares * exp(x) - edf * x, whose Newton step is exact with this curvature.
        squares, edf = (part[:terms].sum(axis=1) + 1e-3 for part in (squares, edf))
        exponents = np.log(edf / squares) + 1e-9
        columns = columns * np.sqrt(np.expm1(exponents) / exponents)[owners]
        return gradient, evidence.curvature(columns, modes) + np.diag(2 / self.spread**2)

    def moved(self, step: Array) -> Array:
        """Return the parameters after a step in the free ones."""
        parameters = self.parameters.copy()
        for (terms, kind), change in zip(self.coordinates, step, strict=True):
            moved = parameters[terms, kind] + change
            parameters[terms, kind] = np.minimum(np.maximum(moved, LOWER[kind]), UPPER[kind])
        return parameters


def maximize(
    marginal: Marginal, prior: Prior, parameters: Array, tilt: float = 0.0
) -> tuple[Posterior, bool]:
    """Climb to the parameters' posterior mode by damped Newton steps, measuring the noise on the way."""
    coordinates = prior.coordinates(parameters)

    def at(parameters: Array, precision: Array) -> Posterior:
        return Posterior(prior, parameters, coordinates, marginal.evidence(precision), tilt)

    precision = prior.precision(parameters)
    change, damping, here = marginal.measure_noise(precision), 0.0, at(parameters, precision)
    for _ in range(_MAX_STEPS if coordinates else 0):
        gradient, hessian = here.derivatives()
        negligible = _NEGLIGIBLE_GAIN * (1 + here.edf / 100)
        while True:
            step = -np.linalg.solve(hessian + np.diag(damping / here.spread**2), gradient)
            step /= max(np.max(abs(step) / here.spread) / 1.5, 1.0)
            if (gain := -gradient @ step - step @ hessian @ step / 2) < negligible:
                break
            moved = here.moved(step)
            trial = at(moved, proposed := prior.precision(moved))
            achieved = (here.deviance - trial.deviance) / gain
            damping = damping / 4 if achieved > 0.5 else damping if achieved > 0.2 else 4 * damping + gain
            if achieved > 0:
                here, precision = trial, proposed
                break
        if gain < negligible and change < _NEGLIGIBLE_CHANGE:
            return here, True
        if change := marginal.measure_noise(precision):
            here = at(here.parameters, precision)
    return here, not coordinates or gain < 10 * negligible


def inflated(marginal: Marginal, prior: Prior, evidence: Evidence) -> Prior:
    """Return the prior with room for the modes whose coefficients it cannot explain.

    One spectrum must serve hundreds of faint modes, and would otherwise shrink a few strong ones with them.
    """
    terms, modes = np.flatnonzero(prior.is_curve), len(prior.roughness)
    members = 1.0 * (prior.owners == terms[:, None])
    counts, (squares, edf) = members.sum(axis=1, keepdims=True), evidence.sums(members)
    # Under the prior, squares over edf is a chi-square over its degrees of freedom.
    ratios = np.divide(squares, edf, out=np.zeros_like(edf), where=edf > 1e-10)
    excess = ratios - _critical_ratios(tuple(counts.ravel()), modes, TUNING.outlying_mode)
    if not (is_outlying := excess > 0).any():
        return prior
    inflation, kept = np.ones((len(prior.blocks), modes)), edf / counts / marginal.mode_weights
    inflation[terms] += np.divide(excess, kept, out=np.zeros_like(edf), where=is_outlying)
    return replace(prior, inflation=inflation)


@lru_cache(maxsize=16)
def _critical_ratios(counts: tuple[float, ...], modes: int, level: float) -> Array:
    freedom = np.array(counts)[:, None]
    return chdtri(freedom, level / np.arange(1, modes + 1) ** 2) / freedom


def _count(marginal: Marginal) -> int:
    return int(np.count_nonzero(np.bincount(marginal.units)))


def _held_out_deviance(marginal: Marginal, prior: Prior, parameters: Array) -> float:
    errors = marginal.held_out(prior.precision(parameters))
    norms = np.sqrt(errors + TUNING.softening * errors.mean())
    return 2 * _count(marginal) * float(np.log(max(norms.mean(), np.finfo(float).tiny)))


def far_start(marginal: Marginal, prior: Prior, parameters: Array, terms: Array) -> Array | None:
    """Return a far lighter prior for some terms that predicts clearly better, if there is one.

    An effect that is faint beside a predictor's baseline has its own optimum, beyond a plateau.
    """
    terms = terms & prior.is_functional
    if not (marginal.is_quick and terms.any()):
        return None
    here, best = _held_out_deviance(marginal, prior, parameters), None
    lowest = here - TUNING.restart_gain
    for j in np.flatnonzero(terms):
        for size in _FAR_PRODUCT_SIZES if prior.is_product[j] else _FAR_SIZES:
            trial = parameters.copy()
            trial[j, [SIZE, ROUGH_S, POWER_S]] = size, prior.centre[j, ROUGH_S], 0.0
            if (deviance := _held_out_deviance(marginal, prior, trial)) < lowest:
                lowest, best = deviance, trial
            # The error has about tripled, so the fit is past any plateau and follows the noise.
            elif deviance > lowest + _count(marginal):
                break
    return best


def correct(marginal: Marginal, prior: Prior, parameters: Array, terms: Array) -> Array:
    """Return what held-out error adds to the parameters of some terms.

    Their size is moved to its posterior mean, which is steadier than an optimum that a flat criterion leaves
    to chance. So is the shape along s of a product, which the likelihood does not choose.
    """
    deviance = partial(_held_out_deviance, marginal, prior)

    def direction(moved: Array, kind: int, spread: float) -> Array:
        """Return one standard deviation of a parameter, with the size that keeps each term's edf."""
        change = np.outer(moved, np.arange(parameters.shape[1]) == kind) * spread
        for j in np.flatnonzero(moved) if kind != SIZE else ():
            own = np.arange(len(moved)) == j
            (columns,), (modes,) = prior.slopes(parameters, [(own, kind)])
            change[j, SIZE] = -change[j, kind] * (columns @ mass @ modes) / mass[own[prior.owners]].sum()
        return change

    products, (size, rough, power) = terms & prior.is_product, TUNING.product_correction
    directions = [direction(terms & ~products, SIZE, TUNING.correction) + direction(products, SIZE, size)]
    if marginal.is_quick and products.any():
        edf = marginal.evidence(prior.precision(parameters)).edf.clip(0, 1)
        mass = edf * (1 - edf) + 1e-300
        directions += [direction(products, ROUGH_S, rough), direction(products, POWER_S, power)]
    current = parameters
    for change in directions:
        current = current + _posterior_mean(deviance, current, change) * change
    return np.subtract(current, parameters, out=np.zeros(current.shape), where=np.isfinite(parameters))


def _posterior_mean(deviance: Callable[[Array], float], start: Array, change: Array) -> float:
    """Return the posterior mean of x, for parameters ``start + x * change`` and x standard normal."""
    values = {0.0: deviance(start)}
    for sign in (1, -1):
        for x in sign * _NODES:
            lowest = min(value + at**2 for at, value in values.items())
            values[x] = deviance(start + x * change)
            if values[x] + x**2 > lowest + _FAR:
                break
    nodes = np.array(sorted(values))
    # Slopes are joined by lines, which is exact for a parabola and cannot swing as a spline can.
    fine, slopes = np.linspace(nodes[0], nodes[-1], 201), np.diff([values[x] for x in nodes]) / np.diff(nodes)
    total = np.cumsum(np.interp(fine, (nodes[1:] + nodes[:-1]) / 2, slopes)) * (fine[1] - fine[0]) + fine**2
    return float(np.average(fine, weights=np.exp((total.min() - total) / 2)))
