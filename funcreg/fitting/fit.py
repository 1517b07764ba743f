"""A fitted model, and the way to one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from funcreg._linalg import chunks, one_thread
from funcreg._typing import Array
from funcreg.covariance import ErrorModel
from funcreg.covariance.models import DEFAULT_KERNEL
from funcreg.data import Dataset
from funcreg.design import margins
from funcreg.design.build import Sizes, build_design
from funcreg.design.design import Design
from funcreg.design.functions import functions_at
from funcreg.exceptions import DataError, ModelError, warn
from funcreg.families import Family
from funcreg.families.checks import pool_times
from funcreg.fitting.adaptive import fit_adaptive
from funcreg.fitting.checks import check_fit
from funcreg.fitting.criteria import CRITERIA
from funcreg.fitting.earlier import restore
from funcreg.fitting.levels import few_group_notes, level_names
from funcreg.fitting.loop import Loop
from funcreg.fitting.paper import EXACT, fit_paper
from funcreg.fitting.recipe import Recipe
from funcreg.fitting.solution import Solution
from funcreg.fitting.training import Training
from funcreg.smoothing.penalties import AdaptivePenalty, PaperPenalty
from funcreg.smoothing.prior import to_table
from funcreg.solvers.observations import Observations, observe_curves, observe_pooled

_NOT_REPEATED = (
    "Repeating the saved fit gives other coefficients, as happens when the estimator has changed. "
    "Predictions are those that were saved, but bands, tests and measures of fit describe the repeat. Fit "
    "the model again."
)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted model's parameters.

    Attributes
    ----------
    theta : ndarray of shape (p, k)
        The coefficients, by column of the design and function of the response basis.
    penalty : ndarray
        The (terms, 5) table of the adaptive parameters by block, or the paper's lam with no axes.
    kernel : ErrorModel or None
        The error kernel. One that only describes a learned covariance is None until `Fit.errors` finds it.
    weighting : {"independent", "learned", "kernel"}
        How the points of a curve were weighed.
    family : Family
        With any parameters that were estimated.
    n_nu : int
        The number of error parameters that were estimated.
    converged : bool
    roots : dict
        For each grouping, the (c, k, rank) root of the covariance of a group's c curves.
    metric : {"plain", "information"}
        Of the adaptive prior. Only the fits that release 0.1.0 saved have the second.
    """

    theta: Array
    penalty: Array
    kernel: ErrorModel | None
    weighting: str
    family: Family
    n_nu: int
    converged: bool
    roots: dict[str, Array] = field(default_factory=dict)
    metric: str = "plain"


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

    @property
    def family(self) -> Any:
        """The statsmodels family, or None for a linear model."""
        return self.estimate.family.glm

    @cached_property
    def observations(self) -> Observations:
        """The arrays that the estimator worked on."""
        return observe(self.recipe, self.design, self.sample, self.weights)

    @property
    def units(self) -> Array:
        """Each training curve's independent unit: itself, its group, or the top level of its random terms."""
        obs = self.observations
        return np.arange(obs.count) if obs.pooled else obs.units

    @cached_property
    def solution(self) -> Solution:
        """The solved equations. A model that was loaded repeats its fit to get them."""
        recipe, estimate = self.recipe, self.estimate
        if self.design.paper:
            nu = estimate.kernel.nu if estimate.kernel and estimate.family.is_linear else None
            recipe = replace(recipe, lam=np.atleast_1d(estimate.penalty), nu=nu)
        with one_thread():
            if estimate.metric == "information":
                loop = Loop(
                    self.observations, self.design.blocks, estimate.family, recipe.period, lambda: None
                )
                basis = self.design.response.basis
                return restore(loop, basis, self.errors, estimate.penalty, recipe.chooses_lam)
            solution = solve(recipe, self.design, self.observations)[0]
        change = np.abs(solution.theta(self.design.blocks) - estimate.theta).max()
        if change > 0.01 * np.abs(estimate.theta).max():
            warn([_NOT_REPEATED])
        return solution

    @cached_property
    def errors(self) -> ErrorModel:
        """The error kernel: the model itself, or the one that best describes a learned covariance."""
        if self.estimate.kernel is not None:
            return self.estimate.kernel
        with one_thread():
            return self.solution.kernel

    def link(self, data: Dataset, times: Array) -> Array:
        """Return usable subjects' (n, m) linear predictor, with any offset, at (m,) or (n, m) times."""
        link, offset = self.effects(data, times), self.recipe.outcome.offset(data, times)
        return link if offset is None else link + offset

    def effects(self, data: Dataset, times: Array) -> Array:
        """Return the sum of the terms: the linear predictor without any offset."""
        design, size = self.design, times.shape[-1]
        result, basis = np.empty((len(data), size)), design.response.basis
        shared = functions_at(basis, times) if times.ndim == 1 else None
        per_curve = sum(block.width * (size if block.varies_in_time else 1) for block in design.fixed)
        for rows in chunks(len(data), per_curve + size):
            own = times if shared else times[rows]
            regressors = design.regressors(data.take(rows), own)
            result[rows] = regressors.predict(self.estimate.theta, shared or functions_at(basis, own))
        return result

    def mean(self, link: Array) -> Array:
        """Return the mean of the response for values of the linear predictor."""
        return self.estimate.family.mean(link)


