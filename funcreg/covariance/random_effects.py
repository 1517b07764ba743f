"""The random curves of a mixed model given their covariances, by block elimination.

A group's curves have the coefficients ``root @ u`` with ``u ~ N(0, I)``. With B the design of all u and W
the precision of the errors, everything here follows from one Cholesky factor of ``M = B'WB + I``.

The level with most groups, and the levels that it is nested in, form a chain whose groups are eliminated
in batches, finest first. Only levels crossed with the chain share a dense block, the border.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, orth, solve_triangular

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


class _Blocks:
    """The upper triangle of a symmetric matrix, where M or its Cholesky factor can be non-zero.

    ``fronts[r][g]`` holds the rows of group g of a level in the chain. Its columns are those of the group
    itself, of each group that holds it, and of the whole border.
    """

    def __init__(self, sizes: list[int], ranks: list[int], chain: list[int], border: list[int]) -> None:
        self.ranks = ranks
        ends = np.cumsum([0, *(sizes[r] * ranks[r] for r in border)])
        self.border = np.zeros((ends[-1], ends[-1]))
        self.spans = {r: slice(*ends[place : place + 2]) for place, r in enumerate(border)}
        self.starts = dict(zip([*chain, -1], np.cumsum([0, *(ranks[r] for r in chain)]), strict=True))
        width = self.starts[-1] + ends[-1]
        self.fronts = {r: np.zeros((sizes[r], ranks[r], width - self.starts[r])) for r in chain}

    def view(self, r: int, s: int) -> Array:
        """Return the blocks between two levels by (group of r, group of s); a parent counts as group 0."""
        if r not in self.fronts:
            rows = self.border[self.spans[r], self.spans[s]]
            part = rows.reshape(-1, self.ranks[r], rows.shape[1])
        elif s in self.fronts:
            part = self.fronts[r][:, :, self.starts[s] - self.starts[r] :][:, :, : self.ranks[s]]
        else:
            part = self.fronts[r][:, :, self.starts[-1] - self.starts[r] :][:, :, self.spans[s]]
        return part.reshape(len(part), self.ranks[r], -1, self.ranks[s]).swapaxes(1, 2)


class RandomEffects:
    """The factorized equations of the random curves.

    Vectors over all u have Q rows: level by level in the order given, and within a level group by group.

    Parameters
    ----------
    levels : sequence of Level
    roots : sequence of ndarray
        For each level, the root of its covariance in the response basis, of shape (c, k, rank).
    information : tuple or callable
        Each curve's ``Psi' W Psi``. Either ``(weights, shared)`` for ``weights[i] * shared``, or a function
        of ``(rows, basis)`` that returns ``basis' Psi' W Psi basis`` for those rows.

    Attributes
    ----------
    basis : ndarray of shape (k, R)
        Orthonormal columns that span all roots.
    size : int
        Q.
    logdet : float
        The logarithm of the determinant of M.
    """

    def __init__(self, levels: Sequence[Level], roots: Sequence[Array], information: Information) -> None:
        self.levels, self.roots = tuple(levels), tuple(roots)
        self._count = len(levels[0].codes)
        self._sizes, self._ranks = [level.size for level in levels], [root.shape[2] for root in roots]
        self._ends = np.cumsum([0, *np.multiply(self._sizes, self._ranks)])
        self.size = int(self._ends[-1])
        # Unit columns, so that the units of a slope do not decide what counts as rounding.
        columns = np.hstack([part for root in roots for part in root])
        norms = np.linalg.norm(columns, axis=0)
        columns = columns[:, norms > 0] / norms[norms > 0]
        self.basis = orth(columns) if columns.size else columns
        self._loadings = [self.basis.T @ root for root in roots]

        active = [r for r, rank in enumerate(self._ranks) if rank]
        chain, border = elimination_order([levels[r] for r in active])
        self._chain, self._border = [active[r] for r in chain], [active[r] for r in border]
        self._pairs = list(combinations_with_replacement(self._chain + self._border, 2))
        self._border_rows = np.concatenate(
            [np.arange(0), *(np.arange(*self._ends[r : r + 2]) for r in self._border)]
        )
        self._factor = self._blocks()
        if callable(information):
            self._add_own(information)
        else:
            self._add_shared(*information)
        self.logdet = self._eliminate()

    def _blocks(self) -> _Blocks:
        return _Blocks(self._sizes, self._ranks, self._chain, self._border)

    def _cells(self, r: int, s: int, rows: Rows) -> tuple[Array, Array]:
        """Return where each curve falls in the view of two levels."""
        first, second = self.levels[r].codes[rows], self.levels[s].codes[rows]
        return first, second * (s in self._border)

    def _summed(self, r: int, s: int, rows: Rows, values: Array) -> tuple[tuple[Array, Array], Array]:
        first, second = self._cells(r, s, rows)
        cells, codes = np.unique(first * self._sizes[s] + second, return_inverse=True)
        return np.divmod(cells, self._sizes[s]), group_sums(codes, values, len(cells))

    def _add_shared(self, weights: Array, shared: Array) -> None:
        shared = self.basis.T @ shared @ self.basis
        for r, s in self._pairs:
            products = np.einsum("i,ia,ib->iab", weights, self.levels[r].columns, self.levels[s].columns)
            (first, second), sums = self._summed(r, s, slice(None), products)
            between = self._loadings[r].mT[:, None] @ (shared @ self._loadings[s])
            view = self._factor.view(r, s)
            for part in chunks(len(sums), between[0, 0].size):
                view[first[part], second[part]] = np.tensordot(sums[part], between, 2)

    def _add_own(self, information: Callable[[Array, Array], Array]) -> None:
        for rows in self._chunks() if self._pairs else ():
            own = information(rows, self.basis)
            loadings = [self._curve_loadings(r, rows) for r in range(len(self.levels))]
            weighted = [own @ loading for loading in loadings]
            for r, s in self._pairs:
                cells, sums = self._summed(r, s, rows, loadings[r].mT @ weighted[s])
                self._factor.view(r, s)[cells] += sums

    def _chunks(self) -> Iterator[Array]:
        width = max(self.basis.shape[1], *self._ranks) ** 2
        return (np.arange(part.start, part.stop) for part in chunks(self._count, width))

    def _curve_loadings(self, r: int, rows: Rows) -> Array:
        return np.tensordot(self.levels[r].columns[rows], self._loadings[r], 1)

    @cached_property
    def _ancestors(self) -> dict[int, list[tuple[int, Array, slice]]]:
        """For each level of the chain, the later ones: each with its groups' parents and its columns."""
        starts, found = self._factor.starts, {}
        for place, r in enumerate(self._chain):
            own = []
            for s in self._chain[place + 1 :]:
                parents, start = self.levels[r].parents(self.levels[s]), starts[s] - starts[r]
                assert parents is not None
                own.append((s, parents, slice(start, start + self._ranks[s])))
            found[r] = own
        return found

    def _to_border(self, blocks: _Blocks, r: int) -> Array:
        """Return a view of a front's columns for the border, with one row for each u."""
        front = blocks.fronts[r]
        return front.reshape(-1, front.shape[2])[:, blocks.starts[-1] - blocks.starts[r] :]

    def _eliminate(self) -> float:
        """Overwrite each front with the inverse of its diagonal block of L, and its rows of L'."""
        blocks, logdet = self._factor, 0.0
        for r in self._chain:
            front, rank = blocks.fronts[r], self._ranks[r]
            for part in chunks(len(front), front[0].size):
                rows = front[part]
                inverse = invert_cholesky(rows[:, :, :rank] + np.eye(rank))
                logdet -= 2 * np.log(np.einsum("gii->gi", inverse)).sum()
                rows[:, :, :rank], rows[:, :, rank:] = inverse, inverse @ rows[:, :, rank:]
                for s, parents, own in self._ancestors[r]:
                    touched, codes = np.unique(parents[part], return_inverse=True)
                    update = rows[:, :, own].mT @ rows[:, :, own.start :]
                    blocks.fronts[s][touched] -= group_sums(codes, update, len(touched))
            edge = self._to_border(blocks, r)
            blocks.border -= edge.T @ edge
        if self._border:
            blocks.border[np.diag_indices_from(blocks.border)] += 1
            blocks.border = cholesky(blocks.border, overwrite_a=True, check_finite=False)
        return float(logdet + 2 * np.log(np.diag(blocks.border)).sum())

    def by_group(self, x: Array, r: int) -> Array:
        """Return a view of one level's rows of x, of shape (groups, rank, ...)."""
        return x[self._ends[r] : self._ends[r + 1]].reshape(self._sizes[r], self._ranks[r], *x.shape[1:])

    def gather(self, rows: Rows, scores: Array, out: Array | None = None) -> Array:
        """Return some curves' part of ``B'WX``, of shape (Q, c), added to `out` if that is given.

        `scores`, of shape (rows, R, c), holds each curve's ``basis' Psi' W X``.
        """
        out = np.zeros((self.size, scores.shape[2])) if out is None else out
        for r in self._chain + self._border:
            level = self.levels[r]
            touched, codes = np.unique(level.codes[rows], return_inverse=True)
            design = Level(level.name, codes, level.columns[rows]).design
            sums = (design.T @ scores.reshape(len(codes), -1)).reshape(len(touched), -1, scores.shape[2])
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

    def half_solve(self, x: Array, overwrite: bool = False) -> Array:
        """Return ``H = L^-1 x``, so that ``H'H = x' M^-1 x``."""
        if x.ndim == 1:
            return self.half_solve(x[:, None])[:, 0]
        x = np.array(x, dtype=float, order="C", copy=None if overwrite else True)
        for r in self._chain:
            front, own = self._factor.fronts[r], self.by_group(x, r)
            for part in chunks(len(front), max(self._ranks) * x.shape[1]):
                own[part] = front[part, :, : self._ranks[r]] @ own[part]
                for s, parents, columns in self._ancestors[r]:
                    touched, codes = np.unique(parents[part], return_inverse=True)
                    update = front[part, :, columns].mT @ own[part]
                    self.by_group(x, s)[touched] -= group_sums(codes, update, len(touched))
            x[self._border_rows] -= self._to_border(self._factor, r).T @ x[slice(*self._ends[r : r + 2])]
        if self._border:
            x[self._border_rows] = solve_triangular(self._factor.border, x[self._border_rows], trans="T")
        return x

    def _back_solve(self, x: Array) -> Array:
        """Overwrite x with ``L'^-1 x``."""
        if self._border:
            x[self._border_rows] = solve_triangular(self._factor.border, x[self._border_rows])
        for r in reversed(self._chain):
            front, own = self._factor.fronts[r], self.by_group(x, r)
            if self._border:
                own -= (self._to_border(self._factor, r) @ x[self._border_rows]).reshape(own.shape)
            for part in chunks(len(front), max(self._ranks) * x.shape[1]):
                for s, parents, columns in self._ancestors[r]:
                    own[part] -= front[part, :, columns] @ self.by_group(x, s)[parents[part]]
                own[part] = front[part, :, : self._ranks[r]].mT @ own[part]
        return x

    def solve(self, x: Array) -> Array:
        """Return ``M^-1 x``, for x of shape (Q,) or (Q, c)."""
        if x.ndim == 1:
            return self.solve(x[:, None])[:, 0]
        return self._back_solve(self.half_solve(x))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return draws of the error of u given the fixed effects, of shape (Q, count)."""
        return self._back_solve(rng.standard_normal((self.size, count)))

    def effects(self, u: Array) -> list[Array]:
        """Return each level's coefficients, of shape (..., groups, c, k), for u of shape (Q, ...)."""
        return [
            np.tensordot(np.moveaxis(self.by_group(u, r), (0, 1), (-2, -1)), root, (-1, 2))
            for r, root in enumerate(self.roots)
        ]

    def spread(self, u: Array) -> Array:
        """Return the coefficients of each curve's whole random part, of shape (n, k), for u of shape (Q,)."""
        return np.asarray(
            sum(
                level.design @ effect.reshape(-1, effect.shape[-1])
                for level, effect in zip(self.levels, self.effects(u), strict=True)
            )
        )

    @cached_property
    def _inverse(self) -> _Blocks:
        """The blocks of ``M^-1`` on the pattern of the factor, by Takahashi's recurrence."""
        inverse = self._blocks()
        if self._border:
            inverse.border = cho_solve((self._factor.border, False), np.eye(len(inverse.border)))
        for r in reversed(self._chain):
            rank, edge = self._ranks[r], inverse.starts[-1] - inverse.starts[r]
            for part in chunks(self._sizes[r], inverse.fronts[r][0].size):
                front, rows = self._factor.fronts[r][part], inverse.fronts[r][part]
                solved = front[:, :, :rank].mT @ front
                rows[:, :, edge:] = -np.tensordot(solved[:, :, edge:], inverse.border, 1)
                for s, parents, own in self._ancestors[r]:
                    above = inverse.fronts[s][parents[part]]
                    rows[:, :, own.start :] -= solved[:, :, own] @ above
                    rows[:, :, own] -= solved[:, :, own.stop :] @ above[:, :, self._ranks[s] :].mT
                rows[:, :, :rank] = solved[:, :, :rank] - rows[:, :, rank:] @ solved[:, :, rank:].mT
        return inverse

    def group_covariances(self, r: int) -> Array:
        """Return the covariance of each group's u given the fixed effects, of shape (groups, rank, rank)."""
        if not self._ranks[r]:
            return np.zeros((self._sizes[r], 0, 0))
        groups = np.arange(self._sizes[r])
        return self._inverse.view(r, r)[groups, groups * (r in self._border)]

    def curve_covariances(self, rows: Array) -> Array:
        """Return the covariance of some curves' random parts given the fixed effects, in `basis`."""
        total = np.zeros((len(rows), self.basis.shape[1], self.basis.shape[1]))
        loadings = [self._curve_loadings(r, rows) for r in range(len(self.levels))]
        for r, s in self._pairs:
            part = loadings[r] @ self._inverse.view(r, s)[self._cells(r, s, rows)] @ loadings[s].mT
            total += part if r == s else part + part.mT
        return total

    def degrees_of_freedom(self, cross: Array | None = None, covariance: Array | None = None) -> Array:
        """Return the effective degrees of freedom of each level.

        With `cross`, the matrix ``B'WX``, and the `covariance` of the fixed effects, what those explain is
        left out.
        """
        found = np.array(
            [
                size * rank - np.einsum("gii->", self.group_covariances(r))
                for r, (size, rank) in enumerate(zip(self._sizes, self._ranks, strict=True))
            ]
        )
        if cross is not None and covariance is not None:
            solved = self.solve(cross)
            shared = np.einsum("ij,ij->i", solved @ covariance, solved)
            found -= [part.sum() for part in np.split(shared, self._ends[1:-1])]
        return found
