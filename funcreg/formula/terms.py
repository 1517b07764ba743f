"""A parsed formula and its parts."""

import ast
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from funcreg.exceptions import FormulaError, suggest
from funcreg.formula import syntax
from funcreg.formula.allowed import check
from funcreg.formula.expansion import Expansion, Factor
from funcreg.formula.expression import Expression
from funcreg.formula.tokens import span_of, split


def read_scalar(text: str) -> ast.expr:
    """Read a scalar factor and hold it to the allow-list."""
    tree = syntax.read(text)
    check(tree, scalar=True)
    return tree


def factor_name(tree: ast.expr, kinds: frozenset[str] = frozenset()) -> str:
    """Return a factor's canonical text, without the options of a special factor or of C()."""
    if isinstance(tree, ast.Call) and syntax.callee(tree) in kinds | {"C"}:
        tree = ast.Call(tree.func, tree.args[:1], [])
    return ast.unparse(tree)


@dataclass(frozen=True)
class Special:
    """A factor that funcreg expands itself, such as ``f(temp, k=12)``.

    Attributes
    ----------
    kind : str
        The name of the call.
    expression : Expression
        Its argument.
    options : dict
        The options given anywhere in the formula for this kind and argument.
    """

    kind: str
    expression: Expression
    options: dict[str, Any] = field(default_factory=dict, hash=False)

    @property
    def name(self) -> str:
        """The factor without its options."""
        return f"{self.kind}({self.expression.text})"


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
    """

    name: str
    specials: tuple[Special, ...] = ()
    scalars: tuple[str, ...] = ()

    @cached_property
    def key(self) -> tuple[str, ...]:
        """The sorted names of the factors, with repeats."""
        scalars = [factor_name(read_scalar(text)) for text in self.scalars]
        return tuple(sorted([special.name for special in self.specials] + scalars))


@dataclass(frozen=True)
class Formula:
    """A response and its terms.

    Attributes
    ----------
    text : str
        The formula as written.
    response : Expression
        The left-hand side.
    terms : tuple of Term
        The intercept, if any, and then the other terms by their number of factors.
    """

    text: str
    response: Expression
    terms: tuple[Term, ...]

    @property
    def has_intercept(self) -> bool:
        """Whether the intercept is among the terms."""
        return any(not term.key for term in self.terms)

    @cached_property
    def specials(self) -> tuple[Special, ...]:
        """The distinct special factors."""
        return tuple(dict.fromkeys(special for term in self.terms for special in term.specials))

    @cached_property
    def scalar_variables(self) -> tuple[str, ...]:
        """The names of the data used on the right-hand side outside special factors."""
        factors = dict.fromkeys(text for term in self.terms for text in term.scalars)
        return tuple(dict.fromkeys(name for text in factors for name in syntax.variables(read_scalar(text))))

    @cached_property
    def predictor_variables(self) -> tuple[str, ...]:
        """The names of all data used on the right-hand side."""
        inside = (name for special in self.specials for name in special.expression.variables)
        return tuple(dict.fromkeys([*inside, *self.scalar_variables]))

    def find(self, name: str) -> Term:
        """Return the term of that name, whatever its spaces, options, backticks and order of factors."""
        found = [term for term in self.terms if term.name == name]
        if not found and isinstance(name, str):
            with suppress(FormulaError):
                keys = self._keys(name)
                found = [term for term in self.terms if keys == [term.key]]
            found = found or [term for term in self.terms if _loosely(term.name) == _loosely(name)]
        if len(found) != 1:
            raise FormulaError(
                f"The model has no term {name!r}. {suggest(name, (t.name for t in self.terms))}"
            )
        return found[0]

    def _keys(self, name: str) -> list[tuple[str, ...]]:
        text, kinds = f"y ~ {name}", frozenset(special.kind for special in self.specials)

        def read_factor(token: Any) -> Factor:
            tree = syntax.read(text[slice(*span_of(token))])
            return Factor(factor_name(tree, kinds), syntax.callee(tree) in kinds)

        products = Expansion(text, read_factor).expand(split(text)[1], intercept=False)
        return [tuple(sorted(factor.name for factor in product)) for product in products]


def _loosely(name: str) -> list[str]:
    return sorted("".join(name.replace("`", "").split()).split(":"))
