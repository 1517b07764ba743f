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
_HINTS = {
    "|": "A random term has brackets of its own, as in x + (1 | group), or is written re(group).",
    "{": "Write arithmetic as I(...).",
}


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
    masked = mask(text)
    _check_symbols(text, masked.replace("|", " "))
    left, tilde, right = masked.partition("~")
    if not tilde or not left.strip() or "~" in right:
        place = max(masked.rfind("~"), 0)
        raise error_at(
            text, (place, place + 1), "A formula needs a response, one ~ and terms, as in 'y ~ f(x)'."
        )
    return (0, len(left.rstrip())), operator_tree(text, (len(left) + 1, len(text)))


def operator_tree(text: str, span: Span) -> Node:
    """Return the tree of a part of the formula. The inside of ``(1 + x | g)`` is one token."""
    masked = " " * span[0] + mask(text)[slice(*span)]
    for start, stop in _brackets(text, masked):
        is_call = re.match(r"\w", masked[start - 1])
        if not is_call and "|" in masked[start:stop]:
            masked = masked[: start + 1] + "_" * (stop - start - 1) + masked[stop:]
    _check_symbols(text, masked)
    tokens = list(tokenize(masked))
    _check_order(text, tokens, span[1])
    tree = tokens_to_ast(tokens, _RESOLVER)
    assert tree is not None
    return tree


def mask(text: str) -> str:
    """Turn quoted parts into plain words of the same length, so that nothing in them reads as an operator."""
    return re.sub(r"(?<=\w)\s+(?=\()", _as_word, QUOTED.sub(_as_word, text))


def _check_symbols(text: str, masked: str) -> None:
    if stray := re.search(r"""[`'"{}%\\|]""", masked):
        problem = "is not closed, or encloses nothing." if stray[0] in "`'\"" else "is not allowed here."
        raise error_at(text, stray.span(), f"This {stray[0]} {problem} {_HINTS.get(stray[0], BACKTICK_HINT)}")


def _as_word(match: re.Match[str]) -> str:
    return "_" * len(match[0])


def _brackets(text: str, masked: str) -> list[Span]:
    """Return the places of each pair of brackets, inner pairs first."""
    opened: list[re.Match[str]] = []
    pairs = []
    for bracket in re.finditer(r"[][()]", masked):
        if bracket[0] in "([":
            opened.append(bracket)
        elif opened and opened[-1][0] + bracket[0] in ("()", "[]"):
            pairs.append((opened.pop().start(), bracket.start()))
        else:
            raise error_at(text, bracket.span(), f"This {bracket[0]} closes nothing. Remove it or open it.")
    if opened:
        raise error_at(text, opened[-1].span(), f"This {opened[-1][0]} is never closed.")
    return pairs


def _check_order(text: str, tokens: list[Token], end: int) -> None:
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
        raise error_at(text, (end, end), "A term is missing at the end. The intercept alone is 'y ~ 1'.")
