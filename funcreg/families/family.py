"""A family with its link, as the fitting loop uses it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import digamma, expit, gammaln, logit, xlogy

from funcreg._typing import Array
from funcreg.exceptions import ModelError, suggest
from funcreg.families import checks
from funcreg.families.registry import FAMILIES, LINKS, Kind

# One step may multiply a mean, or its odds, by at most the exponential of this.
_LARGEST_STEP = 3.0
# Under these links every linear predictor is a log mean or log odds, and so is valid.
_LOGARITHMIC = {("binomial", "logit"), *((name, "log") for name in FAMILIES if name != "binomial")}
# How near a mean may come to the edge of its range while weights are computed, on the scale of its log or
# log odds. Other links lose digits sooner, and some give a point at the edge an infinite weight.
_REACH, _OTHER_REACH = 30.0, 20.0
# Beyond this an exponential overflows.
_LARGEST_EXPONENT = 700.0


@dataclass(frozen=True)
class Family:
    """A distribution and a link, in plain values.

    The methods take arrays of shape (n, m). `y` is 0 where nothing was observed, and is a proportion for the
    binomial family. `mass` is each point's prior weight, times its trials, and is 0 where nothing was
    observed. `link` is the linear predictor, with the offset.

    Attributes
    ----------
    name : str
        A key of `FAMILIES`.
    link_name : str
        A key of `LINKS`.
    parameters : tuple of (str, float)
        Such as the negative binomial's alpha, in a variance of mean + alpha * mean**2.
    link_parameter : float or None
        Such as the exponent of a power link.
    estimates_alpha : bool
        Whether `update` estimates alpha.
    """

    name: str = "gaussian"
    link_name: str = "identity"
    parameters: tuple[tuple[str, float], ...] = ()
    link_parameter: float | None = None
    estimates_alpha: bool = False

    def __reduce__(self) -> tuple:
        return Family.from_description, (self.describe(),)

    def __str__(self) -> str:
        shown = [f"{name} = {value:.4g}" for name, value in self.parameters if name != "eql"]
        power = "" if self.link_parameter is None else f"({self.link_parameter:g})"
        return ", ".join([self.kind.title, f"{self.link_name}{power} link", *shown])

    def describe(self) -> dict[str, Any]:
        """Return the family as JSON values, which `from_description` reads."""
        return {
            "name": self.name,
            "link": self.link_name,
            "parameters": dict(self.parameters),
            "link_parameter": self.link_parameter,
            "estimates_alpha": self.estimates_alpha,
        }

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> "Family":
        """Return the family that `describe` wrote, or raise a ModelError."""
        try:
            name, link = description["name"], description["link"]
            parameters = {key: float(description["parameters"][key]) for key in FAMILIES[name].parameters}
            power = float(description["link_parameter"]) if LINKS[link][1] else None
            estimates = bool(description["estimates_alpha"]) and "alpha" in parameters
        except (KeyError, TypeError, ValueError):
            raise ModelError(f"{description!r} does not describe a family.") from None
        if not 0 < parameters.get("alpha", 1) < np.inf:
            raise ModelError("The negative binomial's alpha must be positive. For 0, use family='poisson'.")
        if not 1 <= parameters.get("var_power", 1) <= 2:
            raise ModelError("The Tweedie family's var_power must be between 1 and 2.")
        if power is not None and not 0 < abs(power) < np.inf:
            raise ModelError(f"The {link} link cannot have the parameter {power:g}. Use the log link.")
        return cls(name, link, tuple(parameters.items()), power, estimates)

    @property
    def kind(self) -> Kind:
        """The family's entry in the registry."""
        return FAMILIES[self.name]

    @property
    def is_linear(self) -> bool:
        """Whether this is the Gaussian family with the identity link, which needs no reweighting."""
        return self.name == "gaussian" and self.link_name == "identity"

    @property
    def least_dispersion(self) -> float:
        """1 where the mean fixes the variance, and 0 where the scale is free."""
        return float(self.kind.discrete)

    @property
    def ratio(self) -> str | None:
        """What the exponential of a difference on the scale of the link is called, if it has a name."""
        if self.link_name == "log":
            return (
                "risk ratio" if self.name == "binomial" else "rate ratio" if self.kind.discrete else "ratio"
            )
        return "odds ratio" if self.link_name == "logit" else None

    def scale_label(self, response: str) -> str:
        """Name the scale of the linear predictor, as in "log odds of case"."""
        mean = "probability" if self.name == "binomial" else "mean"
        known = {"logit": "log odds", "log": f"log {mean}", "identity": mean}
        name = known.get(self.link_name, f"{self.link_name.replace('_', ' ')} of the {mean}")
        return response if self.is_linear else f"{name} of {response}"

    @cached_property
    def glm(self) -> Any:
        """The statsmodels family, or None if the model is linear: statsmodels is slow to import."""
        if self.is_linear:
            return None
        from statsmodels.genmod import families

        arguments = () if self.link_parameter is None else (self.link_parameter,)
        link = getattr(families.links, LINKS[self.link_name][0])(*arguments)
        return getattr(families, self.kind.source)(link, check_link=False, **dict(self.parameters))

    def start(self, y: Array, mass: Array, offset: Array | float | None = None) -> Array:
        """Return a linear predictor to start from: the mean lies halfway from each point to a pooled mean."""
        if self.is_linear:
            return y.copy()
        mass = np.broadcast_to(mass, y.shape)
        exposure: Any = 1.0
        if offset is not None and self.link_name == "log" and self.name != "binomial":
            exposure = np.exp(offset - np.max(offset))
        total = np.abs(y) * mass
        overall = total.sum() / (mass * exposure).sum()
        # One more point at the overall mean keeps a time with only zeros inside the range.
        extra = (mass * exposure).sum() / np.count_nonzero(mass)
        pooled = exposure * (total.sum(axis=0) + extra * overall) / ((mass * exposure).sum(axis=0) + extra)
        means = np.where(mass > 0, (np.maximum(y, 0) + pooled) / 2, pooled)
        return self.to_link(np.clip(means, *self._mean_bounds(y)))

    def linearize(self, y: Array, link: Array) -> tuple[Array, Array]:
        """Return the working response, with the offset in it, and the working weight for a mass of 1."""
        if self.is_linear:
            return y, np.ones(y.shape)
        link = np.clip(link, *np.sort(self.to_link(self._mean_bounds(y))))
        means = self.glm.link.inverse(link)
        slope = means if self.link_name == "log" else self.glm.link.inverse_deriv(link)
        return link + (y - means) / slope, slope / self.glm.variance(means) * slope

    def mean(self, link: Array) -> Array:
        """Return the mean of the response. It stays within the family's range under any link."""
        if self.is_linear:
            return link
        with np.errstate(over="ignore", divide="ignore"):
            return self.glm.link.inverse(np.clip(link, *self._link_range))

    def is_outside(self, link: Array) -> Array:
        """Mark the linear predictors that stand for no mean in the family's range, as a negative one can."""
        low, high = (-np.inf, np.inf) if self.is_linear else self._link_range
        return (link < low) | (link > high)

    def to_link(self, mean: Array) -> Array:
        """Undo `mean`."""
        # statsmodels' logarithm stops at 1e-16, which a response in small units can lie below.
        return mean if self.is_linear else np.log(mean) if self.link_name == "log" else self.glm.link(mean)

    def slope(self, link: Array) -> Array:
        """Return the derivative of the mean with respect to the linear predictor."""
        if self.is_linear:
            return np.ones(np.shape(link))
        if self.link_name == "logit":
            return expit(link) * expit(-link)
        with np.errstate(over="ignore", divide="ignore"):
            return self.glm.link.inverse_deriv(np.clip(link, *self._link_range))

    def variance(self, mean: Array) -> Array:
        """Return the variance of a point with a mass and a dispersion of 1."""
        return np.ones(np.shape(mean)) if self.is_linear else self.glm.variance(mean)

    def step(self, link: Array, proposed: Array, mass: Array | None = None) -> float:
        """Return the share of the way from `link` to `proposed` that is safe to go.

        Far from the optimum a full step can overshoot, or leave the family's range. Points without `mass`
        do not count, nor do moves among means that are in effect on the edge of the range.
        """
        if self.is_linear:
            return 1.0
        if mass is not None and not np.all(mass):
            seen = np.broadcast_to(mass, link.shape) > 0
            link, proposed = link[seen], proposed[seen]
        binomial = self.name == "binomial"
        if (self.name, self.link_name) in _LOGARITHMIC:
            low, high = (-_REACH / 2, _REACH / 2) if binomial else (link.max() - _REACH / 2, np.inf)
            change = np.abs(np.clip(proposed, low, high) - np.clip(link, low, high))
            if not (far := change > _LARGEST_STEP).any():
                return 1.0
            room = np.abs(np.clip(link[far], low, high) - link[far]) + _LARGEST_STEP
            return float(np.min(room / np.abs(proposed[far] - link[far])))
        means = self.mean(link)
        low, high = self._mean_bounds(means[np.isfinite(means)])
        inside = (means > low) & (means < high)
        forward, back = (logit, expit) if binomial else (np.log, np.exp)
        level, change = forward(means[inside]), (proposed - link)[inside]
        limits = [self.to_link(back(level + sign * _LARGEST_STEP)) - link[inside] for sign in (-1, 1)]
        return float(1 / max(np.max(change / limit, initial=1.0) for limit in limits))

    def update(self, y: Array, link: Array, mass: Array, edf: float = 0.0) -> "Family":
        """Estimate the negative binomial's alpha at these means. Any other family returns itself.

        The likelihood is adjusted for the `edf` coefficients as in Cox and Reid (1987), with their leverage
        spread evenly over the points.
        """
        if not self.estimates_alpha:
            return self
        mass = np.broadcast_to(mass, y.shape)
        seen = mass > 0
        y, mass = y[seen], mass[seen]
        means = np.clip(self.mean(link[seen]), *self._mean_bounds(y))
        counts, which = np.unique(y, return_inverse=True)
        shares, excess = np.bincount(which, mass), mass * (means - y)

        def score(log_alpha: float) -> float:
            size = np.exp(-log_alpha)
            inverse = 1 / (means + size)
            by_size = shares @ (digamma(counts + size) - digamma(size))
            by_size += excess @ inverse - mass @ np.log1p(means / size)
            return float(edf / 2 * (means @ inverse) / len(y) - size * by_size)

        # At the lower limit the variance is the Poisson's to four digits.
        low, high = np.log(1e-4 / max(1.0, y.mean())), np.log(1e4)
        found = low if score(low) <= 0 else high if score(high) >= 0 else brentq(score, low, high, xtol=1e-9)
        if abs(found - np.log(dict(self.parameters)["alpha"])) < 1e-7:
            return self
        return replace(self, parameters=(("alpha", float(np.exp(found))),))

    def levels(self, y: Array, mass: Array, offset: Array, cells: Array) -> Array:
        """Fit one constant beside the offset in each cell. The arrays are flat, and hold observed points."""
        link, totals = self.start(y[:, None], mass[:, None], offset[:, None])[:, 0], np.bincount(cells, mass)
        for _ in range(100):
            response, weights = self.linearize(y, link)
            sums = np.bincount(cells, mass * weights * (response - offset))
            levels = sums / np.where(totals > 0, np.bincount(cells, mass * weights), 1)
            change = offset + levels[cells] - link
            link = link + self.step(link, link + change) * change
            if np.average(change**2, weights=mass * weights) <= 1e-14 * np.mean(link**2):
                break
        return levels

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        """Return each point's deviance for a mass of 1."""
        if self.name == "gaussian":
            return (y - mean) ** 2
        mean = self._inside(mean)
        if self.kind.positive:
            y = np.where(y > 0, y, mean)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.glm.resid_dev(y, mean) ** 2

    def loglik(self, y: Array, mean: Array, mass: Array) -> float:
        """Return the log-likelihood of independent points. A free scale is the mean deviance."""
        mass = np.broadcast_to(mass, y.shape)
        seen = mass > 0
        y, mean, mass = y[seen], mean[seen], mass[seen]
        deviance = float(mass @ self.unit_deviance(y, mean))
        if self.name == "binomial":
            # statsmodels leaves the number of trials out of the binomial coefficient.
            hits, misses = mass * y, mass * (1 - y)
            orderings = gammaln(mass + 1) - gammaln(hits + 1) - gammaln(misses + 1)
            return float(np.sum(orderings + xlogy(hits, y) + xlogy(misses, 1 - y)) - deviance / 2)
        scale = self.least_dispersion or max(deviance / len(y), np.finfo(float).tiny)
        if self.name == "gaussian":
            return float(-(np.log(2 * np.pi * scale / mass).sum() + deviance / scale) / 2)
        with np.errstate(all="ignore"):
            return float(self.glm.loglike(y, self._inside(mean), var_weights=mass, scale=scale))

    def check(self, values: Array, label: str, index: pd.Index, times: Any = None) -> None:
        """Refuse a response, with NaN for gaps, that the family cannot produce.

        `times` holds the labels of the times, of shape (m,) or (n, m), and is None for a scalar.
        """
        if not self.is_linear:
            checks.check_range(self.name, values, label, index, times)

    def notes(
        self,
        y: Array,
        mean: Array | None,
        mass: Array | None,
        label: str = "The response",
        times: Any = None,
        factors: Mapping[str, Array] | None = None,
    ) -> list[str]:
        """Report a response that suits another family, and outcomes that push the estimate to infinity.

        `times` labels the columns, and `factors` holds each subject's level of the categorical predictors.
        A linear model needs no `mean`, and `mass` may be None if every point has a mass of 1.
        """
        if self.name == "gaussian":
            return checks.family_notes(y, mass, label)
        if self.kind.positive or mean is None:
            return []
        mass = np.broadcast_to(1.0 if mass is None else mass, y.shape)
        return checks.edge_notes(self.kind, y, mean, mass, label, times, factors or {})

    def _mean_bounds(self, y: Array) -> Array:
        """Return the means between which working weights neither underflow nor overflow."""
        reach = _REACH if (self.name, self.link_name) in _LOGARITHMIC else _OTHER_REACH
        if self.name == "binomial":
            return expit(np.array([-reach, reach]))
        return (np.abs(y).mean() or 1.0) * np.exp([-reach, reach])

    @cached_property
    def _link_range(self) -> tuple[float, float]:
        """The linear predictors that stand for a mean in the family's range."""
        if self.link_name in ("log", "logc"):
            return -np.inf, 0.0 if self.name == "binomial" else _LARGEST_EXPONENT
        if self.link_name == "nbinom":
            return -_LARGEST_EXPONENT, -np.finfo(float).eps
        if hasattr(self.glm.link, "power"):
            edges = (0.0, 1.0) if self.glm.link.power > 0 else (1.0, np.inf)
            return edges if self.name == "binomial" else (0.0, np.inf)
        return -np.inf, np.inf

    def _inside(self, mean: Array) -> Array:
        return np.clip(mean, 1e-150, 1.0 if self.name == "binomial" else 1e150)


