"""Where a contrast differs from zero: a test over windows of many widths, calibrated on whole units.

Estimating and detecting want different smoothing, so nothing here is shrunken. docs/findings.md gives the
method and what a region claims, and docs/inference.md the measured level and power.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.special import stdtr

from funcreg._linalg import chunks
from funcreg._typing import Array

# More units than this are merged into bundles, which are independent too, so that the cost has a limit.
_BUNDLES = 96
_LEAST_FLIPS, _MOST_FLIPS = 1000, 10_000
# The classes of windows that share the error rate: whether they are judged by shape, the range of their
# widths as a share of the axis, and their relative share. A middling effect shows in its neighbours too.
_CLASSES = (
    (False, 0.0, 0.03, 1.0), (False, 0.03, 0.3, 0.1), (False, 0.3, 1.0, 1.0),
    (True, 0.0, 0.05, 0.2), (True, 0.18, 0.7, 0.5),
)  # fmt: skip
# The ridge on the scores' covariance, in units of its trace over the number of units.
_RIDGE = 5.0
# A shape counts only where the plain average has its sign, and this t.
_SUPPORT = 1.645
_TINY = 1e-9


@dataclass(frozen=True, eq=False)
class Scores:
    """What each independent unit says about one contrast, if the contrast is zero.

    Attributes
    ----------
    values : ndarray of shape (units, m)
        Each unit's part of the least-squares estimate, from the residuals without the contrast.
    loadings : ndarray of shape (units, r)
    others : ndarray of shape (r, units, m)
        A refit takes ``loadings @ others.sum(axis=1)`` from the values.
    remaining : ndarray of shape (units,)
        The share of each unit's variance that is left after that.
    freedom : float
        Bell and McCaffrey's degrees of freedom.
    least_freedom : float
        Those that are left if all the variance lies on one side of the contrast.
    scale : float or None
        What turns the sum of the values into the least-squares estimate, if the curves have no gaps.
    skewness : float
        Of that estimate. Flips take it for symmetric.
    """

    values: Array
    loadings: Array
    others: Array
    remaining: Array
    freedom: float
    least_freedom: float
    scale: float | None = None
    skewness: float = 0.0

    def average(self, weights: Array) -> tuple[float, float]:
        """Return the least-squares estimate of a weighted sum over time, and its sandwich standard error."""
        assert self.scale is not None
        values = self.values @ weights
        errors = values - self.loadings @ (self.others @ weights).sum(axis=1)
        return self.scale * values.sum(), self.scale * np.sqrt(np.sum(errors**2 / self.remaining))


@dataclass(frozen=True, eq=False)
class Detection:
    """The outcome of the test for one contrast.

    Attributes
    ----------
    pvalue : float
        Of the hypothesis that the contrast is zero at all times, adjusted for the others in its family.
    signs : ndarray of shape (m,)
        1 or -1 inside the windows that were found, and otherwise 0.
    by_shape : bool
        Whether no window's average sufficed, so that `signs` marks only the best matching window.
    freedom : float or None
        The degrees of freedom, if the units were too few to flip.
    """

    pvalue: float
    signs: Array
    by_shape: bool = False
    freedom: float | None = None


def unit_scores(
    values: Array, weights: Array, columns: Array, contrast: Array, units: Array
) -> Scores | None:
    """Regress curves on some columns at each time, and split a contrast of the coefficients by unit.

    Parameters
    ----------
    values : ndarray of shape (n, m)
        Finite, also where the weight is zero.
    weights : ndarray of shape (n, 1) or (n, m)
        Zero at gaps.
    columns : ndarray of shape (n, p)
    contrast : ndarray of shape (p,)
    units : ndarray of shape (n,)
        Codes from zero.

    Returns
    -------
    Scores or None
        None if the contrast cannot be estimated without a penalty, or rests on a single unit.
    """
    mass = weights.sum(axis=1) / np.maximum(np.count_nonzero(weights, axis=1), 1)
    basis, direction = _orthonormal(columns, contrast, np.sqrt(mass))
    if direction is None:
        return None
    length = np.linalg.norm(direction)
    direction = direction / length
    # From here on the first column carries the contrast, and the others span the model without it.
    columns = basis @ np.linalg.qr(direction[:, None], mode="complete")[0]
    columns[:, 0] = basis @ direction
    relative = weights / np.where(mass > 0, mass, 1)[:, None]
    values, members = values * np.sqrt(mass)[:, None], _members(units)
    free = _filled(values, relative, columns, np.sqrt(mass), members)
    free = free - columns @ (columns.T @ free)
    decorrelate = _Decorrelation.of(free, np.sqrt(mass), members)
    null = np.linalg.qr(decorrelate(columns[:, 1:]))[0]
    effect = decorrelate(columns[:, :1])
    effect -= null @ (null.T @ effect)
    scale = float(length / np.linalg.norm(effect)) if weights.shape[1] == 1 else None
    design = np.hstack([effect / np.linalg.norm(effect), null])
    effect = design[:, :1]

    shares, loadings = members @ effect[:, 0] ** 2, members @ (effect * design)
    sides = np.round(members @ effect[:, 0] / np.maximum(members @ np.abs(effect[:, 0]), _TINY))
    sides = np.where(shares > _TINY / len(shares), sides, 0).astype(int) + 1
    left = shares - np.sum(loadings**2, axis=1)
    if np.any((left < 1e-6 * shares) & (shares > 0.01)):
        return None
    free = decorrelate(free)
    errors = members @ (effect * (free - design @ (design.T @ free)))
    precision, skewness = 1 / _variances(errors, left, sides)[units], _skewness(errors, sides)
    # The model without the contrast is fitted with each side's own variance. Otherwise the noise of the more
    # variable side would enter every residual of the other, and flips would not reproduce it.
    residuals = _filled(values, relative, columns[:, 1:], np.sqrt(mass), members, precision)
    residuals = decorrelate(residuals)
    weighted = null.T * precision
    residuals = residuals - null @ np.linalg.solve(weighted @ null, weighted @ residuals)

    bundles = _bundles(shares, sides)
    members, loadings, shares = bundles @ members, bundles @ loadings, bundles @ shares
    remaining = np.clip(1 - np.sum(loadings**2, axis=1) / np.maximum(shares, _TINY**2), 1e-6, 1)
    sides = np.round(bundles @ sides / bundles.sum(axis=1))
    by_side = [
        _freedom(shares[own], loadings[own], remaining[own])
        for own in (sides == side for side in range(3))
        if shares[own].sum() > 0.1
    ]
    freedom = _freedom(shares, loadings, remaining)
    # Only the directions that a refit moves the units in matter, and they are often far fewer than p.
    _, sizes, turn = np.linalg.svd(loadings / np.sqrt(remaining)[:, None], full_matrices=False)
    turn = turn[sizes > 1e-6 * sizes[0]].T
    others = np.array([members.multiply(column) @ residuals for column in (design @ turn).T])
    scores = members.multiply(effect[:, 0]) @ residuals
    scores[:, np.linalg.norm(residuals, axis=0) <= _TINY * np.linalg.norm(values, axis=0).max()] = 0
    least = min(freedom, *by_side)
    return Scores(scores, loadings @ turn, others, remaining, freedom, least, scale, skewness)


def _members(codes: Array) -> sparse.csr_array:
    """Return the matrix that adds up the rows with each code."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _orthonormal(columns: Array, contrast: Array, roots: Array) -> tuple[Array, Array | None]:
    """Return a basis of the weighted columns, and the contrast in it if it is estimable."""
    columns = columns * roots[:, None]
    norms = np.linalg.norm(columns, axis=0)
    norms[norms <= _TINY * norms.max()] = np.inf
    basis, sizes, turn = np.linalg.svd(columns / norms, full_matrices=False)
    kept, contrast = sizes > 1e-8 * sizes[0], contrast / norms
    direction = turn[kept] @ contrast
    if kept.sum() >= len(columns) or not direction @ direction > (1 - 1e-8) * (contrast @ contrast):
        return basis, None
    return basis[:, kept], direction / sizes[kept]


