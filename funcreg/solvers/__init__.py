"""The penalized normal equations. `pose` chooses among the solvers, which differ only in speed."""

from collections.abc import Sequence

import numpy as np

from funcreg._typing import Array
from funcreg.covariance.random_effects import Level
from funcreg.covariance.weighting import Weighting
from funcreg.solvers.dense import DenseProblem
from funcreg.solvers.observations import Observations
from funcreg.solvers.problem import Problem
from funcreg.solvers.split import SplitProblem


def pose(
    obs: Observations,
    weighting: Weighting,
    shares: Array,
    levels: Sequence[Level] = (),
    roots: Sequence[Array] = (),
) -> Problem:
    """Return the problem in the form of the fastest solver that can take it.

    The choice rests on the kinds of term alone, never on the number of curves.
    """
    if obs.regressors.varying is not None or roots:
        return DenseProblem(
            obs, weighting, shares=np.asarray(shares), levels=tuple(levels), roots=tuple(roots)
        )
    return SplitProblem(obs, weighting, np.asarray(shares))
