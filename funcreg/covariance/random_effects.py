"""The random curves of a mixed model given their covariances, by block elimination.

A group's curves have the coefficients ``root @ u`` with ``u ~ N(0, I)``. With B the design of all u and W
the precision of the errors, everything here follows from one Cholesky factor of ``M = B'WB + I``.

The level with most groups, and the levels that it is nested in, form a chain whose groups are eliminated
in batches, finest first. Only levels crossed with the chain share a dense block, the border.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from funcreg._linalg import chunks, invert_cholesky
from funcreg._typing import Array

Rows: TypeAlias = slice | Array
Information: TypeAlias = tuple[Array, Array] | Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Level:
    """The random terms that share one grouping.

    Attributes
    ----------
    name : str
        What messages call it.
    codes : ndarray of shape (n,)
        Each curve's group, from 0.
    columns : ndarray of shape (n, c)
        What multiplies each of a group's c curves: ones, or a slope's variable.
    """

    name: str
    codes: Array
    columns: Array

    @cached_property
    def size(self) -> int:
        """The number of groups."""
        return int(self.codes.max()) + 1

    @property
    def width(self) -> int:
        """The number of curves that each group has."""
        return self.columns.shape[1]

    @cached_property
    def design(self) -> sparse.csr_array:
        """The matrix Z of a scalar mixed model, of shape (n, groups * c)."""
        places = self.codes[:, None] * self.width + np.arange(self.width)
        starts = np.arange(len(places) + 1) * self.width
        shape = len(places), self.size * self.width
        return sparse.csr_array((self.columns.ravel(), places.ravel(), starts), shape=shape)

    def parents(self, other: "Level") -> Array | None:
        """Return the group of `other` that holds each group, or None if this level is not nested in it."""
        parents = np.zeros(self.size, dtype=int)
        parents[self.codes] = other.codes
        return parents if np.array_equal(parents[self.codes], other.codes) else None


def elimination_order(levels: Sequence[Level]) -> tuple[list[int], list[int]]:
    """Return the positions of a chain of nested levels, finest first, and of the levels crossed with it."""
    chain: list[int] = []
    border: list[int] = []
    for index in sorted(range(len(levels)), key=lambda index: -levels[index].size):
        nested = not chain or levels[chain[-1]].parents(levels[index]) is not None
        (chain if nested else border).append(index)
    return chain, border


def find_crossed(levels: Sequence[Level], units: Array) -> list[Level]:
    """Return the top levels whose groups reach across the units, so that the units are not independent."""
    tops = [Level("", units, np.empty((len(units), 0)))]
    for level in sorted(levels, key=lambda level: level.size):
        if all(level.parents(top) is None for top in tops):
            tops.append(level)
    return tops[1:]


def factor_size(levels: Sequence[Level], ranks: Sequence[int]) -> int:
    """Return how many numbers the Cholesky factor holds."""
    chain, border = elimination_order(levels)
    width = sum(levels[r].size * ranks[r] for r in border)
    total = width**2
    for r in reversed(chain):
        width += ranks[r]
        total += levels[r].size * ranks[r] * width
    return total


def group_sums(codes: Array, values: Array, size: int) -> Array:
    """Add up the rows of `values` that share a code."""
    count = len(codes)
    members = sparse.csc_array((np.ones(count), codes, np.arange(count + 1)), shape=(size, count))
    return (members @ values.reshape(count, -1)).reshape(size, *values.shape[1:])


def _product(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices. Matmul is slow on very many of one number each."""
    return left * right if left.shape[-1] == 1 else left @ right


def _inverse_roots(matrices: Array) -> Array:
    """Return the inverse Cholesky factors of a stack; of tiny matrices, a row of all of them at a time."""
    size = matrices.shape[-1]
    if size > 6:
        return invert_cholesky(matrices)
    inverse = np.zeros_like(matrices)
    for j in range(size):
        row = _product(inverse[:, :j, :j], matrices[:, :j, j, None])
        inverse[:, j, :j], inverse[:, j, j] = -_product(row.mT, inverse[:, :j, :j])[:, 0], 1
        inverse[:, j] /= np.sqrt(np.maximum(matrices[:, j, j] - np.sum(row**2, axis=(1, 2)), 1))[:, None]
    return inverse