def _likelihood_weights(recipe: Recipe, training: Training) -> Array | None:
    """Weights are relative where the scale is free, so that it is that of a curve of average weight."""
    weights = training.weights
    return weights / weights.mean() if weights is not None and not recipe.family.least_dispersion else weights


def observe(recipe: Recipe, design: Design, training: Training, weights: Array | None) -> Observations:
    """Return the arrays for a fit. Only independent curves of a linear model have sufficient statistics."""
    if recipe.family.is_linear and training.groups is None and not recipe.outcome.options:
        return observe_pooled(design, training.data, weights)
    obs = observe_curves(design, training.data, weights, training.groups)
    offset, mass = (
        part if part is None else np.array(np.broadcast_to(part, obs.y.shape), dtype=float)
        for part in (
            read(training.data, obs.sampling.times) for read in (recipe.outcome.offset, recipe.outcome.mass)
        )
    )
    if obs.sampling.observed is not None:
        # A gap may have no trials or no exposure, and must still give finite working values.
        for part, neutral in ((offset, np.median), (mass, np.max)):
            if part is not None:
                part[~obs.sampling.observed] = neutral(part[obs.sampling.observed])
    return replace(obs, offset=offset, point_weights=mass)


def solve(
    recipe: Recipe, design: Design, obs: Observations, tick: Callable[[], object] = lambda: None
) -> tuple[Solution, list[str]]:
    """Run the estimator that the recipe asks for, and return its notes too."""
    loop = Loop(obs, design.blocks, recipe.family, recipe.period, tick)
    estimator = fit_paper if design.paper else fit_adaptive
    try:
        return estimator(loop, recipe.error_model(), recipe.criterion, recipe.n_nu, recipe.smoothing(design))
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "The equations could not be solved, as the terms are too nearly dependent for this penalty. "
            "Raise lam or leave it to the search, lower k, or remove a term."
        ) from error


def fit_model(recipe: Recipe, training: Training, tick: Callable[[], object] = lambda: None) -> Fit:
    """Fit each candidate size of the response basis, and return the best by the criterion."""
    if recipe.is_learned and recipe.nu is not None:
        # The nu of a learned fit only describes it, and must repeat it. Any other fixes the kernel.
        if recipe.lam is not None and recipe.lam.ndim == 2:
            fit = fit_model(replace(recipe, nu=None), training, tick)
            if np.allclose(fit.errors.nu, recipe.nu, rtol=1e-4, atol=0):
                return fit
        recipe = replace(recipe, errors="iid" if recipe.nu[0] == 0 else DEFAULT_KERNEL)
    with one_thread():
        fits = [_fit_size(recipe, training, k, tick) for k in recipe.k]
        if len(fits) == 1:
            return fits[0]
        scores = np.array([CRITERIA[recipe.criterion](fit.solution, recipe.n_nu) for fit in fits])
    if not np.isfinite(scores).any():
        raise ModelError(f"{recipe.criterion} is not finite for any k. Lower k, or use another criterion.")
    return fits[int(np.nanargmin(scores))]


