"""A scalar mixed model fitted to many responses at once, with one set of variance ratios for all.

The covariance of a response is ``scale * (I + sum_r Z_r (I x D_r) Z_r')``. With P the REML projection under
those ratios, ``U_r = Z_r' P y`` and ``e = P y`` have sums of squares whose expectations are linear in the
true covariances, whatever the ratios. Solving these equations is Rao's MINQUE, and iterating it is Fisher
scoring for REML.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, orth, pinvh, solve_triangular

from funcreg._linalg import invert_cholesky
from funcreg._typing import Array
from funcreg.covariance.random_effects import Level, elimination_order
from funcreg.exceptions import DataError

# Beyond this ratio of variances, rounding would take over the equations.
_LARGEST_RATIO = 1e8
_ITERATIONS = 60


def matrix_power(matrix: Array, power: float) -> Array:
    """Return a power of the positive part of a symmetric matrix. Null directions stay null."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * max(values.max(initial=0), 0)
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


def _repeated(blocks: Array) -> sparse.csr_array:
    """Return the block-diagonal matrix of a stack of blocks."""
    count = len(blocks)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


class Problem:
    """The cross-products of a model whose rows have been multiplied by the roots of their weights."""

    def __init__(self, levels: Sequence[Level], fixed: Array, responses: Array) -> None:
        self.levels = levels
        norms = np.linalg.norm(fixed, axis=0)
        self.fixed = fixed[:, norms > 0] / norms[norms > 0]
        self.fixed = orth(self.fixed, 1e-10) if self.fixed.size else self.fixed
        self.responses = responses - self.fixed @ (self.fixed.T @ responses)
        self.total = float(np.sum(self.responses**2))
        self.freedom = len(fixed) - self.fixed.shape[1]
        self.design = sparse.hstack([level.design for level in levels], format="csr")
        self.gram = (self.design.T @ self.design).tocsr()
        self.cross = np.hstack([self.design.T @ self.fixed, self.design.T @ self.responses])
        ends = np.cumsum([0, *(level.size * level.width for level in levels)])
        self.spans = [slice(*ends[r : r + 2]) for r in range(len(levels))]
        ends = np.cumsum([0, *(level.width**2 for level in levels)])
        self.entries = [slice(*ends[r : r + 2]) for r in range(len(levels))]
        # Sweeping a level couples all groups that it holds, so one with few groups is cheaper in the border.
        chain, border = elimination_order(levels)
        self.chain = [r for r in chain if levels[r].size ** 2 >= levels[chain[0]].size]
        self.border = border + chain[len(self.chain) :]

    def matrices(self, vector: Array) -> list[Array]:
        """Cut a vector of all levels' entries into square matrices."""
        return [
            vector[own].reshape(level.width, level.width)
            for own, level in zip(self.entries, self.levels, strict=True)
        ]


