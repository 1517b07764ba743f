"""Standard errors and critical values, computed along a grid without forming its covariance."""

from dataclasses import replace
from math import prod
from numbers import Real

import numpy as np

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.design.contrast import Contrast
from funcreg.design.design import Design
from funcreg.exceptions import ModelError
from funcreg.inference.covariance import Covariance

# The largest standardized error is sought among at most so many values of a function, spread evenly.
_SEARCHED_VALUES = 200_000
_SEARCHED_TIMES = 150


def check_level(alpha: object) -> float:
    """Check the share that a band may miss."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ModelError(f"alpha must lie between 0 and 1, such as 0.05 for a 95% band, not {alpha!r}.")
    return float(alpha)


def spaced(count: int, most: int) -> Array:
    """Return at most `most` evenly spaced positions out of `count`, with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def coefficient_errors(contrast: Contrast, covariance: Covariance) -> Array:
    """Return the standard errors of a coefficient function."""
    factor, psi = covariance.factor[:, contrast.columns], contrast.design.response.basis(contrast.times)
    variances = np.empty((prod(contrast.shape[:-1]), len(psi)))
    for steps, matrix in contrast.matrices():
        for j in range(len(psi))[steps]:
            at_time = factor @ psi[j]
            if len(matrix) <= at_time.shape[1]:
                variances[:, j] = np.sum((at_time @ matrix.T) ** 2, axis=0)
            else:
                variances[:, j] = np.einsum("gc,gc->g", matrix @ (at_time.T @ at_time), matrix)
    return np.sqrt(np.maximum(variances, 0)).reshape(contrast.shape) * contrast.support


def coefficient_critical(contrast: Contrast, covariance: Covariance, alpha: float) -> float:
    """Return the number of standard errors in a band for the whole function at once."""
    contrast = _thinned(contrast)
    draws = covariance.draws(covariance.factor[:, contrast.columns])
    psi, errors = contrast.design.response.basis(contrast.times), coefficient_errors(contrast, covariance)
    scales = _reciprocal(errors.reshape(-1, len(psi)))
    maxima = np.zeros(len(draws))
    for steps, matrix in contrast.matrices():
        for j in range(len(psi))[steps]:
            standardized = (draws @ psi[j]) @ (matrix.T * scales[:, j])
            maxima = np.maximum(maxima, np.maximum(standardized.max(axis=1), -standardized.min(axis=1)))
    return float(covariance.simultaneous(maxima, alpha))


def _reciprocal(errors: Array) -> Array:
    return np.divide(1, errors, out=np.zeros_like(errors), where=errors > 1e-12 * errors.max())


def _thinned(contrast: Contrast) -> Contrast:
    if prod(contrast.shape) <= _SEARCHED_VALUES:
        return contrast
    ordered = [argument.levels is None for argument in contrast.arguments]
    most = max(int(_SEARCHED_VALUES ** (1 / (sum(ordered) + 1))), 5)
    points = [
        p[spaced(len(p), most)] if thin else p for p, thin in zip(contrast.points, ordered, strict=True)
    ]
    return replace(contrast, points=tuple(points), times=contrast.times[spaced(len(contrast.times), most)])


def prediction_errors(
    design: Design, covariance: Covariance, data: Dataset, times: Array, alpha: float | None = None
) -> tuple[Array, Array]:
    """Return the (n, m) standard errors of predictions and, given `alpha`, each curve's critical value."""
    psi, factor = design.response.basis(times), covariance.factor
    errors, critical = np.empty((len(data), len(times))), np.full(len(data), np.nan)
    searched = spaced(len(times), _SEARCHED_TIMES)
    for rows in chunks(len(data), len(factor) * len(times), floats=2**23):
        parts = design.regressors(data.take(rows), times).predict(factor, psi)
        errors[rows] = np.sqrt(np.einsum("rnm,rnm->nm", parts, parts))
        if alpha is not None:
            standardized = covariance.draws(parts[..., searched]) * _reciprocal(errors[rows][:, searched])
            critical[rows] = covariance.simultaneous(np.abs(standardized).max(axis=2), alpha)
    return errors, critical
