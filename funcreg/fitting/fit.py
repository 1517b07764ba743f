"""A fitted model, and the way to one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from funcreg._linalg import chunks, one_thread
from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.design import margins
from funcreg.design.build import Sizes, build_design
from funcreg.design.design import Design
from funcreg.estimation.adaptive import fit_adaptive
from funcreg.estimation.criteria import CRITERIA
from funcreg.estimation.estimate import EXACT, Estimate, Plan
from funcreg.estimation.glm import check_outcomes, find_family, fit_glm, solve_working
from funcreg.estimation.observations import Observations, observe, observe_curves
from funcreg.estimation.paper import fit_paper, solve_paper
from funcreg.estimation.search import Search
from funcreg.estimation.solution import Solution, pilot_errors, pose
from funcreg.exceptions import DataError, ModelError
from funcreg.fitting.recipe import Recipe
from funcreg.fitting.training import Training


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a fit found. Everything else is derived from these fields.

    Attributes
    ----------
    recipe : Recipe
    design : Design
    estimate : Estimate
    training : Training or None
        None if the model was saved without its data.
    notes : tuple of str
        About the data and the search.
    """

    recipe: Recipe
    design: Design
    estimate: Estimate
    training: Training | None
    notes: tuple[str, ...]

    def __reduce__(self) -> tuple:
        return Fit, (self.recipe, self.design, self.estimate, self.training, self.notes)

    @property
    def sample(self) -> Training:
        """The training data, or an error if they are gone."""
        if self.training is None:
            raise ModelError(
                "This needs the training data, which were not saved. Save with data=True, or refit."
            )
        return self.training

    @cached_property
    def weights(self) -> Array | None:
        """The weights as the likelihood takes them."""
        return _likelihood_weights(self.recipe, self.sample)

    @cached_property
    def family(self) -> Any:
        """The statsmodels family, or None for a Gaussian response."""
        return None if self.recipe.family == "gaussian" else find_family(self.recipe.family)

    @cached_property
    def observations(self) -> Observations:
        """The arrays that the estimator worked on."""
        return observe_for(self.recipe, self.design, self.sample.data, self.weights)

    @cached_property
    def solution(self) -> Solution:
        """The solved equations at the estimate."""
        with one_thread():
            return self.solve(self.estimate.penalty)

    def solve(self, penalty: Array) -> Solution:
        """Solve the equations at another penalty, with the error parameters held."""
        obs, blocks, estimate = self.observations, self.design.blocks, self.estimate
        if self.family:
            link = obs.regressors.predict(estimate.theta, obs.psi)[:, 0]
            return solve_working(obs, blocks, self.family, link, penalty)
        if self.design.paper:
            return solve_paper(obs, blocks, estimate.errors, float(penalty), estimate.n_nu)
        return Search(pose(obs, estimate.errors), blocks, "cv", estimate.n_nu).solve(penalty)

    def link(self, data: Dataset, times: Array) -> Array:
        """Return the (n, m) linear predictor of usable subjects, at (m,) or (n, m) times."""
        design, size = self.design, times.shape[-1]
        result = np.empty((len(data), size))
        per_curve = design.width + size if design.is_static and times.ndim == 1 else size * 200
        for rows in chunks(len(data), per_curve):
            own = np.nan_to_num(
                times if times.ndim == 1 else times[rows], nan=design.response.basis.domain[0]
            )
            regressors = design.regressors(data.take(rows), own)
            result[rows] = regressors.predict(self.estimate.theta, design.response.basis(own))
        return result

    def mean(self, link: Array) -> Array:
        """Return the mean of the response for values of the linear predictor."""
        return self.family.fitted(link) if self.family else link


def _likelihood_weights(recipe: Recipe, training: Training) -> Array | None:
    """Gaussian weights are relative, so that nu describes a curve of average weight. Others count trials."""
    weights = training.weights
    return weights / weights.mean() if weights is not None and recipe.family == "gaussian" else weights


def observe_for(recipe: Recipe, design: Design, data: Dataset, weights: Array | None) -> Observations:
    """Return the arrays for a fit. Only a Gaussian response has sufficient statistics."""
    return (observe if recipe.family == "gaussian" else observe_curves)(design, data, weights)


def estimate(
    recipe: Recipe, design: Design, obs: Observations, plan: Plan, tick: Callable[[], object]
) -> Estimate:
    """Run the estimator that the recipe asks for."""
    if recipe.family != "gaussian":
        return fit_glm(obs, design.blocks, plan, recipe.family, tick)
    return (fit_paper if design.paper else fit_adaptive)(obs, design.blocks, plan, tick)


def fit_model(recipe: Recipe, training: Training, tick: Callable[[], object] = lambda: None) -> Fit:
    """Fit each candidate size of the response basis, and return the best by the criterion."""
    with one_thread():
        fits = [_fit_size(recipe, training, k, tick) for k in recipe.k]
        if len(fits) == 1:
            return fits[0]
        scores = np.array([CRITERIA[recipe.criterion](fit.solution) for fit in fits])
    if not np.isfinite(scores).any():
        raise ModelError(f"{recipe.criterion} is not finite for any k. Lower k, or use another criterion.")
    return fits[int(np.nanargmin(scores))]


def _fit_size(recipe: Recipe, training: Training, k: int | None, tick: Callable[[], object]) -> Fit:
    data, weights = training.data, _likelihood_weights(recipe, training)
    sizes = Sizes(k, recipe.basis, recipe.period, recipe.max_products)
    design = build_design(recipe.formula, data, sizes, recipe.paper, weights)
    tick()
    obs = observe_for(recipe, design, data, weights)
    _check_response(recipe, obs.summary.sample if obs.summary else obs)
    try:
        found = estimate(recipe, design, obs, recipe.plan(design), tick)
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "The equations could not be solved, as the terms are too nearly dependent for this penalty. "
            "Raise lam or leave it to the search, lower k, or remove a term."
        ) from error
    aliased = margins.alias_notes(recipe.formula, design.scalar_columns(data))
    notes = [*data.notes, *design.notes(data), *aliased, *found.notes]
    if recipe.family == "gaussian" and found.errors.variance < EXACT * pilot_errors(obs).variance:
        notes.append("The fit is exact, so nu, the criteria and the bands describe rounding errors.")
    elif not found.converged:
        remedy = "another errors=, or a fixed nu" if design.response.time else "or a fixed lam above 0"
        notes.append(f"The search did not converge. Try a lower k or order, {remedy}.")
    fit = Fit(recipe, design, replace(found, notes=()), training, tuple(notes))
    vars(fit)["observations"] = obs
    return fit


def _check_response(recipe: Recipe, obs: Observations) -> None:
    label, observed = recipe.formula.response.label, obs.sampling.observed
    values = obs.y if observed is None else obs.y[observed]
    check_outcomes(values, recipe.family, label)
    if _is_one_curve(obs) or not np.ptp(values):
        raise DataError(
            f"{label} is the same for every subject, so there is nothing to explain. Check the data."
        )
    if not 1e-60 < np.ptp(values) <= 2 * np.abs(values).max() < 1e60:
        raise DataError(f"{label} is too large or too small to square. Rescale it.")


def _is_one_curve(obs: Observations) -> bool:
    """Tell whether the subjects share some times, and agree wherever they do."""
    if (observed := obs.sampling.observed) is None:
        return not np.ptp(obs.y, axis=0).any()
    if obs.sampling.times.ndim == 2 or observed.sum(axis=0).max() < 2:
        return False
    low, high = obs.y.min(0, where=observed, initial=np.inf), obs.y.max(0, where=observed, initial=-np.inf)
    return not (high > low).any()
