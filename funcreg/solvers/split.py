"""Columns that do not vary in time: a ridge regression for each mode, refined if the modes are coupled."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from funcreg._linalg import chunks, column_squares, eigenpairs, invert_cholesky
from funcreg._typing import Array, Rows
from funcreg.design.functions import SharedTimes
from funcreg.solvers.dense import DenseProblem, DenseSystem
from funcreg.solvers.observations import SAMPLE_CURVES
from funcreg.solvers.problem import DESIGN_MODES, NOISE_FLOOR, Evidence, Marginal, Pair, Problem, System
from funcreg.solvers.ridge import Columns, Ridges, TallColumns, is_active
from funcreg.tuning import TUNING

_FOLDS = 10
# The search scores held-out errors on at most so many curves.
_SCORED_CURVES = 1000
# The roughest modes are left at zero as long as they would add up to fewer degrees of freedom than this.
_NEGLIGIBLE_EDF = 0.02
# Modes with less edf than this count as orthogonal: the prior rules them, so their coupling hardly matters.
_COUPLED_EDF, _COUPLED_MODES = 0.2, (48, 400)
_MAX_ITERATIONS = 1000
# With so many columns for each curve, or curves for each column, other routes are quicker or smaller.
_WIDE = _TALL = 4
# Many right-hand sides are solved through one Cholesky factor of up to this size.
_LARGEST_DIRECT = 1500


@dataclass(frozen=True, eq=False)
class SplitProblem(Problem):
    """A problem whose information is, exactly or on average, ``Z'Z`` times a matrix over the modes.

    Attributes
    ----------
    shares : ndarray of shape (p,)
        Which columns share their prior's shape along t.
    """

    shares: Array
    _columns: dict[tuple[bytes, int], Columns] = field(default_factory=dict, init=False)

    @property
    def is_separable(self) -> bool:
        """Whether the modes are separate regressions."""
        weighting, obs = self.weighting, self.obs
        # Modes are orthogonal over the grid, except that waves are so only on an even one.
        plain = weighting.scale is None and weighting.inverse is None and obs.sampling.observed is None
        return obs.y.shape[1] == 1 or (plain and (obs.modes.rotation is not None or self._is_orthogonal))

    @cached_property
    def _is_orthogonal(self) -> bool:
        psi, probe = self.obs.psi, np.cos(np.arange(self.obs.psi.size) ** 2)
        assert isinstance(psi, SharedTimes)
        squares = psi.contract_squares(np.ones(self.obs.y.shape[1]))
        return np.allclose(psi.contract(psi.expand(probe)) / squares, probe, rtol=0, atol=1e-9)

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self.curve_weights)

    def weighted_columns(self, rows: Rows = slice(None)) -> Array:
        """Return the columns of some curves, times the roots of their weights."""
        static, roots = self.obs.regressors.static[rows], self._roots[rows]
        return static if (roots == 1).all() else static * roots[:, None]

    def weighted_fit(self, theta: Array) -> Array:
        """Return the weighted columns times (p, L) coefficients."""
        return self.obs.regressors.static @ theta * self._roots[:, None]

    def columns(self, active: Array, without: int = -1) -> Columns:
        """Return some columns, for all curves or for those outside one fold."""
        if (key := (active.tobytes(), without)) not in self._columns:
            kept, static = self.obs.units % _FOLDS != without, self.obs.regressors.static
            if len(static) > max(SAMPLE_CURVES, _TALL * static.shape[1]) and active.any():
                self._columns[key] = TallColumns(static, active, self._roots * kept, self.shares[active])
            else:
                columns = self.weighted_columns(slice(None) if without < 0 else kept)
                self._columns[key] = Columns(_take_columns(columns, active), self.shares[active])
        return self._columns[key]

    def fold_shifts(self, active: Array, penalty: Array, residuals: Array) -> Array:
        """Return what leaving out each fold adds to the (n, L) weighted residuals of separate regressions."""
        shifts = np.empty_like(residuals)
        for fold, rows in enumerate(self.obs.folds(_FOLDS)):
            own = self.weighted_columns(rows)[:, active]
            shifts[rows] = own @ self.columns(active, fold).factorize(penalty).solve(own.T @ residuals[rows])
        return shifts

    @cached_property
    def design_effect(self) -> float:
        """How many times more the wide columns' scores vary over units than if curves were independent."""
        if not (self.obs.is_clustered and self.shares.any()):
            return 1.0
        columns = self.weighted_columns()
        wide, narrow = columns[:, self.shares], columns[:, ~self.shares]
        residuals = self.mode_residuals(self.obs.y, min(self.obs.psi.size, DESIGN_MODES))
        residuals -= narrow @ np.linalg.lstsq(narrow, residuals)[0]
        units, mean = self.obs.units, wide.T @ residuals / len(wide)
        between = 0.0
        for rows in np.split(np.argsort(units), np.cumsum(np.bincount(units))[:-1]):
            between += np.sum((wide[rows].T @ residuals[rows] - len(rows) * mean) ** 2)
        within = np.vecdot(wide, wide) @ np.vecdot(residuals, residuals) - len(wide) * np.sum(mean**2)
        return max(float(between / within), 1.0)

    def mode_residuals(self, rows: Array, modes: int | None = None) -> Array:
        """Return ``Psi_i' W_i r_i / sqrt(a_i)``."""
        scores = self.obs.psi.first(modes or self.obs.psi.size).contract(self.weigh(rows))
        return scores / self._roots[:, None]

    def system(self, penalty: Array, start: Array | None = None, tolerance: float = 1e-8) -> "SplitSystem":
        """Solve at a penalty."""
        if self.is_separable:
            return SplitSystem(self, penalty)
        return IterativeSystem(self, penalty, start, tolerance)

    def marginal(self, last: System, least_noise: float | None) -> "SplitMarginal":
        """Return the problem as a function of the prior."""
        return SplitMarginal(self, last.theta, least_noise)


