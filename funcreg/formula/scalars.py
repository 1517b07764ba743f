"""One scalar factor: what it learns from the training data, and its columns for any data."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.transforms.contrasts import Contrasts, ContrastsRegistry, TreatmentContrasts

from funcreg._typing import Array
from funcreg.exceptions import DataError, suggest
from funcreg.formula import syntax
from funcreg.formula.allowed import EXPANSIONS, settings
from funcreg.formula.pointwise import as_numbers, compute, lookup
from funcreg.formula.terms import factor_name, read_scalar


@dataclass(frozen=True, eq=False)
class ScalarFactor:
    """A factor's text, with its levels if it is categorical and the state of its transforms."""

    text: str
    levels: tuple[Any, ...] | None
    state: dict[str, dict[str, Any]]
    width: int

    def __post_init__(self) -> None:
        self._tree  # noqa: B018 (refuses a saved factor as it is loaded)

    @classmethod
    def fit(cls, text: str, frame: pd.DataFrame) -> "ScalarFactor":
        """Learn the levels or the transforms' state."""
        tree = read_scalar(text)
        state: dict[str, dict[str, Any]] = {}
        values = _evaluate(tree, frame, state)
        inner = _argument(tree)
        dtype = frame[syntax.label(inner)].dtype if isinstance(inner, ast.Name) else None
        declared = _plain(dtype.categories).tolist() if isinstance(dtype, pd.CategoricalDtype) else None
        if inner is tree and declared is None and values.dtype.kind in "iuf":
            return cls(text, None, state, 1 if values.ndim == 1 else values.shape[1])
        seen = set(values.tolist())
        order = _options(tree).get("levels", declared)
        if order is None:
            order = sorted(seen, key=lambda level: (isinstance(level, str), level))
        elif unlisted := seen.difference(order):
            raise DataError(
                f"The levels of {syntax.label(tree)} leave out {min(map(repr, unlisted))}. Add it."
            )
        levels = tuple(level for level in dict.fromkeys(order) if level in seen)
        return cls(text, levels, state, len(levels))

    @cached_property
    def _tree(self) -> ast.expr:
        return read_scalar(self.text)

    @cached_property
    def label(self) -> str:
        """The factor's name without backticks."""
        return syntax.unquote(factor_name(self._tree))

    @property
    def spans_intercept(self) -> bool:
        """Whether its columns add up to one, so that one of them may be redundant."""
        return self.levels is not None or bool(_options(self._tree).get("include_intercept"))

    @cached_property
    def _contrasts(self) -> Contrasts:
        name, options = _options(self._tree).get("contrasts", ("contr.treatment", {}))
        if "base" in options and options["base"] not in (levels := self.levels or ()):
            raise DataError(
                f"{self.label} has no level {options['base']!r}. {suggest(options['base'], levels)}"
            )
        return getattr(ContrastsRegistry, name.removeprefix("contr."))(**options)

    @property
    def reference(self) -> str | None:
        """The level that treatment contrasts compare the others with."""
        if self.levels is None or not isinstance(self._contrasts, TreatmentContrasts):
            return None
        kept = self._contrasts.get_coding_column_names(self.levels, reduced_rank=True)
        return next(str(level) for level in self.levels if level not in kept)

    def labels(self, reduced: bool) -> list[str]:
        """Name the columns of the full or the reduced coding."""
        if self.levels is not None:
            form = self._contrasts.get_factor_format(self.levels, reduced_rank=reduced)
            fields = self._contrasts.get_coding_column_names(self.levels, reduced_rank=reduced)
            return [form.format(name=self.label, field=field) for field in fields]
        if syntax.callee(self._tree) in EXPANSIONS:
            return [f"{self.label}[{column + 1}]" for column in range(reduced, self.width)]
        return [self.label]

    def columns(self, frame: pd.DataFrame, reduced: bool) -> Array:
        """Code the data as in training, as an array of shape (rows, columns)."""
        values = _evaluate(self._tree, frame, dict(self.state))
        if self.levels is None:
            return as_numbers(values, self._tree).reshape(len(frame), self.width)[:, int(reduced) :]
        position = {level: index for index, level in enumerate(self.levels)}
        if values.dtype.kind == "b":
            # A reader turns a column of TRUE and FALSE into booleans, where a model may hold them as text.
            spelled = {
                str(level).lower(): index for level, index in position.items() if isinstance(level, str)
            }
            position = {
                x: spelled[str(x).lower()] for x in (True, False) if str(x).lower() in spelled
            } | position
        try:
            codes = np.array([position[value] for value in values.tolist()], dtype=int)
        except KeyError as error:
            unseen = error.args[0]
            hint = suggest(unseen, self.levels)
            if isinstance(unseen, str) and not any(isinstance(level, str) for level in self.levels):
                hint = "It is text, and the levels are not: convert the variable."
            raise DataError(
                f"{self.label} has the category {unseen!r}, which the model was not fitted with. {hint}"
            ) from None
        if not reduced:
            return (codes[:, None] == np.arange(self.width)).astype(float)
        return self._coding[codes]

    @cached_property
    def _coding(self) -> Array:
        coding = _attempt(self._tree, lambda: self._contrasts.get_coding_matrix(list(self.levels or ())))
        return np.asarray(coding, dtype=float)


