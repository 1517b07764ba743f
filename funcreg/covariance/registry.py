"""The values of the option ``errors``. A new model is a subclass of `Errors`, and one entry here."""

from funcreg.covariance.kernels import KERNELS
from funcreg.covariance.models import Errors, KernelErrors, LearnedErrors
from funcreg.exceptions import ModelError, suggest

MODELS: dict[str, type[Errors]] = {LearnedErrors.name: LearnedErrors, **dict.fromkeys(KERNELS, KernelErrors)}


def find_errors(kind: object, period: float | None, nu: tuple[float, float, float] | None = None) -> Errors:
    """Return the error model that the options name, before it has seen any residuals."""
    if not isinstance(kind, str) or kind not in MODELS:
        raise ModelError(f"errors={kind!r} is not an error model. {suggest(kind, MODELS)}")
    return MODELS[kind].start(kind, period, nu)
