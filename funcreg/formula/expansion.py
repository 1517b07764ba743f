"""Multiply out an operator tree. Unlike formulaic's own algebra, this keeps repeated special factors."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeAlias

from formulaic.parser.types import ASTNode, Token

from funcreg.formula.tokens import Node, error_at, span_of

MAX_ORDER = 20
MAX_SCALARS = 6
MAX_TERMS = 500
_MAX_PRODUCTS = 20_000


class Factor(NamedTuple):
    """A factor's name, whether it is special (and so may be repeated), and whether it stands in const()."""

    name: str
    special: bool
    constant: bool = False


Product: TypeAlias = tuple[Factor, ...]
# Products as first written, keyed by their sorted factors.
Sum: TypeAlias = dict[Product, Product]


def _collect(products: Iterable[Product]) -> Sum:
    total: Sum = {}
    for product in products:
        total.setdefault(tuple(sorted(product)), product)
    return total


def _times(left: Product, right: Product) -> Product:
    both = left + right
    return tuple(item for item in dict.fromkeys(both) for _ in range(both.count(item) if item.special else 1))


@dataclass
class Expansion:
    """The expansion of one formula, which stops before it grows large."""

    text: str
    read_token: Callable[[Token], list[Product]]
    products: int = 0

    def expand(self, node: Node, *, intercept: bool) -> list[Product]:
        """Return the distinct products, in the order written."""
        try:
            return list(self._add_up(node, outermost=intercept).values())
        except RecursionError:
            raise error_at(
                self.text, span_of(node), "The formula is nested too deeply. Simplify it."
            ) from None

    def _add_up(self, node: Node, *, outermost: bool = False) -> Sum:
        """Expand a chain of + and -. The outermost chain starts from the intercept."""
        steps: list[tuple[bool, Node]] = []
        rest: Node | None = node
        while isinstance(rest, ASTNode) and rest.operator.symbol in "+-":
            *left, right = rest.args
            steps.append((rest.operator.symbol == "+", right))
            rest = left[0] if left else None
        if rest is not None:
            steps.append((True, rest))

        total = _collect([()] if outermost else [])
        for adds, part in reversed(steps):
            if isinstance(part, Token) and part.token == "0":
                adds, terms = not adds, _collect([()])
            else:
                terms = self._expand(part)
            if not adds and not outermost and (() in terms or not total):
                raise error_at(
                    self.text, span_of(part), "Remove the intercept or a term outside the brackets."
                )
            if adds:
                total = _collect([*total.values(), *terms.values()])
            else:
                total = {key: product for key, product in total.items() if key not in terms}
            self._limit(len(total) > MAX_TERMS, node)
        return total

    def _expand(self, node: Node) -> Sum:
        if isinstance(node, Token):
            if node.kind is Token.Kind.VALUE and node.token != "1":
                message = "This number is not a term. Write arithmetic inside a call, as in I(2 * z)."
                raise error_at(self.text, span_of(node), message)
            return _collect([()] if node.token == "1" else self.read_token(node))
        symbol = node.operator.symbol
        if symbol in "+-":
            return self._add_up(node)
        first, second = node.args
        left = self._add_up(first)
        if symbol in ("**", "^"):
            total = left
            for _ in range(self._exponent(second) - 1):
                total = _collect([*total.values(), *self._cross(total, left, node).values()])
            return total
        right = self._add_up(second)
        if symbol == ":":
            return self._cross(left, right, node)
        if symbol == "*":
            return _collect([*left.values(), *right.values(), *self._cross(left, right, node).values()])
        parent = _collect([reduce(_times, left.values(), ())])
        return _collect([*left.values(), *self._cross(parent, right, node).values()])

    def _exponent(self, node: Node) -> int:
        if not (isinstance(node, Token) and node.token in map(str, range(1, MAX_ORDER + 1))):
            raise error_at(self.text, span_of(node), f"A power must be a whole number from 1 to {MAX_ORDER}.")
        return int(node.token)

    def _cross(self, left: Sum, right: Sum, node: Node) -> Sum:
        self.products += len(left) * len(right)
        self._limit(self.products > _MAX_PRODUCTS, node)
        crossed = _collect(_times(a, b) for a in left.values() for b in right.values())
        self._limit(len(crossed) > MAX_TERMS, node)
        for product in crossed:
            order = sum(factor.special for factor in product)
            if order > MAX_ORDER or len(product) - order > MAX_SCALARS:
                message = (
                    f"A term can have order {MAX_ORDER} and {MAX_SCALARS} scalars at most. Use fewer factors."
                )
                raise error_at(self.text, span_of(node), message)
        return crossed

    def _limit(self, exceeded: bool, node: Node) -> None:
        if exceeded:
            message = f"This expands to too many terms (the limit is {MAX_TERMS}). Lower the power."
            raise error_at(self.text, span_of(node), message)
