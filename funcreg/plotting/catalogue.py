"""The figures that a fit offers, by kind. Each is worked out only when it is called."""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING

from funcreg.exceptions import ModelError
from funcreg.plotting import data, diagnostics, residuals
from funcreg.plotting.effect import Effect
from funcreg.plotting.lines import curve_view, interval_view
from funcreg.plotting.maps import heatmap_view, surface_view
from funcreg.plotting.modes import modes_view, moved_variables
from funcreg.plotting.predictions import examples_view
from funcreg.plotting.sample import Sample
from funcreg.plotting.sensitivity import sensitive_variables, sensitivities, sensitivity_view
from funcreg.plotting.slices import slices_view
from funcreg.plotting.view import View

if TYPE_CHECKING:
    from funcreg.results.results import Results

Offer = dict[str, Callable[[], View]]
TERM_KINDS = ("interval", "curve", "heatmap", "surface", "slices", "modes", "sensitivity")
DATA_KINDS = ("data", "fitted", "examples", "variance")
DIAGNOSTIC_KINDS = ("observed", "residuals", "rsquared", "covariance", "qq", "influence", "smoothing")


def effect_views(effect: Effect) -> Offer:
    """Return the figures that suit the shape of a term's arguments, the usual one first."""
    ordered = len(effect.ordered)
    if ordered < 2:
        return (
            {"curve": partial(curve_view, effect)}
            if ordered
            else {"interval": partial(interval_view, effect)}
        )
    if len(effect.dimensions) == 2:
        return {"heatmap": partial(heatmap_view, effect), "surface": partial(surface_view, effect)}
    return {"slices": partial(slices_view, effect)}


def find_effect(results: "Results", term: str, alpha: float) -> Effect | None:
    """Return a term's effect, or None if its function has too many arguments to be evaluated."""
    try:
        return Effect.of(results, term, alpha)
    except ModelError:
        return None


def term_views(results: "Results", term: str, alpha: float) -> Offer:
    """Return the figures of a term."""
    effect, variables = find_effect(results, term, alpha), moved_variables(results._fit, term)
    offer = effect_views(effect) if effect else {}
    offer |= {"modes": partial(modes_view, results._fit, variables)} if variables else {}
    if names := sensitive_variables(results._fit, term):
        offer["sensitivity"] = lambda: sensitivity_view(sensitivities(results, term, names, alpha))
    return offer


def sample_views(results: "Results", alpha: float) -> Offer:
    """Return the figures of the data and the diagnostics, as far as this model has them."""
    fit = results._fit
    is_curve = fit.design.response.time is not None
    offer: Offer = {"rsquared": partial(diagnostics.rsquared_view, {"": results})} if is_curve else {}
    if fit.design.random and fit.training is not None:
        offer["variance"] = partial(diagnostics.variance_view, results)
    if fit.training is None:
        return offer
    sample = cache(lambda: Sample.of(fit))
    offer |= {
        "data": lambda: data.data_view(sample()),
        "observed": lambda: residuals.observed_view(sample()),
        "residuals": lambda: residuals.residuals_view(sample()),
        "influence": partial(diagnostics.influence_view, results),
    }
    if is_curve:
        offer |= {
            "fitted": lambda: data.fitted_view(sample()),
            "examples": lambda: examples_view(results, sample(), alpha),
            "covariance": partial(diagnostics.covariance_view, results),
        }
    offer["qq"] = lambda: residuals.qq_view(sample(), results.edf)
    if not (fit.design.paper and results.lam == 0):
        offer["smoothing"] = partial(diagnostics.smoothing_view, results)
    return offer