@dataclass
class Projection:
    """What the REML projection under some ratios does to the design and the responses.

    ``Z'PZ`` is held as ``swept - low @ low.T``: sparse, less a matrix of low rank.
    """

    problem: Problem
    ratios: list[Array]

    def __post_init__(self) -> None:
        problem, p = self.problem, self.problem.fixed.shape[1]
        swept, cross, logdet, quadratic = problem.gram, problem.cross, 0.0, problem.total
        fixed_rows = np.eye(p, cross.shape[1])
        for r in problem.chain:
            level, own, root = problem.levels[r], problem.spans[r], matrix_power(self.ratios[r], 0.5)
            blocks = _diagonal_blocks(swept[own, own], level.width)
            inverse = invert_cholesky(root @ blocks @ root + np.eye(level.width))
            logdet -= 2 * np.log(np.einsum("gii->gi", inverse)).sum()
            whiten = _repeated(inverse @ root)
            left, right = whiten @ swept[own], whiten @ cross[own]
            swept, cross = (swept - left.T @ left).tocsr(), cross - left.T @ right
            fixed_rows = fixed_rows - right[:, :p].T @ right
            quadratic -= np.sum(right[:, p:] ** 2)

        # The border's levels and then the fixed columns, which have no prior, in one dense step.
        places = np.concatenate([np.arange(0), *(np.r_[problem.spans[r]] for r in problem.border)])
        roots = [matrix_power(self.ratios[r], 0.5) for r in problem.border]
        stacks = [
            np.tile(x, (problem.levels[r].size, 1, 1)) for r, x in zip(problem.border, roots, strict=True)
        ]
        scaling = sparse.block_diag([*map(_repeated, stacks)], "csr") if stacks else sparse.csr_array((0, 0))
        rows = np.vstack([(scaling @ swept[places]).toarray(), cross[:, :p].T])
        right = np.vstack([scaling @ cross[places], fixed_rows])
        system = np.hstack([(scaling @ rows[:, places].T).T + np.eye(len(rows), len(places)), right[:, :p]])
        factor = np.linalg.cholesky(system)
        if len(factor):
            rows, right = (solve_triangular(factor, x, lower=True) for x in (rows, right))
        self.swept, self.low, self._last = swept, rows.T, (factor[len(places) :, len(places) :], right)
        self.scores = cross[:, p:] - self.low @ right[:, p:]
        self.quadratic = max(quadratic - np.sum(right[:, p:] ** 2), 1e-15 * problem.total, 1e-300)
        self.deviance = logdet + 2 * np.log(np.diag(factor)).sum() + problem.freedom * np.log(self.quadratic)

    def by_group(self, values: Array, r: int) -> Array:
        """Return a level's rows of a matrix, with shape (groups, c, columns)."""
        level = self.problem.levels[r]
        return values[self.problem.spans[r]].reshape(level.size, level.width, values.shape[1])

    @cached_property
    def traces(self) -> list[Array]:
        """For each level, the sum over groups of the diagonal blocks of Z'PZ."""
        found = []
        for r, (level, own) in enumerate(zip(self.problem.levels, self.problem.spans, strict=True)):
            low = self.by_group(self.low, r)
            found.append((_diagonal_blocks(self.swept[own, own], level.width) - low @ low.mT).sum(axis=0))
        return found

    def _products(self, r: int, s: int) -> Array:
        """Return the sum of ``A[g, a, h, d] * A[g, b, h, e]`` over groups g and h, where A = Z'PZ."""
        problem = self.problem
        first, second = self.by_group(self.low, r), self.by_group(self.low, s)
        part = self.swept[problem.spans[r], problem.spans[s]]
        if r in problem.border or s in problem.border:
            whole = part.toarray().reshape(*first.shape[:2], *second.shape[:2])
            whole -= np.tensordot(first, second, (2, 2))
            return np.tensordot(whole, whole, ((0, 2), (0, 2))).swapaxes(1, 2)
        part = part.tobsr((first.shape[1], second.shape[1]))
        low = first[np.repeat(np.arange(len(first)), np.diff(part.indptr))] @ second[part.indices].mT
        whole = part.data - low
        on_pattern = np.tensordot(whole, whole, (0, 0)) - np.tensordot(low, low, (0, 0))
        grams = [np.tensordot(x, x, (0, 0)) for x in (first, second)]
        return on_pattern.swapaxes(1, 2) + np.tensordot(grams[0], grams[1], ((1, 3), (1, 3)))

    @cached_property
    def information(self) -> Array:
        """The map from all levels' covariance entries, and last the residual's, to the expected squares."""
        entries = self.problem.entries
        matrix = np.zeros((entries[-1].stop + 1,) * 2)
        for r, s in combinations_with_replacement(range(len(entries)), 2):
            block = self._products(r, s).reshape(entries[r].stop - entries[r].start, -1)
            matrix[entries[r], entries[s]], matrix[entries[s], entries[r]] = block, block.T
        # The residual's row follows from PVP = P.
        ratios, traces = _flat(self.ratios), _flat(self.traces)
        matrix[-1, :-1] = matrix[:-1, -1] = traces - matrix[:-1, :-1] @ ratios
        matrix[-1, -1] = self.problem.freedom - ratios @ (traces + matrix[-1, :-1])
        return matrix

    def solve(self, squares: Array) -> Array:
        """Return the unbiased estimates from the sums of squares, whose first axis is over the entries."""
        scaling = self._scaling
        inverse = scaling @ pinvh(scaling @ self.information @ scaling, rtol=1e-11) @ scaling
        return np.tensordot(inverse, squares, 1)

    @cached_property
    def _scaling(self) -> Array:
        """A change of variables that keeps matrices positive and brings each level's information near I."""
        parts = []
        for trace, level in zip(self.traces, self.problem.levels, strict=True):
            root = matrix_power(trace / np.sqrt(level.size), -0.5)
            parts.append(np.kron(root, root))
        return block_diag(*parts, max(self.information[-1, -1], 1e-8) ** -0.5)

    @cached_property
    def squares(self) -> Array:
        """The sums of squares of each level's scores and of the residuals, pooled over the responses."""
        groups = [self.by_group(self.scores, r) for r in range(len(self.ratios))]
        squares = _flat([np.tensordot(x, x, ((0, 2), (0, 2))) for x in groups])
        return np.append(squares, self.quadratic - squares @ _flat(self.ratios))

    @cached_property
    def variances(self) -> Array:
        """The pooled entries that a step of Fisher scoring among positive semidefinite matrices reaches."""
        found = self.solve(self.squares)
        if found[-1] < 0 or any(np.linalg.eigvalsh(x)[0] < 0 for x in self.problem.matrices(found)):
            return self._constrained(self.squares)
        return found

    def _constrained(self, squares: Array) -> Array:
        """Solve the scoring equations in least squares over the cone, by ADMM."""
        scaling = self._scaling
        target = scaling @ squares
        inverse = np.linalg.inv(scaling @ self.information @ scaling + np.eye(len(target)))
        inside, dual = np.zeros((2, len(target)))
        for _ in range(500):
            free = inverse @ (target + inside - dual) + dual
            parts = [matrix_power(x, 1) for x in self.problem.matrices(free)]
            before, inside = np.append(inside, dual), np.append(_flat(parts), max(free[-1], 0))
            dual = free - inside
            if np.abs(np.append(inside, dual) - before).max() < 1e-8 * np.abs(target).max():
                break
        return scaling @ inside

    def residuals(self) -> tuple[Array, Array]:
        """Return the responses less their fixed part, and less their random part as well."""
        problem, (factor, right) = self.problem, self._last
        marginal, p = problem.responses, len(factor)
        if p:
            marginal = marginal - problem.fixed @ solve_triangular(
                factor, right[-p:, p:], lower=True, trans="T"
            )
        effects = [ratio @ self.by_group(self.scores, r) for r, ratio in enumerate(self.ratios)]
        return marginal, marginal - problem.design @ np.vstack([np.concatenate(x) for x in effects])

    def retained(self) -> Array:
        """Return the share of its degrees of freedom that the fixed terms leave each level and the rest."""
        p, kept, lost = self.problem.fixed.shape[1], [], []
        for r, (ratio, trace) in enumerate(zip(self.ratios, self.traces, strict=True)):
            low = self.by_group(self.low, r)[:, :, self.low.shape[1] - p :]
            kept.append(np.sum(ratio * trace))
            lost.append(np.sum(low * (ratio @ low)))
        left, taken = np.append(kept, self.problem.freedom - sum(kept)), np.append(lost, p - sum(lost))
        return np.divide(left, left + taken, out=np.ones(len(left)), where=left > 0)


