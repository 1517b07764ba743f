"""The diagonal penalties, as matrices with a row for each column and a column for each response direction."""

from collections.abc import Sequence

import numpy as np

from funcreg._typing import Array
from funcreg.design.block import Block

# A term's adaptive penalty is size * (1 + rough_s * e) ** power_s * (1 + rough_t * d) ** power_t.
PARAMETERS = ("size", "rough_s", "rough_t", "power_s", "power_t")
SIZE, ROUGH_S, ROUGH_T, POWER_S, POWER_T = range(5)
# The log size that stands for infinity: the term is idle and its coefficients are zero.
IDLE = 70.0


def _roughness(block: Block) -> Array:
    """Return the roughness of a term's rows in the penalty. All groups share one row."""
    return np.zeros(1) if block.is_grouping else block.column_roughness


def paper_penalty(blocks: Sequence[Block], directions: Array, strength: float) -> Array:
    """Return the paper's n * lam * Omega, which is diagonal in the rotated bases."""
    return strength * (np.concatenate([_roughness(block) for block in blocks])[:, None] + directions)


class AdaptivePenalty:
    """The adaptive penalty of some terms, as a function of the (terms, 5) logs of its parameters.

    The intercept has ``size * d ** power_t`` instead, which leaves its level free.
    """

    def __init__(self, blocks: Sequence[Block], directions: Array) -> None:
        self.blocks, self.directions = blocks, directions
        roughness = [_roughness(block) for block in blocks]
        self.roughness = np.concatenate(roughness)
        self.owner = np.repeat(np.arange(len(blocks)), list(map(len, roughness)))
        self._starts = np.flatnonzero(np.diff(self.owner, prepend=-1))
        self._floor = np.array([[0.0 if block.is_intercept else 1.0] for block in blocks])

    def _bases(self, logs: Array) -> tuple[Array, Array, Array]:
        values = np.exp(logs)
        return (
            values,
            1 + values[self.owner, ROUGH_S] * self.roughness,
            self._floor + values[:, ROUGH_T, None] * self.directions,
        )

    def matrix(self, logs: Array) -> Array:
        """Return the penalty."""
        values, along_s, along_t = self._bases(logs)
        rows = values[self.owner, SIZE] * along_s ** values[self.owner, POWER_S]
        return rows[:, None] * (along_t ** values[:, POWER_T, None])[self.owner]

    def gradient(self, logs: Array, slopes: Array) -> Array:
        """Turn derivatives in the logs of the penalty's entries into derivatives in `logs`."""
        values, along_s, along_t = self._bases(logs)
        along_t = np.where(along_t > 0, along_t, 1.0)
        by_row, by_direction = slopes.sum(axis=1), np.add.reduceat(slopes, self._starts)
        result = np.empty_like(logs)
        result[:, SIZE] = by_direction.sum(axis=1)
        result[:, ROUGH_S] = values[:, POWER_S] * np.bincount(self.owner, by_row * (1 - 1 / along_s))
        result[:, POWER_S] = values[:, POWER_S] * np.bincount(self.owner, by_row * np.log(along_s))
        result[:, ROUGH_T] = values[:, POWER_T] * (by_direction * (1 - self._floor / along_t)).sum(axis=1)
        result[:, POWER_T] = values[:, POWER_T] * (by_direction * np.log(along_t)).sum(axis=1)
        return result

    def ties(self, share_t: bool) -> Array:
        """Number the free parameters: alike if they move together, and -1 if they do nothing.

        The powers are shared by the ordinary terms, and with `share_t` so is the roughness in t.
        """
        numbers: dict[tuple[int, int], int] = {}
        ties = np.full((len(self.blocks), len(PARAMETERS)), -1)
        has_t = len(self.directions) > 1
        for j, block in enumerate(self.blocks):
            has_s, ordinary = np.ptp(_roughness(block)) > 0, not (block.is_intercept or block.is_grouping)
            matters = (has_t or not block.is_intercept, has_s, has_t and not block.is_intercept, has_s, has_t)
            shared = (False, False, share_t, True, True)
            for k in np.flatnonzero(matters):
                ties[j, k] = numbers.setdefault((-1 if ordinary and shared[k] else j, int(k)), len(numbers))
        return ties


def typical_logs(blocks: Sequence[Block]) -> Array:
    """Return where the search starts and what it is weakly drawn to. Higher orders start nearly idle."""
    return np.array(
        [
            [-2.0, 0, 0, 0, np.log(2)]
            if block.is_intercept
            else [-2.0 + 3 * min(block.order - 1, 2), -1.5, -2, 0, 0]
            for block in blocks
        ]
    )
