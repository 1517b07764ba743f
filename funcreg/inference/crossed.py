"""The sandwich for crossed groups, where no set of curves is independent of the rest.

Cameron, Gelbach and Miller (2011) add the sandwiches of both groupings and subtract that of their
combinations, which can leave a negative variance. Here the subtraction shrinks the scores of the second
grouping, coefficient by coefficient.
"""

import numpy as np

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.covariance.random_effects import group_sums
from funcreg.solvers.dense import DenseProblem
from funcreg.solvers.problem import Problem

# Groups are merged, with random signs, until so many remain. Each costs a solve.
_MOST_GROUPS = 200


def crossed_scores(problem: Problem, residuals: Array, most: int) -> Array:
    """Return (rows, p, L) scores whose outer products estimate the total score's variance."""
    assert isinstance(problem, DenseProblem)
    obs, weighted, most = problem.obs, problem.weighting.apply(residuals), min(most, _MOST_GROUPS)
    parts, counted = [_scores(problem, weighted, obs.units, most)], [obs.units]
    for level in problem.crossed:
        scores = _scores(problem, weighted, level.codes, most)
        # These residuals were not held out by this level. Its groups lose a degree of freedom to each column
        # that varies between them.
        sizes, static = np.bincount(level.codes), obs.regressors.static
        between = np.sum(group_sums(level.codes, static, level.size) ** 2 / sizes[:, None], axis=0)
        used = np.sum(between / np.maximum(np.sum(static**2, axis=0), np.finfo(float).tiny))
        variances = np.sum(scores**2, axis=0) / max(1 - used / level.size, 0.5)
        cells = [np.unique(codes * level.size + level.codes, return_inverse=True)[1] for codes in counted]
        twice = np.max([np.sum(_scores(problem, weighted, x, most) ** 2, axis=0) for x in cells], axis=0)
        own = np.maximum(np.sum(scores**2, axis=0), np.finfo(float).tiny)
        parts.append(scores * np.sqrt(np.maximum(variances - twice, 0) / own))
        counted.append(level.codes)
    return np.concatenate(parts)


def _scores(problem: DenseProblem, weighted: Array, codes: Array, most: int) -> Array:
    """Return each group's ``X' V^-1 r``, with r its own curves' residuals and zero for all others."""
    count, signs = codes.max() + 1, np.ones(len(codes))
    if count > most:
        codes, signs = codes % most, np.random.default_rng(0).choice([-1.0, 1.0], count)[codes]
    weighted = weighted * signs[:, None]
    scores, groups = problem.unit_scores(weighted, codes), problem.groups
    if groups is None:
        return scores
    effects, members = groups.effects, np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1])
    own = (problem.obs.psi.contract(weighted) @ effects.basis)[..., None]
    for part in chunks(len(members), effects.size, 2**24):
        scores[part] -= groups.absorbed_scores(np.hstack([effects.gather(x, own[x]) for x in members[part]]))
    return scores
