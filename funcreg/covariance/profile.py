"""The likelihood of given residuals with the scale profiled out.

A place is (log nu2, log ratio), where ratio = nu3 / nu1. Values are per observed point.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funcreg._typing import Array
from funcreg.covariance.blocks import Shape
from funcreg.covariance.inducing import node_spacing
from funcreg.covariance.kernels import Kernel
from funcreg.covariance.likelihood import block_terms
from funcreg.covariance.sampling import Sampling

LOG_RATIO_LIMIT = math.log(1e6)


@dataclass(frozen=True, eq=False)
class Point:
    """The profile log-likelihood at one place, less a constant."""

    place: Array
    shape: Shape
    scale: float
    value: float
    gradient: Array
    information: Array  # the average of the observed and the expected


@dataclass(frozen=True, eq=False)
class Profile:
    """The likelihood of weighted residuals, each row of which stands for ``multiplicity`` curves."""

    kernel: Kernel
    period: float | None
    sampling: Sampling
    residuals: Array
    multiplicity: float

    @cached_property
    def n_points(self) -> float:
        """The number of observed points that the residuals stand for."""
        return self.multiplicity * len(self.residuals) * float(self.sampling.counts.mean())

    @cached_property
    def lengths(self) -> tuple[float, float]:
        """The shortest and longest distances over which the sampling can show a correlation."""
        sampling = self.sampling
        shortest = sampling.spacing if sampling.is_exact else node_spacing(sampling.domain, self.period)
        longest = min(sampling.domain[1] - sampling.domain[0], (self.period or math.inf) / 2)
        return shortest, max(shortest, longest)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and highest places. Interpolation from nodes cannot show a range below their step."""
        shortest, longest = self.lengths
        ranges = (100 * longest, shortest / 8 if self.sampling.is_exact else shortest)
        low, high = (-self.kernel.power * math.log(length) for length in ranges)
        return np.array([low, -LOG_RATIO_LIMIT]), np.array([high, LOG_RATIO_LIMIT])

    def at(self, place: Array) -> Point:
        """Evaluate the likelihood at the nearest place within the bounds."""
        place = np.minimum(np.maximum(place, self.bounds[0]), self.bounds[1])
        shape = self.sampling.shape(self.kernel, self.period, math.exp(place[0]), math.exp(place[1]))
        logdet, traces, products = 0.0, np.zeros(3), np.zeros((3, 3))
        for terms in block_terms(self.sampling, shape, self.residuals):
            logdet += float(terms.total(terms.factor.logdet))
            traces += terms.total(terms.traces)
            products += terms.products.sum(axis=0)
        scale, share = products[0, 0] / self.n_points, self.multiplicity / self.n_points
        information = products / (2 * products[0, 0])
        gradient = information[0, 1:] - share / 2 * traces[1:]
        value = -(math.log(scale) + share * logdet) / 2
        return Point(place, shape, scale, value, gradient, _without_scale(information))

    def observed_information(self, point: Point) -> Array:
        """Return minus the Hessian."""
        blocks = block_terms(self.sampling, point.shape, self.residuals)
        hessian = np.sum([terms.hessian(point.scale, self.multiplicity) for terms in blocks], axis=0)
        return _without_scale(-hessian / self.n_points)


def _without_scale(information: Array) -> Array:
    """Return the information on (nu2, ratio) that is left once the scale is estimated too."""
    return information[1:, 1:] - information[1:, :1] * information[0, 1:] / information[0, 0]