def _take_columns(columns: Array, active: Array) -> Array:
    # The active columns are usually the first, and a slice of them needs no copy.
    return columns[:, : active.sum()] if active[: active.sum()].all() else columns[:, active]


class SplitMarginal(Marginal):
    """Each mode as a regression of its own, on what the curves' scores say about it around a fit.

    For complete curves that is each curve's coefficient of the mode, whose distribution is the assumed one
    whatever the errors' covariance. So the prior that this likelihood finds does not depend on the noise.
    """

    is_quick = True

    def __init__(self, problem: SplitProblem, theta: Array, least_noise: float | None) -> None:
        self._problem, self._information, self._least = problem, problem.mode_information, least_noise
        self._targets = self._targets_of(problem, theta)
        curves = problem.curves
        assert isinstance(curves, SplitProblem)
        self._rows = slice(None) if curves.obs.is_clustered else curves.obs.typical_rows(_SCORED_CURVES)
        targets = self._targets if curves is problem else self._targets_of(curves, theta)
        self._scored = curves.weighted_columns(self._rows), targets[self._rows]
        self.units, self.noise = curves.obs.units[self._rows], np.ones(len(self._information))
        self._parts: dict[bytes, _Part] = {}
        self._last: tuple[Array, Array, tuple[_Part, Ridges, Array, Array]] | None = None
        self._rounding = 1e-28 * column_squares(self._targets) @ self._information / self._targets.size
        # The priors of a search have two parameters along t, so a few modes show whether they agree.
        self._probes = np.minimum([0, 1, len(self.noise) // 2, len(self.noise) - 1], len(self.noise) - 1)
        if least_noise is not None:
            residuals = self._targets - problem.weighted_fit(theta)
            self._set_noise(column_squares(residuals) / problem.obs.count * problem.design_effect)

    def _targets_of(self, problem: SplitProblem, theta: Array) -> Array:
        scores = problem.mode_residuals(problem.residuals(theta))
        return problem.weighted_fit(theta) + scores / self._information

    def _set_noise(self, variances: Array) -> None:
        noise = variances * self._information
        floor = NOISE_FLOOR * noise.sum() / len(noise) + self._rounding
        self.noise = np.maximum(noise + floor, self._least or 0.0)

    @property
    def mode_weights(self) -> Array:
        """No one prior suits all modes of a surface, so it is fitted best where the errors are largest."""
        variances = self.noise / self._information
        return (variances / variances.max()) ** (TUNING.mode_weight / 2 * self._problem.shares.any())

    def _fit(self, precision: Array) -> tuple["_Part", Ridges, Array, Array]:
        """Return the active columns, their systems, and what `Ridges.leave` gives."""
        # A search measures the noise at the very prior whose evidence it has just found.
        if self._last and self._last[0] is precision and self._last[1] is self.noise:
            return self._last[2]
        scale = self.noise / self._information
        # No mode has a smaller precision than the first.
        active = is_active(precision[:, :1] * scale.min())
        if (key := active.tobytes()) not in self._parts:
            self._parts[key] = _Part(self._problem.columns(active), active, self._targets, self._scored)
        part = self._parts[key]
        ridges = part.columns.factorize_rows(precision, part.rows, scale, self._probes)
        self._last = precision, self.noise, (part, ridges, *ridges.leave(part.inside))
        return self._last[2]

    def evidence(self, precision: Array) -> Evidence:
        """Return the marginal likelihood."""
        part, ridges, narrow, left = self._fit(precision)
        weights, shares = self._information / self.noise, self.mode_weights

        def details() -> Pair:
            theta = ridges.coefficients(narrow, left)
            return precision * part.padded(theta**2 * shares), part.padded(ridges.edf * shares)

        def sums(columns: Array) -> Pair:
            squares, edf = ridges.sums(narrow, left, columns[:, part.rows])
            return squares * weights * shares, edf * shares

        def curvature(columns: Array, modes: Array) -> Array:
            return ridges.curvature(narrow, left, columns[:, part.rows], modes * np.sqrt(weights * shares))

        deviance = ((ridges.misfit(narrow, left) + part.outside) * weights + ridges.log_ratios) @ shares
        is_wide = len(part.rows) > _WIDE * len(left)
        return Evidence(float(deviance), details, curvature, sums if is_wide else None)

    def measure_noise(self, precision: Array) -> float:
        """Measure each mode's noise anew, and return the mean change in its log."""
        if self._least is None:
            return 0.0
        part, ridges, _, left = self._fit(precision)
        before, edf = self.noise, ridges.mode_edf
        count = self._problem.obs.count / self._problem.design_effect
        freedom = np.maximum(count - edf, np.clip(self._problem.obs.count - edf, 1e-13, 0.1))
        # One more curve with the held-out error's variance keeps an exact fit from passing for no noise.
        self._set_noise((column_squares(left) + part.outside) * (1 + count / freedom**2) / (freedom + 1))
        return float(abs(np.log(self.noise / before)) @ (edf + 1e-9) / (edf + 1e-9).sum())

    def held_out(self, precision: Array) -> Array:
        """Return the squared errors of curves, each predicted without its unit."""
        part, ridges, _, left = self._fit(precision)
        coordinates, unexplained = part.scored
        rows = ridges.rows(coordinates)
        residuals = unexplained + rows @ left
        if self._problem.obs.is_clustered:
            penalty = precision[part.rows] * (self.noise / self._information)
            residuals += self._problem.fold_shifts(part.active, penalty, residuals)
        else:
            residuals /= ridges.remainders_of(rows)
        return residuals**2 @ self._information


class _Part:
    """The targets of a search, inside and outside the span of the active columns."""

    def __init__(self, columns: Columns, active: Array, targets: Array, scored: tuple[Array, Array]) -> None:
        self.columns, self.active, self.rows, self._scored = columns, active, np.flatnonzero(active), scored
        self.inside, self.outside = columns.project(targets)

    def padded(self, values: Array) -> Array:
        """Place the active columns' values among zeros."""
        if len(values) == len(self.active):
            return values
        whole = np.zeros((len(self.active), values.shape[1]))
        whole[self.rows] = values
        return whole

    @cached_property
    def scored(self) -> tuple[Array | None, Array | float]:
        """The scored curves' coordinates in the span, as columns, and their targets outside it."""
        columns, targets = self._scored
        if (coordinates := self.columns.coordinates(columns[:, self.active])) is None:
            return None, 0.0
        return coordinates.T, targets - coordinates @ self.inside


class SplitSystem(System):
    """The direct solution of separate regressions, in directions that each have information one."""

    problem: SplitProblem

    def __init__(self, problem: SplitProblem, penalty: Array) -> None:
        self._pose(problem, penalty)
        self._scale = np.sqrt(problem.mode_information)
        self._factorize(penalty[self._active] / problem.mode_information)
        projected = self._columns.project(self._into(problem.mode_residuals(problem.obs.y)))[0]
        self.theta = self._padded(self._back(self._ridges.fit(projected)[0]))

    def _pose(self, problem: SplitProblem, penalty: Array) -> None:
        self.problem, self.penalty, self._modes = problem, penalty, penalty.shape[1]
        self._active = is_active(penalty / problem.mode_information)
        self._columns = problem.columns(self._active)

    def _factorize(self, penalty: Array) -> None:
        self._direction_penalty, self._ridges = penalty, self._columns.factorize(penalty)

    def _into(self, scores: Array) -> Array:
        """Turn scores of the modes into scores of the directions."""
        return scores / self._scale

    def _out_of(self, scores: Array) -> Array:
        """Undo `_into`."""
        return scores * self._scale

    def _back(self, coefficients: Array) -> Array:
        """Turn coefficients of the directions into coefficients of the modes."""
        return coefficients / self._scale

    def _padded(self, part: Array, rest: Array | None = None) -> Array:
        """Place the values of the active columns and modes among zeros, or among others."""
        whole = np.zeros((*part.shape[:-2], *self.penalty.shape)) if rest is None else rest
        whole[..., self._active, : self._modes] = part
        return whole

    def _prior_only(self, right: Array) -> Array:
        """Solve as if there were no data, which holds for the coefficients that the prior has emptied."""
        return right / np.where(self.penalty > 0, self.penalty, 1.0)

    def solve(self, right: Array, tolerance: float = 1e-10) -> Array:
        """Return ``A^-1 right``."""
        part = self._back(self._ridges.solve(self._into(right[..., self._active, : self._modes])))
        return self._padded(part, self._prior_only(right))

    @cached_property
    def edf(self) -> Array:
        """The (p, L) effective degrees of freedom."""
        return self._padded(self._ridges.edf)

    @property
    def log_ratio(self) -> float:
        """The log determinant of A minus that of the positive part of the penalty."""
        free = np.count_nonzero(self.penalty == 0, axis=0)
        return float(self._ridges.log_ratios.sum()) + float(free @ np.log(self.problem.mode_information))

    def _remainders(self, curves: Problem) -> Array:
        assert isinstance(curves, SplitProblem)
        if curves is self.problem and not isinstance(self._columns, TallColumns):
            return self._ridges.remainders(self._columns.basis)
        rows = chunks(len(curves.obs.y), len(self._active), floats=2**17)
        parts = (curves.weighted_columns(own)[:, self._active] for own in rows)
        return np.vstack([self._ridges.remainders(self._columns.coordinates(part)) for part in parts])

    def _scores(self, curves: Problem, rows: Array) -> Array:
        assert isinstance(curves, SplitProblem)
        return self._into(curves.mode_residuals(rows, self._modes))

    def _shifted(self, curves: Problem, residuals: Array, shifts: Array) -> Array:
        """Add shifts in the directions, which are overwritten, to some residuals."""
        shifts /= np.sqrt(curves.curve_weights)[:, None]
        shifted = curves.obs.psi.first(self._modes).expand(self._back(shifts))
        shifted += residuals
        return curves.obs.mask(shifted)

    @cached_property
    def corrected(self) -> Array:
        """The residuals enlarged for leverage, so that they vary as the errors do."""
        problem, obs = self.problem, self.problem.obs
        remainders = 1 - self._ridges.edf.sum(axis=0) / obs.count if obs.pooled else self._remainders(problem)
        shifts = self._scores(problem, self.residuals) * (remainders**-0.5 - 1)
        return self._shifted(problem, self.residuals, shifts)

    def held_out(self, curves: Problem) -> Array:
        """Return the residuals of fits that left out each curve, or each fold of units."""
        residuals = curves.residuals(self.theta)
        shifts = self._scores(curves, residuals)
        if curves.obs.is_clustered:
            shifts = self.problem.fold_shifts(self._active, self._direction_penalty, shifts)
        else:
            shifts *= 1 / self._remainders(curves) - 1
        return self._shifted(curves, residuals, shifts)

    def leverage(self, curves: Problem) -> Array:
        """Return each curve's share of the effective degrees of freedom."""
        return np.sum(1 - self._remainders(curves), axis=1)

    def score_norms(self, curves: Problem, rows: Array) -> Array:
        """Return ``s_i' A^-1 s_i`` for the scores of (n, m) residuals."""
        return np.sum(self._scores(curves, rows) ** 2 * (1 - self._remainders(curves)), axis=1)

    def draw_scores(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, p, L) scores whose covariance is the mean information."""
        noise = self._columns.root.T @ rng.standard_normal((count, len(self._columns.root), self._modes))
        return self._padded(self._out_of(noise))


def _transform(values: Array, matrix: Array, factors: Array) -> Array:
    """Multiply the first few entries of the last axis by a matrix, and the others by their factors."""
    flat = values.reshape(-1, values.shape[-1])
    if len(matrix) == len(factors):
        return (flat @ matrix).reshape(values.shape)
    result = flat * factors
    result[:, : len(matrix)] = flat[:, : len(matrix)] @ matrix
    return result.reshape(values.shape)


class IterativeSystem(SplitSystem):
    """Conjugate gradients for coupled modes: gaps, own times, a family's weights or correlated errors.

    The coefficients are exact. Leverages and degrees of freedom are those of curves that all have the mean
    information, in directions that diagonalize it together with the prior of the wide columns.
    """

    def __init__(self, problem: SplitProblem, penalty: Array, start: Array | None, tolerance: float) -> None:
        self._pose(problem, penalty)
        sizes = column_squares(self._columns.root)
        signal = sizes[:, None] * problem.mode_information
        shares = np.sum(signal / (signal + penalty[self._active]), axis=0)
        self._modes = max(int(np.count_nonzero(np.cumsum(shares[::-1]) > _NEGLIGIBLE_EDF)), 1)
        self._own = penalty[self._active, : self._modes]
        coupled = np.clip(np.flatnonzero(shares > _COUPLED_EDF).max(initial=0) + 1, *_COUPLED_MODES)
        self._information = problem.mean_information(min(coupled, self._modes))
        self._information += 1e-10 * np.diag(self._information).mean() * np.eye(len(self._information))
        self._scale = np.sqrt(problem.mode_information[: self._modes])
        self._find_directions(sizes)
        theta = self._level() if start is None else start[self._active, : self._modes]
        residuals = problem.residuals(self._padded(theta)[:, : self._modes])
        right = problem.obs.score(problem.weigh(residuals), self._modes)[self._active] - self._own * theta
        # A step that is lost in the rounding of the coefficients cannot be improved on.
        rounding = 1e-26 * np.sum((self._columns.root @ theta) ** 2 * self._scale**2)
        step, self.converged = self._iterate(right[None], tolerance, rounding)
        self.theta = self._padded(theta + step[0])

    def _level(self) -> Array:
        """Return the fit of the unpenalized level alone, so that a rough solve ignores the origin of y."""
        problem, free = self.problem, 1.0 * (self._own == 0)
        shape = problem.obs.mask(problem.obs.predict(self._padded(free)[:, : self._modes]))
        weighted = problem.weigh(shape)
        return free * np.sum(weighted * problem.obs.y) / (np.sum(weighted * shape) or 1.0)

    def _find_directions(self, sizes: Array) -> None:
        own, wide = self._own[:, : len(self._information)], self._columns.shares
        lower = cholesky(self._information, lower=True, check_finite=False)
        reference = own[np.argmax(wide) if wide.any() else -1]
        variances = 1 / np.maximum(reference, reference[reference > 0].min(initial=np.inf))
        vectors = eigenpairs((lower.T * variances) @ lower)[1][:, ::-1]
        self._directions = solve_triangular(lower, vectors, trans="T", lower=True, check_finite=False)
        self._inverse = inverse = vectors.T @ lower.T
        penalty = self._own / self._scale**2
        coupled = penalty[:, : len(inverse)]
        coupled[wide] = 1 / ((1 / own[wide]) @ inverse.T**2)
        # A narrow term's prior is far from diagonal in these directions, so it gets its own inverse.
        self._blocks = []
        for row in {row.tobytes(): row for row in self._own[~wide]}.values():
            members = ~wide & np.all(self._own == row, axis=1)
            size = sizes[members].mean()
            root = invert_cholesky((size * self._information + np.diag(row[: len(inverse)]))[None])[0]
            self._blocks.append((members, root.T @ root, 1 / (size * self._scale**2 + row)))
            coupled[members] = np.maximum(1 / column_squares(root @ inverse.T) - size, 1e-12 * size)
        self._factorize(penalty)

    def _into(self, scores: Array) -> Array:
        return _transform(scores, self._directions, 1 / self._scale)

    def _out_of(self, scores: Array) -> Array:
        return _transform(scores, self._inverse, self._scale)

    def _back(self, coefficients: Array) -> Array:
        return _transform(coefficients, self._directions.T, 1 / self._scale)

    def _precondition(self, right: Array) -> Array:
        result = np.zeros_like(right)
        if (wide := self._columns.shares).any():
            result = self._back(self._ridges.solve(self._into(right * wide[:, None])))
        for members, inverse, diagonal in self._blocks:
            result[:, members] = _transform(right[:, members], inverse, diagonal)
        return result

    def _multiply(self, theta: Array) -> Array:
        problem, root = self.problem, self._columns.root
        if problem.has_one_information and len(self._information) == self._modes:
            return root.T @ (root @ theta) @ self._information + self._own * theta
        columns, psi = problem.obs.regressors.static, problem.obs.psi.first(self._modes)
        columns = _take_columns(columns, self._active)
        result = self._own * theta
        for part in chunks(len(theta), problem.obs.y.size):
            result[part] += columns.T @ psi.contract(problem.weigh(psi.expand(columns @ theta[part])))
        return result

    def _iterate(self, right: Array, tolerance: float, rounding: float = 0.0) -> tuple[Array, bool]:
        """Run conjugate gradients on (count, p, L) right-hand sides at once."""

        def inner(a: Array, b: Array) -> Array:
            return np.einsum("cpl,cpl->c", a, b)[:, None, None]

        solution, left = np.zeros_like(right), right.copy()
        direction = self._precondition(left)
        norm = inner(left, direction)
        goal = np.maximum(tolerance**2 * norm, rounding)
        for _ in range(_MAX_ITERATIONS):
            if not (going := norm > goal).any():
                return solution, True
            product = self._multiply(direction)
            step = np.divide(norm, inner(direction, product), out=np.zeros_like(norm), where=going)
            solution += step * direction
            left -= step * product
            improved = self._precondition(left)
            last, norm = norm, inner(left, improved)
            direction = improved + np.divide(norm, last, out=np.zeros_like(norm), where=going) * direction
        return solution, False

    @cached_property
    def _direct(self) -> DenseSystem:
        problem = DenseProblem(self.problem.obs, self.problem.weighting)
        return DenseSystem(problem, self.penalty, np.flatnonzero(self._padded(np.ones(self._own.shape))))

    def solve(self, right: Array, tolerance: float = 1e-10) -> Array:
        """Return ``A^-1 right``."""
        part = right[..., self._active, : self._modes]
        if self._own.size <= _LARGEST_DIRECT and part.size > 10 * self._own.size:
            return self._direct.solve(right)
        found = self._iterate(part.reshape(-1, *self._own.shape), tolerance)[0]
        return self._padded(found.reshape(part.shape), self._prior_only(right))

    @property
    def log_ratio(self) -> float:
        """The log determinant of A minus that of the positive part of the penalty."""
        if self._own.size <= _LARGEST_DIRECT:
            return self._direct.log_ratio
        return float(self._ridges.log_ratios.sum())
