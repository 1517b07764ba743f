"""A predictor's main modes of variation, and the model's answer when the predictor moves along one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funcreg._linalg import eigenpairs, gram_root
from funcreg._typing import Array
from funcreg.fitting.fit import Fit
from funcreg.inference.contrasts import Contrast, grid_of, one_curve, variables_of
from funcreg.plotting.axes import own_points
from funcreg.plotting.sample import pick
from funcreg.results.moves import filled_curves, is_kernel
from funcreg.terms.functional import FunctionalFactor
from funcreg.terms.variables import Argument, evaluate_curves

_SUBJECTS = 500


@dataclass(frozen=True, eq=False)
class Mode:
    """One principal component of a predictor, scaled to one standard deviation.

    Attributes
    ----------
    argument : Argument
    points, mean, shape : ndarray
        The curve at a score is ``mean + score * shape``.
    share : float
        Of the predictor's variance.
    reach : tuple
        The lowest and the highest score to show: two standard deviations, or less if the data end sooner.
    features : dict
        What a score of one adds to the features of each factor that reads the predictor. Empty if they are
        not linear in it, so that the moved curves themselves must be predicted.
    """

    argument: Argument
    points: Array
    mean: Array
    shape: Array
    share: float
    reach: tuple[float, float]
    features: dict[str, Array]


def _readers(fit: Fit, variable: str) -> dict[str, Any]:
    return {
        name: f for name, f in fit.design.factors.items() if f.takes_curve and f.expression.label == variable
    }


def has_modes(fit: Fit, variable: str) -> bool:
    """Tell whether the predictor's variation is known: from the data, or else from its smoother."""
    readers = _readers(fit, variable).values()
    return fit.training is not None or all(isinstance(f, FunctionalFactor) for f in readers)


def find_modes(fit: Fit, variable: str, times: Array, most: int) -> list[Mode]:
    """Return the leading modes. Features are linear in a curve, so a mode's are a blend of the subjects'."""
    design, readers = fit.design, _readers(fit, variable)
    if any(is_kernel(design, b.name) and variable in variables_of(design, b.name) for b in design.fixed):
        points = grid_of(design, variable)
        argument = Argument(variable, design.axes[variable], points)
        rows = filled_curves(
            fit.sample.data.curves[variable].take(pick(len(fit.sample.data), _SUBJECTS)), points
        )
        return _modes(fit, argument, points, rows, {}, most)
    first = next(iter(readers.values()))
    argument = first.argument or first.source
    points = own_points(argument, 183)
    if fit.training is None:
        # These stand-ins for subjects have the mean and the covariance of the real ones.
        root = gram_root(first.smoother.covariance)
        root = np.vstack([root, -root]) * np.sqrt(len(root))
        rows = (first.smoother.mean + root) @ first.smoother.basis(points).T
        features = {name: root @ factor.loadings for name, factor in readers.items()}
    else:
        data = fit.sample.data.take(pick(len(fit.sample.data), _SUBJECTS))
        rows = filled_curves(evaluate_curves(first.expression, data), points)
        features = {name: factor.features(data, times) for name, factor in readers.items()}
    return _modes(fit, argument, points, rows, features, most)


def _modes(
    fit: Fit, argument: Argument, points: Array, rows: Array, features: dict[str, Array], most: int
) -> list[Mode]:
    mean = rows.mean(axis=0)
    weighted = (rows - mean) * np.sqrt(np.gradient(points))
    variances, vectors = eigenpairs(weighted.T @ weighted / len(rows))
    modes = []
    for variance, vector in zip(variances[::-1][:most], vectors.T[::-1], strict=False):
        if variance > 1e-8 * variances[-1]:
            scores = weighted @ vector / np.sqrt(variance)
            low, high = (-2, 2) if fit.training is None else np.clip([scores.min(), scores.max()], -2, 2)
            blend = scores / len(rows)
            moved = {name: np.tensordot(blend, values, 1) for name, values in features.items()}
            share = variance / variances.sum()
            modes.append(Mode(argument, points, mean, blend @ (rows - mean), share, (low, high), moved))
    return modes


def respond(fit: Fit, times: Array, moves: Sequence[tuple[Mode, Array]]) -> Array:
    """Return the (scores, times) linear predictor of an average subject, moved along some modes."""
    design, count = fit.design, len(moves[0][1])
    if not all(mode.features for mode, _ in moves):
        return _predicted(fit, times, moves)
    features = {
        name: np.full(count, -1)
        if factor.is_grouping
        else np.zeros((count, *[len(times)] * factor.varies_in_time, len(factor.roughness)))
        for name, factor in design.factors.items()
    }
    for mode, scores in moves:
        for name, step in mode.features.items():
            features[name] = features[name] + np.multiply.outer(scores, step)
    if fit.training is None:
        labels = design.coding.labels
        typical = {
            t.name: np.zeros(len(labels[t.name])) if t.scalars else np.ones(1) for t in design.formula.terms
        }
    else:
        coded = design.scalar_columns(fit.sample.data.take(pick(len(fit.sample.data), 10 * _SUBJECTS)))
        typical = {name: columns.mean(axis=0) for name, columns in coded.items()}
    scalars = {name: np.tile(row, (count, 1)) for name, row in typical.items()}
    return design.assemble(features, scalars, times).predict(fit.estimate.theta, design.response.basis(times))


def _predicted(fit: Fit, times: Array, moves: Sequence[tuple[Mode, Array]]) -> Array:
    """Predict the moved curves, averaged over some of the subjects' other predictors."""
    few, rows = replace(fit, training=fit.sample.take(pick(len(fit.sample.data), 50))), []
    for j in range(len(moves[0][1])):
        setting = {}
        for mode, scores in moves:
            name, moved = mode.argument.variable, mode.mean + scores[j] * mode.shape
            # A transform may not exist beyond the values that were seen.
            seen = fit.sample.data.curves[name].values
            moved = np.interp(
                grid_of(fit.design, name), mode.points, moved.clip(np.nanmin(seen), np.nanmax(seen))
            )
            setting[name] = one_curve(fit.design, name, moved)
        rows.append(Contrast(few, ((1.0, setting),), times).link())
    return np.array(rows)


def change(
    fit: Fit, times: Array, mode: Mode, scores: Array, held: tuple[Mode, float] | None = None
) -> Array:
    """Return the linear predictor minus that at the mean curve, with another mode `held` at a score."""
    others = [(held[0], np.full(len(scores) + 1, held[1]))] if held else []
    link = respond(fit, times, [(mode, np.r_[0, scores]), *others])
    return link[1:] - link[0]


def linear_change(fit: Fit, times: Array, mode: Mode, scores: Array) -> Array:
    """Return the part of `change` that is linear in the score, which is its tangent at the mean curve."""
    below, above = change(fit, times, mode, np.array([-1e-3, 1e-3]))
    return np.outer(scores, (above - below) / 2e-3)
