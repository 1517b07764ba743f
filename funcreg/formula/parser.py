"""From the text of a formula to its terms."""

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

from formulaic.parser.types import Token

from funcreg.exceptions import FormulaError, suggest
from funcreg.formula import syntax
from funcreg.formula.allowed import bind, check, literal
from funcreg.formula.expansion import Expansion, Factor, Product
from funcreg.formula.expression import Expression
from funcreg.formula.pointwise import matches_text
from funcreg.formula.terms import GROUPING, Special, Term, factor_name, read_scalar
from funcreg.formula.tokens import Node, Span, error_at, mask, operator_tree, span_of, split

_GROUPING_HINT = (
    "Groups are named by variables, and no arithmetic is done on them. Write re(a/b) for b within a, "
    "re(a:b) for their combinations and re(a) + re(b) for crossed groups, or compute the labels in the data."
)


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
        The intercept, if any, and then the other terms by their number of factors. Random terms count as
        one factor, so they stay in the order written.
    event : (str, bool) or None
        For a response such as ``I(status == "sick")``, which is then the variable itself: the text, and
        whether the event is to equal it.
    """

    text: str
    response: Expression
    terms: tuple[Term, ...]
    event: tuple[str, bool] | None = None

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
        inside = (name for special in self.specials for name in special.variables)
        return tuple(dict.fromkeys([*inside, *self.scalar_variables]))

    def find(self, name: str) -> Term:
        """Return the term of that name, whatever its spaces, options, backticks and order of factors."""
        found = [term for term in self.terms if term.name == name]
        if not found and isinstance(name, str):
            with suppress(FormulaError):
                keys = [(term.key, term.constant) for term in self._read(name)]
                found = [term for term in self.terms if keys == [(term.key, term.constant)]]
            found = found or [term for term in self.terms if _loosely(term.name) == _loosely(name)]
        if len(found) != 1:
            raise FormulaError(
                f"The model has no term {name!r}. {suggest(name, (t.name for t in self.terms))}"
            )
        return found[0]

    def _read(self, name: str) -> list[Term]:
        text, kinds = f"y ~ {name}", {special.kind: () for special in self.specials}
        known = {special.name: replace(special, options={}) for special in self.specials}
        reader = _Reader(text, kinds, several=kinds, reads_options=False, specials=known)
        return reader.terms(split(text)[1], intercept=False)


def _loosely(name: str) -> list[str]:
    return sorted("".join(name.replace("`", "").split()).split(":"))


def parse_formula(
    text: str, kinds: Mapping[str, Collection[str]], several: Collection[str] = ("nl",)
) -> Formula:
    """Parse a formula, running nothing in it.

    Parameters
    ----------
    text : str
        The formula, such as ``"y ~ f(x)**2 + age + (1 | subject)"``.
    kinds : mapping
        The name of each kind of special factor, with the names of its options.
    several : collection of str
        The kinds that take more than one argument.

    Returns
    -------
    Formula

    Raises
    ------
    FormulaError
        If the formula is malformed, too large, or uses anything outside the allow-list.
    """
    left, right = split(text)
    reader = _Reader(text, kinds, several)
    response, event = reader.response(left)
    terms = reader.terms(right, intercept=True)
    if not terms:
        raise error_at(text, span_of(right), "No terms are left. The intercept alone is 'y ~ 1'.")
    varying = {term.key: term.name for term in terms if not term.constant}
    for term in terms:
        if term.constant and term.key in varying:
            raise FormulaError(
                f"{term.name} adds nothing to {varying[term.key]}, which may already be constant over time. "
                "Keep one of them."
            )
    ordered = sorted(terms, key=lambda t: 1 if t.grouping else len(t.key))
    return Formula(text, response, tuple(ordered), event)


@dataclass
class _Reader:
    """Checks the factors of one formula, and pools the options of those with the same name."""

    text: str
    kinds: Mapping[str, Collection[str]]
    several: Collection[str]
    reads_options: bool = True
    specials: dict[str, Special] = field(default_factory=dict)
    scalars: dict[str, str] = field(default_factory=dict)

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self.text, self._token)

    @cached_property
    def _masked(self) -> str:
        return mask(self.text)

    @contextmanager
    def _reading(self, span: Span) -> Iterator[ast.expr]:
        try:
            yield syntax.read(self.text[slice(*span)])
        except FormulaError as error:
            raise error_at(self.text, span, error) from None

    def _expression(self, tree: ast.expr) -> Expression:
        check(tree, scalar=False, kinds=self.kinds)
        return Expression(ast.unparse(tree))

    def response(self, span: Span) -> tuple[Expression, tuple[str, bool] | None]:
        with self._reading(span) as tree:
            match tree:
                case ast.Call(
                    ast.Name("I"), [ast.Compare(name, [sign], [ast.Constant(str(text))]) as test], []
                ):
                    if matches_text(test):
                        return self._expression(name), (text, isinstance(sign, ast.Eq))
            response = self._expression(tree)
            if not isinstance(tree, ast.Name | ast.Call):
                raise FormulaError(f"A model has one response. For arithmetic, write I({response.text}).")
            return response, None

    def terms(self, node: Node, *, intercept: bool) -> list[Term]:
        return [self._term(product) for product in self._expansion.expand(node, intercept=intercept)]

    def _token(self, token: Token) -> list[Product]:
        """Return the products that a token stands for: one factor, unless it is random or constant."""
        start, stop = span = span_of(token)
        masked = self._masked[start:stop]
        is_call = token.kind is Token.Kind.PYTHON
        if is_call and (call := re.fullmatch(r"(\w+)\((.*)\)", masked, flags=re.DOTALL)):
            name, inside = self.text[start : start + call.end(1)].strip(), (start + call.start(2), stop - 1)
            if name == "const":
                return self._constant(inside)
            if name == GROUPING and name in self.kinds:
                return [(grouping,) for grouping in self._groupings(inside)]
        if "|" in masked and not is_call:
            return self._bar(start, start + masked.index("|"), stop)
        with self._reading(span) as tree:
            if isinstance(tree, ast.Call) and syntax.callee(tree) in self.kinds:
                return [(self._special(tree),)]
            return [(Factor(self._scalar(tree), False),)]

    def _constant(self, span: Span) -> list[Product]:
        if not self._masked[slice(*span)].strip():
            raise error_at(self.text, span, "const() needs a term, as in const(age).")
        products = self._expansion.expand(operator_tree(self.text, span), intercept=False)
        if not products or () in products:
            raise error_at(self.text, span, "The intercept always varies with time. Give const() a variable.")
        return [tuple(factor._replace(constant=True) for factor in product) for product in products]

    def _bar(self, start: int, bar: int, stop: int) -> list[Product]:
        """Read lme4's ``slopes | groups``."""
        if self._masked[bar + 1] == "|":
            message = "The correlation of a group's random curves is always estimated. Write | for ||."
            raise error_at(self.text, (bar, bar + 2), message)
        slopes = []
        if self._masked[start:bar].strip():
            slopes = self._expansion.expand(operator_tree(self.text, (start, bar)), intercept=True)
        if not slopes:
            message = "Nothing varies between these groups. Write (1 | group) or (1 + x | group)."
            raise error_at(self.text, (start, stop), message)
        slopes.sort(key=len)
        return [(grouping, *slope) for grouping in self._groupings((bar + 1, stop)) for slope in slopes]

    def _groupings(self, span: Span) -> list[Factor]:
        """Read ``a/b:c`` as the groupings a and a:b:c."""
        start, stop = span
        names: dict[Expression, None] = {}
        groupings = []
        for part in self._masked[start:stop].split("/"):
            for word in part.split(":"):
                if not re.fullmatch(r"\s*[^-+*^(),=<>|]*[^-+*^(),=<>|\s]\s*", word) or word.strip().isdigit():
                    raise error_at(self.text, span, _GROUPING_HINT)
                with self._reading((start, start + len(word))) as tree:
                    expression = self._expression(tree)
                if not expression.is_variable or expression in names:
                    raise error_at(self.text, span, f"Name each variable once. {_GROUPING_HINT}")
                names[expression] = None
                start += len(word) + 1
            groupings.append(Factor(self._pooled(GROUPING, tuple(names)).name, True))
        return groupings

    def _pooled(self, kind: str, expressions: tuple[Expression, ...]) -> Special:
        """Return the factor as it was first written, since the order of its arguments has no meaning."""
        for special in self.specials.values():
            if special.kind == kind and set(special.expressions) == set(expressions):
                return special
        special = Special(kind, expressions)
        self.specials[special.name] = special
        return special

    def _special(self, call: ast.Call) -> Factor:
        kind = syntax.callee(call)
        if not call.args or (len(call.args) > 1 and kind not in self.several):
            takes = "variables" if kind in self.several else "one variable"
            raise FormulaError(f"{kind}() takes {takes}, as in {kind}(x), and then options by name.")
        expressions = tuple(map(self._expression, call.args))
        if len(set(expressions)) < len(expressions):
            raise FormulaError(f"{kind}() is given the same variable twice. Give it once.")
        special = self._pooled(kind, expressions)
        for name, node in bind(call, self.kinds[kind]).items() if self.reads_options else ():
            value = literal(node)
            if special.options.setdefault(name, value) != value:
                raise FormulaError(
                    f"{special.name} is given both {name}={special.options[name]!r} and {name}={value!r}. "
                    "Options belong to the variable: give them once."
                )
        return Factor(special.name, True)

    def _scalar(self, tree: ast.expr) -> str:
        check(tree, scalar=True, kinds=self.kinds)
        name = factor_name(tree)
        text, earlier = ast.unparse(tree), self.scalars.get(name, name)
        if earlier == name:
            self.scalars[name] = text
        elif text not in (name, earlier):
            raise FormulaError(f"{name} is coded both as {earlier} and as {text}. Give its options once.")
        return name

    def _term(self, product: Product) -> Term:
        name = ":".join(factor.name for factor in product) or "Intercept"
        constant = any(factor.constant for factor in product)
        term = Term(
            f"const({name})" if constant else name,
            tuple(self.specials[factor.name] for factor in product if factor.special),
            tuple(self.scalars[factor.name] for factor in product if not factor.special),
            constant,
        )
        if term.grouping and constant:
            raise FormulaError(
                f"{name} is random, so its course over time is learned from the data. Take it out of const()."
            )
        if term.grouping and len(term.specials) > 1:
            raise FormulaError(
                f"{term.grouping.name} cannot be part of a product with a special factor, as in {name}. "
                "A random slope takes scalars, as in re(g):age, and re(a:b) combines two groupings."
            )
        if constant and not all(factor.constant for factor in product):
            raise FormulaError(
                f"Only a part of {name} stands in const(). Write const({name}), or {name} without const()."
            )
        return term
