"""Maximum likelihood for the error model, given residuals."""

import math
from dataclasses import dataclass

import numpy as np

from funcreg._typing import Array
from funcreg.covariance.inducing import square_root
from funcreg.covariance.kernels import ErrorModel, find_kernel
from funcreg.covariance.likelihood import weighted
from funcreg.covariance.newton import maximize
from funcreg.covariance.profile import Profile
from funcreg.covariance.sampling import Sampling
from funcreg.covariance.scan import representative, scan
from funcreg.exceptions import ModelError

_WORK_BUDGET = 10_000  # for one likelihood, in the units of Sampling.work
_FEWEST_CURVES = 12
_PERFECT_FIT_VARIANCE = float(np.finfo(float).eps) ** 2


@dataclass(frozen=True)
class ErrorFit:
    """An estimated error model, whether its search converged, and the Newton steps that it took."""

    errors: ErrorModel
    converged: bool
    iterations: int


def estimate_errors(
    kind: str,
    period: float | None,
    sampling: Sampling,
    residuals: Array,
    weights: Array | None = None,
    *,
    start: ErrorModel | None = None,
    n_curves: float | None = None,
    thorough: bool = False,
    tolerance: float = 1e-8,
) -> ErrorFit:
    """Estimate nu by maximum likelihood.

    Parameters
    ----------
    kind, period
        As in `ErrorModel`.
    sampling : Sampling
        Where the curves were observed.
    residuals : ndarray of shape (n, m)
        With zero at unobserved places.
    weights : ndarray of shape (n,), optional
        Positive numbers that divide each curve's covariance.
    start : ErrorModel, optional
        Search only from here. Otherwise a scan of nu2 and nu3 / nu1 finds where to start.
    n_curves : float, optional
        Says that the rows, on a complete grid, are a square root of this many curves' scatter matrix.
    thorough : bool
        Climb from every peak of a finer scan, and use all curves however many or long they are.
    tolerance : float
        Stop when a step promises less log-likelihood than this for each observed point.

    Returns
    -------
    ErrorFit
        An estimate on a bound of the search counts as converged.
    """
    fits = _search(kind, period, sampling, weighted(residuals, weights), start, n_curves, thorough, tolerance)
    return fits[0]


def candidate_errors(
    kind: str,
    period: float | None,
    sampling: Sampling,
    residuals: Array,
    weights: Array | None = None,
    *,
    n_curves: float | None = None,
    tolerance: float = 1e-8,
) -> list[ErrorModel]:
    """Return the distinct local maxima that a thorough `estimate_errors` finds, best first."""
    fits = _search(kind, period, sampling, weighted(residuals, weights), None, n_curves, True, tolerance)
    return [fit.errors for fit in fits]


def _within_budget(sampling: Sampling, residuals: Array) -> tuple[Sampling, Array]:
    """Return a subsample of the curves, if a likelihood of them all would cost too much."""
    work = sampling.work if sampling.observed is not None else 0 if sampling.is_exact else residuals.size / 40
    if work <= _WORK_BUDGET:
        return sampling, residuals
    rows = representative(sampling, residuals, max(int(len(residuals) * _WORK_BUDGET / work), _FEWEST_CURVES))
    return (sampling.take(rows), residuals[rows]) if residuals[rows].any() else (sampling, residuals)


def _search(
    kind: str,
    period: float | None,
    sampling: Sampling,
    residuals: Array,
    start: ErrorModel | None,
    n_curves: float | None,
    thorough: bool,
    tolerance: float,
) -> list[ErrorFit]:
    """Return the distinct maxima found for weighted residuals, best first."""
    kernel, (n, m) = find_kernel(kind, period), residuals.shape
    n_points = (n_curves or n) * m if sampling.observed is None else int(sampling.counts.sum())
    variance = float(np.vdot(residuals, residuals)) / max(n_points, 1)
    if not math.isfinite(variance):
        raise ModelError("The residuals are too large or not finite. Rescale the response, or raise lam.")
    if kernel is None:
        return [ErrorFit(ErrorModel(kind, (0, 0, variance or _PERFECT_FIT_VARIANCE), period), True, 0)]
    if variance == 0:
        nu = (1e-6 * _PERFECT_FIT_VARIANCE, sampling.spacing**-kernel.power, _PERFECT_FIT_VARIANCE)
        return [ErrorFit(ErrorModel(kind, nu, period), True, 0)]

    if not thorough and n_curves is None:
        sampling, residuals = _within_budget(sampling, residuals)
    multiplicity = 1.0
    if sampling.observed is None:
        n = len(residuals)
        if n > 2 * m and sampling.is_exact:
            residuals = square_root(residuals.T @ residuals)
        multiplicity = (n_curves or n) / len(residuals)
    profile = Profile(kernel, period, sampling, residuals, multiplicity)

    if start is not None and start.kind == kind:
        starts = [np.log([start.nu[1], start.nu[2] / start.nu[0]])]
    else:
        starts = scan(profile, fine=False)[:1] + (scan(profile, fine=True) if thorough else [])
    found: dict[float, ErrorFit] = {}
    for place in starts:
        point, converged, iterations = maximize(profile, place, tolerance)
        # Maxima are told apart by height, since on a flat ridge one maximum has many places.
        if all(abs(point.value - value) > max(20 * tolerance, 1e-8) for value in found):
            nu = (point.scale, point.shape.nu2, point.scale * point.shape.ratio)
            found[point.value] = ErrorFit(ErrorModel(kind, nu, period), converged, iterations)
    return [found[value] for value in sorted(found, reverse=True)]
