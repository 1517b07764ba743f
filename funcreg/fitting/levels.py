"""From the random terms of a design to levels of a mixed model, and back."""

from collections.abc import Sequence

import numpy as np

from funcreg._typing import Array
from funcreg.covariance.random_effects import Effects, Level
from funcreg.design.block import Block
from funcreg.design.regressors import Regressors


def level_names(blocks: Sequence[Block]) -> list[str]:
    """Return the groupings of the random terms. All terms of one grouping form one level."""
    return list(dict.fromkeys(block.factors[0] for block in blocks if block.is_grouping))


def find_levels(blocks: Sequence[Block], regressors: Regressors) -> tuple[Level, ...]:
    """Return each level's groups and columns."""
    terms = list(zip((block for block in blocks if block.is_grouping), regressors.random, strict=True))
    members = {
        name: [own for block, own in terms if block.factors[0] == name] for name in level_names(blocks)
    }
    return tuple(
        Level(name, own[0].codes, np.hstack([x.columns for x in own])) for name, own in members.items()
    )


def group_rows(blocks: Sequence[Block], random: Effects | None, effects: Array | None, modes: int) -> Array:
    """Return the random terms' (..., rows, L) part of theta, for standardized effects of shape (Q, ...)."""
    blocks = [block for block in blocks if block.is_grouping]
    if random is None or effects is None:
        return np.zeros((sum(block.width for block in blocks), modes))
    curves = dict(zip(level_names(blocks), random.effects(effects), strict=True))
    rows, used = [], dict.fromkeys(curves, 0)
    for block in blocks:
        name, count = block.factors[0], block.width // len(block.monomials)
        rows += [curves[name][..., used[name] + j, :] for j in range(count)]
        used[name] += count
    return np.concatenate(rows, axis=-2)
