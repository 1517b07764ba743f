"""The general solver: one dense system, for the paper's penalty, terms that vary in time, and groups."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.design.regressors import Regressors, contract, expand
from funcreg.estimation.dense_system import DenseSystem, Reduced
from funcreg.estimation.equations import Factorization, GroupEquations, accumulate, curve_designs
from funcreg.estimation.problem import Evidence, Problem, System, Validation

_LARGE_SYSTEM, _MANY_UNITS = 300, 100


@dataclass(frozen=True, eq=False)
class DenseProblem(Problem):
    """Normal equations kept by fold, so that held-out errors come from folds of whole units.

    Attributes
    ----------
    unpenalized : bool
        With the paper's columns, solve within the span of the rows: the generalized inverse.
    """

    unpenalized: bool = False
    _reduced: dict[tuple[bytes, bool], list[Reduced]] = field(default_factory=dict, init=False)

    @cached_property
    def _rotated(self) -> tuple[Regressors, Array | None]:
        """The regressors to accumulate, and the rotation that made them. The paper's raw columns need one."""
        regressors = self.obs.regressors
        if not self.paper or not regressors.static.shape[1]:
            return regressors, None
        axes = self.obs.principal_axes[self.unpenalized]
        rest = np.eye(regressors.n_fixed - len(axes))
        return replace(regressors, static=regressors.static @ axes), block_diag(axes, rest)

    @cached_property
    def groups(self) -> GroupEquations | None:
        """The groups' equations, if the model has groups."""
        return None if self.obs.regressors.groups is None else GroupEquations.of(self)

    @cached_property
    def _weighted(self) -> Array:
        return self.weigh(self.obs.y)

    @cached_property
    def _folds(self) -> list[Array]:
        """The rows of each fold. Every fold costs a factorization, so a large problem takes half as many."""
        folds, size = self.obs.folds, self.obs.regressors.n_fixed * len(self.roughness)
        if size < _LARGE_SYSTEM or self.obs.units.max() < _MANY_UNITS:
            return folds
        return [np.sort(np.concatenate(pair)) for pair in zip(folds[:5], folds[5:], strict=True)]

    def _sums(self, rows: Array) -> tuple[Array, Array]:
        regressors = self._rotated[0]
        right = regressors.take(rows).total_score(self._weighted[rows], self.psi_of(rows))
        return accumulate(self, regressors, rows), right.ravel()

    @cached_property
    def _fold_sums(self) -> list[tuple[Array, Array]]:
        return [self._sums(rows) for rows in self._folds]

    def _parts(self, penalty: Array, by_fold: bool) -> list[Reduced]:
        """Return the equations of each fold, or of all curves at once, with the groups eliminated."""
        key = (penalty[-1].tobytes() if self.groups else b"", by_fold or not self.paper)
        if key not in self._reduced:
            self._reduced.clear()
            parts = self._fold_sums if key[1] else [self._sums(np.arange(len(self.obs.y)))]
            self._reduced[key] = [Reduced(*sums) for sums in parts]
            if self.groups:
                members = [np.unique(np.asarray(self.obs.regressors.groups)[rows]) for rows in self._folds]
                roots = self.groups.roots(penalty[-1])
                pairs = zip(self._reduced[key], members, strict=True)
                self._reduced[key] = [part.without(self.groups, roots, own) for part, own in pairs]
        return self._reduced[key]

    def system(self, penalty: Array) -> DenseSystem:
        """Solve at a penalty."""
        return DenseSystem(Reduced.total(self._parts(penalty, False)), penalty, self._rotated[1], self.groups)

    def _coefficient_positions(self, columns: Array) -> Array:
        size = len(self.roughness)
        return (columns[:, None] * size + np.arange(size)).ravel()

    def _complements(self, penalty: Array) -> list[Reduced]:
        parts = self._parts(penalty, True)
        total = Reduced.total(parts)
        return [Reduced(total.gram - part.gram, total.right - part.right) for part in parts]

    def _fold_residuals(self, thetas: list[Array]) -> Array:
        residuals = self.obs.y.copy()
        for rows, regressors, theta in zip(self._folds, self._fold_regressors, thetas, strict=True):
            residuals[rows] -= regressors.predict(theta, self.psi_of(rows))
        return self.obs.mask(residuals)

    @cached_property
    def _fold_regressors(self) -> list[Regressors]:
        return [self.obs.regressors.take(rows) for rows in self._folds]

    def validation(self, penalty: Array, columns: Array) -> Validation:
        """Return the errors of predicting each fold, at the population level, from the others."""
        positions = self._coefficient_positions(columns)
        others = [part.take(positions) for part in self._complements(penalty)]

        def errors(trial: Array) -> tuple[Array, Callable[[Array], Array]]:
            factors = [Factorization(part.penalized(trial)) for part in others]
            thetas = np.zeros((len(others), self.obs.regressors.n_fixed, trial.shape[1]))
            for theta, factor, part in zip(thetas, factors, others, strict=True):
                theta[columns] = factor.solve(part.right).reshape(trial.shape)
            residuals = self._fold_residuals(list(thetas))

            def slopes(emphasis: Array) -> Array:
                pulls, total = 2 * (emphasis * self.obs.weights)[:, None] * residuals, np.zeros(trial.shape)
                for rows, own, factor, theta in zip(
                    self._folds, self._fold_regressors, factors, thetas, strict=True
                ):
                    score = own.total_score(pulls[rows], self.psi_of(rows))[columns]
                    total += theta[columns] * factor.solve(score.ravel()).reshape(trial.shape)
                return trial * total

            return self.obs.weights * np.sum(residuals**2, axis=1), slopes

        return errors

    def evidence(self, penalty: Array, columns: Array, spread: Array | float = 1.0) -> Evidence:
        """Return minus twice the log marginal likelihood."""
        system, positions = self.system(penalty), self._coefficient_positions(columns)
        total = Reduced.total(self._parts(penalty, False)).take(positions)
        theta = system.theta[columns]
        # Rescaling around the current fit keeps one direction's large mean out of the others.
        scaled = (theta / spread).ravel()
        score = ((total.right - total.gram @ theta.ravel()).reshape(theta.shape) / spread).ravel()

        def value(trial: Array) -> tuple[float, Array]:
            factor, flat = Factorization(total.penalized(trial)), trial.ravel()
            step = factor.solve(score - flat * scaled)
            cost = flat * (scaled + step) ** 2
            misfit = step @ (total.gram @ step - 2 * score)
            slopes = (cost + flat * np.sum(factor.root**2, axis=1) - 1) * (flat > 0)
            return float(misfit + cost.sum() + factor.logdet - np.log(flat[flat > 0]).sum()), slopes.reshape(
                trial.shape
            )

        return value

    def group_evidence(self, system: System) -> Evidence:
        """Return the evidence for the (1, L) penalty of the groups, given the other coefficients."""
        groups = self.groups
        assert groups is not None
        right = groups.right - groups.cross @ system.theta[: self.obs.regressors.n_fixed].ravel()

        def value(trial: Array) -> tuple[float, Array]:
            roots = groups.roots(trial[0])
            half = (roots @ right[..., None])[..., 0]
            second_moments = (half[:, None] @ roots)[:, 0] ** 2 + np.sum(roots**2, axis=1)
            log_ratio = -np.log(np.diagonal(roots, axis1=1, axis2=2) ** 2 * trial).sum()
            return float(log_ratio - np.sum(half**2)), trial * second_moments.sum(axis=0) - len(right)

        return value

    def held_out(self, system: System) -> Array:
        """Return the residuals of predicting each fold, at the population level, from the others."""
        fixed = system.penalty[: self.obs.regressors.n_fixed]
        others = self._complements(system.penalty)
        return self._fold_residuals(
            [DenseSystem(part, fixed, self._rotated[1], None).theta for part in others]
        )

    def marginalize(self, system: System, rows: Array) -> Array:
        """Remove from population-level residuals what the groups' own curves would explain."""
        assert isinstance(system, DenseSystem)
        if self.groups is None:
            return rows
        curves = system.solve_groups(self.obs.regressors.sum_by_group(self.direction_scores(rows)))
        return self.obs.mask(rows - expand(curves[self.obs.regressors.groups], self.psi))

    def corrected(self, system: System) -> Array:
        """Return residuals enlarged for the mean leverage in each direction, and for that of their group."""
        assert isinstance(system, DenseSystem)
        regressors, residuals = self.obs.regressors, self.residuals(system.theta)
        own = np.einsum("nll->nl", self.information)
        leverage = system.fixed_edf.sum(axis=0) / self.obs.count
        if self.groups:
            leverage = (
                leverage + (1 - leverage) * own * np.sum(system.group_roots**2, axis=1)[regressors.groups]
            )
        gains = (1 - np.minimum(leverage, 0.99)) ** -0.5 - 1
        per_score = gains / (own.mean(axis=0) * self.obs.weights[:, None] / self.obs.weights.mean())
        return self.obs.mask(residuals + expand(per_score * self.direction_scores(residuals), self.psi))

    def leverage(self, system: System) -> Array:
        """Return each curve's share of the effective degrees of freedom."""
        assert isinstance(system, DenseSystem)
        regressors, parts = self._rotated[0], []
        for part in chunks(len(self.obs.y), self.obs.y.shape[1] * len(system.factor.root)):
            rows = np.arange(len(self.obs.y))[part]
            own, weighted = curve_designs(self, regressors, rows)
            share = 0.0
            if self.groups and regressors.groups is not None:
                roots, psi = system.group_roots[regressors.groups[rows]], self.psi_of(rows)
                inverses = roots.transpose(0, 2, 1) @ roots
                own = own - psi @ (inverses @ self.groups.cross[regressors.groups[rows]])
                weighted = self.precision.apply(own, rows) * self.obs.weights[rows, None, None]
                share = np.sum(inverses * self.information[rows], axis=(1, 2))
            root = system.factor.root
            parts.append(share + np.sum((own @ root) * (weighted @ root), axis=(1, 2)))
        return np.concatenate(parts)

    def score_norms(self, system: System, rows: Array) -> Array:
        """Return ``s_i' A^-1 s_i`` for the scores of (n, m) residuals."""
        assert isinstance(system, DenseSystem)
        regressors, weighted, parts = self.obs.regressors, self.weigh(rows), []
        for part in chunks(len(rows), system.theta.shape[1] ** 2 * regressors.n_fixed):
            own, psi = regressors.take(part), self.psi_of(np.arange(len(rows))[part])
            scores, share = system.rotate(own.scores(weighted[part], psi)), 0.0
            if self.groups:
                roots = system.group_roots[own.groups]
                half = (roots @ contract(weighted[part], psi)[..., None]).transpose(0, 2, 1)
                scores = scores - (half @ roots @ self.groups.cross[own.groups])[:, 0]
                share = np.sum(half**2, axis=(1, 2))
            parts.append(share + np.sum((scores @ system.factor.root) ** 2, axis=1))
        return np.concatenate(parts)

    def posterior_noise(self, system: System, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, p, L) coefficients with mean zero and covariance ``A^-1``."""
        assert isinstance(system, DenseSystem)
        return system.noise(rng, count)
