"""The bootstrap over whole curves, or whole groups."""

from dataclasses import replace
from functools import partial

import numpy as np

from funcreg._linalg import one_thread
from funcreg._typing import Array
from funcreg.covariance.random_effects import find_crossed
from funcreg.fitting.fit import Fit, observe, solve
from funcreg.fitting.levels import find_levels
from funcreg.fitting.progress import in_parallel
from funcreg.inference.covariance import Covariance
from funcreg.inference.scores import residual_freedom

REPLICATES = 200


def bootstrap_covariance(
    fit: Fit, replicates: int, seed: int, n_jobs: int, progress: bool | None
) -> Covariance:
    """Refit with random weights, choosing the penalty anew each time and holding any error kernel.

    The weights are exponential (Rubin's Bayesian bootstrap). Drawing with replacement would put copies of a
    held-out curve among the training curves, and so spoil the cross-validation inside each refit.
    """
    seeds = np.random.SeedSequence(seed).spawn(replicates)
    thetas = in_parallel(partial(_replicate, fit), seeds, n_jobs, "Bootstrap", progress)
    errors, solution = np.array(thetas) - fit.estimate.theta[: len(thetas[0])], fit.solution
    return Covariance(errors / np.sqrt(replicates), residual_freedom(solution), True, seed)


def _replicate(fit: Fit, seed: np.random.SeedSequence) -> Array:
    obs, recipe = fit.observations, fit.recipe
    rng = np.random.default_rng(seed)
    of_units = rng.exponential(size=obs.n_units)[fit.units]
    levels = find_levels(fit.design.blocks, obs.regressors)
    # Crossed groups are each resampled, as in Owen and Eckles (2012).
    own = {x.name: rng.exponential(size=x.size)[x.codes] for x in find_crossed(levels, obs.units)}
    weights = np.prod([of_units, *own.values()], axis=0)
    weights *= (1 if fit.weights is None else fit.weights) / weights.mean()
    # A group's weight must divide the variance of its own curve too, or that curve would absorb the change.
    random = tuple(
        term._replace(columns=term.columns / np.sqrt(own.get(block.factors[0], of_units))[:, None])
        for block, term in zip(fit.design.random, obs.regressors.random, strict=True)
    )
    if fit.estimate.weighting == "kernel" and recipe.family.is_linear:
        recipe = replace(recipe, nu=fit.errors.nu)
    with one_thread():
        if obs.pooled:
            obs = observe(recipe, fit.design, fit.sample, weights)
        else:
            obs = replace(obs, weights=weights, regressors=replace(obs.regressors, random=random))
        return solve(recipe, fit.design, obs)[0].theta(fit.design.blocks)[: obs.regressors.n_fixed]
