"""Correlated errors along a curve: their models, their likelihood and its maximum."""

from funcreg.covariance.estimate import ErrorFit, candidate_errors, estimate_errors
from funcreg.covariance.kernels import KERNELS, ErrorModel
from funcreg.covariance.precision import Derivatives, Precision
from funcreg.covariance.sampling import Sampling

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
