"""The band for the derivative of the response by a predictor."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from funcreg._linalg import one_thread
from funcreg.data import Dataset
from funcreg.data.messages import listed
from funcreg.exceptions import DataError, warn
from funcreg.fitting.fit import Fit
from funcreg.fitting.recipe import one_of
from funcreg.inference.analysis import Analysis
from funcreg.inference.bands import check_level, coefficient_critical, coefficient_errors
from funcreg.inference.contrasts import Setting, read_setting
from funcreg.inference.sensitivity import SensitivityMap
from funcreg.results.contrasts import extrapolations, link_name
from funcreg.results.functions import Band, Context, summed_errors


def sensitivity_band(
    analysis: Analysis, variable: str, at: Any, s: Any, t: Any, alpha: float, simultaneous: bool, scale: str
) -> Band:
    """Read the user's choices, and return the band."""
    fit, alpha, subjects = analysis.fit, check_level(alpha), _read_subjects(analysis.fit, at)
    design, family = fit.design, fit.estimate.family
    through_link = one_of("scale", scale, ("response", "link")) == "response" and not family.is_linear
    with one_thread():
        mapping = SensitivityMap.of(fit, variable, subjects, s, t, through_link)
        if isinstance(subjects, Dataset):
            warn([*design.notes(subjects), *analysis.reach.notes(design, subjects)])
        elif subjects:
            warn(extrapolations(analysis, subjects))
        values, covariance = mapping.evaluate(), analysis.covariance()
        se = coefficient_errors(mapping, covariance)
        is_joint = simultaneous and se.size > 1
        critical = (
            coefficient_critical(mapping, covariance, se, alpha) if is_joint else covariance.pointwise(alpha)
        )
    arguments, points, time = mapping.arguments, mapping.points, design.response.time
    grids = [argument.labels(own).rename("s") for argument, own in zip(arguments, points, strict=True)]
    if time:
        arguments, points = (*arguments, time), (*points, mapping.times)
        grids.append(time.labels(mapping.times).rename("t"))
    values, se = (part.reshape([len(grid) for grid in grids]) for part in (values, se))
    response = design.response.expression.label if through_link else link_name(fit)
    context = Context(
        f"Sensitivity of {response} to {variable}" + (", on average" if at is None else ""),
        "sensitivity",
        arguments,
        points,
        covariance,
        partial(summed_errors, mapping, covariance, values.shape),
    )
    lower, upper = np.asarray(values - critical * se), np.asarray(values + critical * se)
    return Band(values, se, lower, upper, tuple(grids), alpha, bool(simultaneous), context)


def _read_subjects(fit: Fit, at: Any) -> Setting | Dataset:
    """Read one value or curve for some predictors, or else new data that hold them all."""
    if at is None:
        return {}
    design = fit.design
    if isinstance(at, Mapping | pd.Series):
        # One subject's row of the data has its response, and perhaps other variables too.
        is_whole = all(name in at for name in design.formula.predictor_variables)
        given = {name: at[name] for name in design.formula.predictor_variables} if is_whole else dict(at)
        if all(_is_single(value, name in design.axes) for name, value in given.items()):
            return read_setting(fit, given)
    elif np.isscalar(at):
        raise DataError(f"at must map predictors to values, as in {{'age': 40}}, or be new data, not {at!r}.")
    data = design.read(at, fit.recipe.layout)
    if (lacking := ~data.usable()).any():
        raise DataError(
            f"Some subjects of at lack a predictor ({listed(data.index[lacking])}). Leave them out."
        )
    return data


def _is_single(value: Any, is_curve: bool) -> bool:
    if not hasattr(value, "__len__") or isinstance(value, str) or getattr(value, "ndim", 1) == 0:
        return True
    return len(value) == 1 or (is_curve and np.ndim(value) == 1 and np.isscalar(next(iter(value), None)))
