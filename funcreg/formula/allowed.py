"""The allow-list that every factor passes before anything is computed from it."""

import ast
from collections.abc import Collection, Sequence
from typing import Any

from funcreg.exceptions import DataError, FormulaError, suggest
from funcreg.formula.pointwise import FUNCTIONS, compute, function_of, matches_text
from funcreg.formula.syntax import BACKTICK_HINT, callee, label, operands, unquote, variables

MAX_SIZE = 100
# Each transform and contrast with its settings, in their positional order.
SCALINGS = {"center": (), "scale": ("center", "scale", "ddof"), "standardize": ("center", "rescale", "ddof")}
EXPANSIONS = {
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation"),
}
TRANSFORMS: dict[str, Sequence[str]] = {**SCALINGS, **EXPANSIONS, "C": ("contrasts", "levels")}
CONTRASTS = {
    "contr.treatment": ("base",),
    "contr.SAS": ("base",),
    "contr.sum": (),
    "contr.helmert": ("reverse", "scale"),
    "contr.diff": ("backward",),
    "contr.poly": ("scores",),
}


def literal(node: ast.expr) -> Any:
    """Return the value of a number, string, True, False or None, or a tuple for a list of them."""
    match node:
        case ast.Constant(int() | float() | str() | None as value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -number
        case ast.List(items) | ast.Tuple(items) if not any(
            isinstance(i, ast.List | ast.Tuple) for i in items
        ):
            return tuple(map(literal, items))
    raise FormulaError(
        f"A setting must be a number, text in quotes, True, False, None or a list of them, not {label(node)}."
    )


def bind(call: ast.Call, names: Collection[str], positional: Sequence[ast.expr] = ()) -> dict[str, ast.expr]:
    """Match a call's settings to their names."""
    function = callee(call)
    if len(positional) > len(names):
        raise FormulaError(f"{function}() has too many arguments. Give it one variable.")
    bound = dict(zip(names, positional, strict=False))
    for item in call.keywords:
        if item.arg is None or item.arg not in names:
            hint = suggest(item.arg, names) if names else "It takes none."
            raise FormulaError(f"{function}() has no option {item.arg or '**'!r}. {hint}")
        if item.arg in bound:
            raise FormulaError(f"{function}() is given {item.arg!r} twice. Give it once.")
        bound[item.arg] = item.value
    return bound


def settings(call: ast.Call) -> dict[str, Any]:
    """Return the checked settings of a transform. A contrast is a pair of its name and its settings."""
    bound = bind(call, TRANSFORMS[callee(call)], call.args[1:])
    found = {name: (_contrast if name == "contrasts" else literal)(node) for name, node in bound.items()}
    for name, value in found.items():
        if name in ("df", "degree"):
            least = int(name == "df" or callee(call) == "poly")
            if type(value) is not int or not least <= value <= MAX_SIZE:
                raise FormulaError(
                    f"{name} in {callee(call)}() must be a whole number from {least} to {MAX_SIZE}."
                )
        elif name in ("knots", "levels"):
            if not isinstance(value, tuple) or (name == "knots" and len(value) > MAX_SIZE):
                raise FormulaError(f"{name} in {callee(call)}() must be a short list, such as [1, 2].")
        elif name not in ("contrasts", "extrapolation") and not isinstance(value, int | float):
            raise FormulaError(f"{name} in {callee(call)}() must be a number, True or False, not {value!r}.")
    return found


def _contrast(node: ast.expr) -> tuple[str, dict[str, Any]]:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name = callee(call)
    if name not in CONTRASTS:
        raise FormulaError(f"{name} is not a known contrast. {suggest(name, CONTRASTS)}")
    return name, {key: literal(value) for key, value in bind(call, CONTRASTS[name], call.args).items()}


def check(tree: ast.expr, *, scalar: bool, kinds: Collection[str] = ()) -> None:
    """Refuse all but pointwise expressions of variables and, for a scalar factor, the transforms."""

    def visit(node: ast.expr) -> None:
        if isinstance(node, ast.Name):
            if unquote(node.id).startswith("__"):
                raise FormulaError(
                    f"The name {node.id} is not allowed. Rename it without the leading underscores."
                )
            return
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return
        if isinstance(node, ast.Call):
            _check_call(node, scalar, node is tree, kinds)
        elif not function_of(node):
            raise FormulaError(f"{label(node)} is not allowed in a formula. {_remedy(node)}")
        for child in operands(node)[: 1 if scalar and matches_text(node) else None]:
            visit(child)
        if not variables(node):
            if callee(node) in TRANSFORMS:
                raise FormulaError(f"{label(node)} uses no variable. Give it one.")
            try:
                compute(node, {})
            except DataError:
                raise FormulaError(
                    f"{label(node)} is too large or undefined. Write a finite number."
                ) from None

    visit(tree)
    if not variables(tree):
        raise FormulaError(
            f"{label(tree)} uses no variable. If it is a variable's name, put it in backticks."
        )


def _check_call(call: ast.Call, scalar: bool, outermost: bool, kinds: Collection[str]) -> None:
    name = callee(call)
    if name == "const":
        raise FormulaError("const() goes around a whole term, as in const(log(x)) or const(f(x)).")
    if name in kinds:
        raise FormulaError(
            f"{name}() cannot stand inside another call or in the response. Put a transform inside it, "
            f"as in {name}(log(x)), and write a product as {name}(x):{name}(z)."
        )
    if name not in FUNCTIONS and name not in TRANSFORMS:
        hint = suggest(name, [*kinds, *TRANSFORMS, *FUNCTIONS])
        raise FormulaError(f"{name}() is not allowed in a formula. {hint} Or compute it in the data.")
    if name in TRANSFORMS and not scalar:
        raise FormulaError(
            f"{name}() is not pointwise: it depends on the other values, so it works only in a plain scalar "
            "term. Use arithmetic or a function such as log() here, or transform the data first."
        )
    if name in TRANSFORMS and name not in SCALINGS and not outermost:
        raise FormulaError(f"{name}() makes several columns, so it must be the outermost call.")
    if not call.args:
        raise FormulaError(f"{name}() needs a variable, as in {name}(x).")
    if name in TRANSFORMS:
        settings(call)
    else:
        bind(call, (), call.args[1:])


def _remedy(node: ast.expr) -> str:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        return "Inside a call, write a power with **."
    if isinstance(node, ast.Attribute | ast.Constant):
        return BACKTICK_HINT
    return "Use variables, numbers, + - * / **, one comparison and functions such as log()."
