"""Split a formula into factors and operators with formulaic, with errors that point into it."""

import re
from typing import TypeAlias

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos import tokenize, tokens_to_ast
from formulaic.parser.types import ASTNode, Token

from funcreg.exceptions import FormulaError
from funcreg.formula.syntax import BACKTICK_HINT, MAX_LENGTH, QUOTED

Node: TypeAlias = ASTNode | Token
Span: TypeAlias = tuple[int, int]

_RESOLVER = DefaultOperatorResolver()
_OPERATOR = re.compile(r"[+-]+|\*\*|[*:/^]")
_HINTS = {"|": "For a random curve per group, write re(group).", "{": "Write arithmetic as I(...)."}


def error_at(text: str, span: Span, message: object) -> FormulaError:
    """Return an error that shows the formula with a part of it underlined."""
    start, stop = span
    line = "".join(char if char.isprintable() else " " for char in text)
    before, part = line[max(start - 60, 0) : start], line[start:stop][:80]
    after = line[start + len(part) :][:40]
    return FormulaError(
        f"{message}\n    {before}{part}{after}\n    {' ' * len(before)}{'^' * max(len(part), 1)}"
    )


def span_of(node: Node) -> Span:
    """Return where a node's factors start and stop in the formula."""
    first = last = node
    while isinstance(first, ASTNode):
        first = list(first.args)[0]
    while isinstance(last, ASTNode):
        last = list(last.args)[-1]
    return first.source_start or 0, (last.source_end or 0) + 1


def split(text: str) -> tuple[Span, Node]:
    """Return the place of the response and the operator tree of the right-hand side."""
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula must be text of at most {MAX_LENGTH} characters, such as 'y ~ f(x)'."
        )
    # Quoted parts become plain words of the same length, so that nothing in them reads as an operator.
    masked = QUOTED.sub(_as_word, text)
    masked = re.sub(r"(?<=\w)\s+(?=\()", _as_word, masked)
    if stray := re.search(r"""[`'"{}%\\|]""", masked):
        problem = "is not closed, or encloses nothing." if stray[0] in "`'\"" else "is not allowed."
        raise error_at(text, stray.span(), f"This {stray[0]} {problem} {_HINTS.get(stray[0], BACKTICK_HINT)}")
    left, tilde, right = masked.partition("~")
    if not tilde or not left.strip() or "~" in right:
        place = max(masked.rfind("~"), 0)
        raise error_at(
            text, (place, place + 1), "A formula needs a response, one ~ and terms, as in 'y ~ f(x)'."
        )
    masked = " " * (len(left) + 1) + right
    _check_brackets(text, masked)
    tokens = list(tokenize(masked))
    _check_order(text, tokens)
    tree = tokens_to_ast(tokens, _RESOLVER)
    assert tree is not None
    return (0, len(left.rstrip())), tree


def _as_word(match: re.Match[str]) -> str:
    return "_" * len(match[0])


def _check_brackets(text: str, masked: str) -> None:
    opened: list[re.Match[str]] = []
    for bracket in re.finditer(r"[][()]", masked):
        if bracket[0] in "([":
            opened.append(bracket)
        elif not opened or opened.pop()[0] + bracket[0] not in ("()", "[]"):
            raise error_at(text, bracket.span(), f"This {bracket[0]} closes nothing. Remove it or open it.")
    if opened:
        raise error_at(text, opened[-1].span(), f"This {opened[-1][0]} is never closed.")


def _check_order(text: str, tokens: list[Token]) -> None:
    """Require that factors and known operators alternate."""
    wants_term = True
    for token in tokens:
        word, span = token.token, span_of(token)
        is_operator = token.kind is Token.Kind.OPERATOR
        if word in ("[", "]", ".") or (is_operator and not _OPERATOR.fullmatch(word)):
            raise error_at(text, span, f"{word!r} is not an operator. Use + - : * / or **. {BACKTICK_HINT}")
        if is_operator or word == ")":
            if wants_term and word[0] not in "+-":
                raise error_at(text, span, f"A term is missing before {word!r}.")
        elif not wants_term:
            raise error_at(text, span, f"An operator such as + is missing here. {BACKTICK_HINT}")
        wants_term = is_operator or word == "("
    if wants_term:
        raise error_at(
            text, (len(text), len(text)), "A term is missing at the end. The intercept alone is 'y ~ 1'."
        )
