"""The general solver: one Cholesky factor, for terms that vary in time, groups and the paper's penalty."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from funcreg._linalg import chunks, gram_root
from funcreg._typing import Array
from funcreg.design.memory import check_paper_size
from funcreg.solvers.equations import Equations, Factorization, accumulate, curve_designs
from funcreg.solvers.groups import Groups, find_groups
from funcreg.solvers.noise import ScoreNoise, ScoreSample
from funcreg.solvers.observations import Observations
from funcreg.solvers.problem import DESIGN_MODES, Evidence, Marginal, Pair, Problem, System

# Of one system. Cross-validation holds about fifteen matrices of that size.
MAX_COEFFICIENTS = 2500
# Coefficients are left at zero while their degrees of freedom add up to less than this share of the rest.
_NEGLIGIBLE_SHARE = 0.01
# But none that has more edf than this, however many others there are: the data do speak of it.
_KEPT_EDF = 0.2
# A search starts from so many coefficients, and grows as the prior and the residuals ask.
_FIRST_COEFFICIENTS = 200
_LARGE_SYSTEM, _MANY_UNITS = 300, 100
_STALE_NOISE = 0.2
_DESIGN_CURVES = 2000


@dataclass(frozen=True, eq=False)
class DenseProblem(Problem):
    """Normal equations for the coefficients that the prior has not emptied, with the groups eliminated."""

    # The static columns that read a curve or a spline.
    shares: Array | bool = field(default=False, kw_only=True)
    _kept: dict[str, list[Equations]] = field(default_factory=dict, init=False)

    @cached_property
    def groups(self) -> Groups | None:
        """The random curves, if any of them has a variance."""
        if not any(root.size for root in self.roots):
            return None
        information = self.mode_information * self.curve_weights.mean()
        return find_groups(self.obs, self.weighting, self.levels, self.roots, information)

    def part(self, rows: Array) -> "DenseProblem":
        """Return the problem of some curves alone."""
        if self.groups is None:
            return DenseProblem(self.obs.take(rows), self.weighting.take(rows))
        groups = self.groups.part(rows)
        part = DenseProblem(groups.obs, groups.weighting, levels=tuple(groups.levels), roots=self.roots)
        vars(part)["groups"] = groups
        return part

    def _form(self, positions: Array) -> Equations:
        gram = accumulate(self.obs, self.weighting, positions)
        if self.groups is not None:
            gram -= self.groups.absorbed(positions)
        return Equations(positions, gram, self._right[positions])

    @cached_property
    def _right(self) -> Array:
        return self.obs.score(self.weigh(self.obs.y)).ravel()

    @cached_property
    def folds(self) -> list[tuple[Array, "DenseProblem"]]:
        """The rows of each fold, and their problem. Each costs a factorization, so many units get fewer."""
        is_large = self.obs.regressors.n_fixed * self.obs.psi.size >= _LARGE_SYSTEM
        folds = self.obs.folds(5 if is_large and self.obs.n_units > _MANY_UNITS else 10)
        return [(rows, self.part(rows)) for rows in folds]

    def _remembered(self, name: str, positions: Array, problems: Iterable["DenseProblem"]) -> list[Equations]:
        kept = self._kept.get(name)
        if kept is None or not np.isin(positions, kept[0].positions, kind="table").all():
            # Forming them all at once is cheaper than forming most of them again and again.
            size, is_cheap = self.information.size, self.groups is None and self.obs.sampling.times.ndim == 1
            is_most = is_cheap and size <= min(2 * len(positions), MAX_COEFFICIENTS)
            formed = np.arange(size) if is_most else positions
            kept = self._kept[name] = [problem._form(formed) for problem in problems]
        return [part.take(positions) for part in kept]

    def equations(self, positions: Array) -> Equations:
        """Return the equations of all curves."""
        return self._remembered("all", positions, [self])[0]

    def complements(self, positions: Array) -> list[Equations]:
        """Return the equations without each fold."""
        if self.crossed:
            # The folds share groups, so their equations do not add up.
            others = (self.part(np.delete(np.arange(len(self.obs.y)), rows)) for rows, _ in self.folds)
            return self._remembered("complements", positions, others)
        parts = self._remembered("folds", positions, [problem for _, problem in self.folds])
        total = sum(parts[1:], parts[0])
        return [total - part for part in parts]

    def factorize(self, equations: Equations, penalty: Array) -> Factorization:
        """Add a (p, L) penalty and factorize."""
        return Factorization(equations.gram, penalty.ravel()[equations.positions])

    def to_flat(self, values: Array, positions: Array) -> Array:
        """Turn (..., p, L) values into the coordinates of the equations."""
        return values.reshape(*values.shape[:-2], -1)[..., positions]

    def from_flat(self, flat: Array, positions: Array) -> Array:
        """Turn coordinates of the equations into (..., p, L) values."""
        values = np.zeros((*flat.shape[:-1], self.obs.regressors.n_fixed * self.obs.psi.size))
        values[..., positions] = flat
        return values.reshape(*flat.shape[:-1], -1, self.obs.psi.size)

    @property
    def coordinates(self) -> Observations:
        """The observations whose columns the equations are written in."""
        return self.obs

    def fold_residuals(self, complements: list[Equations], penalty: Array) -> Array:
        """Return the residuals of predicting each fold, at the population level, from the others."""
        residuals = np.empty_like(self.obs.y)
        for (rows, fold), other in zip(self.folds, complements, strict=True):
            theta = self.from_flat(self.factorize(other, penalty).solve(other.right), other.positions)
            residuals[rows] = fold.residuals(theta)
        return residuals

    @cached_property
    def sample(self) -> ScoreSample:
        """The curves on which the noise of the scores is measured."""
        return ScoreSample(self)

    def design_effects(self, theta: Array) -> Array:
        """Return how many times more each column's scores vary over units than if curves were independent.

        The columns that read a curve share one value, from the residuals of the other columns' fit.
        """
        obs, size = self.obs, len(theta)
        is_wide = self.shares | (np.arange(size) >= obs.regressors.static.shape[1])
        if not (self.has_loose_groups and is_wide.any()):
            return np.ones((size, 1))
        part = self.part(np.flatnonzero(obs.units % (obs.count // _DESIGN_CURVES + 1) == 0))
        weighted, curves = part.weigh(part.residuals(theta * ~is_wide[:, None])), np.arange(part.obs.count)
        scores = part.unit_scores(weighted, curves, min(obs.psi.size, DESIGN_MODES))[:, is_wide]
        scores = (scores - scores.mean(axis=0)).reshape(len(curves), -1)
        between = np.sum((csr_array((np.ones(len(curves)), (part.obs.units, curves))) @ scores) ** 2)
        return np.where(is_wide, max(between / (np.sum(scores**2) or 1.0), 1.0), 1.0)[:, None]

    def important(
        self, penalty: Array, most: int = MAX_COEFFICIENTS, is_rough: bool = False
    ) -> tuple[Array, float]:
        """Return the coefficients that the prior leaves room for, and the edf of those beyond `most`.

        A coefficient adds its edf to the estimate's squared error, and leaving it out adds about the square
        of that. A rough system heeds only this, which suffices to choose the prior and to predict.
        """
        shares = (self.information / (self.information + penalty)).ravel()
        order, total = np.argsort(-shares, kind="stable"), shares.sum()
        negligible = min(_NEGLIGIBLE_SHARE * total, max(0.1, 1e-4 * total**2))
        count, needed = (
            int(np.sum(np.cumsum(shares[order[::-1]] ** power) > negligible)) for power in (1, 2)
        )
        kept = min(count, max(needed, _FIRST_COEFFICIENTS)) if is_rough else count
        kept = max(kept, int(np.count_nonzero(shares > _KEPT_EDF)))
        return np.sort(order[: min(max(kept, 1), most)]), float(shares[order[most:count]].sum())

    def system(self, penalty: Array, start: Array | None = None, tolerance: float = 1e-8) -> "DenseSystem":
        """Solve at a penalty; with a rough `tolerance`, for the main coefficients alone."""
        is_rough = tolerance > 1e-4
        most = _FIRST_COEFFICIENTS if is_rough and start is None else MAX_COEFFICIENTS
        positions, lost = self.important(penalty, most, is_rough)
        system = DenseSystem(self, penalty, positions)
        system.lost_edf = lost
        return system

    def marginal(self, last: System, least_noise: float | None) -> "DenseMarginal":
        """Return the problem as a function of the prior."""
        is_measured = least_noise is not None and self.weighting.inverse is None and not self.levels
        return DenseMarginal(self, last, is_measured)


@dataclass(frozen=True, eq=False)
class PaperProblem(DenseProblem):
    """All coefficients of the paper's raw columns, which are rotated to keep their precision.

    Attributes
    ----------
    unpenalized : bool
        Whether to solve within the span of the rows: the generalized inverse.
    """

    unpenalized: bool = False

    @cached_property
    def _static_axes(self) -> Array:
        if not self.obs.regressors.static.shape[1]:
            return np.eye(0)
        static = np.asarray(np.linalg.qr(self.obs.regressors.static, mode="r"))
        norms = np.maximum(np.linalg.norm(static, axis=0), np.finfo(float).tiny)
        _, values, vectors = np.linalg.svd(static / norms)
        rank = np.count_nonzero(values > (1e-7 if self.obs.pooled else 1e-11) * values[:1])
        if rank == static.shape[1] or not self.unpenalized:
            return np.linalg.svd(static)[2].T
        spanned = np.linalg.qr((vectors[:rank] * norms).T)[0]
        return spanned @ np.linalg.svd(static @ spanned)[2].T

    @cached_property
    def _axes(self) -> Array:
        return block_diag(self._static_axes, np.eye(self.obs.regressors.n_fixed - len(self._static_axes)))

    @cached_property
    def coordinates(self) -> Observations:
        """The observations with rotated columns."""
        regressors = self.obs.regressors
        return replace(self.obs, regressors=replace(regressors, static=regressors.static @ self._static_axes))

    def on(self, obs: Observations) -> "Problem":
        """Return the same problem, in the same axes, on some of the curves that it pools."""
        part = super().on(obs)
        vars(part)["_static_axes"] = self._static_axes
        return part

    @cached_property
    def _rotated(self) -> DenseProblem:
        return DenseProblem(self.coordinates, self.weighting)

    def equations(self, positions: Array) -> Equations:
        """Return the equations of all curves."""
        return self._rotated.equations(positions)

    def complements(self, positions: Array) -> list[Equations]:
        """Return the equations without each fold."""
        parts = [self._rotated.part(rows).equations(positions) for rows, _ in self.folds]
        total = sum(parts[1:], parts[0])
        return [total - part for part in parts]

    def factorize(self, equations: Equations, penalty: Array) -> Factorization:
        """Add a (p, L) penalty of the raw columns and factorize."""
        matrix, size = np.zeros_like(equations.gram), penalty.shape[1]
        for mode in range(size):
            matrix[mode::size, mode::size] = (self._axes.T * penalty[:, mode]) @ self._axes
        return Factorization(equations.gram, matrix)

    def to_flat(self, values: Array, positions: Array) -> Array:
        """Turn (..., p, L) values into the coordinates of the equations."""
        return (self._axes.T @ values).reshape(*values.shape[:-2], -1)

    def from_flat(self, flat: Array, positions: Array) -> Array:
        """Turn coordinates of the equations into (..., p, L) values."""
        return self._axes @ flat.reshape(*flat.shape[:-1], -1, self.obs.psi.size)

    def system(self, penalty: Array, start: Array | None = None, tolerance: float = 1e-8) -> "DenseSystem":
        """Solve at a penalty."""
        check_paper_size(*penalty.shape)
        return PaperSystem(self, penalty, np.arange(self._axes.shape[1] * penalty.shape[1]))


class DenseSystem(System):
    """A direct solution for the coefficients at some positions. The others are zero."""

    problem: DenseProblem

    def __init__(self, problem: DenseProblem, penalty: Array, positions: Array) -> None:
        self.problem, self.penalty, self.positions = problem, penalty, positions
        self.equations = problem.equations(positions)
        self.factor = problem.factorize(self.equations, penalty)
        self.theta = problem.from_flat(self.factor.solve(self.equations.right), positions)

    def solve(self, right: Array, tolerance: float = 1e-10) -> Array:
        """Return ``A^-1 right``, where the coefficients that the prior has emptied have no data."""
        result = right / np.where(self.penalty > 0, self.penalty, 1.0)
        flat = result.reshape(*right.shape[:-2], -1)
        flat[..., self.positions] = self.factor.solve(self.problem.to_flat(right, self.positions))
        return flat.reshape(right.shape)

    @cached_property
    def edf(self) -> Array:
        """The (p, L) effective degrees of freedom."""
        variances = np.vecdot(self.factor.root, self.factor.root)
        if self.factor.root.shape[1] < len(variances):
            return self.problem.from_flat(np.diag(self.factor.solve(self.equations.gram)), self.positions)
        return self.problem.from_flat(
            1 - self.penalty.ravel()[self.positions] * variances, self.positions
        ).clip(0)

    @cached_property
    def log_ratio(self) -> float:
        """The log determinant of A minus that of the positive part of the penalty."""
        penalty, random = self.penalty.ravel()[self.positions], self.problem.random
        return float(
            self.factor.logdet - np.log(penalty[penalty > 0]).sum() + (random.logdet if random else 0)
        )

    @property
    def level_edf(self) -> Array:
        """The effective degrees of freedom of each level of random curves."""
        if (groups := self.problem.groups) is None:
            return super().level_edf
        return groups.degrees_of_freedom(self.positions, self.factor.root)

    @cached_property
    def corrected(self) -> Array:
        """The residuals enlarged for the mean leverage, or for that of whole groups, which can be more."""
        if self.problem.has_loose_groups:
            return (self.residuals + self.held_out(self.problem)) / 2
        return self.residuals / np.sqrt(max(1 - self.edf.sum() / self.problem.obs.n_points, 0.01))

    def held_out(self, curves: Problem) -> Array:
        """Return the residuals of predicting each fold, at the population level, from the others."""
        assert isinstance(curves, DenseProblem)
        return curves.fold_residuals(curves.complements(self._predictive), self.penalty)

    @property
    def _predictive(self) -> Array:
        """The positions that matter to a prediction."""
        main = self.problem.important(self.penalty, is_rough=True)[0]
        return np.intersect1d(self.positions, main) if len(main) >= _FIRST_COEFFICIENTS else self.positions

    def leverage(self, curves: Problem) -> Array:
        """Return each curve's share of the effective degrees of freedom."""
        assert isinstance(curves, DenseProblem)
        obs, root, parts = curves.coordinates, self.factor.root, []
        if curves.groups is not None:
            return curves.groups.leverage(self.positions, root)
        for part in chunks(len(obs.y), obs.y.shape[1] * max(len(root), obs.psi.size)):
            designs = np.tensordot(root, curve_designs(obs.take(part), self.positions), (0, 0))
            parts.append(np.sum(designs * curves.weighting.take(part).apply(designs), axis=(0, 2)))
        return np.concatenate(parts)

    def score_norms(self, curves: Problem, rows: Array) -> Array:
        """Return ``s_i' A^-1 s_i`` for the scores of (n, m) residuals."""
        obs, weighted, parts = curves.obs, curves.weigh(rows), []
        for part in chunks(len(rows), self.theta.size + rows.shape[1] * len(self.theta)):
            scores = obs.regressors.take(part).scores(weighted[part], obs.psi.take(part))
            parts.append(
                np.sum((self.problem.to_flat(scores, self.positions) @ self.factor.root) ** 2, axis=1)
            )
        return np.concatenate(parts)

    def draw_scores(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, p, L) scores whose covariance is A less the penalty."""
        noise = rng.standard_normal((count, len(self.positions))) @ gram_root(self.equations.gram)
        return self.problem.from_flat(noise, self.positions)


class PaperSystem(DenseSystem):
    """A direct solution in rotated columns."""

    problem: PaperProblem

    @property
    def _predictive(self) -> Array:
        return self.positions

    def solve(self, right: Array, tolerance: float = 1e-10) -> Array:
        """Return ``A^-1 right``."""
        return self.problem.from_flat(
            self.factor.solve(self.problem.to_flat(right, self.positions)), self.positions
        )

    @cached_property
    def edf(self) -> Array:
        """The (p, L) effective degrees of freedom."""
        axes, size = self.problem._axes, self.penalty.shape[1]
        smoother = self.factor.solve(self.equations.gram).reshape(axes.shape[1], size, axes.shape[1], size)
        return np.einsum("lkb,kb->kl", axes @ np.einsum("albl->lab", smoother), axes)

    @cached_property
    def log_ratio(self) -> float:
        """The log determinant of A minus that of the positive part of the penalty."""
        return float(self.factor.logdet - np.log(self.penalty[self.penalty > 0]).sum())


class DenseMarginal(Marginal):
    """The likelihood of the coefficients that an earlier fit or its residuals give reason to look at."""

    def __init__(self, problem: DenseProblem, last: System, is_measured: bool) -> None:
        self._problem, obs, self.units = problem, problem.obs, problem.obs.units
        weighted = problem.weigh(problem.residuals(last.theta))
        score = obs.score(weighted)
        self._effects = np.broadcast_to(problem.design_effects(last.theta), score.shape)
        if is_measured and problem.has_loose_groups:
            weighted = problem.weigh(last.corrected)
        self._noise = ScoreNoise(problem.sample, weighted, last.edf.sum()) if is_measured else None
        standardized = (score**2 / (self.noise * problem.information + np.finfo(float).tiny)).ravel()
        # Those beyond the largest that chance would give, unless the prior has switched them off.
        standardized[last.penalty.ravel() > 1e20 * problem.information.ravel()] = 0
        strongest = np.argsort(-standardized)[:_FIRST_COEFFICIENTS]
        strongest = strongest[standardized[strongest] > 2 * np.log(score.size) + 4]
        most = min(int(np.count_nonzero(last.theta)) + 2 * _FIRST_COEFFICIENTS, MAX_COEFFICIENTS)
        wanted = problem.important(last.penalty / 2, most, is_rough=True)[0]
        self._equations = problem.equations(np.union1d(wanted, strongest))
        self._last: tuple[Array, Factorization] | None = None
        self._own_noise = self.noise.ravel()[self._equations.positions]
        self._centre(last.theta.ravel()[self._equations.positions])

    @property
    def noise(self) -> Array:  # type: ignore[override]
        """The (p, L) noise. A search needs only that of the coefficients in its equations."""
        return self._effects * (1.0 if self._noise is None else self._noise.whole)

    def _centre(self, theta: Array) -> None:
        """Rescale around a fit, which keeps one coefficient's large value out of the others."""
        self._deviations = np.sqrt(self._own_noise)
        self._scaled = theta / self._deviations
        self._score = (self._equations.right - self._equations.gram @ theta) / self._deviations

    def _factorize(self, precision: Array) -> tuple[Array, Factorization]:
        penalty = precision.ravel()[self._equations.positions] * self._own_noise
        if self._last is None or not np.array_equal(penalty, self._last[0]):
            self._last = penalty, Factorization(self._equations.gram, penalty)
        return self._last

    def measure_noise(self, precision: Array) -> float:
        """Measure the noise, and rescale around the fit at a prior: the likelihood holds only near it."""
        if self._noise is None:
            return 0.0
        (penalty, factor), problem, equations = self._factorize(precision), self._problem, self._equations
        theta, edf = factor.solve(equations.right), factor.edf(penalty)
        if problem.has_loose_groups:
            self._centre(theta)
            return np.finfo(float).tiny
        residuals = problem.residuals(problem.from_flat(theta, equations.positions))
        noise = ScoreNoise(problem.sample, problem.weigh(residuals), edf.sum())
        own = noise.at(equations.positions) * self._effects.flat[equations.positions]
        shifts = np.log(own / self._own_noise)
        # A small change is not worth another factorization, and is left to the next round.
        is_stale = (change := float(np.average(abs(shifts), weights=edf + 1e-9))) > _STALE_NOISE
        if is_stale:
            self._noise, self._own_noise = noise, own
        self._centre(theta)
        return change if is_stale else np.finfo(float).tiny

    def evidence(self, precision: Array) -> Evidence:
        """Return the marginal likelihood."""
        problem, gram, positions = self._problem, self._equations.gram, self._equations.positions
        penalty, factor = self._factorize(precision)
        step = factor.solve(self._score - penalty * self._scaled)
        theta = self._scaled + step
        misfit = step @ (gram @ step - 2 * self._score) + penalty @ theta**2

        def curvature(columns: Array, modes: Array) -> Array:
            column, mode = np.divmod(positions, modes.shape[1])
            shifts = columns[:, column] * modes[:, mode] * theta
            rooted = (shifts * penalty) @ factor.root
            return (shifts * penalty) @ shifts.T - rooted @ rooted.T

        def details() -> Pair:
            squares, edf = problem.from_flat(np.array([penalty * theta**2, factor.edf(penalty)]), positions)
            return squares, edf

        deviance = misfit + factor.logdet - np.log(penalty[penalty > 0]).sum()
        return Evidence(float(deviance), details, curvature)

    @cached_property
    def _complements(self) -> list[Equations]:
        return self._problem.complements(self._equations.positions)

    def held_out(self, precision: Array) -> Array:
        """Return the squared errors of curves, each predicted without its fold."""
        residuals = self._problem.fold_residuals(self._complements, precision * self.noise)
        return np.sum(self._problem.obs.mass * residuals**2, axis=1)
