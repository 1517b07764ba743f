"""The entry point: a formula and data make a model, which can be fitted."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from funcreg.basis.registry import CHOICES as BASES
from funcreg.basis.registry import check_period
from funcreg.covariance.registry import find_errors
from funcreg.data import Layout
from funcreg.design.build import read_formula
from funcreg.exceptions import ModelError, warn
from funcreg.families import find_family
from funcreg.fitting.fit import fit_model
from funcreg.fitting.progress import ticker
from funcreg.fitting.recipe import Recipe, one_of, whole_number
from funcreg.fitting.training import Training, read_training
from funcreg.inference.analysis import COV_TYPES, Analysis
from funcreg.results.results import Results
from funcreg.terms.base import basis_size


class Model:
    """A formula with its data, ready to fit. Make one with `fosr`."""

    def __init__(
        self, recipe: Recipe, training: Training, regroup: Callable[[Any], tuple[Training, Any]]
    ) -> None:
        self._recipe, self._training, self._regroup = recipe, training, regroup

    def __repr__(self) -> str:
        return f"<Model {self._recipe.formula.text!r}, {len(self._training.data)} subjects>"

    def fit(
        self,
        *,
        penalty: str = "adaptive",
        criterion: str | None = None,
        lam: float | Sequence[float] | pd.DataFrame | None = None,
        nu: Sequence[float] | None = None,
        cov_type: str = "robust",
        seed: int = 0,
        progress: bool | None = None,
        groups: Any = None,
    ) -> Results:
        """Fit by penalized likelihood.

        Parameters
        ----------
        penalty : {"adaptive", "paper"}
            A penalty for each term and direction, or the paper's single one.
        criterion : {"cv", "reml", "gcv", "maic", "gic", "gbic"}, optional
            Chooses the smoothing, and `k` from a list. By default "cv", or "gic" for the paper's penalty.
        lam : float, list or DataFrame, optional
            Fixes the smoothing; 0 is maximum likelihood. The paper's penalty also takes a list of candidates,
            and the adaptive one the ``lam`` table of an earlier fit.
        nu : three floats, optional
            Fixes the errors at the named kernel, by default "gp"; ``(0, 0, variance)`` for independent
            errors. An earlier fit's ``lam`` and ``nu`` together repeat that fit.
        cov_type : {"robust", "model", "cluster", "bootstrap"}
            The covariance behind the bands. Only "robust" allows for both a wrong kernel and smoothing bias.
        seed : int
            Of the random draws behind the bands. The fit itself is not random.
        progress : bool, optional
            Whether to show progress on stderr. By default a terminal or notebook shows it after two seconds.
        groups : str, Series or array, optional
            Which curves come from the same subject. A group's curves are held out together, and bands and
            tests count groups.

        Returns
        -------
        Results

        Examples
        --------
        >>> import funcreg as fr
        >>> model = fr.fosr("y ~ f(x)", fr.simulate(60, seed=1).data)
        >>> model.fit(groups=[curve // 3 for curve in range(60)]).converged
        True
        """
        recipe = self._recipe.choose(penalty, criterion, lam, nu)
        cov_type, seed = one_of("cov_type", cov_type, COV_TYPES), whole_number("seed", seed, 0)
        training = self._training
        if groups is not None:
            training = self._regroup(groups)[0]
            recipe = replace(recipe, groups=groups if isinstance(groups, str) else "groups")
        with ticker("Fitting", progress) as tick:
            fit = fit_model(recipe, training, tick)
        warn(fit.notes)
        return Results(Analysis(fit, cov_type, seed))


def fosr(
    formula: str,
    data: Any,
    *,
    id: str | None = None,
    time: str | None = None,
    align: str | None = None,
    cut: str | float | None = None,
    unwrap: str | Sequence[str] = (),
    k: int | Sequence[int] | None = None,
    basis: str = "bspline",
    period: float | None = None,
    errors: str = "learned",
    family: Any = "gaussian",
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    max_products: int | None = None,
) -> Model:
    """Specify a regression whose response, predictors or both are curves.

    Parameters
    ----------
    formula : str
        Such as ``"precip ~ f(temp) + f(temp):f(temp)"``.
    data : mapping, DataFrame or path
        Named curves and scalars, a long or wide table, or a file. NaN is a gap.
    id, time : str, optional
        The columns of a table that hold the subject and the time.
    align : {"start", "percent"}, optional
        Counts time from each subject's start, or rescales each trial to 0-100%.
    cut : str or float, optional
        Cuts a long log into one curve for each "hour", "day", "week", "month" or "year", each duration such
        as "8h", or each so many units of a numeric time.
    unwrap : str or list of str, optional
        The curves that are angles, in degrees or radians. Their jumps of a full turn are removed.
    k : int or list of int, optional
        The size of the response basis, or candidates for it. By default it follows the number of times.
    basis : {"bspline", "fourier", "gaussian"}
        The kind of response basis. Without `period`, a Fourier basis wraps one step after the last time.
    period : float, optional
        Makes the response basis and the error kernel periodic: 12 for months 1 to 12.
    errors : {"learned", "gp", "exponential", "matern", "iid"}
        The covariance of the errors along a curve: learned from the residuals, or a kernel. The paper's
        penalty takes "gp" for "learned".
    family : str or statsmodels family
        The distribution of the response: "gaussian", "poisson", "negativebinomial", "binomial", "gamma",
        "inversegaussian" or "tweedie". A link may follow, as in "binomial:probit".
    weights : str, Series or array, optional
        The relative precision of each curve; for a binomial proportion, its number of trials.
    offset : str or values, optional
        A known part of the linear predictor: one value or one curve for each subject. Text is the name of
        a variable, or an expression such as ``"log(minutes)"``.
    exposure : str or values, optional
        What the mean is proportional to under a log link, such as the minutes observed. Given like `offset`.
    trials : str or values, optional
        The number of trials behind a binomial response that counts successes. Given like `offset`.
    max_products : int, optional
        The number of products that the adaptive penalty keeps in each term of order two or more.

    Returns
    -------
    Model

    Examples
    --------
    >>> import funcreg as fr
    >>> fr.fosr("precip ~ f(temp)**2", fr.datasets.canadian_weather(monthly=True)).fit().nobs
    35
    """
    parsed, distribution = read_formula(formula), find_family(family)
    one_of("basis", basis, BASES)
    period = None if period is None else check_period(period)
    find_errors(errors, period)
    candidates: Any = k if pd.api.types.is_list_like(k) else [k]
    sizes = (None,) if k is None else tuple(basis_size(size, "the response") for size in candidates)
    if not sizes:
        raise ModelError("The list of values for k is empty. Give at least one, or None.")
    max_products = None if max_products is None else whole_number("max_products", max_products, 1)
    layout = Layout(id, time, align, cut, unwrap)  # type: ignore[arg-type]
    given = {"weights": weights, "offset": offset, "exposure": exposure, "trials": trials}
    read = partial(read_training, parsed, data, layout, distribution, given)
    training, outcome = read()
    is_scalar = not any(name in training.data.curves for name in parsed.response.variables)
    errors = "learned" if is_scalar else errors
    named = weights if weights is None or isinstance(weights, str) else "weights"
    recipe = Recipe(
        parsed, layout, sizes, basis, period, errors, distribution, named, max_products, is_scalar
    )
    return Model(replace(recipe, outcome=outcome), training, read)
