"""Data from a known quadratic model, to study a method where the truth is at hand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline, NdBSpline
from scipy.linalg import toeplitz

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg.covariance import ErrorModel
from funcreg.exceptions import ModelError
from funcreg.fitting.recipe import whole_number

Function = Callable[..., Any]

# The splines and the quadrature owe nothing to funcreg.basis, so that a fault there cannot cancel out.
_SIZE = 7
_KNOTS = np.r_[0, 0, 0, np.linspace(0, 1, _SIZE - 2), 1, 1, 1]
_SPLINES = BSpline(_KNOTS, np.eye(_SIZE), 3)
_NODES_BETWEEN_KNOTS = 16
_WISHART_DEGREES = 10
# The paper does not give these.
_TOEPLITZ_ROOT = np.linalg.cholesky(toeplitz(0.5 ** np.arange(_SIZE)))
_NU = (0.3, 25.0, 0.3)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated curves and the truth behind them. Make one with `simulate`.

    Attributes
    ----------
    data : dict
        The observed curves ``x`` and ``y``, as DataFrames of subjects by times, ready for `fosr`.
    x, mean : DataFrame
        The predictor and the response without their noise.
    alpha, beta, gamma : callable
        The true α(t), β(s, t) and γ(r, s, t), which ``coef(term, centered=False)`` estimates. They take
        arrays that broadcast, such as those of `numpy.ix_`. Of γ, only the part that is symmetric in r and s
        has an effect, and only that is returned.
    """

    data: dict[str, pd.DataFrame]
    x: pd.DataFrame
    mean: pd.DataFrame
    alpha: Function
    beta: Function
    gamma: Function

    def __repr__(self) -> str:
        return "<Simulation: {} subjects at {} times>".format(*self.mean.shape)


def simulate(
    n: int = 100,
    *,
    points: int = 21,
    alpha: Function | None = None,
    beta: Function | None = None,
    gamma: Function | None = None,
    errors: str | Function = "gp",
    nu: tuple[float, float, float] | None = None,
    x_noise: float = 0.1,
    seed: int = 0,
) -> Simulation:
    """Draw curves on [0, 1] from y(t) = α(t) + ∫ x(s) β(s, t) ds + ∬ x(r) x(s) γ(r, s, t) dr ds + ε(t).

    Each x is a sum of seven cubic B-splines with normal weights of mean 0 and covariance 0.5^|j - k|.

    Parameters
    ----------
    n : int
        The number of subjects.
    points : int
        The number of equally spaced times at which x and y are observed.
    alpha, beta, gamma : callable, optional
        Smooth functions of (t), (s, t) and (r, s, t) that take NumPy arrays. If any is given, the others are
        zero. By default they follow the paper: α is zero, and β and γ are splines with Wishart coefficients.
    errors : {"gp", "exponential", "matern", "iid"} or callable
        The kind of errors as in `fosr`, or their whole covariance as a function of two times.
    nu : three floats, optional
        The parameters of a named kind of errors. By default (0.3, 25, 0.3), or (0, 0, 0.3) for "iid".
    x_noise : float
        The standard deviation of the independent noise on the observed x.
    seed : int
        With the same seed, a larger `n` keeps the functions and the first subjects.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import funcreg as fr
    >>> sim = fr.simulate(50, beta=lambda s, t: 10 * s * t, seed=1)
    >>> fr.fosr("y ~ f(x)", sim.data).fit().fittedvalues.shape == sim.mean.shape
    True
    """
    n, times = whole_number("n", n, 1), np.linspace(0, 1, whole_number("points", points, 2))
    if not isinstance(x_noise, Real) or not 0 <= float(x_noise) < np.inf:
        raise ModelError(f"x_noise is a standard deviation, so it must be zero or positive, not {x_noise!r}.")
    root = _error_root(errors, nu, times)
    for_truth, for_x, for_noise, for_errors = np.random.default_rng(whole_number("seed", seed, 0)).spawn(4)
    if alpha is None and beta is None and gamma is None:
        beta = partial(_spline, _wishart(for_truth))
        gamma = partial(_spline, np.stack([_wishart(for_truth) for _ in range(_SIZE)], axis=-1))
    alpha, beta = partial(_evaluate, "alpha(t)", alpha), partial(_evaluate, "beta(s, t)", beta)
    gamma = partial(_evaluate, "gamma(r, s, t)", gamma)
    weights = for_x.standard_normal((n, _SIZE)) @ _TOEPLITZ_ROOT.T
    x, mean = weights @ _SPLINES(times).T, _mean(weights, times, alpha, beta, gamma)
    subjects, labels = pd.RangeIndex(n, name="subject"), pd.Index(times, name="time")
    frame = partial(pd.DataFrame, index=subjects, columns=labels)
    data = {
        "x": frame(x + x_noise * for_noise.standard_normal(x.shape)),
        "y": frame(mean + for_errors.standard_normal(mean.shape) @ root),
    }
    return Simulation(data, frame(x), frame(mean), alpha, beta, partial(_symmetric, gamma))