def _flat(matrices: Sequence[Array]) -> Array:
    return np.concatenate([matrix.ravel() for matrix in matrices])


def _diagonal_blocks(matrix: sparse.csr_array, width: int) -> Array:
    blocks = np.empty((matrix.shape[0] // width, width, width))
    for offset in range(width):
        diagonal = matrix.diagonal(offset)
        for a in range(width - offset):
            blocks[:, a, a + offset] = blocks[:, a + offset, a] = diagonal[a::width]
    return blocks


def fit_ratios(problem: Problem) -> Projection:
    """Return the projection at the ratios that maximize the restricted likelihood of all responses."""
    current = Projection(problem, [np.zeros((level.width,) * 2) for level in problem.levels])
    _check_identified(current)
    for _ in range(_ITERATIONS if problem.total else 0):
        found = current.variances
        goal = problem.matrices(found / max(found[-1], np.abs(found).max() / _LARGEST_RATIO))
        for step in 0.5 ** np.arange(30):
            ratios = [(1 - step) * old + step * new for old, new in zip(current.ratios, goal, strict=True)]
            change = _flat(ratios) - _flat(current.ratios)
            # In units of the ratios' standard errors, of which a ten-thousandth is nothing.
            if change @ current.information[:-1, :-1] @ change < 1e-8:
                return current
            if (trial := Projection(problem, ratios)).deviance < current.deviance:
                current = trial
                break
        else:
            break
    return current


def _check_identified(start: Projection) -> None:
    """Refuse a design in which some variances can be traded for others, whatever the responses."""
    problem = start.problem
    for level, trace, own in zip(problem.levels, start.traces, problem.spans, strict=True):
        if np.linalg.eigvalsh(trace)[0] < 1e-9 * problem.gram[own, own].trace():
            raise DataError(
                f"{level.name} cannot be told from the fixed terms, which already fit each of its groups. "
                "Remove it, or the fixed term that names the same groups."
            )
    # Symmetric matrices only. A covariance of two slopes that never meet in a group does no harm.
    directions, owners = [np.eye(len(start.information))[-1]], ["the residual"]
    for level, own in zip(problem.levels, problem.entries, strict=True):
        for a, b in combinations_with_replacement(range(level.width), 2):
            direction = np.zeros(len(start.information))
            direction[[own.start + a * level.width + b, own.start + b * level.width + a]] = 1
            if direction @ start.information @ direction > 1e-9 * problem.freedom:
                directions.append(direction)
                owners.append(level.name)
    matrix = np.array(directions) @ start.information @ np.transpose(directions)
    scale = np.sqrt(np.diag(matrix))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    if values[0] > 1e-10:
        return
    names = list(dict.fromkeys(np.array(owners)[np.abs(vectors[:, 0]) > 1e-4][::-1].tolist()))
    if len(names) == 1:
        raise DataError(
            f"The variances within {names[0]} cannot be told apart, because a slope's variable does not vary "
            "within the groups. Remove that slope."
        )
    cause = "its groups have no repeated curves" if "the residual" in names else "they make the same groups"
    raise DataError(f"{names[0]} cannot be told from {' and '.join(names[1:])}: {cause}. Remove {names[0]}.")