def _argument(tree: ast.expr) -> ast.expr:
    """Return what stands inside C(), or the tree itself."""
    return syntax.operands(tree)[0] if syntax.callee(tree) == "C" else tree


def _options(tree: ast.expr) -> dict[str, Any]:
    return settings(tree) if isinstance(tree, ast.Call) and syntax.callee(tree) in ("C", "bs") else {}


def _plain(column: pd.Series | pd.Index) -> Array:
    """Return numbers or booleans if the column holds nothing else, and otherwise plain Python objects."""
    values = column.to_numpy()
    if values.dtype.kind in "biuf":
        return values
    items = [
        item.item() if isinstance(item, np.number | np.bool_) else item for item in column.astype(object)
    ]
    if all(isinstance(item, int | float) for item in items):
        return pd.Series(items, dtype=object).infer_objects().to_numpy()
    return np.array([item if isinstance(item, int | float) else str(item) for item in items], dtype=object)


def _evaluate(tree: ast.expr, frame: pd.DataFrame, state: dict[str, dict[str, Any]]) -> Array:
    """Compute a factor before any contrasts. A transform that is not yet in `state` is trained and added."""

    def transform(call: ast.Call, values: Array) -> Array:
        key, function = ast.unparse(call), transforms.TRANSFORMS[syntax.callee(call)]
        learned = dict(state.get(key, {}))
        result = _attempt(call, lambda: function(values, **settings(call), _state=learned))
        if key not in state:
            if syntax.callee(call) == "poly" and len(np.unique(values)) <= result.shape[1]:
                raise DataError(
                    f"{syntax.label(call)} needs more distinct values than its degree. Lower the degree."
                )
            state[key] = {name: _freeze(value) for name, value in learned.items()}
        if isinstance(result, dict):
            result = np.array(list(result.values())).reshape(len(result), len(values)).T
        result = np.asarray(result, dtype=float)
        if not np.isfinite(result).all():
            raise DataError(
                f"{syntax.label(call)} is not finite: the variable is constant, too large or out of range. "
                "Remove the transform or change its settings."
            )
        return result

    data = {}
    for name in syntax.variables(tree):
        column = lookup(name, frame)
        if column.dtype.kind in "mMc" and _argument(tree) is tree:
            raise DataError(f"{name!r} holds {column.dtype} values. Convert it to real numbers, or use C().")
        bad = column.isna().to_numpy()
        data[name] = values = _plain(column)
        if values.dtype.kind == "f":
            bad = bad | np.isinf(values)
        if bad.any():
            raise DataError(
                f"{name!r} is infinite or missing in {bad.sum()} of {len(bad)} rows. Correct or drop them."
            )
    return compute(_argument(tree), data, transform)


def _attempt(node: ast.expr, action: Callable[[], Any]) -> Any:
    """Run one of formulaic's transforms, and report its complaint as ours."""
    try:
        return action()
    except DataError:
        raise
    except (ValueError, TypeError, IndexError, ArithmeticError) as error:
        raise DataError(f"{syntax.label(node)} cannot be computed for this data. {error}") from None


def _freeze(value: Any) -> Any:
    """Make a transform's state plain data. poly() keys its dicts 0, 1, ..., so arrays serve as well."""
    if isinstance(value, Mapping):
        value = [value[index] for index in range(len(value))]
    if value is None:
        return None
    return np.array(value, dtype=float) if np.ndim(value) else float(value)
