"""What eliminating the random curves does to the equations of the population's coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funcreg._linalg import chunks, eigenpairs
from funcreg._typing import Array
from funcreg.covariance.random_effects import (
    Effects,
    Level,
    ModalEffects,
    RandomEffects,
    factor_size,
    mode_roots,
)
from funcreg.covariance.weighting import Weighting
from funcreg.solvers.equations import curve_designs
from funcreg.solvers.observations import Observations

# The modes that matter least go without random curves while the factor would hold more numbers than this,
_FACTOR_FLOATS = 2**25
# or, where each curve has an information matrix of its own, while these would.
_INFORMATION_FLOATS = 2 * 10**7
_CROSS_FLOATS = 2**23
# A mode also goes without if its random curves add less than this share to the variance of a group's mean.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Groups(ABC):
    """The random curves of some observations, with the (k, c, c) roots of each level's covariance by mode."""

    obs: Observations
    weighting: Weighting
    levels: Sequence[Level]
    roots: Sequence[Array]
    modes: Array

    @property
    @abstractmethod
    def effects(self) -> Effects:
        """The factorized equations."""

    @abstractmethod
    def absorbed(self, positions: Array) -> Array:
        """Return what the random curves take from ``X'WX``."""

    @abstractmethod
    def shifts(self, positions: Array, flat: Array) -> Array:
        """Return how far the (Q, rows) random effects fall when the coefficients rise by (rows, q) values."""

    @abstractmethod
    def degrees_of_freedom(self, positions: Array, root: Array) -> Array:
        """Return those of each level, given a root of the covariance of the population's coefficients."""

    @abstractmethod
    def leverage(self, positions: Array, root: Array) -> Array:
        """Return each curve's share of the degrees of freedom of the population and the groups."""

    @abstractmethod
    def absorbed_scores(self, scores: Array) -> Array:
        """Return the (c, p, L) values ``X'WB M^-1 scores``, for (Q, c) scores."""

    def predict(self, residuals: Array) -> Array:
        """Return the standardized random effects that (n, m) residuals around the population show."""
        scores = self.obs.psi.contract(self.weighting.apply(residuals)) @ self.effects.basis
        return self.effects.solve(self.effects.gather(slice(None), scores[..., None])[:, 0])

    def part(self, rows: Array) -> "Groups":
        """Return the same model for some curves alone. Their groups keep their order."""
        levels = [
            Level(x.name, np.unique(x.codes[rows], return_inverse=True)[1], x.columns[rows])
            for x in self.levels
        ]
        return type(self)(self.obs.take(rows), self.weighting.take(rows), levels, self.roots, self.modes)


