"""Read one factor's text as a syntax tree, without running it.

A variable's node keeps its backticks, so that `ast.unparse` gives the canonical text.
"""

import ast
import keyword
import re
from collections.abc import Iterator
from contextlib import suppress

from funcreg.exceptions import FormulaError

MAX_LENGTH = 10_000
MAX_DEPTH = 50
QUOTED = re.compile(r"""`[^`]+`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
BACKTICK_HINT = "Put a name with spaces, dots or other symbols in backticks, as in `air temp`."
_WORD = re.compile(QUOTED.pattern + r"|\w+")
# Stray symbols, comments, and words such as 2in, which Python would take for a number and a keyword.
_UNREADABLE = re.compile(r"[^\s!-~]|#|\b\d[\d_eE]*[^\W\d_eE]")
_CONSTANTS = ("True", "False", "None")


def quote(name: str) -> str:
    """Put a variable's name in backticks if it could be misread without them."""
    plain = name.isidentifier() and _WORD.fullmatch(name) and name not in (*_CONSTANTS, "Intercept")
    return name if plain else f"`{name}`"


def unquote(text: str) -> str:
    """Remove the backticks around names."""
    return QUOTED.sub(lambda match: match[0].strip("`"), text)


def read(text: str) -> ast.expr:
    """Parse text in which names may be in backticks, or be Python keywords."""
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise FormulaError(f"An expression must be text of at most {MAX_LENGTH} characters.")
    names: dict[str, str] = {}

    def set_aside(match: re.Match[str]) -> str:
        word = match[0]
        # Python would refuse a keyword, and would silently turn a name such as µ into another letter.
        awkward = word.isidentifier() and (keyword.iskeyword(word) or not word.isascii())
        if word.startswith(("`", "_")) or (awkward and word not in _CONSTANTS):
            alias = f"_{len(names)}"
            names[alias] = quote(unquote(word))
            return f" {alias} "
        return word

    code = _WORD.sub(set_aside, text).strip()
    tree = None
    if not _UNREADABLE.search(QUOTED.sub(" ", code)):
        with suppress(SyntaxError, ValueError, RecursionError, MemoryError):
            tree = ast.parse(code, mode="eval").body
    if tree is None:
        raise FormulaError(
            f"Cannot read {text.strip()!r}: it is not a variable or a formula call. {BACKTICK_HINT}"
        )
    _restore(tree, names, 0)
    return tree


def _restore(node: ast.AST, names: dict[str, str], depth: int) -> None:
    """Put back the names that were set aside, and refuse a tree that is unsafe to walk or print."""
    if depth > MAX_DEPTH:
        raise FormulaError("The expression is nested too deeply. Compute it in the data instead.")
    if isinstance(node, ast.Name):
        node.id = names.get(node.id, quote(node.id))
    elif isinstance(node, ast.Attribute):
        node.attr = names.get(node.attr, node.attr)
    elif isinstance(node, ast.keyword) and node.arg:
        node.arg = names.get(node.arg, node.arg)
    elif isinstance(node, ast.JoinedStr):
        raise FormulaError("Formatted strings are not allowed in a formula.")
    elif isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value > 1e300:
        raise FormulaError("A number in the formula is too large. Rescale the data instead.")
    for child in ast.iter_child_nodes(node):
        _restore(child, names, depth + 1)


def callee(node: ast.expr) -> str:
    """Return the name of the function that a node calls, or "" if it is no call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def operands(node: ast.expr) -> list[ast.expr]:
    """Return the children that carry data, leaving out function names and settings."""
    if isinstance(node, ast.Call):
        return node.args[:1]
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def variables(node: ast.expr) -> tuple[str, ...]:
    """Return the distinct data names under a node, in the order written."""

    def names(node: ast.expr) -> Iterator[str]:
        if isinstance(node, ast.Name):
            yield unquote(node.id)
        for child in operands(node):
            yield from names(child)

    return tuple(dict.fromkeys(names(node)))


def label(node: ast.expr) -> str:
    """Return a node's text without backticks."""
    return unquote(ast.unparse(node))
