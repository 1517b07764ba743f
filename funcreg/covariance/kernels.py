"""Correlation functions, and the error model nu1 * C(nu2) + nu3 * I made of one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from funcreg._typing import Array
from funcreg.exceptions import ModelError, suggest

# Correlations stop falling at exp(-60): smaller ones breed denormal numbers, which are very slow.
_LARGEST_EXPONENT = 60.0


@dataclass(frozen=True)
class Kernel:
    """A correlation ``factors[0](a) * exp(-a)``, where ``a = rate * nu2 * distance**power``.

    ``factors[1]`` and ``factors[2]`` give its first and second derivatives in log nu2 in the same way.
    """

    power: int
    rate: float
    factors: tuple[Callable[[Array], Array | float], ...]

    def __call__(self, distance: Array, nu2: float | Array, order: int = 0) -> Array:
        """Return the correlation at each distance, or its derivative of this order in log nu2."""
        a = distance * (self.rate * nu2)
        for _ in range(1, self.power):
            a *= distance
        values = np.negative(np.minimum(a, _LARGEST_EXPONENT, out=a))
        np.exp(values, out=values)
        values *= self.factors[order](a)
        return values


_EXPONENTIAL = (lambda a: 1.0, lambda a: -a, lambda a: a * (a - 1))

KERNELS: dict[str, Kernel | None] = {
    "gp": Kernel(2, 0.5, _EXPONENTIAL),
    "exponential": Kernel(1, 1.0, _EXPONENTIAL),
    "matern": Kernel(1, math.sqrt(3), (lambda a: 1 + a, lambda a: -a * a, lambda a: a * a * (a - 2))),
    "iid": None,
}


def find_kernel(kind: str, period: float | None) -> Kernel | None:
    """Check a kind and a period, and return the kernel: None for independent errors."""
    if not isinstance(kind, str) or kind not in KERNELS:
        raise ModelError(f"errors={kind!r} is not an error model. {suggest(kind, KERNELS)}")
    if period is not None and not (isinstance(period, int | float | np.number) and 0 < period < math.inf):
        raise ModelError(f"period must be a positive number or None, not {period!r}.")
    return KERNELS[kind]


def chords(lags: Array, period: float | None) -> Array:
    """Return the distance that each difference in time stands for: a chord of the circle, with a period."""
    return np.abs(lags if period is None else period / np.pi * np.sin(np.pi / period * lags))


def distances(times: Array, period: float | None) -> Array:
    """Return the distances between all times on the last axis."""
    return chords(times[..., :, None] - times[..., None, :], period)


@dataclass(frozen=True)
class ErrorModel:
    """The covariance ``nu1 * C(nu2) + nu3 * I`` of the errors along one curve.

    Parameters
    ----------
    kind : str
        A key of ``KERNELS``.
    nu : tuple of three floats
        The variance of the correlated part, its rate of decay, and the variance of the independent
        part, in the data's units. For ``"iid"`` the first two are zero.
    period : float, optional
        Makes the correlation wrap around.
    """

    kind: str
    nu: tuple[float, float, float]
    period: float | None = None

    def __post_init__(self) -> None:
        correlated = find_kernel(self.kind, self.period) is not None
        try:
            nu = () if isinstance(self.nu, str) else tuple(map(float, self.nu))
        except (TypeError, ValueError):
            nu = ()
        if len(nu) != 3 or not all(0 < nu[j] < math.inf if j in self.free else nu[j] == 0 for j in range(3)):
            wanted = "three positive numbers" if correlated else "(0, 0, variance), with a positive variance,"
            raise ModelError(f"nu must be {wanted} for errors={self.kind!r}, not {self.nu!r}.")
        object.__setattr__(self, "nu", nu)

    @property
    def free(self) -> tuple[int, ...]:
        """The positions in ``nu`` that are parameters."""
        return (2,) if KERNELS[self.kind] is None else (0, 1, 2)

    @property
    def n_parameters(self) -> int:
        """The number of parameters."""
        return len(self.free)

    @property
    def variance(self) -> float:
        """The variance of the error at any one time."""
        return self.nu[0] + self.nu[2]

    def covariance(self, t: Array) -> Array:
        """Return the (m, m) covariance of the errors at the m times ``t``, with ``nu3 * I``."""
        t = np.asarray(t, dtype=float)
        matrix = self.nu[2] * np.eye(len(t))
        if kernel := KERNELS[self.kind]:
            matrix += self.nu[0] * kernel(distances(t, self.period), self.nu[1])
        return matrix
