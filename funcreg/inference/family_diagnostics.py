"""Residuals and calibration for a response that is not Gaussian.

The arrays have shape (n, m). `y` is a proportion for the binomial family, and `mass` is 0 at gaps.
"""

import numpy as np
import pandas as pd
from scipy import special

from funcreg._typing import Array
from funcreg.families import Family

RESIDUALS = ("response", "pearson", "deviance", "quantile")
# The probabilities that double precision can tell from 0 and 1.
_TAIL = 1e-16
# A limit whose log is this far from that of the mean is on the edge of the range.
_FARTHEST = 128.0


def pearson_residuals(family: Family, y: Array, mean: Array, mass: Array) -> Array:
    """Return the residuals over the standard deviation that the family gives them at a dispersion of 1."""
    spread = np.sqrt(np.maximum(family.variance(mean), np.finfo(float).tiny))
    return np.where(mass > 0, np.sqrt(mass) * (y - mean) / spread, np.nan)


def deviance_residuals(family: Family, y: Array, mean: Array, mass: Array) -> Array:
    """Return the signed roots of the points' deviances."""
    return np.where(mass > 0, np.sign(y - mean) * np.sqrt(mass * family.unit_deviance(y, mean)), np.nan)


def deviance_limits(family: Family, mean: Array, reach: Array) -> tuple[Array, Array]:
    """Return the least and the greatest response whose unit deviance is at most `reach` squared."""
    if family.name == "gaussian":
        return mean - reach, mean + reach
    binomial = family.name == "binomial"
    forward, back = (special.logit, special.expit) if binomial else (np.log, np.exp)
    limits, centre = [], forward(np.clip(mean, 1e-100, 1 - _TAIL if binomial else 1e100))
    for sign, edge in ((-1, family.kind.low), (1, family.kind.high)):
        # Bisection on the distance from the mean, on the scale of the log or the log odds.
        inside, step = np.zeros(mean.shape), _FARTHEST
        for _ in range(28):
            step /= 2
            inside += step * (family.unit_deviance(back(centre + sign * (inside + step)), mean) <= reach**2)
        limits.append(np.where(inside > _FARTHEST - 2 * step, edge, back(centre + sign * inside)))
    return limits[0], limits[1]


def dispersion(family: Family, y: Array, mean: Array, mass: Array, edf: float) -> float:
    """Return Pearson's estimate of the dispersion. Counts that follow their family give about 1."""
    squares = np.nansum(pearson_residuals(family, y, mean, mass) ** 2)
    return float(squares / max(np.count_nonzero(mass) - edf, 1))


def quantile_residuals(
    family: Family, y: Array, mean: Array, mass: Array, scale: float, rng: np.random.Generator
) -> Array:
    """Return the randomized quantile residuals of Dunn and Smyth (1996), which are normal if the model holds.

    `scale` is the dispersion of a family that has one. `mass` counts the trials of the binomial family.
    """
    seen, result = mass > 0, np.full(y.shape, np.nan)
    y, mean, mass = y[seen], mean[seen], mass[seen]
    if family.name == "gaussian":
        result[seen] = (y - mean) * np.sqrt(mass / scale)
        return result
    mean = np.maximum(mean, 1e-150)
    if family.name == "tweedie":
        below, upto = _tweedie_probabilities(dict(family.parameters)["var_power"], y, mean, scale / mass)
    elif family.kind.discrete:
        trials = {"n_trials": np.maximum(np.rint(mass), 1)} if family.name == "binomial" else {}
        counts = np.rint(y * trials.get("n_trials", 1))
        below, upto = map(family.glm.get_distribution(mean, **trials).cdf, (counts - 1, counts))
    else:
        below = upto = family.glm.get_distribution(mean, scale, mass).cdf(y)
    result[seen] = special.ndtri(np.clip(below + rng.random(len(y)) * (upto - below), _TAIL, 1 - _TAIL))
    return result


def _tweedie_probabilities(power: float, y: Array, mean: Array, scale: Array) -> tuple[Array, Array]:
    """Return P(Y < y) and P(Y <= y), for a Poisson number of gamma jumps."""
    if power == 2:
        return (special.gammainc(1 / scale, y / (mean * scale)),) * 2
    rate = mean ** (2 - power) / (scale * (2 - power))
    if power == 1:
        counts = np.rint(y / scale)
        return np.where(counts > 0, special.pdtr(counts - 1, rate), 0), special.pdtr(counts, rate)
    shape, size = (2 - power) / (power - 1), scale * (power - 1) * mean ** (power - 1)
    # Where the likely numbers of jumps are many, their terms vary slowly, and every few stand for the rest.
    first, stride = np.maximum(np.floor(rate - 7 * np.sqrt(rate)), 1), np.ceil(np.sqrt(rate) / 7 + 1e-9)
    upto = np.exp(-rate)
    for term in range(100):
        jumps = first + term * stride
        chance = np.exp(jumps * np.log(rate) - rate - special.gammaln(jumps + 1))
        upto = upto + stride * chance * special.gammainc(jumps * shape, y / size)
    return np.where(y > 0, upto, 0), upto


def calibration(family: Family, y: Array, mean: Array, mass: Array, units: Array, bins: int) -> pd.DataFrame:
    """Compare the observed mean with the fitted one, among points with similar fitted means.

    The standard error of the difference treats each of the (n,) `units`, not each point, as independent.
    For counts it is at least that of independent points, as a bin without events shows no variation.
    """
    seen = mass > 0
    owner = pd.factorize(np.broadcast_to(units[:, None], y.shape)[seen])[0]
    y, mean, mass = y[seen], mean[seen], mass[seen]
    edges = np.quantile(mean, np.arange(1, bins) / bins, method="lower")
    cell = np.unique(np.searchsorted(edges, mean), return_inverse=True)[1]
    totals, size = np.bincount(cell, mass), owner.max() + 1
    fitted, observed = (np.bincount(cell, mass * values) / totals for values in (mean, y))
    errors = mass * (y - mean - (observed - fitted)[cell])
    sums, present = (
        np.bincount(cell * size + owner, values, len(totals) * size).reshape(-1, size)
        for values in (errors, None)
    )
    count = np.count_nonzero(present, axis=1)
    se = np.sqrt(np.sum(sums**2, axis=1) * count / np.where(count > 1, count - 1, np.nan)) / totals
    se = np.maximum(
        se, np.sqrt(family.least_dispersion * np.bincount(cell, mass * family.variance(mean))) / totals
    )
    table = {"fitted": fitted, "observed": observed, "se": se, "points": np.bincount(cell)}
    return pd.DataFrame(table).rename_axis("bin")
