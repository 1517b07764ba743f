"""Between a model and its description: plain mappings and arrays, under the words of docs/saving.md.

The words are the file format, and never change. The attributes beside them are free to. A class of another
package may carry its own table as ``saved``, as each kind of factor does, and its name as ``saved_as``.
An attribute's annotation says what to build from its entry, so a file cannot choose a class.
"""

import dataclasses
import inspect
import types
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, Union, get_args, get_origin, get_type_hints

from funcreg.basis import Basis
from funcreg.basis.cosine import CosineBasis
from funcreg.basis.curve_prior import CurveMoments, CurvePrior
from funcreg.basis.knotted import KnottedBasis
from funcreg.basis.smoother import Smoother
from funcreg.covariance import ErrorModel
from funcreg.data import Axis, Curves, Dataset, Layout
from funcreg.data.curves import trusted_curves
from funcreg.data.notes import Note
from funcreg.design.block import Block
from funcreg.design.build import read_formula
from funcreg.design.design import Design
from funcreg.design.response import Response
from funcreg.exceptions import StorageError
from funcreg.fitting.fit import Estimate, Fit
from funcreg.fitting.recipe import Recipe
from funcreg.fitting.training import Training
from funcreg.formula import Expression, ScalarCoding
from funcreg.formula.scalars import ScalarFactor
from funcreg.inference.analysis import COV_TYPES, Analysis, Measures
from funcreg.inference.calibration import Calibration
from funcreg.inference.covariance import Covariance
from funcreg.inference.diagnostics import Explained
from funcreg.inference.reach import Reach
from funcreg.terms.variables import Argument


def _same(words: str, **others: str) -> dict[str, str]:
    return {word: word for word in words.split()} | others


# For each class, word in the file = attribute. The words in quotes are their attributes' names too.
# An entry that a file lacks gets the attribute's default, which must therefore mean what older files meant.
WORDS: dict[type, dict[str, str]] = {
    Recipe: _same(
        "k basis period errors family weights groups max_products penalty criterion lam nu layout outcome",
        scalar_response="is_scalar",
    ),
    Layout: _same("id time align cut unwrap"),
    Design: _same("response factors axes grids scalars centrable coding", terms="blocks"),
    Response: _same("time basis outcome"),
    Argument: _same("variable axis grid period levels"),
    Axis: _same("name whole zone spellings unit freq columns aligned turn centre", counts="kind"),
    Basis: _same("size domain period"),
    KnottedBasis: _same("knots"),
    CosineBasis: _same("points"),
    Smoother: _same("basis mean covariance level grid projection", variable="name", law="source"),
    CurvePrior: _same("mean covariance noise"),
    CurveMoments: _same("count mean covariance variance"),
    ScalarCoding: _same("factors parts"),
    ScalarFactor: _same("text levels width", transforms="state"),
    Block: _same(
        "name factors roughness scale order constant",
        products="monomials",
        product_weights="weights",
        components="reductions",
        scalar_mixing="mixing",
        margin_mixing="spills",
        first_column="start",
        centres="means",
        varying="varies_in_time",
        random="is_grouping",
    ),
    Estimate: _same(
        "family weighting converged metric",
        coefficients="theta",
        smoothing="penalty",
        errors="kernel",
        estimated_nu="n_nu",
        random_roots="roots",
    ),
    ErrorModel: _same("nu period", kernel="kind"),
    Training: _same("weights groups", variables="data"),
    Dataset: _same("curves scalars notes", subjects="index"),
    Curves: _same("values grid axis", subjects="index"),
    Measures: _same("edf", curves="count", points="n_points", llf="loglik", units="n_units"),
    Explained: _same("overall held_out times by_time"),
    Covariance: _same("seed modes detail detailed", root="factor", df="freedom", draws="is_sample"),
    Calibration: _same("variances by_point by_curve", times="nodes"),
    Reach: _same("maps"),
}
# The attributes that `build` takes from elsewhere in the description.
DERIVED: dict[type, tuple[str, ...]] = {
    Recipe: ("formula",),
    Design: ("formula", "paper"),
    Response: ("expression",),
}
_NAMES: dict[type, str] = {CurvePrior: "prior", CurveMoments: "moments"}
_BUILDERS: dict[type, Callable[..., Any]] = {Curves: trusted_curves}
# What is kept of `Analysis.known`: word -> its key there, and its type. All else is computed again or lost.
RESULTS: dict[str, tuple[str, Any]] = {
    "measures": ("measures", Measures),
    "criteria": ("criteria", Any),
    "rsquared": ("explained", Explained),
    "tests": ("tests", Any),
    "findings": ("findings", Any),
    "reach": ("reach", Reach),
    "residual_variance": ("residual variance", Any),
    "digest": ("fingerprint", Any),
    **{f"covariance {name}": (f"covariance {name}", Covariance) for name in COV_TYPES},
    **{f"calibration {name}": (f"calibration {name}", tuple[Calibration, ...]) for name in COV_TYPES},
}
_SECTIONS = {"formula", "options", "design", "estimate", "notes", "data", "cov_type", "seed", "results"}