class _Blocks:
    """The upper triangles of some symmetric matrices, where M or its Cholesky factor can be non-zero.

    ``fronts[r]`` holds the rows of each group of a level in the chain, system by system. Its columns are
    those of the group itself, of each group that holds it, and of the whole border.
    """

    def __init__(
        self, systems: int, sizes: list[int], ranks: list[int], chain: list[int], border: list[int]
    ) -> None:
        self.ranks = ranks
        ends = np.cumsum([0, *(sizes[r] * ranks[r] for r in border)])
        self.border = np.zeros((systems, ends[-1], ends[-1]))
        self.spans = {r: slice(*ends[place : place + 2]) for place, r in enumerate(border)}
        self.starts = dict(zip([*chain, -1], np.cumsum([0, *(ranks[r] for r in chain)]), strict=True))
        width = self.starts[-1] + ends[-1]
        self.fronts = {r: np.zeros((systems * sizes[r], ranks[r], width - self.starts[r])) for r in chain}

    def view(self, r: int, s: int) -> Array:
        """Return the blocks between two levels by (group of r, group of s, system). A parent is group 0."""
        if r not in self.fronts:
            part = self.border[:, self.spans[r], self.spans[s]]
        elif s in self.fronts:
            part = self.fronts[r][:, :, self.starts[s] - self.starts[r] :][:, :, : self.ranks[s]]
        else:
            part = self.edge(r)[:, :, self.spans[s]]
        shape = len(self.border), -1, self.ranks[r], part.shape[2] // self.ranks[s], self.ranks[s]
        return part.reshape(shape).transpose(1, 3, 0, 2, 4)

    def edge(self, r: int) -> Array:
        """Return a view of a front's columns for the border, by system and with one row for each u."""
        front = self.fronts[r]
        return front.reshape(len(self.border), -1, front.shape[2])[:, :, self.starts[-1] - self.starts[r] :]


