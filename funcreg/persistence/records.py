"""The package's own classes that a saved model holds. A file can name these and no others.

The tags and the dataclasses' field names are the file format. To change one, raise `archive.FORMAT` and
add a migration.
"""

from dataclasses import fields

from funcreg import terms as factors
from funcreg.basis import registry
from funcreg.basis.curve_prior import CurveMoments, CurvePrior
from funcreg.basis.smoother import Smoother
from funcreg.covariance import ErrorModel
from funcreg.data import Axis, Curves, Dataset, Layout
from funcreg.data.curves import trusted_curves
from funcreg.design.block import Block
from funcreg.design.build import read_formula
from funcreg.design.design import Design
from funcreg.design.response import Response
from funcreg.estimation.estimate import Estimate
from funcreg.fitting.fit import Fit
from funcreg.fitting.recipe import Recipe
from funcreg.fitting.training import Training
from funcreg.formula import Expression, Formula, ScalarCoding
from funcreg.formula.scalars import ScalarFactor
from funcreg.inference.analysis import Analysis, Measures
from funcreg.inference.calibration import Calibration
from funcreg.inference.covariance import Covariance
from funcreg.inference.diagnostics import Explained
from funcreg.inference.reach import Reach
from funcreg.persistence.kind import Kind, attributes, record, text
from funcreg.terms.variables import Argument

_PLAIN: dict[str, type] = {
    "analysis": Analysis,
    "argument": Argument,
    "block": Block,
    "calibration": Calibration,
    "covariance": Covariance,
    "curve_moments": CurveMoments,
    "curve_prior": CurvePrior,
    "dataset": Dataset,
    "design": Design,
    "error_model": ErrorModel,
    "estimate": Estimate,
    "explained": Explained,
    "fit": Fit,
    "measures": Measures,
    "reach": Reach,
    "response": Response,
    "scalar_coding": ScalarCoding,
    "scalar_factor": ScalarFactor,
    "smoother": Smoother,
    "training": Training,
}


def _recipe_kind() -> Kind:
    """Format 1 holds only the id and the time of a layout."""
    names = [field.name for field in fields(Recipe) if field.name != "layout"]
    return Kind(
        "recipe",
        Recipe,
        ("id", "time", *names),
        lambda recipe: (recipe.layout.id, recipe.layout.time, *(getattr(recipe, name) for name in names)),
        lambda id, time, *parts: Recipe(layout=Layout(id, time), **dict(zip(names, parts, strict=True))),
    )


def record_kinds() -> list[Kind]:
    """Return the kinds, with every registered basis and factor."""
    return [
        *(record(tag, cls) for tag, cls in _PLAIN.items()),
        *(record(f"basis.{name}", cls) for name, cls in registry.KINDS.items()),
        *(record(f"factor.{name}", cls) for name, cls in factors.KINDS.items()),
        attributes("axis", Axis, "name", "kind", "whole", "zone", "spellings"),
        _recipe_kind(),
        record("curves", Curves, trusted_curves),
        # Parsed again, so that they pass the same allow-list as typed ones.
        text("formula", Formula, lambda formula: formula.text, read_formula),
        text("expression", Expression, lambda expression: expression.text, Expression),
    ]
