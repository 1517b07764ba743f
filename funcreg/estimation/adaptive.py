"""The default estimator: the adaptive penalty and the error parameters, chosen in turn."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from funcreg._typing import Array
from funcreg.covariance import ErrorModel, Precision
from funcreg.design.block import Block
from funcreg.estimation.descent import Choice
from funcreg.estimation.estimate import Estimate, Plan
from funcreg.estimation.observations import Observations
from funcreg.estimation.penalty import IDLE, SIZE, typical_logs
from funcreg.estimation.search import Search
from funcreg.estimation.solution import Solution, fit_errors, log_likelihood, pilot_errors, pose

_MAX_ROUNDS = 12
# The turns stop once new error parameters would raise the log-likelihood by less than this.
_NEGLIGIBLE_GAIN = 1.0
# A gain below this for each point moves the error parameters too little to be worth another search.
_SMALL_GAIN = 0.03
# Correlated errors that predict this many times worse than independent ones are given up without a test.
_FAR_WORSE = 1.3


def fit_adaptive(
    obs: Observations, blocks: Sequence[Block], plan: Plan, tick: Callable[[], object]
) -> Estimate:
    """Fit the adaptive penalty, calling `tick` after each step."""
    logs = typical_logs(blocks) if plan.penalty is None else plan.penalty
    if plan.errors is not None:
        return _alternate(obs, blocks, plan, plan.errors, logs, tick)[0]
    pilot = Search(pose(obs, pilot_errors(obs)), blocks, "cv", 1)
    if plan.penalty is None:
        logs = pilot.rough_start(pilot.groups(logs))
    rough = pilot.solve(logs)
    errors = fit_errors(
        obs, plan.kernel, plan.period, pilot.problem.corrected(rough.system), tolerance=1e-3
    ).errors
    is_default = plan.penalty is None and plan.n_nu == 3 and plan.criterion == "cv"
    if not is_default or obs.regressors.varying is None or obs.clusters is not None:
        del pilot, rough
        return _alternate(obs, blocks, plan, errors, logs, tick)[0]

    # For a term that varies in time, correlated errors shift the weight from the differences between curves
    # to the wiggles within them. Where the two tell different stories, that costs accuracy on new curves.
    tick()
    choice = pilot.by_order(logs, warm=True)
    independent = pilot.solve(choice.logs + choice.caution)
    search = Search(pose(obs, errors), blocks, "cv", plan.n_nu)
    logs = search.rough_start(logs)
    if search.solve(logs).held_out_error < _FAR_WORSE * rough.held_out_error:
        estimate, correlated = _alternate(obs, blocks, plan, errors, logs, tick)
        is_close = correlated.held_out_error < _FAR_WORSE * independent.held_out_error
        if is_close and search.gain(_squares(correlated), _squares(independent)) <= 1:
            return estimate
    errors = fit_errors(obs, "iid", None, pilot.problem.corrected(independent.system)).errors
    note = (
        f"Independent errors replace errors={plan.kernel!r}: they predict held-out curves clearly better. "
        "Fix nu to keep the kernel."
    )
    estimate = summarize(independent, blocks, replace(choice, logs=choice.logs + choice.caution), True, 1)
    return replace(estimate, errors=errors, notes=(note,))


def _alternate(
    obs: Observations,
    blocks: Sequence[Block],
    plan: Plan,
    errors: ErrorModel,
    logs: Array,
    tick: Callable[[], object],
) -> tuple[Estimate, Solution]:
    """Search the penalty and estimate the error parameters in turn, from a start for each."""
    searching, tolerance = plan.penalty is None, min(1e-4, 0.2 / obs.n_points)
    negligible = max(_NEGLIGIBLE_GAIN, 1e-4 * obs.n_points / np.sqrt(max(obs.count / 100, 1)))
    # With gaps or groups the criterion is built around the last fit, so it needs a second look.
    least_rounds = 1 + (searching and (obs.sampling.observed is not None or obs.clusters is not None))
    afresh, choice = True, Choice(logs)
    for rounds in range(1, _MAX_ROUNDS + 1):
        tick()
        search = Search(pose(obs, errors), blocks, plan.criterion, plan.n_nu)
        if searching:
            logs = search.groups(choice.logs)
            choice = (
                search.by_order(logs, warm=plan.errors is None)
                if afresh
                else replace(search.refine(logs), caution=choice.caution)
            )
        logs = choice.logs + choice.caution
        solution, gain, afresh = search.solve(logs), 0.0, False
        if plan.errors is None:
            residuals = search.problem.corrected(solution.system)
            found = fit_errors(obs, plan.kernel, plan.period, residuals, start=errors, tolerance=tolerance)
            gain = log_likelihood(obs, Precision(obs.sampling, found.errors), residuals)
            gain -= log_likelihood(obs, search.problem.precision, residuals)
            # The likelihood has several optima, and much smaller residuals may favour another.
            if afresh := bool(rounds == 1 and found.errors.variance < errors.variance / 3):
                found = fit_errors(obs, plan.kernel, plan.period, residuals, tolerance=tolerance)
            errors = found.errors
        settled = gain < negligible or (searching and not afresh and gain < _SMALL_GAIN * obs.n_points)
        if not choice.converged and rounds > least_rounds:
            break
        if settled and rounds >= least_rounds:
            if gain >= negligible:
                solution = Search(pose(obs, errors), blocks, plan.criterion, plan.n_nu).solve(logs)
            break
    return summarize(solution, blocks, replace(choice, logs=logs), settled, rounds), solution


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


def _squares(solution: Solution) -> Array:
    return solution.problem.obs.weights * np.sum(solution.held_out**2, axis=1)
