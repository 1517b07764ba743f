"""The equations of an adaptive fit that release 0.1.0 saved, so that its results describe its own estimate.

That release had today's prior, but in the metric of the information: its modes made a curve's mean
information the identity, and its sizes were not relative to the variance of the response.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from funcreg._linalg import eigenpairs
from funcreg._typing import Array
from funcreg.basis import Basis
from funcreg.basis.modes import Modes
from funcreg.covariance import ErrorModel, Precision
from funcreg.covariance.models import KernelErrors
from funcreg.covariance.random_effects import Level
from funcreg.covariance.weighting import Weighting
from funcreg.design.block import Block
from funcreg.design.functions import functions_at
from funcreg.fitting.loop import Loop, Tolerance
from funcreg.fitting.solution import Solution
from funcreg.smoothing.penalties import AdaptivePenalty
from funcreg.smoothing.prior import LOWER, SIZE, UPPER, Prior, from_table
from funcreg.solvers import pose
from funcreg.solvers.observations import Observations
from funcreg.solvers.problem import Problem
from funcreg.solvers.ridge import INACTIVE


@dataclass(frozen=True, eq=False)
class StatedPenalty(AdaptivePenalty):
    """A (p, L) precision as it was saved. The parameters only start the search that bands make."""

    matrix: Array = field(kw_only=True)

    @property
    def precision(self) -> Array:
        """The matrix."""
        return self.matrix

    def pose(
        self, obs: Observations, weighting: Weighting, levels: Sequence[Level], roots: Sequence[Array]
    ) -> Problem:
        """Return the problem for terms that each have their own shape along t."""
        return pose(obs, weighting, np.zeros(len(self.matrix), dtype=bool), levels, roots)

    def scaled(self, factor: float) -> "StatedPenalty":
        """Return the penalty multiplied."""
        return replace(self, matrix=self.matrix * factor)


def restore(loop: Loop, basis: Basis, kernel: ErrorModel, table: Array, is_chosen: bool) -> Solution:
    """Solve at a saved error kernel and lam table, which has a row for each block."""
    modes, unit = _information_modes(loop.obs.curves, basis, kernel)
    loop = replace(loop, obs=_in_modes(loop.obs, basis, modes))
    rows = [
        _precision(block, row, modes.roughness) * unit for block, row in zip(loop.blocks, table, strict=True)
    ]
    count = sum(not block.is_grouping for block in loop.blocks)
    parameters = from_table(table[:count] * [unit * loop.variance, 1, 1, 1, 1])
    parameters = np.where(np.isinf(parameters), parameters, np.clip(parameters, LOWER, UPPER))
    prior = Prior(loop.blocks[:count], modes.roughness, loop.variance)
    matrix = np.minimum(np.vstack(rows[:count]), INACTIVE)
    penalty = StatedPenalty(prior, parameters, 1.0, is_chosen=is_chosen, matrix=matrix)
    errors = KernelErrors(model=kernel, is_fixed=True)
    # A run takes the random curves' covariance from the run before it.
    start = loop.run(penalty, replace(errors), None, Tolerance(rounds=1), learn=False)
    roots = tuple(np.diag(own[0] ** -0.5)[None, :, np.isfinite(own[0])] for own in rows[count:])
    found = loop.run(penalty, errors, replace(start, roots=roots), Tolerance(), learn=False)
    if not roots:
        return found
    return replace(found, remainder=found.residuals / np.sqrt(1 - found.edf / loop.obs.n_points))


def _information_modes(obs: Observations, basis: Basis, kernel: ErrorModel) -> tuple[Modes, float]:
    """Return the modes, scaled so that the constant is one, and a curve's mean information about each."""
    each = Precision(obs.sampling, kernel).information(functions_at(basis, obs.sampling.times).values)
    mean = each[0] if len(each) == 1 else np.average(each, 0, obs.weights)
    if len(mean) == 1:
        return Modes(None, np.zeros(1)), float(mean[0, 0])
    tension = basis.roughness(2) + np.pi**2 * basis.roughness(1)
    values, vectors = eigenpairs(tension, mean + tension * np.trace(mean) / np.trace(tension))
    kept = (seen := np.sum(vectors * (mean @ vectors), axis=0)) > 1e-9
    values, vectors = values[kept] / seen[kept], vectors[:, kept] / np.sqrt(seen[kept])
    unit = 1 / float(vectors[:, 0] @ basis.roughness(0) @ vectors[:, 0])
    return Modes(vectors * np.sqrt(unit), np.r_[0.0, np.sqrt(values[1:] / values[1:2])]), unit


def _in_modes(obs: Observations, basis: Basis, modes: Modes) -> Observations:
    pooled = obs.pooled and replace(obs.pooled, sample=_in_modes(obs.pooled.sample, basis, modes))
    return replace(obs, modes=modes, psi=functions_at(basis, obs.sampling.times, modes), pooled=pooled)


def _precision(block: Block, row: Array, roughness: Array) -> Array:
    """Return a term's precision in modes of unit information. The intercept's level is free."""
    if np.isinf(row[SIZE]):
        return np.full((block.width, len(roughness)), np.inf)
    size, rough_s, rough_t, power_s, power_t = row
    along_s = (1 + rough_s * block.column_roughness) ** power_s
    along_t = ((not block.is_intercept) + rough_t * roughness) ** power_t
    return size * np.outer(along_s, along_t)