class Effects(ABC):
    """The factorized equations of the random curves, as one or more independent systems of one structure.

    Vectors over all u have Q rows: by level in the order given, then by system, then by group.

    Attributes
    ----------
    basis : ndarray of shape (k, R)
        Orthonormal columns that span all random curves.
    size : int
        Q.
    logdet : float
        The logarithm of the determinant of M.
    """

    basis: Array
    logdet: float

    def __init__(self, levels: Sequence[Level], ranks: list[int], systems: int) -> None:
        self.levels, self._ranks, self._systems = tuple(levels), ranks, systems
        self._sizes = [level.size for level in levels]
        self._ends = systems * np.cumsum([0, *np.multiply(self._sizes, ranks)])
        self.size = int(self._ends[-1])
        active = [r for r, rank in enumerate(ranks) if rank]
        chain, border = elimination_order([levels[r] for r in active])
        self._chain, self._border = [active[r] for r in chain], [active[r] for r in border]
        self._pairs = list(combinations_with_replacement(self._chain + self._border, 2))
        rows = [np.arange(*self._ends[r : r + 2]).reshape(systems, -1) for r in self._border]
        self._border_rows = np.hstack([np.empty((systems, 0), dtype=int), *rows])
        self._factor = self._blocks()

    @abstractmethod
    def gather(self, rows: Rows, scores: Array, out: Array | None = None) -> Array:
        """Return some curves' part of ``B'WX``, of shape (Q, c), added to `out` if that is given.

        `scores`, of shape (rows, R, c), holds each curve's ``basis' Psi' W X``.
        """

    @abstractmethod
    def curves(self, u: Array, r: int, groups: Rows = slice(None)) -> Array:
        """Return the coefficients of some groups of a level, of shape (..., groups, c, k), for (Q, ...) u."""

    def effects(self, u: Array) -> list[Array]:
        """Return the `curves` of all groups of each level."""
        return [self.curves(u, r) for r in range(len(self.levels))]

    def spread(self, u: Array) -> Array:
        """Return the coefficients of each curve's whole random part, of shape (n, k), for u of shape (Q,)."""
        parts = (
            x.design @ np.reshape(self.curves(u, r), (-1, len(self.basis))) for r, x in enumerate(self.levels)
        )
        return reduce(np.add, parts)

    def _blocks(self) -> _Blocks:
        return _Blocks(self._systems, self._sizes, self._ranks, self._chain, self._border)

    def _cells(self, r: int, s: int, rows: Rows) -> tuple[Array, Array]:
        """Return where each curve falls in the view of two levels."""
        return self.levels[r].codes[rows], self.levels[s].codes[rows] * (s in self._border)

    def _summed(self, r: int, s: int, rows: Rows, values: Array) -> tuple[tuple[Array, Array], Array]:
        first, second = self._cells(r, s, rows)
        cells, codes = np.unique(first * self._sizes[s] + second, return_inverse=True)
        return np.divmod(cells, self._sizes[s]), group_sums(codes, values, len(cells))

    def _add_shared(self, weights: Array, between: Callable[[int, int], Array]) -> None:
        """Fill M from the (c, c, systems, rank, rank) blocks that a curve of weight one adds."""
        for r, s in self._pairs:
            products = np.einsum("i,ia,ib->iab", weights, self.levels[r].columns, self.levels[s].columns)
            (first, second), sums = self._summed(r, s, slice(None), products)
            blocks, view = between(r, s), self._factor.view(r, s)
            for part in chunks(len(sums), blocks[0, 0].size):
                view[first[part], second[part]] = np.tensordot(sums[part], blocks, 2)

    @cached_property
    def _ancestors(self) -> dict[int, list[tuple[int, Array, slice]]]:
        """For each level of the chain, the later ones: each with its groups' parents and its columns."""
        starts, found = self._factor.starts, {}
        for place, r in enumerate(self._chain):
            own = []
            for s in self._chain[place + 1 :]:
                parents, start = self.levels[r].parents(self.levels[s]), starts[s] - starts[r]
                assert parents is not None
                parents = np.add.outer(np.arange(self._systems) * self._sizes[s], parents).ravel()
                own.append((s, parents, slice(start, start + self._ranks[s])))
            found[r] = own
        return found

    def _eliminate(self) -> float:
        """Overwrite each diagonal block with the inverse of that of L, and the others with those of L'."""
        blocks, logdet = self._factor, 0.0
        for r in self._chain:
            front, rank = blocks.fronts[r], self._ranks[r]
            for part in chunks(len(front), front[0].size):
                rows = front[part]
                inverse = _inverse_roots(rows[:, :, :rank] + np.eye(rank))
                logdet -= 2 * np.log(np.einsum("gii->gi", inverse)).sum()
                rows[:, :, :rank], rows[:, :, rank:] = inverse, _product(inverse, rows[:, :, rank:])
                for s, parents, own in self._ancestors[r]:
                    _subtract(
                        blocks.fronts[s], parents[part], _product(rows[:, :, own].mT, rows[:, :, own.start :])
                    )
            blocks.border -= blocks.edge(r).mT @ blocks.edge(r)
        if self._border:
            blocks.border = invert_cholesky(blocks.border.mT + np.eye(blocks.border.shape[1]))
        return float(logdet - 2 * np.log(np.einsum("bii->bi", blocks.border)).sum())

    def by_group(self, x: Array, r: int) -> Array:
        """Return a view of one level's rows of x, of shape (systems * groups, rank, ...)."""
        shape = self._systems * self._sizes[r], self._ranks[r], *x.shape[1:]
        return x[self._ends[r] : self._ends[r + 1]].reshape(shape)

    def by_system(self, x: Array) -> list[Array]:
        """Return views of each level's rows of (Q, c) values, of shape (systems, rows, c)."""
        return [
            self.by_group(x, r).reshape(self._systems, size * rank, x.shape[1])
            for r, (size, rank) in enumerate(zip(self._sizes, self._ranks, strict=True))
        ]

    def half_solve(self, x: Array, overwrite: bool = False) -> Array:
        """Return ``H = L^-1 x``, so that ``H'H = x' M^-1 x``."""
        if x.ndim == 1:
            return self.half_solve(x[:, None])[:, 0]
        x = np.array(x, dtype=float, order="C", copy=None if overwrite else True)
        for r in self._chain:
            front, own = self._factor.fronts[r], self.by_group(x, r)
            for part in chunks(len(front), max(self._ranks) * x.shape[1]):
                own[part] = _product(front[part, :, : self._ranks[r]], own[part])
                for s, parents, columns in self._ancestors[r]:
                    _subtract(
                        self.by_group(x, s), parents[part], _product(front[part, :, columns].mT, own[part])
                    )
            if self._border:
                x[self._border_rows] -= self._factor.edge(r).mT @ self.by_system(x)[r]
        x[self._border_rows] = self._factor.border @ x[self._border_rows]
        return x

    def _back_solve(self, x: Array) -> Array:
        """Overwrite x with ``L'^-1 x``."""
        x[self._border_rows] = self._factor.border.mT @ x[self._border_rows]
        for r in reversed(self._chain):
            front, own = self._factor.fronts[r], self.by_group(x, r)
            if self._border:
                own -= (self._factor.edge(r) @ x[self._border_rows]).reshape(own.shape)
            for part in chunks(len(front), max(self._ranks) * x.shape[1]):
                for s, parents, columns in self._ancestors[r]:
                    own[part] -= _product(front[part, :, columns], self.by_group(x, s)[parents[part]])
                own[part] = _product(front[part, :, : self._ranks[r]].mT, own[part])
        return x

    def solve(self, x: Array) -> Array:
        """Return ``M^-1 x``, for x of shape (Q,) or (Q, c)."""
        if x.ndim == 1:
            return self.solve(x[:, None])[:, 0]
        return self._back_solve(self.half_solve(x))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return draws of the error of u given the fixed effects, of shape (Q, count)."""
        return self._back_solve(rng.standard_normal((self.size, count)))

    @cached_property
    def _inverse(self) -> _Blocks:
        """The blocks of ``M^-1`` on the pattern of the factor, by Takahashi's recurrence."""
        inverse = self._blocks()
        inverse.border = self._factor.border.mT @ self._factor.border
        for r in reversed(self._chain):
            rank, front, rows = self._ranks[r], self._factor.fronts[r], inverse.fronts[r]
            # Until it is multiplied by the inverse of L' below, a row holds that of L' M^-1.
            inverse.edge(r)[:] = -self._factor.edge(r) @ inverse.border
            for part in chunks(len(front), front[0].size):
                factor, found = front[part], rows[part]
                for s, parents, own in self._ancestors[r]:
                    above = inverse.fronts[s][parents[part]]
                    found[:, :, own.start :] -= _product(factor[:, :, own], above)
                    found[:, :, own] -= _product(factor[:, :, own.stop :], above[:, :, self._ranks[s] :].mT)
                root = factor[:, :, :rank]
                found[:, :, rank:] = _product(root.mT, found[:, :, rank:])
                found[:, :, :rank] = _product(
                    root.mT, root - _product(factor[:, :, rank:], found[:, :, rank:].mT)
                )
        return inverse

    def group_covariances(self, r: int) -> Array:
        """Return the (groups * systems, rank, rank) covariances of a level's u, given the fixed effects."""
        if not (rank := self._ranks[r]):
            return np.zeros((self._sizes[r] * self._systems, 0, 0))
        groups = np.arange(self._sizes[r])
        return self._inverse.view(r, r)[groups, groups * (r in self._border)].reshape(-1, rank, rank)

    def _curve_covariances(self, rows: Rows, loadings: Sequence[Array]) -> Array:
        """Return the covariance of each curve's random part: its (systems, R, rank) loadings times u."""
        total = np.zeros((*loadings[0].shape[:3], loadings[0].shape[2]))
        for r, s in self._pairs:
            part = _product(
                _product(loadings[r], self._inverse.view(r, s)[self._cells(r, s, rows)]), loadings[s].mT
            )
            total += part if r == s else part + part.mT
        return total

    def degrees_of_freedom(self) -> Array:
        """Return the effective degrees of freedom of each level, given the fixed effects."""
        traces = [np.einsum("gii->", self.group_covariances(r)) for r in range(len(self.levels))]
        return np.diff(self._ends) - traces

    def level_sums(self, values: Array) -> Array:
        """Add up a (Q,) vector within each level."""
        return np.array([part.sum() for part in np.split(values, self._ends[1:-1])])


