"""The default estimator: the adaptive penalty and the error parameters, chosen in turn."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.estimation.estimate import Estimate, Plan
from funcreg.estimation.noise import ErrorModel, Precision
from funcreg.estimation.observations import Observations
from funcreg.estimation.penalty import IDLE, SIZE, typical_logs
from funcreg.estimation.search import Choice, Search
from funcreg.estimation.solution import Solution, fit_errors, log_likelihood, pilot_errors, pose

_MAX_ROUNDS = 12
# The turns stop once new error parameters would raise the log-likelihood by less than this.
_NEGLIGIBLE_GAIN = 1.0


def fit_adaptive(
    obs: Observations, blocks: Sequence[Block], plan: Plan, tick: Callable[[], object]
) -> Estimate:
    """Fit the adaptive penalty, calling `tick` after each step."""
    logs = typical_logs(blocks) if plan.penalty is None else plan.penalty
    searching, errors = plan.penalty is None, plan.errors
    tolerance = min(1e-4, 0.2 / obs.n_points)
    if errors is None:
        pilot = Search(pose(obs, pilot_errors(obs)), blocks, "cv", 1)
        if searching:
            logs = pilot.rough_start(pilot.groups(logs))
        residuals = pilot.problem.corrected(pilot.solve(logs).system)
        errors = fit_errors(obs, plan.kernel, plan.period, residuals, tolerance=1e-3).errors
    # With gaps or groups the criterion is built around the last fit, so it needs a second look.
    least_rounds = 1 + (searching and (obs.sampling.observed is not None or obs.clusters is not None))
    afresh, choice = True, Choice(logs)
    for rounds in range(1, _MAX_ROUNDS + 1):
        tick()
        search = Search(pose(obs, errors), blocks, plan.criterion, plan.n_nu)
        if searching:
            choice = (search.by_order if afresh else search.refine)(search.groups(choice.logs))
        solution, settled, afresh = search.solve(choice.logs), True, False
        if plan.errors is None:
            residuals = search.problem.corrected(solution.system)
            found = fit_errors(obs, plan.kernel, plan.period, residuals, start=errors, tolerance=tolerance)
            gain = log_likelihood(obs, Precision(obs.sampling, found.errors), residuals)
            gain -= log_likelihood(obs, search.problem.precision, residuals)
            # The likelihood has several optima, and much smaller residuals may favour another.
            if afresh := bool(rounds == 1 and found.errors.variance < errors.variance / 3):
                found = fit_errors(obs, plan.kernel, plan.period, residuals, tolerance=tolerance)
            settled = gain < max(_NEGLIGIBLE_GAIN, 1e-4 * obs.n_points / np.sqrt(max(obs.count / 100, 1)))
        if settled and rounds >= least_rounds:
            break
        errors = plan.errors or found.errors
    estimate = summarize(solution, blocks, choice, settled, rounds)
    if (
        searching
        and plan.n_nu == 3
        and plan.criterion == "cv"
        and obs.regressors.varying is not None
        and obs.clusters is None
    ):
        tick()
        return _or_independent(estimate, solution, blocks, plan)
    return estimate


def summarize(
    solution: Solution, blocks: Sequence[Block], choice: Choice, settled: bool, rounds: int
) -> Estimate:
    """Collect a finished fit, with exact zeros for idle terms."""
    theta = solution.theta
    for block, logs in zip(blocks, choice.logs, strict=True):
        if logs[SIZE] >= IDLE:
            theta[block.columns] = 0.0
    converged = bool(settled and choice.converged and solution.system.converged)
    return Estimate(theta, solution.problem.precision.errors, choice.logs, solution.n_nu, converged, rounds)


def _or_independent(estimate: Estimate, solution: Solution, blocks: Sequence[Block], plan: Plan) -> Estimate:
    """Fall back on independent errors if they predict clearly better.

    For a term that varies in time, correlated errors shift the weight from the differences between curves to
    the wiggles within them. Where the two tell different stories, that costs accuracy on new curves.
    """
    obs = solution.problem.obs
    variance = solution.held_out_error
    search = Search(pose(obs, ErrorModel("iid", (0, 0, variance))), blocks, plan.criterion, 1)
    choice = search.by_order(estimate.penalty)
    rival = search.solve(choice.logs)
    if search.gain(_squares(solution), _squares(rival)) <= 1:
        return estimate
    errors = fit_errors(obs, "iid", None, search.problem.corrected(rival.system)).errors
    note = (
        f"Independent errors replace errors={plan.kernel!r}: their held-out error is "
        f"{1 - rival.held_out_error / variance:.1%} lower. Fix nu to keep the kernel."
    )
    return replace(
        summarize(rival, blocks, choice, True, estimate.iterations + 1), errors=errors, notes=(note,)
    )


def _squares(solution: Solution) -> Array:
    return solution.problem.obs.weights * np.sum(solution.held_out**2, axis=1)
