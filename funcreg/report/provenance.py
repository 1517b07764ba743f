"""What a fit was made from: the variables, the call and the versions."""

import platform
from contextlib import suppress
from functools import cache
from importlib.metadata import version

import numpy as np
import pandas as pd

from funcreg._version import __version__
from funcreg.data import Curves
from funcreg.exceptions import ModelError
from funcreg.families import Family, find_family
from funcreg.plotting.axes import time_name
from funcreg.plotting.text import shorten
from funcreg.results.labels import short_number, spell
from funcreg.results.results import Results
from funcreg.smoothing.prior import PARAMETERS
from funcreg.terms.variables import Argument

_MODEL_DEFAULTS = {"basis": "bspline", "period": None, "max_products": None}


def variables(results: Results) -> list[tuple[str, str, str]]:
    """Return the name of each training variable, how it was observed and its values."""
    if results._fit.training is None:
        return []
    data = results._fit.sample.data
    rows = [(name, *_curves(name, curves)) for name, curves in data.curves.items()]
    groups = {
        name
        for term in results._fit.design.formula.terms
        if term.grouping
        for name in term.grouping.variables
    }
    rows += [(str(name), *_scalar(column, name in groups)) for name, column in data.scalars.items()]
    return sorted(
        rows, key=lambda row: (row[0] not in results._fit.design.response.expression.variables, row[0])
    )


def _curves(name: str, curves: Curves) -> tuple[str, str]:
    argument = Argument.of(name, curves)
    span = f"{time_name(argument, 'from')} {' to '.join(spell(argument, np.array(curves.domain)))}"
    if curves.has_common_grid:
        gaps = curves.values.size - int(curves.counts.sum())
        how = f"{len(curves.grid):,} points, {span}" + f"; {gaps:,} of {curves.values.size:,} missing" * bool(
            gaps
        )
    else:
        how = f"{curves.counts.min()} to {curves.counts.max()} points at their own times, {span}"
    return (
        f"Curves: {how}",
        f"{short_number(np.nanmin(curves.values))} to {short_number(np.nanmax(curves.values))}",
    )


def _scalar(column: pd.Series, is_group: bool) -> tuple[str, str]:
    if is_group:
        sizes = column.value_counts().loc[lambda counts: counts > 0]
        return f"{len(sizes):,} groups", " to ".join(
            map(str, sorted({sizes.min(), sizes.max()}))
        ) + " in a group"
    if column.dtype.kind in "iuf":
        low, middle, high = map(short_number, column.quantile([0, 0.5, 1]))
        return "Numbers", f"{low} to {high}, median {middle}"
    counts = column.astype(str).value_counts().sort_index().sort_values(ascending=False, kind="stable")
    listed = ", ".join(f"{shorten(level)} ({count:,})" for level, count in counts.iloc[:6].items())
    return f"{len(counts):,} categories", listed + ", …" * (len(counts) > 6)


def call(results: Results, name: str = "results") -> str:
    """Return the Python that repeats a fit, given its ``data``."""
    fit, analysis = results._fit, results._analysis
    recipe = fit.recipe
    model = {key: repr(value) for key, value in vars(recipe.layout).items() if value not in (None, ())}
    model |= {
        key: repr(getattr(recipe, key))
        for key, usual in _MODEL_DEFAULTS.items()
        if getattr(recipe, key) != usual
    }
    if fit.family:
        model["family"] = _family(recipe.family)
    for option, expression in recipe.outcome.options.items():
        is_named = set(expression.variables) <= set(recipe.outcome.variables())
        model[option] = (
            repr(expression.label if expression.is_variable else expression.text) if is_named else option
        )
    if recipe.k != (None,):
        model["k"] = repr(recipe.k[0] if len(recipe.k) == 1 else list(recipe.k))
    if fit.design.response.time:
        model["errors"] = repr(recipe.errors)
    if recipe.weights:
        is_column = recipe.weights in fit.sample.data.scalars if fit.training else recipe.weights != "weights"
        model["weights"] = repr(recipe.weights) if is_column else "weights"
    options = {"penalty": repr(recipe.penalty), "criterion": repr(recipe.criterion)}
    if recipe.lam is not None and recipe.lam.ndim == 2:
        rows = repr(recipe.lam.tolist()).replace("inf", "float('inf')")
        options["lam"] = f"pd.DataFrame({rows}, {results.terms!r}, {list(PARAMETERS)!r})"
    elif recipe.lam is not None:
        options["lam"] = repr(recipe.lam.item() if len(recipe.lam) == 1 else recipe.lam.tolist())
    if recipe.nu is not None:
        options["nu"] = repr(tuple(map(float, recipe.nu)))
    if recipe.groups:
        options["groups"] = "groups" if recipe.groups == "groups" else repr(recipe.groups)
    if analysis.cov_type != "bootstrap":
        options["cov_type"] = repr(analysis.cov_type)
    options["seed"] = repr(analysis.seed)
    given, chosen = ([f"{key}={value}" for key, value in each.items()] for each in (model, options))
    lines = ["import pandas as pd"] * options.get("lam", "").startswith("pd.")
    lines += ["import statsmodels.api as sm"] * model.get("family", "").startswith("sm.")
    lines += [f"model = fr.fosr({', '.join([repr(results.formula), 'data', *given])})"]
    lines += [f"{name} = model.fit({', '.join(chosen)})"]
    if analysis.cov_type == "bootstrap":
        lines[-1] += f".bootstrap({len(analysis.covariance().factor)})"
    return "\n".join(lines)


def _family(family: Family) -> str:
    """Return the shortest option that gives a family."""
    for name in (family.name, f"{family.name}:{family.link_name}"):
        with suppress(ModelError):
            if find_family(name) == family:
                return repr(name)
    power = "" if family.link_parameter is None else repr(family.link_parameter)
    settings = [f"sm.families.links.{type(family.glm.link).__name__}({power})"]
    settings += [f"{name}={value!r}" for name, value in family.parameters]
    return f"sm.families.{family.kind.source}({', '.join(settings)})"


@cache
def versions() -> tuple[tuple[str, str], ...]:
    """Return the software that wrote the report."""
    packages = ("numpy", "scipy", "pandas", "formulaic", "statsmodels", "matplotlib")
    return (
        ("funcreg", __version__),
        ("Python", platform.python_version()),
        *((p, version(p)) for p in packages),
    )
