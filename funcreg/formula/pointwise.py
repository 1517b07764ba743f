"""Compute a checked syntax tree from fixed tables of functions. Python's `eval` is never used."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from funcreg._typing import Array
from funcreg.exceptions import DataError, suggest
from funcreg.formula.syntax import callee, label, operands, unquote, variables

_NUMPY = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "cbrt", "square", "abs", "sign")
_NUMPY_ANGLES = ("sin", "cos", "tan", "tanh", "arcsin", "arctan", "arcsinh")
FUNCTIONS: dict[str, Callable[..., Array]] = {
    prefix + name: getattr(np, name) for prefix in ("", "np.") for name in _NUMPY + _NUMPY_ANGLES
} | {"I": np.asarray}
OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_LOGARITHM = "a logarithm needs values above 0. Use log1p() or add a constant"
_CAUSES: dict[Any, str] = {
    **dict.fromkeys((np.log, np.log2, np.log10), _LOGARITHM),
    np.log1p: "log1p() needs values above -1. Add a constant",
    np.sqrt: "a square root needs values of 0 or more. Add a constant",
    np.arcsin: "arcsin() needs values from -1 to 1. Rescale the variable",
    np.divide: "it divides by zero. Add a constant to the divisor",
    np.power: "the power is undefined or overflows. Shift or rescale the variable",
}


def function_of(node: ast.expr) -> Callable[..., Array] | None:
    """Return the pointwise function that a node applies, if it is an allowed one."""
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return OPERATORS.get(type(node.op))
    if isinstance(node, ast.Compare):
        return OPERATORS.get(type(node.ops[0])) if len(node.ops) == 1 else None
    return FUNCTIONS.get(callee(node))


def matches_text(node: ast.expr) -> bool:
    """Tell whether a node has the form `variable == "text"` or `variable != "text"`."""
    match node:
        case ast.Compare(ast.Name(), [ast.Eq() | ast.NotEq()], [ast.Constant(str())]):
            return True
    return False


def as_numbers(values: Array, node: ast.expr) -> Array:
    """Return the values of a node as floats, refusing text."""
    if values.dtype.kind not in "biuf":
        text = [item for item in values.ravel().tolist() if not isinstance(item, int | float)]
        if text:
            raise DataError(
                f"{label(node)!r} must be numeric here, but it holds text such as {text[0]!r}. "
                "Convert it to numbers, for example with pandas.to_numeric."
            )
    return values.astype(float, copy=False)


def lookup(name: str, values: Mapping[str, Any]) -> Any:
    """Return a variable, or say that it is missing."""
    if name not in values:
        raise DataError(f"The data has no variable {name!r}. {suggest(name, values)}")
    return values[name]


def compute(
    node: ast.expr,
    values: Mapping[str, Array],
    transform: Callable[[ast.Call, Array], Array] | None = None,
) -> Array:
    """Evaluate a checked node. `transform` serves the calls that are not pointwise."""
    if isinstance(node, ast.Name):
        return np.asarray(lookup(unquote(node.id), values))
    if isinstance(node, ast.Constant):
        return np.asarray(node.value, dtype=object if isinstance(node.value, str) else float)
    children = operands(node)
    inputs = [compute(child, values, transform) for child in children]
    function = function_of(node)
    if function is np.asarray:
        return inputs[0]
    if function and matches_text(node):
        if inputs[0].dtype.kind in "biuf":
            raise DataError(f"{label(node)} compares numbers with text. Remove the quotes.")
        return function(inputs[0].astype(object), inputs[1])
    inputs = [as_numbers(array, child) for array, child in zip(inputs, children, strict=True)]
    with np.errstate(all="ignore"):
        if function is None:
            assert transform is not None and isinstance(node, ast.Call)
            return transform(node, inputs[0])
        result = np.asarray(function(*inputs))
    failed = ~np.isfinite(result)
    if failed.any():
        for array in inputs:
            failed = failed & np.isfinite(array)
        if failed.any():
            cause = _CAUSES.get(function, "the result overflows. Rescale the variable")
            raise DataError(
                f"{label(node)} is not finite for {failed.sum()} of the {failed.size} values of "
                f"{', '.join(map(repr, variables(node)))}: {cause}, or set those values to NaN."
            )
    return result
