"""``nl(x, z, ...)``: any smooth function of whole curves and scalars, through a kernel.

The kernel is the rational quadratic ``(1 + d² / shape) ** -shape``: a mixture of Gaussian kernels of all
length scales, which is one Gaussian for a large shape and has sharp and broad features for a small one.
It can be differentiated everywhere, as `Results.sensitivity` needs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import minimize

from funcreg._linalg import chunks, eigenpairs
from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.data.messages import listed
from funcreg.exceptions import DataError
from funcreg.formula import Expression, ScalarCoding, Special
from funcreg.terms.base import Factor, Setting, basis_size
from funcreg.terms.functional import FunctionalFactor
from funcreg.terms.random_curve import RandomCurveFactor
from funcreg.terms.variables import evaluate_numbers, evaluate_scalar
from funcreg.tuning import TUNING

# At most so many subjects choose the kernel, serve as its landmarks, and give the features' moments.
_SEARCHED, _LANDMARKS, _POOLED = 300, 800, 4000
_FEWEST_COMPONENTS, _MOST_COMPONENTS = 6, 150
# Components with less than this share of the first one's variance are not whitened further.
_WHITENING_FLOOR = 1e-4
# Directions with less than this share of the kernel's variance are rounding error.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Input:
    """One variable of the term, as principal scores whose variances add up to one.

    Attributes
    ----------
    expression : Expression
    curve : FunctionalFactor or None
        What reads a curve, with its gaps and its own times.
    levels : pandas.Index or None
        The categories of a scalar that is not a number.
    mean : ndarray of shape (K,)
    axes : ndarray of shape (K, d)
    """

    expression: Expression
    curve: FunctionalFactor | None
    levels: pd.Index | None
    mean: Array
    axes: Array

    saved: ClassVar[dict[str, str]] = {
        "variable": "expression", "curve": "curve", "levels": "levels", "mean": "mean", "components": "axes",
    }  # fmt: skip

    @classmethod
    def fit(cls, expression: Expression, data: Dataset, setting: Setting) -> tuple["Input", Array]:
        """Return the rule, and the scores of the training data."""
        curve, levels = None, None
        if any(name in data.curves for name in expression.variables):
            linear = Special("f", (expression,))
            linear = next((other for other in setting.formula.specials if other.name == linear.name), linear)
            curve = FunctionalFactor.fit(linear, data, replace(setting, paper=False))
        elif expression.is_variable and not _is_numeric(column := data.scalars[expression.variables[0]]):
            levels = pd.Index(sorted(column.unique(), key=str))
        self = cls(expression, curve, levels, np.empty(0), np.empty(0))
        values = self._values(data)
        if not np.ptp(values, axis=0).any():
            raise DataError(f"{expression.label} is the same for every subject. Remove it from nl().")
        mean = values.mean(axis=0)
        values -= mean
        size = np.abs(values).max()
        variances, axes = _principal_axes(values / size)
        count = int(np.clip(len(data) // TUNING.curves_per_component, _FEWEST_COMPONENTS, _MOST_COMPONENTS))
        count = len(variances) if curve is None else count
        self = replace(self, mean=mean, axes=axes[:, :count] / size / np.sqrt(variances[:count].sum()))
        return self, values @ self.axes

    def scores(self, data: Dataset) -> Array:
        """Return the (n, d) scores."""
        return (self._values(data) - self.mean) @ self.axes

    def _values(self, data: Dataset) -> Array:
        if self.curve is not None:
            return self.curve.features(data, np.zeros(1))
        if self.levels is None:
            return evaluate_numbers(self.expression, data)[:, None]
        values = evaluate_scalar(self.expression, data)
        if (unknown := (codes := self.levels.get_indexer(values)) < 0).any():
            raise DataError(
                f"{self.expression.label} has the level {listed(pd.unique(values[unknown]))}, which the "
                f"training data lack. Its levels are {listed(self.levels)}."
            )
        return 1.0 * (codes[:, None] == np.arange(len(self.levels)))


@dataclass(frozen=True, eq=False)
class KernelFactor(Factor):
    """The leading eigenfunctions of a kernel, less most of their average slope in what has a linear term.

    With z the inputs' scores side by side, the features are
    ``k(z * stretch, landmarks) @ weights - z @ linear - means``. Each keeps the size that the
    kernel gives it, and all are equally rough, so that a ridge penalty is the kernel's own prior. A search
    that could bend this spectrum would flatter its held-out errors, as every subject helped to shape it.

    Attributes
    ----------
    inputs : tuple of Input
    stretch : ndarray of shape (d,)
        The inverse length scale of each score.
    shape : float
    landmarks : ndarray of shape (m, d)
        Stretched scores of training subjects.
    weights, linear, means : ndarray of shape (m, K), (d, K) and (K,)
    kept_slope : ndarray of shape (d, K)
        The average slope that the features keep, which is reported as part of the linear terms.
    variance : float
        The part of the kernel's prior variance of one that the features hold in the training data.
    spacing : float
        The largest distance from a training subject to the nearest landmark of another group.
    """

    inputs: tuple[Input, ...]
    stretch: Array
    shape: float
    landmarks: Array
    weights: Array
    linear: Array
    means: Array
    kept_slope: Array
    variance: float
    spacing: float

    kind: ClassVar[str] = "nl"
    options: ClassVar[tuple[str, ...]] = ("k",)
    takes_curve: ClassVar[bool] = False
    takes_several: ClassVar[bool] = True
    repeats: ClassVar[bool] = False
    keeps_subjects: ClassVar[bool] = True
    notation: ClassVar[str] = "g({x})"
    reading: ClassVar[str] = "the response depends on {x} in any smooth way"
    saved: ClassVar[dict[str, str]] = {
        "inputs": "inputs", "inverse_lengths": "stretch", "shape": "shape", "landmarks": "landmarks",
        "weights": "weights", "linear_part": "linear", "centres": "means", "kept_slope": "kept_slope",
        "variance": "variance", "spacing": "spacing",
    }  # fmt: skip

    @classmethod
    def fit(cls, special: Special, data: Dataset, setting: Setting) -> "KernelFactor":
        """Choose the kernel by marginal likelihood, and find its eigenfunctions by Nyström's method."""
        default = int(np.clip(len(data) // TUNING.curves_per_eigenfunction, *TUNING.eigenfunctions))
        rank = basis_size(special.options.get("k", default), special.name)
        fitted = [Input.fit(expression, data, setting) for expression in special.expressions]
        inputs, scores = tuple(item for item, _ in fitted), np.hstack([own for _, own in fitted])
        owners = np.repeat(np.arange(len(inputs)), [item.axes.shape[1] for item in inputs])
        is_linear = np.array([_has_linear_term(item.expression, setting) for item in inputs])[owners]
        is_category = np.array([_is_category(item, own) for item, own in fitted])[owners]
        response, variances = setting.response(), np.mean(scores**2, axis=0)
        groupings = _groupings(data, setting)

        rows = _evenly(_canonical_order(scores, response), _SEARCHED)
        others = _other_kernels(special, data, rows, setting, scores[rows][:, is_linear])
        others += [1.0 * (codes[rows, None] == codes[rows]) for codes in groupings]
        stretch, shape = _Likelihood(scores[rows], variances, owners, response[rows], others).maximize()

        order = _canonical_order(scores * stretch, response)
        pool, chosen = _evenly(order, _POOLED), _evenly(order, _LANDMARKS)
        scores, landmarks = scores[pool], scores[chosen] * stretch
        squares = _squared_distances(scores * stretch, landmarks)
        spacing = _spacing(squares, [codes[pool, None] == codes[chosen] for codes in groupings])
        kept, root = _pivoted_root(landmarks, shape)
        features = solve_triangular(root, _kernel(squares[:, kept], shape).T, lower=True).T
        means, centre = features.mean(axis=0), scores.mean(axis=0)
        features -= means
        total = np.vdot(features, features) / len(pool)
        rates = _rates(squares[:, kept], shape) / len(pool)
        slopes = (landmarks[kept] * rates.sum(axis=0)[:, None] - rates.T @ (scores * stretch)) * stretch
        # A linear term gets the average slope. A regression on the scores would add their chance
        # correlations, which a smooth coefficient could not undo. Only categories have no slope to give.
        slopes = solve_triangular(root, slopes * (is_linear & ~is_category), lower=True).T
        # In a curve's minor components the slope stays with the kernel, whose prior suits it better.
        is_curve = np.array([item.curve is not None for item in inputs])[owners]
        kept_slope = slopes * (is_curve / (1 + variances / TUNING.minor_component))[:, None]
        scores -= centre
        # It may not outweigh the rest, or the term would win, and its test reject, as a second linear term.
        bent, straight = np.linalg.norm(features - scores @ slopes), np.linalg.norm(scores @ kept_slope)
        kept_slope *= bent / straight if straight > bent else 1.0
        linear = slopes - kept_slope
        features -= scores @ linear
        if (shifted := is_linear & is_category).any():
            linear[shifted] = np.linalg.lstsq(scores[:, shifted], features)[0]
            features -= scores[:, shifted] @ linear[shifted]
        spectrum, axes = _principal_axes(features)
        if not (rank := min(rank, int(np.sum(spectrum > _RANK_TOLERANCE * total)))):
            raise DataError(
                f"{special.name} can add nothing to the linear terms, since its variables take too few "
                "different values. Remove it."
            )
        variance = float(spectrum[:rank].sum())
        axes = axes[:, :rank] / np.sqrt(variance)
        return cls(
            special.expression,
            None,
            # The paper's penalty has no ridge of its own.
            np.full(rank, float(setting.paper)),
            inputs,
            stretch,
            shape,
            landmarks[kept],
            solve_triangular(root, axes, lower=True, trans="T"),
            linear @ axes,
            (means - centre @ linear) @ axes,
            kept_slope @ axes,
            variance,
            spacing,
        )

    @property
    def order(self) -> int:  # type: ignore[override]
        """Two beside a linear term, which it must then beat. Alone it holds the first order too."""
        return 2 if self.linear.any() else 1

    @property
    def label(self) -> str:
        """The variables, as the user wrote them."""
        return ", ".join(item.expression.label for item in self.inputs)

    @property
    def categories(self) -> dict[str, list]:
        """The levels of its variables that are not numbers."""
        return {
            item.expression.label: item.levels.tolist() for item in self.inputs if item.levels is not None
        }

    @property
    def readers(self) -> tuple[Factor, ...]:
        """What reads each of its curves."""
        return tuple(item.curve for item in self.inputs if item.curve)

    def scores(self, data: Dataset) -> Array:
        """Return the inputs' scores side by side."""
        return np.hstack([item.scores(data) for item in self.inputs])

    def features(self, data: Dataset, times: Array) -> Array:
        """Return the eigenfunctions, whose variances in the training data add up to one."""
        scores = self.scores(data)
        features = scores @ -self.linear - self.means
        for rows in chunks(len(scores), len(self.landmarks), floats=2**17):
            features[rows] += _kernel(self._squares(scores[rows]), self.shape) @ self.weights
        return features

    def slopes(self, data: Dataset, position: int, points: Array) -> Array:
        """Return the (n, len(points), K) derivatives of the features by the curve of one input."""
        item, start = self.inputs[position], sum(item.axes.shape[1] for item in self.inputs[:position])
        assert item.curve is not None
        own, scores = slice(start, start + item.axes.shape[1]), self.scores(data)
        functions = item.curve.functions(points, 0.0) @ item.axes
        stretched = functions * self.stretch[own]
        rates = _rates(self._squares(scores), self.shape)
        slopes = np.empty((len(scores), len(points), len(self.roughness)))
        for row, score, rate in zip(slopes, scores * self.stretch, rates, strict=True):
            row[:] = stretched @ (((self.landmarks[:, own] - score[own]).T * rate) @ self.weights)
        slopes -= functions @ self.linear[own]
        return slopes

    def average_slope(self, name: str, points: Array) -> Array | None:
        """Return the (len(points), K) functions that the features add to a linear term's coefficient."""
        ends = np.cumsum([item.axes.shape[1] for item in self.inputs])
        for item, slope in zip(self.inputs, np.split(self.kept_slope, ends[:-1]), strict=True):
            if item.curve is not None and name == f"f({item.expression.text})":
                return item.curve.functions(points, 0.0) @ item.axes @ slope
        return None

    def remoteness(self, data: Dataset) -> Array:
        """Return each subject's distance from the nearest landmark, in units of `spacing`."""
        scores = self.scores(data)
        nearest = [self._squares(scores[rows]).min(axis=1) for rows in chunks(len(data), len(self.landmarks))]
        return np.sqrt(np.concatenate(nearest)) / self.spacing

    def unresolved(self, data: Dataset) -> Array:
        """Return the prior variance that the landmarks leave open, over that which the features hold.

        The features level off far from the training data, and so would a band that rested on them alone.
        """
        scores, (kept, root) = self.scores(data), self._root
        left = np.empty(len(scores))
        for rows in chunks(len(scores), len(kept)):
            kernel = _kernel(self._squares(scores[rows])[:, kept], self.shape)
            left[rows] = 1 - np.sum(solve_triangular(root, kernel.T, lower=True) ** 2, axis=0)
        return np.maximum(left, 0) / self.variance

    def notes(self, data: Dataset) -> list[str]:
        """Report curves that cover only part of the domain."""
        return [note for reader in self.readers for note in reader.notes(data)]

    @cached_property
    def _root(self) -> tuple[Array, Array]:
        return _pivoted_root(self.landmarks, self.shape)

    def _squares(self, scores: Array) -> Array:
        return _squared_distances(scores * self.stretch, self.landmarks)


class _Likelihood:
    """The restricted likelihood of a Gaussian process: the kernel, some fixed kernels, and noise.

    The parameters are each input's log weight, each input's whitening, the log shape, and the log variances
    of the fixed kernels and of the noise. A whitening of 0 is the L² distance, and 1 is Mahalanobis's. The
    response's scores count as one observation for each subject, since they are far from independent.
    """

    def __init__(
        self, scores: Array, variances: Array, owners: Array, response: Array, others: list[Array]
    ) -> None:
        self.scores, self.variances, self.owners, self.others = scores, variances, owners, others
        self.response = response - response.mean(axis=0)
        self.count = owners[-1] + 1
        leading = variances[np.searchsorted(owners, owners)]
        self.decay = -np.log(variances / leading + _WHITENING_FLOOR)
        repeats = [self.count, self.count, 1, len(others), 1]
        self.centre = np.repeat(TUNING.kernel_centre, repeats)
        self.spread = np.repeat(TUNING.kernel_spread, repeats)

    def maximize(self) -> tuple[Array, float]:
        """Return the scores' inverse length scales and the shape, at the mode of the posterior."""
        steps = np.zeros(len(self.centre))
        if (size := np.abs(self.response).max()) > 0:
            self.response /= size
            bounds, options = [(-3.5, 3.5)] * len(steps), {"gtol": 0.3, "ftol": 1e-5, "maxfun": 25}
            steps = minimize(self, steps, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        parameters = self.centre + steps * self.spread
        return np.sqrt(self._weights(parameters)[0]), float(np.exp(parameters[2 * self.count]))

    def __call__(self, steps: Array) -> tuple[float, Array]:
        """Return minus twice the log posterior and its gradient, in the prior's standard deviations."""
        parameters, n = self.centre + steps * self.spread, len(self.scores)
        weights, shares = self._weights(parameters)
        shape, *sizes, noise = np.exp(parameters[2 * self.count :])
        stretched = self.scores * np.sqrt(weights)
        squares = _squared_distances(stretched, stretched)
        logs = np.log1p(squares / shape)
        kernel = np.exp(-shape * logs)
        # Scaled to unit variance around its mean, the kernel trades no size against its length scale.
        variance = max(1 - kernel.mean(), 1e-8)
        covariance = kernel / variance + sum(size * k for size, k in zip(sizes, self.others, strict=True))
        covariance.flat[:: n + 1] += noise + 1e-10 * covariance[0, 0]
        root = lapack.dpotrf(covariance, lower=1)[0]
        inverse = lapack.dpotri(root, lower=1)[0]
        inverse += np.tril(inverse, -1).T
        totals = inverse.sum(axis=1)
        inverse -= np.outer(totals, totals / totals.sum())
        solved = inverse @ self.response
        misfit = np.vdot(solved, self.response)
        value = (n - 1) * np.log(misfit) + 2 * np.log(root.diagonal()).sum() + np.log(totals.sum())

        by_covariance = inverse - (n - 1) / misfit * solved @ solved.T
        by_kernel = kernel * (by_covariance + np.vdot(by_covariance, kernel) / variance / n**2) / variance
        by_squares = -by_kernel / (1 + squares / shape)
        by_weight = 2 * np.sum(stretched * (by_squares.sum(axis=1)[:, None] * stretched), axis=0)
        by_weight -= 2 * np.sum(stretched * (by_squares @ stretched), axis=0)
        tilt = self.decay - self._by_input(shares * self.decay)[self.owners]
        gradient = np.r_[
            self._by_input(by_weight),
            self._by_input(by_weight * tilt),
            -shape * np.vdot(by_kernel, logs) - np.vdot(by_squares, squares),
            [size * np.vdot(by_covariance, k) for size, k in zip(sizes, self.others, strict=True)],
            noise * np.trace(by_covariance),
        ]
        return value + steps @ steps, gradient * self.spread + 2 * steps

    def _weights(self, parameters: Array) -> tuple[Array, Array]:
        """Return each score's weight in the squared distance, and its share of its input's part in it."""
        weights = np.exp(parameters[self.count + self.owners] * self.decay)
        weights /= self._by_input(weights * self.variances)[self.owners]
        return weights * np.exp(parameters[self.owners]) / (2 * self.count), weights * self.variances

    def _by_input(self, values: Array) -> Array:
        return np.bincount(self.owners, values)


def _other_kernels(
    special: Special, data: Dataset, rows: Array, setting: Setting, linear: Array
) -> list[Array]:
    """Return the kernels, on some rows, of what the formula's linear terms explain."""
    formula, parts = setting.formula, [linear]
    for other in formula.specials:
        if other.kind == "f" and other.expression not in special.expressions:
            parts.append(Input.fit(other.expression, data, setting)[1][rows])
    coded = ScalarCoding.fit(formula, data.scalars).columns(data.scalars)
    columns = [coded[term.name][rows] for term in formula.terms if term.scalars and not term.specials]
    if columns:
        centred = np.hstack(columns) - np.hstack(columns).mean(axis=0)
        centred /= np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny)
        variances, axes = _principal_axes(centred)
        parts.append(centred @ axes / np.sqrt(variances))
    return [part @ part.T * (len(rows) / np.vdot(part, part)) for part in parts if part.any()]


def _groupings(data: Dataset, setting: Setting) -> list[Array]:
    """Return each grouping's codes. Given a kernel for each, nl() gains nothing by recognizing groups."""
    random = (special for special in setting.formula.specials if special.kind == RandomCurveFactor.kind)
    found = [RandomCurveFactor.fit(special, data, setting).features(data, np.zeros(1)) for special in random]
    return found if setting.groups is None else [*found, setting.groups]


def _is_category(item: Input, scores: Array) -> bool:
    return item.curve is None and (item.levels is not None or len(np.unique(scores)) == 2)


def _has_linear_term(expression: Expression, setting: Setting) -> bool:
    names = [
        (expression.text,),
        (f"f({expression.text})",),
        (f"s({expression.text})",),
        (f"C({expression.text})",),
    ]
    return any(term.key in names and not term.constant for term in setting.formula.terms)


def _principal_axes(rows: Array) -> tuple[Array, Array]:
    """Return the decreasing second moments of rows along their principal axes, and those axes."""
    is_wide = len(rows) < rows.shape[1]
    moments, vectors = eigenpairs((rows @ rows.T if is_wide else rows.T @ rows) / len(rows))
    kept = np.flatnonzero(moments > 1e-12 * moments[-1])[::-1]
    moments, vectors = moments[kept], vectors[:, kept]
    return moments, rows.T @ vectors / np.sqrt(moments * len(rows)) if is_wide else vectors


def _canonical_order(scores: Array, response: Array) -> Array:
    """Order the subjects from central to outlying, by nothing that depends on their rows' order."""
    # The slight tilt parts subjects that mirror each other, as in a designed experiment.
    tilt = 1e-3 * scores @ np.cos(np.arange(scores.shape[1]))
    return np.lexsort((response[:, 0], np.round(np.vecdot(scores, scores) + tilt, 9)))


def _evenly(order: Array, most: int) -> Array:
    return order[np.linspace(0, len(order) - 1, min(len(order), most)).round().astype(int)]


def _spacing(squares: Array, same_group: list[Array]) -> float:
    """Return how far subjects lie at most from the nearest landmark of another group."""
    typical = squares.mean()
    nearest = np.where(np.any([*same_group, squares < 1e-9 * typical], axis=0), squares.max(), squares).min(
        axis=1
    )
    # Dense data leave gaps so small that to step just outside them is no extrapolation.
    return float(np.sqrt(max(nearest.max(), 0.01 * typical)))


def _pivoted_root(landmarks: Array, shape: float) -> tuple[Array, Array]:
    """Return the landmarks that the others do not make redundant, and their kernel's Cholesky factor."""
    kernel = _kernel(_squared_distances(landmarks, landmarks), shape)
    tolerance = max(_RANK_TOLERANCE * (1 - kernel.mean()), 1e-13)
    root, pivots, rank, _ = lapack.dpstrf(kernel, lower=1, tol=tolerance)
    return pivots[:rank] - 1, np.tril(root[:rank, :rank])


def _squared_distances(left: Array, right: Array) -> Array:
    squares = left @ (-2 * right.T)
    squares += np.vecdot(left, left)[:, None]
    squares += np.vecdot(right, right)
    return np.maximum(squares, 0, out=squares)


def _kernel(squares: Array, shape: float) -> Array:
    values = np.log1p(squares / shape)
    values *= -shape
    return np.exp(values, out=values)


def _rates(squares: Array, shape: float) -> Array:
    """Return the kernel's gradient at a subject, over the step from there to the landmark."""
    return 2 * _kernel(squares, shape) / (1 + squares / shape)


def _is_numeric(column: pd.Series) -> bool:
    return not isinstance(column.dtype, pd.CategoricalDtype) and pd.api.types.infer_dtype(column) not in (
        "string", "mixed", "mixed-integer",
    )  # fmt: skip
