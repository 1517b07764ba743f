"""Correlated errors along a curve: their models, their likelihood and its maximum."""

from funcreg.estimation.noise.estimate import ErrorFit, candidate_errors, estimate_errors
from funcreg.estimation.noise.kernels import KERNELS, ErrorModel
from funcreg.estimation.noise.precision import Derivatives, Precision
from funcreg.estimation.noise.sampling import Sampling

__all__ = [
    "KERNELS",
    "Derivatives",
    "ErrorFit",
    "ErrorModel",
    "Precision",
    "Sampling",
    "candidate_errors",
    "estimate_errors",
]