def _filled(
    values: Array, weights: Array, columns: Array, roots: Array, members: sparse.csr_array,
    precision: Array | float = 1.0,
) -> Array:  # fmt: skip
    """Return complete, equally weighted curves that differ from the columns' span as the given ones do."""
    if weights.shape[1] == 1:
        return values
    residuals, count = values.copy(), columns.shape[1]
    for part in chunks(values.shape[1], columns.size) if count else ():
        weighted = (weights[:, part].T * precision)[:, None, :] * columns.T
        inverse = np.linalg.pinv(weighted @ columns, 1e-10, hermitian=True)
        residuals[:, part] -= columns @ (inverse @ (weighted @ values[:, part].T[..., None]))[..., 0].T
    residuals *= weights
    # A gap gets its unit's mean residual, which a comparison within units then cancels.
    seen = (weights > 0) * roots[:, None] ** 2
    means = members @ (residuals * roots[:, None]) / np.maximum(members @ seen, _TINY**2)
    return np.where(weights > 0, residuals, members.T @ means * roots[:, None])


@dataclass(frozen=True, eq=False)
class _Decorrelation:
    """Takes from each curve the share of its unit's mean that removes a random intercept's correlation."""

    members: sparse.csr_array
    shrinkage: Array

    @classmethod
    def of(cls, residuals: Array, roots: Array, members: sparse.csr_array) -> "_Decorrelation":
        members, (count, n) = sparse.csr_array(members.multiply(roots)), members.shape
        if count == n:
            return cls(members, np.zeros(count))
        totals = np.maximum(members @ roots, _TINY**2)
        residuals = residuals / np.maximum(np.linalg.norm(residuals, axis=0), _TINY**2)
        between = np.sum((members @ residuals) ** 2 / totals[:, None])
        within = max(np.sum(residuals**2) - between, _TINY) / (n - count)
        ratio = np.clip((between / within - count) / totals.sum(), 0, 1e4 / totals.mean())
        return cls(members, (1 - (1 + ratio * totals) ** -0.5) / totals)

    def __call__(self, rows: Array) -> Array:
        if not self.shrinkage.any():
            return rows.copy()
        return rows - self.members.T @ (self.shrinkage[:, None] * (self.members @ rows))


