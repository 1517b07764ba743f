"""From the random terms of a design to levels of a mixed model, and back."""

from collections.abc import Sequence

import numpy as np

from funcreg._linalg import eigenpairs
from funcreg._typing import Array
from funcreg.covariance.random_effects import Effects, Level, find_crossed
from funcreg.design.block import Block
from funcreg.design.regressors import Regressors
from funcreg.solvers.problem import System

# The level of bands and tests is measured from this many groups up.
_FEWEST_GROUPS = 8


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


def few_group_notes(levels: Sequence[Level], units: Array) -> list[str]:
    """Report independent groups that are too few for bands and tests to keep their level."""
    count = int(units.max()) + 1
    tops = [next((x for x in levels if x.size == count), None), *find_crossed(levels, units)]
    return [
        f"{level.name} has only {level.size} groups. Bands and tests count groups, not curves, and their "
        f"level is not assured below {_FEWEST_GROUPS}. If only these groups matter, make them a fixed term."
        for level in tops
        if level and level.size < _FEWEST_GROUPS
    ]


def term_columns(blocks: Sequence[Block]) -> list[tuple[int, slice]]:
    """Return each random term's level, and which of that level's columns are its own."""
    names, found = level_names(blocks), []
    used = dict.fromkeys(names, 0)
    for block in (block for block in blocks if block.is_grouping):
        name, start = block.factors[0], used[block.factors[0]]
        used[name] += block.width // len(block.monomials)
        found.append((names.index(name), slice(start, used[name])))
    return found


def spent_columns(blocks: Sequence[Block], system: System) -> Array:
    """Return the columns on which a fit has spent degrees of freedom, for REML to allow for.

    They are the plain scalars, and the other terms' main directions under the prior. Without these, a curve
    that is measured once for each subject would explain the subjects' variance away.
    """
    obs = system.problem.obs
    static = obs.regressors.static
    is_plain = np.concatenate([np.full(b.width, not b.factors) for b in blocks if not b.is_grouping])
    plain, shrunk = np.flatnonzero(is_plain), np.flatnonzero(~is_plain[: static.shape[1]])
    fewest = min(term.size for term in obs.regressors.random)
    count = min(round(system.edf[shrunk].sum(axis=0).max()), (fewest - len(plain)) // 2)
    if count <= 0:
        return static[:, plain]
    scaled = static[:, shrunk] / np.sqrt(system.penalty[shrunk].min(axis=1))
    return np.hstack([static[:, plain], scaled @ eigenpairs(scaled.T @ scaled)[1][:, -count:]])


def group_rows(blocks: Sequence[Block], random: Effects | None, effects: Array | None, modes: int) -> Array:
    """Return the random terms' (rows, L) part of theta, for the standardized effects u."""
    if random is None or effects is None:
        return np.zeros((sum(block.width for block in blocks if block.is_grouping), modes))
    curves = random.effects(effects)
    return np.vstack([curves[r][:, own].swapaxes(0, 1).reshape(-1, modes) for r, own in term_columns(blocks)])