def _fit_size(recipe: Recipe, training: Training, k: int | None, tick: Callable[[], object]) -> Fit:
    data, weights = training.data, _likelihood_weights(recipe, training)
    sizes = Sizes(k, recipe.basis, recipe.period, recipe.max_products)
    design = build_design(recipe.formula, data, sizes, recipe.paper, weights, training.groups)
    design = replace(design, response=replace(design.response, outcome=recipe.outcome))
    tick()
    obs = observe(recipe, design, training, weights)
    _check_response(recipe, obs.curves)
    solution, found = solve(recipe, design, obs, tick)
    aliased = margins.alias_notes(recipe.formula, design.scalar_columns(data))
    notes = [*data.notes, *design.notes(data), *aliased, *found, *_search_notes(solution, design)]
    notes += _family_notes(solution, design, data)
    notes += check_fit(recipe, design, data, solution)
    notes += few_group_notes(solution.problem.levels, obs.units)
    fit = Fit(recipe, design, _estimate(solution, design, recipe.n_nu), training, tuple(notes))
    vars(fit).update(observations=obs, solution=solution)
    return fit


def _estimate(solution: Solution, design: Design, n_nu: int) -> Estimate:
    penalty, modes = solution.penalty, solution.outcomes.modes
    roots = {
        name: modes.to_basis(root.mT).mT
        for name, root in zip(level_names(design.blocks), solution.roots, strict=True)
    }
    if isinstance(penalty, PaperPenalty):
        table = np.array(penalty.lam)
    else:
        assert isinstance(penalty, AdaptivePenalty)
        # A random term has a covariance in place of these parameters. Its size shows its level's variance.
        variances = dict(zip(roots, (np.sum(root**2) for root in solution.roots), strict=True))
        with np.errstate(divide="ignore"):
            sizes = [penalty.prior.variance / variances[block.factors[0]] for block in design.random]
        table = np.vstack([to_table(penalty.parameters), *([size, 1, 1, 0, 0] for size in sizes)])
    kernel = solution.errors.kernel if solution.family.is_linear else solution.kernel
    parts = solution.errors.name, solution.family, n_nu, solution.converged, roots
    return Estimate(solution.theta(design.blocks), table, kernel, *parts)


def _search_notes(solution: Solution, design: Design) -> list[str]:
    obs, family = solution.outcomes, solution.family
    if (
        family.is_linear
        and solution.deviance < EXACT * obs.n_points * obs.curves.y[obs.curves.mass > 0].var()
    ):
        return ["The fit is exact, so nu, the criteria and the bands describe rounding errors."]
    notes = []
    if not solution.converged:
        remedy = "another errors=, or a fixed nu" if design.response.time else "or a fixed lam above 0"
        notes.append(f"The search did not converge. Try a lower k or order, {remedy}.")
    if solution.system.lost_edf > 0.05 * solution.edf:
        notes.append(
            f"The data could support more than the {np.count_nonzero(solution.system.theta):,} coefficients "
            "that one system may have, so the finest detail is left out. Give hist() a shorter lag, or "
            "remove a term."
        )
    return notes


def _family_notes(solution: Solution, design: Design, data: Dataset) -> list[str]:
    obs, family, response = solution.outcomes.curves, solution.family, design.response
    if family.is_linear:
        return family.notes(obs.y, None, obs.sampling.observed, response.expression.label)
    coded = " ".join(block.name for block in design.fixed)
    factors = {
        name: column.to_numpy()
        for name in design.formula.scalar_variables
        if (column := data.scalars[name]).nunique() == 2
        or column.dtype.kind not in "iuf"
        or f"C({name}" in coded
    }
    times, mass, y, means = obs.sampling.times, obs.mass, obs.y, solution.means(solution.residuals)
    if times.ndim == 2:
        times, mass, y, means = pool_times(times, mass, y, means)
    labels = response.time.labels(times) if response.time else None
    return family.notes(y, means, mass, response.expression.label, labels, factors)


def _check_response(recipe: Recipe, obs: Observations) -> None:
    label, observed = recipe.formula.response.label, obs.sampling.observed
    values = obs.y if observed is None else obs.y[observed]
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