def _variances(errors: Array, expected: Array, sides: Array) -> Array:
    """Return for each unit the relative variance of its side of the contrast, pooled over time."""
    squares = np.sum((errors / np.maximum(np.linalg.norm(errors, axis=0), _TINY**2)) ** 2, axis=1)
    found, wanted = (np.bincount(sides, each, 3) for each in (squares, expected))
    ratios = found * wanted.sum() / np.maximum(wanted * found.sum(), _TINY**2)
    ratios = np.where(wanted > 1e-6, np.clip(ratios, 1e-3, 1e3), 1.0)
    # A small side that is quiet by chance has a large t, and must not also draw the fit towards itself.
    counts = np.bincount(sides, minlength=3) * (wanted > 1e-6)
    return np.maximum(ratios, ratios[counts.argmax()] * (1 - counts / counts.max()))[sides]


def _skewness(errors: Array, sides: Array) -> float:
    """Return the skewness of the sum of the units' errors, if both sides' residuals have the same shape.

    It cancels between sides of equal size and variance. One small side could not show its own.
    """
    errors = errors / np.maximum(np.linalg.norm(errors, axis=0), _TINY**2)
    counts, signs = np.maximum(np.bincount(sides), 1), sides - 1
    spreads = np.sqrt(np.bincount(sides, np.mean(errors**2, axis=1)) / counts)[sides]
    shape = np.mean((errors * (signs / np.maximum(spreads, _TINY))[:, None]) ** 3)
    return float(shape * (signs @ spreads**3))


def _bundles(shares: Array, sides: Array) -> sparse.csr_array:
    """Merge units of little influence. Which ones depends on the design alone."""
    if len(shares) <= _BUNDLES:
        return _members(np.arange(len(shares)))
    order, codes = np.lexsort((shares.round(12), sides)), np.empty(len(shares), dtype=int)
    steps = np.floor(_BUNDLES * (np.cumsum(shares[order]) - shares[order] / 2)) + _BUNDLES * sides[order]
    codes[order] = np.unique(steps, return_inverse=True)[1]
    return _members(codes)


def _freedom(shares: Array, loadings: Array, remaining: Array) -> float:
    """Return the degrees of freedom of the leverage-corrected sandwich, for errors of equal variance."""
    matrix = (np.diag(shares) - loadings @ loadings.T) / np.sqrt(np.outer(remaining, remaining))
    return float(np.trace(matrix) ** 2 / max(np.sum(matrix**2), _TINY**2))