def _subtract(target: Array, rows: Array, values: Array) -> None:
    """Subtract each of the values from its row of the target, where rows may repeat."""
    low, high = rows.min(), rows.max() + 1
    if high - low <= len(rows):
        target[low:high] -= group_sums(rows - low, values, high - low)
    else:
        touched, codes = np.unique(rows, return_inverse=True)
        target[touched] -= group_sums(codes, values, len(touched))


class RandomEffects(Effects):
    """Random curves of any covariance, observed in any way: one system.

    Parameters
    ----------
    levels : sequence of Level
    roots : sequence of ndarray
        For each level, the root of its covariance in the response basis, of shape (c, k, rank).
    information : tuple or callable
        Each curve's ``Psi' W Psi``. Either ``(weights, shared)`` for ``weights[i] * shared``, or a function
        of ``(rows, basis)`` that returns ``basis' Psi' W Psi basis`` for those rows.
    """

    def __init__(self, levels: Sequence[Level], roots: Sequence[Array], information: Information) -> None:
        super().__init__(levels, [root.shape[2] for root in roots], 1)
        self.roots = tuple(roots)
        # Unit columns, so that the units of a slope do not decide what counts as rounding.
        columns = np.hstack([part for root in roots for part in root])
        norms = np.linalg.norm(columns, axis=0)
        columns = columns[:, norms > 0] / norms[norms > 0]
        self.basis = orth(columns) if columns.size else columns
        self._loadings = loadings = [self.basis.T @ root for root in roots]
        if callable(information):
            self._add_own(information)
        else:
            shared = self.basis.T @ information[1] @ self.basis
            self._add_shared(
                information[0], lambda r, s: (loadings[r].mT[:, None] @ (shared @ loadings[s]))[:, :, None]
            )
        self.logdet = self._eliminate()

    def _add_own(self, information: Callable[[Array, Array], Array]) -> None:
        count, width = (
            len(self.levels[0].codes),
            (self.basis.shape[1] * max(x.width for x in self.levels)) ** 2,
        )
        for part in chunks(count if self._pairs else 0, width):
            own = information(rows := np.arange(part.start, part.stop), self.basis)
            for r, s in self._pairs:
                first, second = self.levels[r].columns[rows], self.levels[s].columns[rows]
                products = np.einsum("ia,ib,ijk->iabjk", first, second, own)
                cells, sums = self._summed(r, s, rows, products)
                blocks = self._loadings[r].mT[:, None] @ sums @ self._loadings[s]
                self._factor.view(r, s)[cells] += blocks.sum(axis=(1, 2))[:, None]

    def gather(self, rows: Rows, scores: Array, out: Array | None = None) -> Array:
        """Return some curves' part of ``B'WX``, from their (rows, R, c) scores."""
        out = np.zeros((self.size, scores.shape[2])) if out is None else out
        for r in self._chain + self._border:
            touched, sums = _level_sums(self.levels[r], rows, scores)
            sums = sums.reshape(len(sums), -1, scores.shape[2])
            self.by_group(out, r)[touched] += self._loadings[r].reshape(-1, self._ranks[r]).T @ sums
        return out

    def gather_products(self, z: Array, shared: Array) -> Array:
        """Return ``B'WX`` where curve i's scores are ``kron(z[i], shared)``.

        `z` has shape (n, p) and holds the curves' weights too. `shared` has shape (R, c), and the result
        (Q, p * c).
        """
        out = np.zeros((self.size, z.shape[1], shared.shape[1]))
        for r in self._chain + self._border:
            level = self.levels[r]
            sums = (level.design.T @ z).reshape(level.size, 1, level.width, -1)
            np.matmul(sums.mT, (self._loadings[r].mT @ shared).swapaxes(0, 1), out=self.by_group(out, r))
        return out.reshape(self.size, z.shape[1] * shared.shape[1])

    def curves(self, u: Array, r: int, groups: Rows = slice(None)) -> Array:
        """Return the coefficients of some groups of a level, of shape (..., groups, c, k)."""
        return np.tensordot(
            np.moveaxis(self.by_group(u, r)[groups], (0, 1), (-2, -1)), self.roots[r], (-1, 2)
        )

    def curve_covariances(self, rows: Array) -> Array:
        """Return the (rows, R, R) covariances of some curves' random parts given the fixed effects."""
        pairs = zip(self.levels, self._loadings, strict=True)
        return self._curve_covariances(
            rows, [np.tensordot(x.columns[rows], y, 1)[:, None] for x, y in pairs]
        )[:, 0]


