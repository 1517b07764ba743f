"""From the text of a formula to its terms."""

import ast
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from formulaic.parser.types import Token

from funcreg.exceptions import FormulaError
from funcreg.formula import syntax
from funcreg.formula.allowed import bind, check, literal
from funcreg.formula.expansion import Expansion, Factor, Product
from funcreg.formula.expression import Expression
from funcreg.formula.terms import Formula, Special, Term, factor_name
from funcreg.formula.tokens import Span, error_at, span_of, split


def parse_formula(text: str, kinds: Mapping[str, Collection[str]]) -> Formula:
    """Parse a formula, running nothing in it.

    Parameters
    ----------
    text : str
        The formula, such as ``"y ~ f(x)**2 + age"``.
    kinds : mapping
        The name of each kind of special factor, with the names of its options.

    Returns
    -------
    Formula

    Raises
    ------
    FormulaError
        If the formula is malformed, too large, or uses anything outside the allow-list.
    """
    left, right = split(text)
    reader = _Reader(text, kinds)
    response = reader.response(left)
    products = Expansion(text, reader.factor).expand(right, intercept=True)
    if not products:
        raise error_at(text, span_of(right), "No terms are left. The intercept alone is 'y ~ 1'.")
    return Formula(text, response, tuple(map(reader.term, products)))


@dataclass
class _Reader:
    """Checks the factors of one formula, and pools the options of those with the same name."""

    text: str
    kinds: Mapping[str, Collection[str]]
    specials: dict[str, Special] = field(default_factory=dict)
    scalars: dict[str, str] = field(default_factory=dict)

    @contextmanager
    def _reading(self, span: Span) -> Iterator[ast.expr]:
        try:
            yield syntax.read(self.text[slice(*span)])
        except FormulaError as error:
            raise error_at(self.text, span, error) from None

    def _expression(self, tree: ast.expr) -> Expression:
        check(tree, scalar=False, kinds=self.kinds)
        return Expression(ast.unparse(tree))

    def response(self, span: Span) -> Expression:
        with self._reading(span) as tree:
            response = self._expression(tree)
            if not isinstance(tree, ast.Name | ast.Call):
                raise FormulaError(f"A model has one response. For arithmetic, write I({response.text}).")
            return response

    def factor(self, token: Token) -> Factor:
        with self._reading(span_of(token)) as tree:
            if isinstance(tree, ast.Call) and syntax.callee(tree) in self.kinds:
                return Factor(self._special(tree), True)
            return Factor(self._scalar(tree), False)

    def _special(self, call: ast.Call) -> str:
        kind = syntax.callee(call)
        if len(call.args) != 1:
            raise FormulaError(f"{kind}() takes one variable, as in {kind}(x), and then options by name.")
        special = Special(kind, self._expression(call.args[0]))
        options = self.specials.setdefault(special.name, special).options
        for name, node in bind(call, self.kinds[kind]).items():
            value = literal(node)
            if options.setdefault(name, value) != value:
                raise FormulaError(
                    f"{special.name} is given both {name}={options[name]!r} and {name}={value!r}. "
                    "Options belong to the variable: give them once."
                )
        return special.name

    def _scalar(self, tree: ast.expr) -> str:
        check(tree, scalar=True, kinds=self.kinds)
        name = factor_name(tree)
        text, earlier = ast.unparse(tree), self.scalars.get(name, name)
        if earlier == name:
            self.scalars[name] = text
        elif text not in (name, earlier):
            raise FormulaError(f"{name} is coded both as {earlier} and as {text}. Give its options once.")
        return name

    def term(self, product: Product) -> Term:
        return Term(
            ":".join(factor.name for factor in product) or "Intercept",
            tuple(self.specials[factor.name] for factor in product if factor.special),
            tuple(self.scalars[factor.name] for factor in product if not factor.special),
        )