GAUSSIAN = Family()


def find_family(option: Any) -> Family:
    """Return the family for a name, or for a statsmodels family with its link."""
    if isinstance(option, Family):
        return option
    if isinstance(option, str):
        return _by_name(option)
    from statsmodels.genmod import families

    if isinstance(option, type) and issubclass(option, families.Family):
        raise ModelError(f"family= needs an instance, not a class. Write {option.__name__}().")
    if not isinstance(option, families.Family):
        raise ModelError(f"family={option!r} is not known. {suggest(option, FAMILIES)}")
    names = {getattr(families, kind.source): name for name, kind in FAMILIES.items()}
    links = {getattr(families.links, source): name for name, (source, _) in LINKS.items()}
    link = type(option.link)
    if link.__module__ == families.links.__name__ and link.__name__.islower():
        link = link.__mro__[1]  # An older spelling, such as links.log.
    if type(option) not in names or link not in links:
        raise ModelError(
            f"The family {type(option).__name__} with the link {link.__name__} is not supported, as a saved "
            f"model could not describe it. Use one of statsmodels' own families, with one of its links "
            f"{', '.join(source for source, _ in LINKS.values())}."
        )
    name, argument = names[type(option)], LINKS[links[link]][1]
    parameters = {key: getattr(option, key) for key in FAMILIES[name].parameters}
    return _checked(name, links[link], parameters, argument and getattr(option.link, argument), False)


def _by_name(option: str) -> Family:
    """Read a name such as "poisson", or a name with a link such as "binomial:probit"."""
    name, _, link = option.lower().partition(":")
    name = "".join(filter(str.isalnum, name))
    if name not in FAMILIES:
        raise ModelError(f"family={option!r} is not known. {suggest(name, FAMILIES)}")
    plain = [key for key, (_, argument) in LINKS.items() if argument is None]
    if (link := link.strip() or FAMILIES[name].link) not in plain:
        raise ModelError(f"The link in family={option!r} is not known. {suggest(link, plain)}")
    return _checked(name, link, {"alpha": 1.0, "var_power": 1.5, "eql": False}, None, True)


def _checked(name: str, link: str, parameters: dict, link_parameter: Any, estimates: bool) -> Family:
    if name != "binomial" and link in ("logit", "probit", "cloglog", "loglog", "logc", "cauchy"):
        raise ModelError(f"The {link} link is for probabilities. Use the binomial family, or the log link.")
    return Family.from_description(
        {
            "name": name,
            "link": link,
            "parameters": parameters,
            "link_parameter": link_parameter,
            "estimates_alpha": estimates,
        }
    )
