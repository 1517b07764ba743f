"""The parts of a parsed formula."""

import ast
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from funcreg.formula import syntax
from funcreg.formula.allowed import check
from funcreg.formula.expression import Expression

GROUPING = "re"


def read_scalar(text: str) -> ast.expr:
    """Read a scalar factor and hold it to the allow-list."""
    tree = syntax.read(text)
    check(tree, scalar=True)
    return tree


def factor_name(tree: ast.expr) -> str:
    """Return a factor's canonical text, without the options of C()."""
    if isinstance(tree, ast.Call) and syntax.callee(tree) == "C":
        tree = ast.Call(tree.func, tree.args[:1], [])
    return ast.unparse(tree)


@dataclass(frozen=True)
class Special:
    """A factor that funcreg expands itself, such as ``f(temp, k=12)``.

    Attributes
    ----------
    kind : str
        The name of the call.
    expressions : tuple of Expression
        Its arguments. Those of ``re(a:b)`` are the variables whose combinations make the groups.
    options : dict
        The options given anywhere in the formula for this kind and argument.
    """

    kind: str
    expressions: tuple[Expression, ...]
    options: dict[str, Any] = field(default_factory=dict, hash=False)

    @property
    def expression(self) -> Expression:
        """The first argument, which for most kinds is the only one."""
        return self.expressions[0]

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the data that its arguments use."""
        return tuple(dict.fromkeys(name for item in self.expressions for name in item.variables))

    @property
    def name(self) -> str:
        """The factor without its options."""
        separator = ":" if self.kind == GROUPING else ", "
        return f"{self.kind}({separator.join(item.text for item in self.expressions)})"


@dataclass(frozen=True)
class Term:
    """A product of factors.

    Attributes
    ----------
    name : str
        The factors in the order written, with repeats adjacent and without options.
    specials : tuple of Special
        The special factors, with repeats.
    scalars : tuple of str
        The scalar factors, with their options.
    constant : bool
        Whether it stands in ``const()``, so that its effect is the same at all times.
    """

    name: str
    specials: tuple[Special, ...] = ()
    scalars: tuple[str, ...] = ()
    constant: bool = False

    @property
    def grouping(self) -> Special | None:
        """The ``re()`` factor of a random term. Its other factors are scalars: the slope."""
        return next((special for special in self.specials if special.kind == GROUPING), None)

    @cached_property
    def key(self) -> tuple[str, ...]:
        """The sorted names of the factors, with repeats."""
        scalars = [factor_name(read_scalar(text)) for text in self.scalars]
        return tuple(sorted([special.name for special in self.specials] + scalars))
