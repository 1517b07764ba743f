"""What random terms add to inference: crossed clusters, the groups' own errors, variances and their tests."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.fft import dct
from scipy.special import fdtrc, ndtr, stdtrit

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.covariance.components import interpolate, whitening
from funcreg.covariance.random_effects import Level
from funcreg.covariance.reml import Problem, Projection, fit_ratios, matrix_power
from funcreg.design.block import Block
from funcreg.design.design import Design
from funcreg.design.functions import Functions
from funcreg.design.regressors import Regressors
from funcreg.fitting.fit import Fit
from funcreg.fitting.levels import find_levels, level_names, spent_columns, term_columns
from funcreg.fitting.solution import Solution
from funcreg.inference.covariance import Covariance
from funcreg.solvers.dense import DenseSystem
from funcreg.solvers.problem import Problem as Equations

# The groups' errors are kept, and saved without the data, up to this many numbers.
_KEPT_FLOATS = 2**24
# A factor that is not a sample gets this many more rows, for the groups' own noise.
_NOISE_ROWS = 400
_PROBES = 8
# Curves with their own times share nodes that hold about so many residuals each.
_POINTS_PER_NODE = 60
_TESTED_TIMES = 60


@dataclass(frozen=True, eq=False)
class MixedCovariance(Covariance):
    """A covariance of the population's coefficients that derives those of the groups when they are asked for.

    A group's curve errs by what it makes up for the population's error, and by its own noise.
    """

    fit: Fit = field(kw_only=True)

    @classmethod
    def of(cls, covariance: Covariance, fit: Fit) -> Covariance:
        """Add the groups to a covariance that lacks them."""
        if fit.training is None or covariance.factor.shape[1] == fit.design.width:
            return covariance
        factor, modes = covariance.factor, fit.solution.outcomes.modes
        functions = modes.to_basis(np.eye(len(modes.roughness))).T
        if covariance.modes is None:
            factor = modes.from_basis(factor.reshape(-1, len(functions))).reshape(*factor.shape[:2], -1)
        extra = 0 if covariance.is_sample else _NOISE_ROWS, functions.shape[1] - factor.shape[2]
        factor = np.pad(factor, [(0, extra[0]), (0, 0), (0, extra[1])])
        return cls(factor, covariance.freedom, covariance.is_sample, covariance.seed, functions, fit=fit)

    def rows(self, columns: Array) -> Array:
        """Return the factor for some rows of theta."""
        is_fixed = columns < self.factor.shape[1]
        if is_fixed.all():
            return self.factor[:, columns]
        if self._whole is not None:
            return self._whole[:, columns]
        found = np.empty((len(self.factor), len(columns), self.factor.shape[2]))
        found[:, is_fixed], found[:, ~is_fixed] = (
            self.factor[:, columns[is_fixed]],
            self._of(columns[~is_fixed]),
        )
        return found

    def detached(self) -> Covariance:
        """Return a covariance that needs no training data. Very many groups are left out of it."""
        factor = self.factor if self._whole is None else self._whole
        return Covariance(factor, self.freedom, self.is_sample, self.seed, self.modes)

    @cached_property
    def _whole(self) -> Array | None:
        count, fixed, modes = self.factor.shape
        if count * self.fit.design.width * modes > _KEPT_FLOATS:
            return None
        return np.concatenate([self.factor, self._of(np.arange(fixed, self.fit.design.width))], axis=1)

    @cached_property
    def _shapes(self) -> list[Array]:
        """For each level, the map that gives noise of even variance, in the modes, its course over time.

        Only the part of a group's error that its data cause follows the residual's course. The rest is
        shrinkage.
        """
        solution, (nodes, variances) = self.fit.solution, residual_variance(self.fit)
        obs, groups = solution.problem.obs, solution.groups
        assert groups is not None
        if obs.sampling.observed is not None or not solution.family.is_linear or not variances.any():
            return [np.eye(obs.psi.size)] * len(groups.levels)
        course = np.interp(obs.sampling.times, nodes, variances / variances.mean())
        rng, effects, psi, shapes = np.random.default_rng(self.seed), groups.effects, obs.psi.values, []
        # The error's covariance is M^-1, of which M^-2 is shrinkage.
        draws = effects.solve(rng.standard_normal((effects.size, _PROBES))), effects.draw(rng, _PROBES)
        for r, level in enumerate(groups.levels):
            shrinkage, whole = (np.sum(effects.curves(u, r, np.arange(level.size)) ** 2) for u in draws)
            share = min(shrinkage / (whole or 1), 1)
            shapes.append(np.linalg.lstsq(psi, np.sqrt(share + (1 - share) * course)[:, None] * psi)[0].T)
        return shapes

    def _of(self, columns: Array) -> Array:
        """Return the factor for some of the groups' rows of theta."""
        system, design = self.fit.solution.system, self.fit.design
        found = np.zeros((len(self.factor), len(columns), self.factor.shape[2]))
        assert isinstance(system, DenseSystem)
        if (groups := self.fit.solution.groups) is None:
            return found
        level, column, group = _places(design)[:, columns - self.factor.shape[1]]
        # Given the population, other units have no bearing on these groups.
        if not system.problem.crossed:
            asked = [np.isin(x.codes, group[level == r]) for r, x in enumerate(groups.levels)]
            rows = np.flatnonzero(np.isin(groups.obs.units, groups.obs.units[np.any(asked, axis=0)]))
            for r, each in enumerate(groups.levels):
                group[level == r] = np.searchsorted(np.unique(each.codes[rows]), group[level == r])
            groups = groups.part(rows)
        rng, effects = np.random.default_rng([self.seed, 7]), groups.effects
        noisy = len(found) if self.is_sample else _NOISE_ROWS
        scales = (np.arange(len(found)) >= len(found) - noisy) / np.sqrt(noisy)
        for part in chunks(len(found), effects.size, 2**22):
            shifts = groups.shifts(
                system.positions, system.problem.to_flat(self.factor[part], system.positions)
            )
            noise = effects.draw(rng, shifts.shape[1]) * scales[part]
            for r in np.unique(level):
                wanted, places = np.unique(group[level == r], return_inverse=True)
                own, made_up = (
                    effects.curves(u, r, wanted)[:, places, column[level == r]] for u in (noise, shifts)
                )
                found[part, level == r] = np.tensordot(own, self._shapes[r], 1) - made_up
        return found


