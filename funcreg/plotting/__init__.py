"""Figures. Users reach them through the ``plot`` methods of results and predictions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from funcreg.exceptions import ModelError
from funcreg.fitting.recipe import one_of
from funcreg.inference.bands import check_level
from funcreg.plotting.bands import band_view
from funcreg.plotting.catalogue import DATA_KINDS, DIAGNOSTIC_KINDS, TERM_KINDS, sample_views, term_views
from funcreg.plotting.modes import moved_variables
from funcreg.plotting.predictions import prediction_view
from funcreg.plotting.view import View, show

if TYPE_CHECKING:
    from funcreg.results.functions import Band
    from funcreg.results.prediction import Prediction
    from funcreg.results.results import Results


def plot_results(results: "Results", term: str | None, kind: str | None, alpha: float, ax: Any) -> Figure:
    """Draw one term, every term that has the kind of figure, or the data."""
    alpha = check_level(alpha)
    if kind is not None and one_of("kind", kind, TERM_KINDS + DATA_KINDS) in DATA_KINDS:
        if term is not None:
            raise ModelError(f"kind={kind!r} shows the whole model. Leave term out.")
        return show(_of_sample(results, kind, DATA_KINDS, alpha), ax)
    terms = results.terms if term is None else [term]
    if kind == "modes":
        # The square and the cube of one predictor have the same figure.
        terms = list({moved_variables(results._fit, name): name for name in terms}.values())
    offers = [term_views(results, name, alpha) for name in terms]
    views = [offer[kind or next(iter(offer))]() for offer in offers if offer and kind in (None, *offer)]
    if not views:
        known = [name for name in TERM_KINDS if any(name in offer for offer in offers)]
        raise _not_offered(results, term or "This model", kind, known)
    return show(views, ax)


def plot_diagnostics(results: "Results", kind: str | None, ax: Any) -> Figure:
    """Draw one diagnostic, or all that the model has."""
    kind = None if kind is None else one_of("kind", kind, DIAGNOSTIC_KINDS)
    return show(_of_sample(results, kind, DIAGNOSTIC_KINDS, 0.05), ax)


def plot_prediction(prediction: "Prediction", alpha: float, obs: bool, simultaneous: bool, ax: Any) -> Figure:
    """Draw the first few predictions with their bands."""
    return show([prediction_view(prediction, alpha, obs, simultaneous)], ax)


def plot_band(band: "Band", ax: Any) -> Figure:
    """Draw a band with its regions."""
    return show([band_view(band)], ax)


def _of_sample(results: "Results", kind: str | None, kinds: Sequence[str], alpha: float) -> list[View]:
    offer = sample_views(results, alpha)
    known = [name for name in kinds if name in offer]
    if not (views := [offer[name]() for name in known if kind in (None, name)]):
        raise _not_offered(results, "This model", kind, known)
    return views


def _not_offered(results: "Results", subject: str, kind: str | None, known: Sequence[str]) -> ModelError:
    message = f"{subject} has no {'such figure' if kind is None else f'figure of kind {kind!r}'}."
    if known:
        message += f" Choose from {', '.join(map(repr, known))}."
    if results._fit.training is None:
        message += " Figures of the training data need a model saved with data=True."
    return ModelError(message)
