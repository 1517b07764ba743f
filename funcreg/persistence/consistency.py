"""Checks that a loaded model's parts fit together, made before any of them sizes a computation."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from funcreg.basis import Basis
from funcreg.basis.registry import MAX_BASIS_SIZE
from funcreg.data import Dataset
from funcreg.design.design import Design
from funcreg.fitting.criteria import CRITERIA
from funcreg.formula.coding import MAX_COLUMNS
from funcreg.formula.scalars import ScalarFactor
from funcreg.inference.analysis import COV_TYPES, Analysis
from funcreg.inference.covariance import Covariance


def check_analysis(analysis: Analysis) -> None:
    """Raise an error, of any type, unless this is a whole and coherent analysis."""
    fit = analysis.fit
    recipe, design, theta = fit.recipe, fit.design, fit.estimate.theta
    _require(analysis.cov_type in COV_TYPES and recipe.criterion in CRITERIA, "options")
    _check_terms(design)
    _require(theta.shape == (design.width, design.response.basis.size), "coefficients")
    _require(np.isfinite(theta).all(), "coefficients")
    for part in _parts(analysis):
        if isinstance(part, Basis):
            _require(1 <= part.size <= MAX_BASIS_SIZE and part.domain[0] < part.domain[1], "bases")
        elif isinstance(part, ScalarFactor):
            _require(part.width <= MAX_COLUMNS or part.width == len(part.levels or ()), "scalar factors")
        elif isinstance(part, Covariance):
            count = part.factor.shape[2]
            if part.detail is not None or part.detailed is not None:
                columns = np.intersect1d(np.asarray(part.detailed), np.arange(part.factor.shape[1]))
                _require(np.array_equal(columns, np.asarray(part.detailed)), "covariances")
                shape = np.asarray(part.detail).shape
                _require(shape[:-1] == (len(part.factor), len(columns)), "covariances")
                count += shape[2]
            size, modes = (count, count) if part.modes is None else part.modes.shape
            widths = len(theta), sum(block.width for block in design.fixed)
            _require(part.factor.shape[1] in widths and count == modes, "covariances")
            _require(size == theta.shape[1], "covariances")
        elif isinstance(part, Dataset):
            _check_data(part)


def _require(holds: object, parts: str) -> None:
    if not holds:
        raise ValueError(f"its {parts} are not those of a fitted model")


def _check_terms(design: Design) -> None:
    formula, start = design.formula, 0
    _require(sorted(b.name for b in design.blocks) == sorted(t.name for t in formula.terms), "terms")
    named = {special.name: (special.kind, special.expression) for special in formula.specials}
    _require({name: (f.kind, f.expression) for name, f in design.factors.items()} == named, "factors")
    for block in design.blocks:
        sizes = np.array([len(block.reduced(name, design.factors[name].roughness)) for name in block.factors])
        _require(block.start == start and block.monomials.shape == (len(block.weights), len(sizes)), "terms")
        _require(np.all((block.monomials >= 0) & (block.monomials < sizes)), "terms")
        start += block.width


def _check_data(data: Dataset) -> None:
    _require(len(data.scalars) == len(data) and (data.curves or len(data.scalars.columns)), "training data")
    for curves in data.curves.values():
        shape = curves.values.shape
        _require(len(shape) == 2 and shape[0] == len(curves.index) == len(data), "training data")
        _require(curves.grid.shape in (shape, shape[1:]), "training data")


def _parts(value: Any) -> Iterator[Any]:
    """Yield the dataclasses in a tree."""
    if is_dataclass(value):
        yield value
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, Mapping | tuple | list):
        for child in value.values() if isinstance(value, Mapping) else value:
            yield from _parts(child)