def _wishart(rng: np.random.Generator) -> Array:
    draws = rng.standard_normal((_WISHART_DEGREES, _SIZE)) @ _TOEPLITZ_ROOT.T
    return draws.T @ draws


def _spline(coefficients: Array, *arguments: Array) -> Array:
    return NdBSpline((_KNOTS,) * len(arguments), coefficients, 3)(np.stack(arguments, axis=-1))


def _symmetric(gamma: Function, r: Any, s: Any, t: Any) -> Array:
    return (gamma(r, s, t) + gamma(s, r, t)) / 2


def _evaluate(name: str, function: Function | None, *arguments: Any) -> Array:
    """Call a function that may be absent, constant or faulty, and return one number for each point."""
    grids = [np.array(grid, dtype=float) for grid in np.broadcast_arrays(*arguments)]
    if function is None:
        return np.zeros(grids[0].shape)
    try:
        values = np.broadcast_to(function(*grids), grids[0].shape).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{name} must be a function that takes NumPy arrays and returns a real number for each point. "
            f"Write it with NumPy, or wrap it in numpy.vectorize. It gave: {error}"
        ) from error
    if not np.isfinite(values).all():
        raise ModelError(f"{name} is not finite everywhere. Define it on all of [0, 1], the ends included.")
    return values


def _mean(weights: Array, times: Array, alpha: Function, beta: Function, gamma: Function) -> Array:
    """Integrate by Gauss-Legendre rules between the knots, whatever the times at which x is observed."""
    unit_nodes, unit_masses = np.polynomial.legendre.leggauss(_NODES_BETWEEN_KNOTS)
    panels = _SIZE - 3
    nodes = (np.arange(panels)[:, None] + (unit_nodes + 1) / 2).ravel() / panels
    integrate = _SPLINES(nodes).T * np.tile(unit_masses, panels) / (2 * panels)
    mean = alpha(times) + weights @ integrate @ beta(*np.ix_(nodes, times))
    for part in chunks(len(times), len(nodes) ** 2):
        forms = integrate @ np.moveaxis(gamma(*np.ix_(nodes, nodes, times[part])), -1, 0) @ integrate.T
        mean[:, part] += np.einsum("ij,tjk,ik->it", weights, forms, weights)
    return mean


def _error_root(errors: str | Function, nu: Any, times: Array) -> Array:
    """Return the symmetric root of the covariance: unlike Cholesky's, it exists for a very smooth kernel."""
    if not callable(errors):
        default = (0.0, 0.0, _NU[2]) if errors == "iid" else _NU
        covariance = ErrorModel(errors, default if nu is None else nu).covariance(times)
    elif nu is None:
        covariance = _evaluate("errors(t1, t2)", errors, *np.ix_(times, times))
    else:
        raise ModelError("A function given as errors is the whole covariance, so nu has no use. Remove it.")
    values, vectors = np.linalg.eigh(covariance)
    if max(np.abs(covariance - covariance.T).max(), -values[0]) > 1e-8 * np.abs(values).max():
        raise ModelError("errors(t1, t2) is not a covariance. Make it symmetric and positive semi-definite.")
    return vectors * np.sqrt(values.clip(0)) @ vectors.T
