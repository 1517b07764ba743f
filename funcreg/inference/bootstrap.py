"""The bootstrap over whole curves, or whole groups."""

from dataclasses import replace
from functools import partial

import numpy as np

from funcreg._linalg import one_thread
from funcreg._typing import Array
from funcreg.fitting.fit import Fit, estimate, observe_for
from funcreg.fitting.progress import in_parallel
from funcreg.inference.covariance import Covariance, from_draws
from funcreg.inference.scores import residual_freedom

REPLICATES = 200


def bootstrap_covariance(
    fit: Fit, replicates: int, seed: int, n_jobs: int, progress: bool | None
) -> Covariance:
    """Refit with random weights, choosing the penalty anew each time and holding the error parameters.

    The weights are exponential (Rubin's Bayesian bootstrap). Drawing with replacement would put copies of a
    held-out curve among the training curves, and so spoil the cross-validation inside each refit.
    """
    seeds = np.random.SeedSequence(seed).spawn(replicates)
    thetas = in_parallel(partial(_replicate, fit), seeds, n_jobs, "Bootstrap", progress)
    errors, solution = np.array(thetas) - fit.estimate.theta, fit.solution
    own_curves = solution.system.group_noise(np.random.default_rng(seed), replicates)
    errors[:, solution.problem.obs.regressors.n_fixed :] += own_curves @ solution.problem.rotation.T
    return from_draws(errors, residual_freedom(solution), seed)


def _replicate(fit: Fit, seed: np.random.SeedSequence) -> Array:
    obs, data = fit.observations, fit.sample.data
    units = np.arange(len(data)) if obs.summary else obs.units
    weights = np.random.default_rng(seed).exponential(size=units.max() + 1)[units]
    weights *= (1 if fit.weights is None else fit.weights) / weights.mean()
    with one_thread():
        obs = (
            observe_for(fit.recipe, fit.design, data, weights)
            if obs.summary
            else replace(obs, weights=weights)
        )
        # The fast solver needs columns that are centred under the new weights.
        static = obs.regressors.static
        shift = np.zeros(static.shape[1])
        if obs.centred:
            shift[1:] = (obs.weights * static[:, 0]) @ static[:, 1:] / (obs.weights @ static[:, 0] ** 2)
        obs = replace(obs, regressors=replace(obs.regressors, static=static - static[:, :1] * shift))
        plan = replace(fit.recipe.plan(fit.design), errors=fit.estimate.errors)
        theta = estimate(fit.recipe, fit.design, obs, plan, lambda: None).theta
    theta[0] -= shift @ theta[: len(shift)]
    return theta