class ModalEffects(Effects):
    """Random curves with independent modes, in curves that inform on each mode alone: a system for each.

    Parameters
    ----------
    levels : sequence of Level
    roots : sequence of ndarray
        For each level, the roots of the covariances in each of the k modes, of shape (k, c, rank).
    weights : ndarray of shape (n,)
    information : ndarray of shape (k,)
        The precision of each mode in a curve of weight one.
    modes : ndarray
        The modes that get random curves.
    """

    def __init__(
        self,
        levels: Sequence[Level],
        roots: Sequence[Array],
        weights: Array,
        information: Array,
        modes: Array,
    ) -> None:
        super().__init__(levels, [root.shape[2] for root in roots], len(modes))
        self.modes, self.basis = modes, np.eye(len(information))[:, modes]
        self._roots, self._weights, self._information = [x[modes] for x in roots], weights, information[modes]
        self._add_shared(
            weights,
            lambda r, s: np.einsum("l,lai,lbj->ablij", self._information, self._roots[r], self._roots[s]),
        )
        self.logdet = self._eliminate()

    def gather(self, rows: Rows, scores: Array, out: Array | None = None) -> Array:
        """Return some curves' part of ``B'WX``, from their (rows, R, c) scores."""
        out = np.zeros((self.size, scores.shape[2])) if out is None else out
        for r in self._chain + self._border:
            touched, sums = _level_sums(self.levels[r], rows, scores)
            own = self.by_group(out, r).reshape(self._systems, self._sizes[r], self._ranks[r], -1)
            own[:, touched] += _product(self._roots[r].mT[:, None], sums.transpose(2, 0, 1, 3))
        return out

    def gather_columns(self, columns: Array) -> Array:
        """Return ``B'WX`` for (n, p) scalar columns, as (Q, p): each row for its own mode's coefficients."""
        out = np.zeros((self.size, columns.shape[1]))
        for r in self._chain + self._border:
            level, roots = self.levels[r], self._roots[r] * self._information[:, None, None]
            sums = (level.design.T @ (columns * self._weights[:, None])).reshape(level.size, level.width, -1)
            self.by_group(out, r)[:] = (
                np.tensordot(roots, sums, (1, 1)).swapaxes(1, 2).reshape(-1, self._ranks[r], out.shape[1])
            )
        return out

    def curves(self, u: Array, r: int, groups: Rows = slice(None)) -> Array:
        """Return the coefficients of some groups of a level, of shape (..., groups, c, k)."""
        own = self.by_group(u, r).reshape(self._systems, self._sizes[r], self._ranks[r], u[:1].size)[
            :, groups
        ]
        found = _product(self._roots[r][:, None], own).transpose(3, 1, 2, 0)
        curves = np.zeros((*found.shape[:3], len(self.basis)))
        curves[..., self.modes] = found
        return curves.reshape(*u.shape[1:], *curves.shape[1:])

    def curve_variances(self, rows: Rows) -> Array:
        """Return the (rows, R) variances of the modes of some curves' random parts, given theta."""
        pairs = zip(self.levels, self._roots, strict=True)
        loadings = [np.tensordot(x.columns[rows], root, (1, 1))[:, :, None] for x, root in pairs]
        return self._curve_covariances(rows, loadings)[:, :, 0, 0]


def _level_sums(level: Level, rows: Rows, scores: Array) -> tuple[Rows, Array]:
    """Return the groups of some curves, and their (groups, c, ...) sums of the scores times each column."""
    touched: Rows = slice(None)
    if len(scores) < len(level.codes) or not isinstance(rows, slice):
        touched, codes = np.unique(level.codes[rows], return_inverse=True)
        level = Level(level.name, codes, level.columns[rows])
    sums = level.design.T @ scores.reshape(len(scores), -1)
    return touched, sums.reshape(level.size, level.width, *scores.shape[1:])


def mode_roots(root: Array) -> Array:
    """Return the (k, c, c) roots of a level's covariance within each mode, from its (c, k, rank) root.

    The fit leaves out the covariances between modes. A few groups cannot determine them, and through them a
    prior that is wrong about fine detail would shift the broad shape of an effect.
    """
    if not root.size:
        return np.zeros((root.shape[1], len(root), 0))
    padded = np.pad(root, [(0, 0), (0, 0), (0, max(len(root) - root.shape[2], 0))])
    return np.asarray(np.linalg.qr(padded.transpose(1, 2, 0), mode="r")).mT
