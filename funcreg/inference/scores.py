"""The contributions of independent units to the normal equations."""

import numpy as np
from scipy import sparse

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.estimation.solution import Solution


def held_out_errors(solution: Solution) -> Array:
    """Return the held-out residuals of actual curves, without the part that their group shares."""
    curves = solution.curves
    return curves.problem.marginalize(curves.system, curves.held_out)


def error_proxies(solution: Solution) -> Array:
    """Return residuals of actual curves, enlarged so that their scores vary as those of the errors do."""
    curves = solution.curves
    problem = curves.problem
    if problem.obs.clusters is None:
        return problem.corrected(curves.system)
    # Halfway to the held-out residual is the same correction to first order, and needs no leverages.
    return (curves.residuals + held_out_errors(solution)) / 2


def unit_scores(solution: Solution, residuals: Array, most: int) -> Array:
    """Return the (units, p, L) scores of residuals, whose outer products estimate the total score's variance.

    Units are merged until at most `most` remain, with signs that keep their means from adding up.
    """
    problem = solution.curves.problem
    obs, weighted = problem.obs, problem.weigh(residuals)
    count = int(obs.units.max()) + 1
    signs = np.random.default_rng(0).choice([-1.0, 1.0], count) if count > most else np.ones(count)
    rows = np.arange(len(obs.y))
    merge = sparse.csc_array(
        (signs[obs.units], (obs.units % most, rows)), shape=(min(count, most), len(rows))
    )
    n_fixed, size = obs.regressors.n_fixed, len(problem.roughness)
    total = np.zeros((merge.shape[0], len(solution.system.theta), size))
    for part in chunks(len(rows), n_fixed * size):
        own = obs.regressors.take(part).scores(weighted[part], problem.psi_of(part))
        total[:, :n_fixed] += (merge[:, part] @ own.reshape(len(own), -1)).reshape(-1, n_fixed, size)
    return total * np.sqrt(solution.problem.obs.count / obs.count)


def residual_freedom(solution: Solution) -> float:
    """Return the degrees of freedom of a sandwich variance.

    They are half of those left in the direction that uses the most, as scores have heavier tails than errors.
    """
    obs = solution.problem.obs
    units = obs.count if obs.clusters is None else obs.regressors.n_groups
    used = solution.system.edf[: obs.regressors.n_fixed].sum(axis=0).max()
    return float(max((units - used) / 2, units / 4, 2))
