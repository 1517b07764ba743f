"""Standard errors and critical values, computed along a grid without forming its covariance."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod
from numbers import Real
from typing import TypeAlias

import numpy as np

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.design.coefficient_map import CoefficientMap
from funcreg.design.design import Design
from funcreg.design.functions import SharedTimes
from funcreg.exceptions import ModelError
from funcreg.inference.covariance import Covariance
from funcreg.inference.sensitivity import SensitivityMap

# A function on a grid that is linear in the coefficients.
LinearMap: TypeAlias = CoefficientMap | SensitivityMap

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


def _by_time(
    mapping: LinearMap, covariance: Covariance, as_draws: bool
) -> Iterator[tuple[int, Array, Array | None]]:
    """Yield each time's position, and two matrices whose product is the function there for each row of theta.

    The second is None if the first is already that product.
    """
    psi = covariance.functions(mapping.design.response.basis(mapping.times))
    pieces = [
        (np.ascontiguousarray((covariance.draws(rows) if as_draws else rows).transpose(2, 0, 1)), at, modes)
        for rows, at, modes in covariance.pieces(mapping.columns)
    ]
    for steps, matrix in mapping.matrices():
        positions, is_short = np.arange(len(psi))[steps], len(matrix) <= matrix.shape[1]
        (own, _, first), *rest = pieces
        reduce_first = is_short and len(positions) >= len(own)
        own = (own.reshape(-1, own.shape[2]) @ matrix.T).reshape(*own.shape[:2], -1) if reduce_first else own
        for part in chunks(len(positions), own[0].size):
            values = np.tensordot(psi[positions[part], first], own, axes=1)
            for detail, at, modes in rest:
                extra = np.tensordot(psi[positions[part], modes], detail, axes=1)
                if reduce_first:
                    values += np.tensordot(extra, matrix[:, at].T, axes=1)
                else:
                    values[..., at] += extra
            for j, at_time in zip(positions[part], values, strict=True):
                if is_short:
                    yield j, at_time if reduce_first else at_time @ matrix.T, None
                else:
                    yield j, at_time, matrix.T


def coefficient_errors(mapping: LinearMap, covariance: Covariance) -> Array:
    """Return the standard errors of a coefficient function."""
    variances = np.empty((prod(mapping.shape[:-1]), len(mapping.times)))
    for j, left, right in _by_time(mapping, covariance, False):
        pair = (left, left) if right is None else (left.T @ left @ right, right)
        variances[:, j] = np.einsum("cg,cg->g", *pair)
    return np.sqrt(np.maximum(variances, 0)).reshape(mapping.shape) * mapping.support


def coefficient_critical(mapping: LinearMap, covariance: Covariance, errors: Array, alpha: float) -> float:
    """Return how many of its standard `errors` make a band for the whole function at once."""
    if errors.size > _SEARCHED_VALUES:
        mapping = _thinned(mapping)
        errors = coefficient_errors(mapping, covariance)
    scales, maxima = _reciprocal(errors.reshape(-1, len(mapping.times))), np.zeros(1)
    for j, left, right in _by_time(mapping, covariance, True):
        standardized = left * scales[:, j] if right is None else left @ (right * scales[:, j])
        maxima = np.maximum(maxima, np.maximum(standardized.max(axis=1), -standardized.min(axis=1)))
    return float(covariance.simultaneous(maxima, alpha))


def _reciprocal(errors: Array) -> Array:
    return np.divide(1, errors, out=np.zeros_like(errors), where=errors > 1e-12 * errors.max())


def _thinned(mapping: LinearMap) -> LinearMap:
    ordered = [argument.levels is None for argument in mapping.arguments]
    most = max(int(_SEARCHED_VALUES ** (1 / (sum(ordered) + 1))), 5)
    points = [p[spaced(len(p), most)] if thin else p for p, thin in zip(mapping.points, ordered, strict=True)]
    return replace(mapping, points=tuple(points), times=mapping.times[spaced(len(mapping.times), most)])


def prediction_errors(
    design: Design, covariance: Covariance, data: Dataset, times: Array, alpha: float | None = None
) -> tuple[Array, Array]:
    """Return the (n, m) standard errors of predictions and, given `alpha`, each curve's critical value."""
    psi, factor = covariance.functions(design.response.basis(times)), covariance.factor
    errors, critical = np.empty((len(data), len(times))), np.full(len(data), np.nan)
    searched = spaced(len(times), _SEARCHED_TIMES)
    for rows in chunks(len(data), len(factor) * len(times), floats=2**23):
        regressors, columns = design.regressors(data.take(rows), times).compact()
        if design.random:
            parts = regressors.predict(covariance.rows(columns), psi)
        else:
            parts = covariance.predict(regressors, SharedTimes(psi))
        errors[rows] = np.sqrt(np.einsum("rnm,rnm->nm", parts, parts))
        if alpha is not None:
            standardized = covariance.draws(parts[..., searched]) * _reciprocal(errors[rows][:, searched])
            critical[rows] = covariance.simultaneous(np.abs(standardized).max(axis=2), alpha)
    return errors, critical