def describe(analysis: Analysis) -> dict[str, Any]:
    """Return the description of a model. Without its training data, the notes lose their subjects' labels."""
    fit, known = analysis.fit, analysis.known
    if fit.training is None:
        _refuse_subjects(fit.design)
    return {
        "formula": fit.recipe.formula.text,
        "options": _write(fit.recipe, Recipe),
        "design": _write(fit.design, Design),
        "estimate": _write(fit.estimate, Estimate),
        "notes": tuple(
            {"text": note.wording, "subjects": () if fit.training is None else note.labels}
            for note in map(Note, fit.notes)
        ),
        "data": _write(fit.training, Training),
        "cov_type": analysis.cov_type,
        "seed": analysis.seed,
        "results": {word: _write(known[key], hint) for word, (key, hint) in RESULTS.items() if key in known},
    }


def build(model: Mapping[str, Any]) -> Analysis:
    """Return the model that is described. A description that is not one may raise any error."""
    _require_known(model, _SECTIONS)
    _require_known(model["results"], RESULTS)
    # Parsed again, so that it passes the same allow-list as a typed one.
    formula = read_formula(model["formula"])
    given = {"formula": formula, "expression": formula.response}
    recipe = _read(model["options"], Recipe, given)
    fit = Fit(
        recipe,
        _read(model["design"], Design, given | {"paper": recipe.paper}),
        _read(model["estimate"], Estimate, given),
        _read(model["data"], Training, given),
        tuple(Note.of(note["text"], note["subjects"]) for note in model["notes"]),
    )
    known = {
        RESULTS[word][0]: _read(node, RESULTS[word][1], given) for word, node in model["results"].items()
    }
    return Analysis(fit, model["cov_type"], model["seed"], known)


def _refuse_subjects(design: Design) -> None:
    for name, factor in design.factors.items():
        if factor.keeps_subjects:
            raise StorageError(
                f"{name} predicts by comparing a subject with the training subjects, so it cannot be saved "
                "without their data. Save with data=True, or fit polynomial terms such as f(x)**2 instead."
            )


@cache
def words_of(cls: type) -> dict[str, str]:
    """Return a class's words with their attributes, those that it inherits included."""
    words: dict[str, str] = {}
    for base in reversed(cls.__mro__):
        words |= WORDS.get(base) or vars(base).get("saved", {})
    fields = {field.name for field in dataclasses.fields(cls) if field.init}
    if differing := fields ^ {*words.values(), *DERIVED.get(cls, ())}:
        raise TypeError(f"{cls.__name__}.{min(differing)} needs both a field and a word in the saved format.")
    return words


def name_of(cls: type) -> str | None:
    """Return what tells a class from the others that can stand in its place, if it needs that."""
    is_field = "kind" in {field.name for field in dataclasses.fields(cls)}
    return _NAMES.get(cls) or vars(cls).get("saved_as") or (None if is_field else vars(cls).get("kind"))


def choices(hint: Any) -> Iterator[type]:
    """Yield the package's own classes that an annotation allows. A subclass counts if it has a name."""
    for option in _options(hint):
        if dataclasses.is_dataclass(option) and isinstance(option, type):
            if option.__module__.startswith("funcreg.") and not inspect.isabstract(option):
                yield option
            for subclass in option.__subclasses__():
                yield from filter(name_of, choices(subclass))


def _options(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, types.UnionType) else (hint,)


hints_of = cache(get_type_hints)


def _each(value: Any, hint: Any, convert: Callable[[Any, Any], Any]) -> Any:
    """Convert the items of a tuple or dict that is annotated as one. Any other value is plain already."""
    for option in _options(hint):
        origin, inner = get_origin(option), get_args(option)
        if origin is dict and isinstance(value, dict):
            return {key: convert(item, inner[1]) for key, item in value.items()}
        if origin is tuple and isinstance(value, tuple | list):
            inner = inner[:1] * len(value) if inner[-1] is ... else inner
            return tuple(convert(*pair) for pair in zip(value, inner, strict=True))
    return value


def _write(value: Any, hint: Any) -> Any:
    cls: Any = type(value)
    if cls not in choices(hint):
        return _each(value, hint, _write)
    if cls is Expression:
        return value.text
    if hasattr(cls, "from_description"):
        return value.describe()
    node = {word: _write(getattr(value, name), hints_of(cls)[name]) for word, name in words_of(cls).items()}
    return {"kind": name_of(cls), **node} if name_of(cls) else node


def _read(node: Any, hint: Any, given: Mapping[str, Any]) -> Any:
    if node is None or not (classes := list(choices(hint))):
        return _each(node, hint, lambda item, inner: _read(item, inner, given))
    if classes == [Expression]:
        return Expression(node)
    if hasattr(classes[0], "from_description"):
        return classes[0].from_description(node)
    node = dict(node)
    if (cls := {name_of(cls): cls for cls in classes}.get(kind := node.pop("kind", None))) is None:
        raise ValueError(f"it holds a {kind!r}, which this version of funcreg does not know")
    _require_known(node, words := words_of(cls))
    parts = {words[word]: _read(item, hints_of(cls)[words[word]], given) for word, item in node.items()}
    return _BUILDERS.get(cls, cls)(**parts, **{name: given[name] for name in DERIVED.get(cls, ())})


def _require_known(node: Mapping[str, Any], words: Any) -> None:
    if unknown := node.keys() - words:
        raise ValueError(f"it holds {min(unknown)!r}, which this version of funcreg does not know")