def _places(design: Design) -> Array:
    """Return the level, the column within it and the group of each of the groups' rows of theta."""
    parts = []
    for block, (level, columns) in zip(design.random, term_columns(design.blocks), strict=True):
        column, group = np.divmod(np.arange(block.width), len(block.monomials))
        parts.append([np.full(block.width, level), columns.start + column, group])
    return np.hstack(parts)


def level_roots(fit: Fit) -> list[Array]:
    """Return the (c, k, rank) root of each level's covariance. A file of format 1 holds none."""
    if fit.estimate.roots:
        return [fit.estimate.roots[name] for name in level_names(fit.design.blocks)]
    return [fit.solution.outcomes.modes.to_basis(root.mT).mT for root in fit.solution.roots]


def residual_variance(fit: Fit) -> Array:
    """Return some times and the variance there of the residual level, for a curve of average weight."""
    solution = fit.solution
    obs, values = solution.problem.obs, solution.remainder
    assert values is not None
    seen = obs.mass > 0
    squares = (values**2 * (obs.weights / obs.weights.mean())[:, None])[seen]
    nodes, cells = np.unique(np.broadcast_to(obs.sampling.times, seen.shape)[seen], return_inverse=True)
    times = nodes[cells]
    if obs.sampling.times.ndim == 2 or len(squares) < _POINTS_PER_NODE / 6 * len(nodes):
        before = np.cumsum(counts := np.bincount(cells)) - counts
        stretches = np.clip(len(squares) // _POINTS_PER_NODE, 1, 100)
        cells = np.unique(before * stretches // len(squares), return_inverse=True)[1][cells]
    return np.array([np.bincount(cells, times), np.bincount(cells, squares)]) / np.bincount(cells)


def random_variances(levels: Sequence[Level], roots: Sequence[Array], psi: Functions) -> list[Array]:
    """Return, for each level, the (n, m) variance that its curves add to some subjects'."""
    found = []
    for level, root in zip(levels, roots, strict=True):
        values = psi.values[..., None, :, :] @ root
        by_time = np.einsum("...amq,...bmq->...abm", values, values)
        products = level.columns[:, :, None, None] * level.columns[:, None, :, None]
        found.append(np.maximum(np.einsum("...abm,...abm->...m", products, by_time), 0))
    return found


@dataclass(frozen=True, eq=False)
class NewGroups:
    """The part of some subjects' curves that belongs to groups which the fit has not seen.

    Attributes
    ----------
    is_new : ndarray of shape (n,)
        Whether a subject has any such group.
    variances : list of ndarray of shape (n, m)
        For each level; zero where the group is known.
    counts : list of int
        The number of training groups that each variance rests on.
    """

    is_new: Array
    variances: list[Array]
    counts: list[int]

    @classmethod
    def of(cls, fit: Fit, regressors: Regressors, psi: Functions) -> "NewGroups":
        """Find the new groups of subjects in a model with random terms."""
        levels = find_levels(fit.design.blocks, regressors)
        is_new = np.any([level.codes < 0 for level in levels], axis=0)
        if fit.training is None and not fit.estimate.roots:
            # The calibration in a file of format 1 holds this variance already.
            return cls(is_new, [], [])
        levels = tuple(replace(x, columns=x.columns * (x.codes < 0)[:, None]) for x in levels)
        counts = [len(fit.design.factors[level.name].roughness) for level in levels]
        return cls(is_new, random_variances(levels, level_roots(fit), psi), counts)

    def widened(self, critical: Array, scales: Array) -> Array:
        """Turn critical values into Student's, as the variances in these (n, m) scales rest on few groups."""
        total = np.maximum(np.mean(scales**2, axis=1), np.finfo(float).tiny)
        pairs = zip(self.variances, self.counts, strict=True)
        inverse = sum((variance.mean(axis=1) / total) ** 2 / (count - 1) for variance, count in pairs)
        return -stdtrit(1 / np.maximum(inverse, 1e-9), ndtr(-np.minimum(critical, 8))) + np.maximum(
            critical - 8, 0
        )


def pooled_roots(problem: Equations) -> tuple[Array, ...]:
    """Return roots under which each level has one ratio to the residual in all modes.

    A test that weighed each mode by its own variance between a few groups would favour the modes in which
    that happened to be small, and reject far too often.
    """
    deviations, damping = problem.mode_information**-0.5, (1 + problem.obs.modes.roughness) ** -0.5
    pooled = []
    for root in problem.roots:
        damped = root * damping[:, None] / np.linalg.norm(deviations * damping)
        ratio = np.tensordot(damped, damped, ((1, 2), (1, 2)))
        pooled.append(matrix_power(ratio, 0.5)[:, None] * deviations[:, None] if root.size else root)
    return tuple(pooled)


def variance_test(solution: Solution, blocks: Sequence[Block], block: Block) -> float:
    """Return the p-value of a random term, given all others.

    The squares of the groups' scores are compared with what the other levels explain, by an F test. For a
    scalar response in a balanced design it is all but that of the analysis of variance. For curves, both
    degrees of freedom grow by the effective number of independent times (Box's correction).
    """
    obs, levels = solution.problem.obs, solution.problem.levels
    place, own = term_columns(blocks)[[b for b in blocks if b.is_grouping].index(block)]
    values, weights = solution.system.residuals, obs.mass.mean(axis=1)
    if obs.sampling.observed is not None:
        grid = np.linspace(*obs.sampling.domain, min(values.shape[1], _TESTED_TIMES))
        values = interpolate(np.where(obs.sampling.observed, values, np.nan), obs.sampling.times, grid)
        weights = obs.mass.sum(axis=1) / obs.sampling.counts
    root = np.sqrt(weights / weights.mean())[:, None]
    # Groups differ mostly in smooth ways, and noise does not.
    values = root * dct(values, norm="ortho")[:, :_TESTED_TIMES]
    values /= np.sqrt(1 + np.arange(values.shape[1]))

    others = [
        replace(x, columns=np.delete(x.columns, own, 1)) if r == place else x for r, x in enumerate(levels)
    ]
    tested = replace(levels[place], columns=np.hstack([others[place].columns, levels[place].columns[:, own]]))
    tested, *others = (
        replace(x, columns=root * x.columns @ whitening(x, root[:, 0] ** 2))
        for x in (tested, *others)
        if x.width
    )
    tested = replace(tested, columns=tested.columns[:, own.start - own.stop :])
    fixed = root * spent_columns(blocks, solution.system)
    ratios = fit_ratios(Problem(others, fixed, values)).ratios if others else []
    null = Projection(Problem([tested, *others], fixed, values), [np.zeros((tested.width,) * 2), *ratios])

    scores, inverse = null.by_group(null.scores, 0), null.solve(np.eye(len(null.information)))
    direction = np.pad(np.eye(tested.width).ravel(), (0, len(inverse) - tested.width**2))
    slope, mean = direction @ null.information @ direction, np.trace(null.traces[0])
    observed = np.sum(scores**2)
    if not observed:
        return 1.0
    expected = observed - slope * direction @ inverse @ null.squares / tested.width
    spread = max(slope**2 * (direction @ inverse @ direction) / tested.width**2 - slope, 1e-9 * slope)
    times = _independent_times(scores)
    return float(
        fdtrc(times * mean**2 / slope, times * mean**2 / spread, observed / max(expected, 1e-12 * observed))
    )


def _independent_times(scores: Array) -> float:
    """Return ``tr(C)^2 / tr(C^2)`` for the covariance C over time of (groups, c, m) scores.

    Leaving out each group's product with itself keeps it from falling with the number of groups.
    """
    flat, own = scores.reshape(-1, scores.shape[2]), scores @ scores.mT
    norms = np.einsum("gaa->g", own)
    squares = np.sum((flat.T @ flat) ** 2) - np.sum(own**2)
    return float(
        np.clip((norms.sum() ** 2 - norms @ norms) / max(squares, np.finfo(float).tiny), 1, flat.shape[1])
    )
