"""What funcreg must know about each family and link of statsmodels. A new one takes one entry."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Kind:
    """A family, whatever its link.

    Attributes
    ----------
    source : str
        The name of its class in statsmodels.
    title : str
        Its name in a sentence.
    link : str
        The link that goes with its name.
    low, high : float
        The range of the response.
    positive : bool
        Whether the response must lie above `low`.
    discrete : bool
        Whether the response counts events, so that the mean fixes the variance.
    parameters : tuple of str
        The arguments of the class that are kept.
    """

    source: str
    title: str
    link: str = "log"
    low: float = 0.0
    high: float = np.inf
    positive: bool = False
    discrete: bool = False
    parameters: tuple[str, ...] = ()


FAMILIES = {
    "gaussian": Kind("Gaussian", "Gaussian", "identity", low=-np.inf),
    "binomial": Kind("Binomial", "binomial", "logit", high=1.0, discrete=True),
    "poisson": Kind("Poisson", "Poisson", discrete=True),
    "negativebinomial": Kind("NegativeBinomial", "negative binomial", discrete=True, parameters=("alpha",)),
    "gamma": Kind("Gamma", "gamma", positive=True),
    "inversegaussian": Kind("InverseGaussian", "inverse Gaussian", positive=True),
    "tweedie": Kind("Tweedie", "Tweedie", parameters=("var_power", "eql")),
}

# Each link with the name of its class in statsmodels, and the argument that the class takes, if any.
LINKS = {
    "identity": ("Identity", None),
    "log": ("Log", None),
    "logit": ("Logit", None),
    "probit": ("Probit", None),
    "cloglog": ("CLogLog", None),
    "loglog": ("LogLog", None),
    "logc": ("LogC", None),
    "cauchy": ("Cauchy", None),
    "sqrt": ("Sqrt", None),
    "inverse": ("InversePower", None),
    "inverse_squared": ("InverseSquared", None),
    "power": ("Power", "power"),
    "nbinom": ("NegativeBinomial", "alpha"),
}