def find_groups(
    obs: Observations,
    weighting: Weighting,
    levels: Sequence[Level],
    roots: Sequence[Array],
    information: Array,
) -> Groups | None:
    """Return the fastest form of the random curves, or None if they have no variance.

    `information` is that of a typical curve about each mode.
    """
    by_mode = [mode_roots(root) for root in roots]
    shares = information * sum(
        np.sum(root * (x.columns.T @ x.columns / x.size @ root), axis=(1, 2))
        for x, root in zip(levels, by_mode, strict=True)
    )
    order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > _NEGLIGIBLE)]
    if not len(order):
        return None
    widths = np.array([root.shape[2] for root in by_mode])
    is_shared = weighting.is_shared and obs.sampling.times.ndim == 1
    if is_shared and obs.regressors.varying is None:
        matrix = weighting.information(obs.psi.values)[0]
        scale = np.sqrt(np.diag(matrix))
        if np.all(np.abs(matrix - np.diag(scale**2)) <= 1e-5 * np.outer(scale, scale)):
            count = max(_FACTOR_FLOATS // factor_size(levels, widths.tolist()), 1)
            return _Modal(obs, weighting, levels, by_mode, np.sort(order[:count]))
    count = np.sqrt(_FACTOR_FLOATS / 2 / factor_size(levels, widths.tolist()))
    count = count if is_shared else min(count, np.sqrt(_INFORMATION_FLOATS / len(obs.y)))
    return _General(obs, weighting, levels, by_mode, np.sort(order[: max(int(count), 1)]))


class _General(Groups):
    """Gaps, own times, working weights or terms that vary in time tie the modes together."""

    def _whole_roots(self) -> Sequence[Array]:
        chosen = np.eye(self.obs.psi.size)[:, self.modes]
        return [np.einsum("kaq,kl->aklq", x, chosen).reshape(x.shape[1], len(x), -1) for x in self.roots]

    @cached_property
    def effects(self) -> RandomEffects:
        psi, weighting, roots = self.obs.psi, self.weighting, self._whole_roots()

        def information(rows: Array, basis: Array) -> Array:
            part = weighting.take(rows)
            return part.weights[:, None, None] * part.information(psi.take(rows).values @ basis)

        if weighting.is_shared and self.obs.sampling.times.ndim == 1:
            return RandomEffects(
                self.levels, roots, (weighting.weights, weighting.information(psi.values)[0])
            )
        return RandomEffects(self.levels, roots, information)

    @cached_property
    def _crosses(self) -> dict[bytes, Array]:
        return {}

    def _cross(self, positions: Array) -> Array:
        """Return ``B'WX``. The last one is kept, as it takes a pass over all points."""
        if (key := positions.tobytes()) not in self._crosses:
            self._crosses.clear()
            self._crosses[key] = self._accumulate(positions)
        return self._crosses[key]

    def _accumulate(self, positions: Array) -> Array:
        obs, weighting, effects = self.obs, self.weighting, self.effects
        columns, modes = np.divmod(positions, obs.psi.size)
        is_static, basis = obs.regressors.varying is None, effects.basis
        if is_static and obs.sampling.times.ndim == 1 and weighting.is_shared:
            shared = basis.T @ weighting.information(obs.psi.values)[0]
            static = obs.regressors.static * weighting.weights[:, None]
            return np.hstack(
                [
                    effects.gather_products(static[:, [j]], shared[:, modes[columns == j]])
                    for j in np.unique(columns)
                ]
            )
        cross = np.zeros((effects.size, len(positions)))
        for rows in chunks(len(obs.y), obs.y.shape[1] * max(len(positions), obs.psi.size)):
            part = obs.take(rows)
            own = weighting.take(rows)
            if is_static:
                products = (basis.T @ own.information(part.psi.values))[:, :, modes]
                scores = products * (own.weights[:, None] * part.regressors.static)[:, None, columns]
            else:
                functions = np.broadcast_to(part.psi.values @ basis, (*part.y.shape, basis.shape[1]))
                weighted = own.apply(np.moveaxis(functions, 2, 0)).swapaxes(0, 1)
                scores = weighted @ curve_designs(part, positions).transpose(1, 2, 0)
            effects.gather(rows, scores, cross)
        return cross

    def absorbed(self, positions: Array) -> Array:
        half = self.effects.half_solve(self._cross(positions))
        return half.T @ half

    def shifts(self, positions: Array, flat: Array) -> Array:
        return self.effects.solve(self._cross(positions) @ flat.T)

    def absorbed_scores(self, scores: Array) -> Array:
        solved, shape = self.effects.solve(scores).T, (self.obs.regressors.n_fixed, self.obs.psi.size)
        parts = chunks(shape[0] * shape[1], self.effects.size, _CROSS_FLOATS)
        return np.hstack([solved @ self._cross(np.r_[part]) for part in parts]).reshape(-1, *shape)

    def degrees_of_freedom(self, positions: Array, root: Array) -> Array:
        shifts = self.shifts(positions, root.T)
        return self.effects.degrees_of_freedom() - self.effects.level_sums(np.vecdot(shifts, shifts))

    def leverage(self, positions: Array, root: Array) -> Array:
        obs, effects, shifts, parts = self.obs, self.effects, self.shifts(positions, root.T), []
        for part in chunks(len(obs.y), obs.y.shape[1] * max(len(root), obs.psi.size)):
            rows, weighting, own = np.arange(len(obs.y))[part], self.weighting.take(part), obs.take(part)
            designs = np.tensordot(root, curve_designs(own, positions), (0, 0))
            for r, level in enumerate(self.levels):
                curves = effects.curves(shifts, r, level.codes[rows])
                designs -= own.psi.expand(np.einsum("nc,qnck->qnk", level.columns[rows], curves))
            information = weighting.information(own.psi.values @ effects.basis)
            share = weighting.weights * np.sum(effects.curve_covariances(rows) * information, axis=(1, 2))
            parts.append(share + np.sum(designs * weighting.apply(designs), axis=(0, 2)))
        return np.concatenate(parts)


class _Correlated(_General):
    """Random curves with covariances between their modes too. The roots have shape (c, k, rank)."""

    def _whole_roots(self) -> Sequence[Array]:
        return self.roots


def with_correlations(groups: Groups, roots: Sequence[Array], information: Array) -> Groups:
    """Return the model that predicts the groups' own curves, once the population's are known.

    Groups that differ in one sharp feature differ a little in many modes, which only together stand out from
    the noise. So the covariances between modes return, shrunk as far as the number of groups requires, unless
    the groups are too many to afford them.
    """
    obs, found, is_correlated = groups.obs, [], False
    for level, root in zip(groups.levels, roots, strict=True):
        c, k, _ = root.shape
        # Summed over a group's curves, so that neither a slope's units nor its origin matter.
        columns = np.linalg.cholesky(level.columns.T @ level.columns / level.size).T
        flat = np.tensordot(columns, root, 1).reshape(c * k, root.shape[2])
        covariance, apart = flat @ flat.T, ~np.tile(np.eye(k, dtype=bool), (c, c))
        between, variances = np.sum(covariance[apart] ** 2), np.diag(covariance).reshape(c, k).sum(axis=0)
        # Ledoit and Wolf's weight: the sampling variance of those covariances over their squares.
        sampling = (variances.sum() ** 2 - variances @ variances + between) / (level.size - 1)
        covariance[apart] *= 1 - sampling / between if between > sampling else 0.0
        is_correlated |= between > sampling
        values, vectors = eigenpairs(covariance)
        vectors = (vectors * np.sqrt(values)).reshape(c, k, -1)
        kept = information @ np.sum(vectors**2, axis=0) > _NEGLIGIBLE
        found.append(np.tensordot(np.linalg.inv(columns), vectors[:, :, kept], 1))
    is_shared = groups.weighting.is_shared and obs.sampling.times.ndim == 1
    is_large = factor_size(groups.levels, [root.shape[2] for root in found]) > _CROSS_FLOATS or (
        not is_shared and len(obs.y) * obs.psi.size**2 > _INFORMATION_FLOATS
    )
    if is_large or not is_correlated:
        return groups
    return _Correlated(obs, groups.weighting, groups.levels, found, groups.modes)


class _Modal(Groups):
    """Each mode is a scalar mixed model of its own."""

    @cached_property
    def _information(self) -> Array:
        return np.diag(self.weighting.information(self.obs.psi.values)[0])

    def _of(self, modes: Array) -> ModalEffects:
        return ModalEffects(self.levels, self.roots, self.weighting.weights, self._information, modes)

    @cached_property
    def effects(self) -> ModalEffects:
        return self._of(self.modes)

    def _batches(self, positions: Array) -> Iterator[tuple[ModalEffects, Array, Array]]:
        """Yield the equations of a few modes, the columns they use, and those coefficients' places, or -1."""
        places = np.full(self.obs.regressors.n_fixed * self.obs.psi.size, -1)
        places[positions] = np.arange(len(positions))
        places = places.reshape(-1, self.obs.psi.size).T[self.modes]
        width = self.effects.size // len(self.modes) * int((places >= 0).any(axis=0).sum())
        for part in chunks(len(places), width, _CROSS_FLOATS):
            if len(used := np.flatnonzero((places[part] >= 0).any(axis=0))):
                effects = self.effects if len(places[part]) == len(places) else self._of(self.modes[part])
                yield effects, self.obs.regressors.static[:, used], places[part][:, used]

    def absorbed(self, positions: Array) -> Array:
        gram = np.zeros((len(positions) + 1,) * 2)
        for effects, columns, places in self._batches(positions):
            half = effects.half_solve(effects.gather_columns(columns), overwrite=True)
            gram[places[:, :, None], places[:, None]] = sum(x.mT @ x for x in effects.by_system(half))
        return gram[:-1, :-1]

    def shifts(self, positions: Array, flat: Array) -> Array:
        effects, flat = self.effects, np.pad(flat, [(0, 0), (0, 1)]).T
        shifts = np.zeros((effects.size, flat.shape[1]))
        for own, columns, places in self._batches(positions):
            start, solved = np.searchsorted(self.modes, own.modes[0]), own.solve(own.gather_columns(columns))
            for target, part in zip(effects.by_system(shifts), own.by_system(solved), strict=True):
                np.matmul(part, flat[places], out=target[start : start + len(places)])
        return shifts

    def absorbed_scores(self, scores: Array) -> Array:
        effects, static = self.effects, self.obs.regressors.static
        solved = effects.by_system(effects.solve(scores))
        found = np.zeros((self.obs.psi.size, static.shape[1], scores.shape[1]))
        for part in chunks(static.shape[1], effects.size, _CROSS_FLOATS):
            crosses = effects.by_system(effects.gather_columns(static[:, part]))
            found[self.modes, part] = sum(x.mT @ u for x, u in zip(crosses, solved, strict=True))
        return found.T

    def degrees_of_freedom(self, positions: Array, root: Array) -> Array:
        found, root = self.effects.degrees_of_freedom(), np.pad(root, [(0, 1), (0, 0)])
        for effects, columns, places in self._batches(positions):
            covariances, solved = (
                root[places] @ root[places].mT,
                effects.solve(effects.gather_columns(columns)),
            )
            found -= [np.sum(x.mT @ x * covariances) for x in effects.by_system(solved)]
        return found

    def leverage(self, positions: Array, root: Array) -> Array:
        static, (columns, modes) = self.obs.regressors.static, np.divmod(positions, self.obs.psi.size)
        total = self.effects.curve_variances(slice(None)) @ self._information[self.modes]
        for mode in np.unique(modes):
            own, designs = root[modes == mode], static[:, columns[modes == mode]]
            if mode in self.modes:
                effects = self._of(np.array([mode]))
                solved = effects.solve(effects.gather_columns(designs))
                for r, level in enumerate(self.levels):
                    curves = self.roots[r][mode] @ effects.by_group(solved, r)
                    designs = designs - level.design @ np.concatenate(curves)
            total += self._information[mode] * np.vecdot(designs @ (own @ own.T), designs)
        return total * self.weighting.weights
