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


def term_columns(blocks: Sequence[Block]) -> list[tuple[int, slice]]:
    """Return each random term's level, and which of that level's columns are its own."""
    names, found = level_names(blocks), []
    used = dict.fromkeys(names, 0)
    for block in (block for block in blocks if block.is_grouping):
        name, start = block.factors[0], used[block.factors[0]]
        used[name] += block.width // len(block.monomials)
        found.append((names.index(name), slice(start, used[name])))
    return found


def scalar_columns(blocks: Sequence[Block], regressors: Regressors) -> Array:
    """Return the columns of the terms without curves or splines, whose estimation REML allows for."""
    places = [np.arange(b.start, b.start + b.width) for b in blocks if not b.factors]
    return regressors.static[:, np.concatenate([np.arange(0), *places])]


def group_rows(blocks: Sequence[Block], random: Effects | None, effects: Array | None, modes: int) -> Array:
    """Return the random terms' (rows, L) part of theta, for the standardized effects u."""
    if random is None or effects is None:
        return np.zeros((sum(block.width for block in blocks if block.is_grouping), modes))
    curves = random.effects(effects)
    return np.vstack([curves[r][:, own].swapaxes(0, 1).reshape(-1, modes) for r, own in term_columns(blocks)])