@dataclass(frozen=True, eq=False)
class _Windows:
    """Stretches of consecutive times, from the narrowest to the whole axis.

    Attributes
    ----------
    boxes, bumps : ndarray of shape (m, count)
        Each stretch's indicator, and a Gaussian bump that falls to one half at its ends.
    widths : ndarray of shape (count,)
    """

    boxes: Array
    bumps: Array
    widths: Array

    @cached_property
    def classes(self) -> list[tuple[slice, float]]:
        """The columns of each class among the averages and then the shapes, and its share."""
        spans, found = (self.widths - 1) / len(self.boxes), []
        for by_shape, low, high, share in _CLASSES:
            start, stop = np.searchsorted(spans, [low, high]) + by_shape * len(spans)
            found += [(slice(start, stop), share)] * bool(stop > start)
        return found


@lru_cache(maxsize=8)
def _windows(count: int, periodic: bool) -> _Windows:
    spans = []
    for width in np.unique(np.ceil(count / 1.7 ** np.arange(np.log(count) / np.log(1.7) + 1)).astype(int)):
        last = count - 1 if periodic and width < count else count - width
        spans += [(start, width) for start in np.union1d(np.arange(0, last, -(-width // 3)), [last])]
    starts, widths = np.array(spans).T
    offsets = np.arange(count)[:, None] - (starts + (widths - 1) / 2)
    if periodic:
        offsets = (offsets + count / 2) % count - count / 2
    bumps = np.where(widths < count, 0.5 ** ((2 * offsets / widths) ** 2), 1.0)
    return _Windows((np.abs(offsets) < widths / 2 + 0.25).astype(float), bumps, widths)


def detect(family: Sequence[Scores], alpha: float, periodic: bool, seed: int) -> list[Detection]:
    """Test some contrasts at all times, with one error rate for all of them."""
    windows = _windows(family[0].values.shape[1], periodic)
    flips = int(np.clip(20 / alpha, _LEAST_FLIPS, _MOST_FLIPS))
    # With d degrees of freedom, about one flip in 2^d gives the data back.
    if alpha * flips < 3 or any(2 * 2.0**-scores.freedom > alpha for scores in family):
        return [_by_students_t(scores, windows, alpha, len(family)) for scores in family]
    rng, count = np.random.default_rng([seed, 3]), len(family[0].values)
    # Bundles differ between contrasts. Their flips are then independent, which errs on the safe side.
    shared = _signs(count, flips, rng) if all(len(s.values) == count < _BUNDLES for s in family) else None
    # An order that does not depend on that of the rows, nor on the signs.
    order = None if shared is None else np.argsort(np.argsort(np.sum(family[0].values ** 2, axis=1)))
    observed, maxima = [], []
    for scores in family:
        signs = _signs(len(scores.values), flips, rng, exact=False) if shared is None else shared[:, order]
        average, shape = _statistics(scores, windows, signs)
        both = np.hstack([np.abs(average), shape])
        observed.append((average[0], both[0].copy()))
        maxima.append([both[:, columns].max(axis=1) for columns, _ in windows.classes])
    # Each class is measured against its own quantile, and the largest such ratio is calibrated.
    levels, flipped = np.full(2 * len(windows.widths), np.inf), np.zeros(len(signs))
    for largest, (columns, share) in zip(np.max(maxima, axis=0), windows.classes, strict=True):
        levels[columns] = level = max(np.quantile(largest, 1 - alpha * share / 2), _SUPPORT)
        flipped = np.maximum(flipped, largest / level)
    flipped.sort()
    found = []
    for average, sizes in observed:
        # Flips of residuals are not exact, and counting one more keeps the level when there are few.
        pvalues = 1 - np.searchsorted(flipped, sizes / levels * (1 - 1e-4)) / (len(flipped) + 1)
        (by_average, by_shape), shape = np.split(pvalues, 2), sizes[len(average) :]
        chosen, is_shape = by_average <= alpha, by_average.min() > alpha >= by_shape.min()
        if is_shape:
            chosen[np.argmax(shape * (by_shape <= alpha))] = True
        found.append(Detection(float(pvalues.min()), _painted(windows, average, chosen), bool(is_shape)))
    return found


def _signs(count: int, flips: int, rng: np.random.Generator, exact: bool = True) -> Array:
    """Return rows of signs, the first of which changes nothing: all patterns if there are few."""
    if exact and 2 ** (count - 1) <= flips:
        bits = np.arange(2 ** (count - 1))[:, None] >> np.arange(count) & 1
    else:
        bits = rng.integers(2, size=(flips, count), dtype=np.int8)
        bits[0] = 0
    return (1 - 2 * bits).astype(np.float32)


def _standardized(scores: Scores) -> tuple[Array, Array]:
    norms = np.linalg.norm(scores.values, axis=0)
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    return scores.values * scale, scores.others * scale


def _statistics(scores: Scores, windows: _Windows, signs: Array) -> tuple[Array, Array]:
    """Return, by flip and window, the t of the average, and that of the bump given the rest of the curve."""
    values, others = _standardized(scores)
    # Flips leave the scores' second moments as they are, so one filter serves them all.
    _, sizes, axes = np.linalg.svd(values, full_matrices=False)
    ridge = _RIDGE * values.shape[1] / len(values)
    matched = windows.bumps - axes.T @ ((sizes**2 / (sizes**2 + ridge))[:, None] * (axes @ windows.bumps))
    average, shape = (
        _studentized(scores, values @ filters, others @ filters, signs)
        for filters in (windows.boxes, matched)
    )
    shape *= np.sign(average) * (np.abs(average) > _SUPPORT)
    return average, shape


def _studentized(scores: Scores, values: Array, others: Array, signs: Array) -> Array:
    """Return the t of each column for each flip, with the sandwich of a refit to the flipped residuals."""
    norms = np.maximum(np.linalg.norm(values, axis=0), _TINY)
    values, others = (values / norms).astype(signs.dtype), (others / norms).astype(signs.dtype)
    weighted = (scores.loadings / scores.remaining[:, None]).astype(signs.dtype)
    total = ((1 / scores.remaining) @ values**2).astype(signs.dtype)
    variances = np.tile(total, (len(signs), 1))
    # The loadings are orthogonal in this metric, so the sum of squares has no cross terms.
    for load, size, other in zip(weighted.T, np.sum(weighted * scores.loadings, axis=0), others, strict=True):
        moved = signs @ other
        moved *= signs @ (2 * load[:, None] * values - signs.dtype.type(size) * other)
        variances -= moved
    np.maximum(variances, 100 * np.finfo(signs.dtype).eps * (total + _TINY), out=variances)
    return np.divide(signs @ values, np.sqrt(variances, out=variances), out=variances)


def _by_students_t(scores: Scores, windows: _Windows, alpha: float, contrasts: int) -> Detection:
    """Combine the windows' t tests by Simes' rule, with degrees of freedom that suit any two variances."""
    values, others = _standardized(scores)
    average = _studentized(scores, values @ windows.boxes, others @ windows.boxes, np.ones((1, len(values))))[
        0
    ]
    pvalues = 2 * stdtr(max(scores.least_freedom, 1.0), -np.abs(average))
    ranked = np.sort(pvalues)
    adjusted = ranked * len(ranked) * contrasts / np.arange(1, len(ranked) + 1)
    chosen = pvalues <= ranked[adjusted <= alpha].max(initial=-1)
    signs = _painted(windows, average, chosen)
    return Detection(float(min(adjusted.min(), 1)), signs, freedom=scores.least_freedom)


def _painted(windows: _Windows, statistics: Array, chosen: Array) -> Array:
    """Mark the chosen windows, narrow ones first, except those that owe their evidence to a narrower one."""
    signs, strongest = np.zeros(len(windows.boxes), dtype=int), np.zeros(len(windows.boxes))
    for width in np.unique(windows.widths[chosen]):
        before = strongest.copy()
        for j in np.flatnonzero(chosen & (windows.widths == width)):
            inside, sign, size = windows.boxes[:, j] > 0, np.sign(statistics[j]), abs(statistics[j])
            if size > before[inside].max() and not np.any(signs[inside] == -sign):
                signs[inside], strongest[inside] = sign, np.maximum(strongest[inside], size)
    return signs
