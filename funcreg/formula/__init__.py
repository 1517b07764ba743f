"""Formulas: from text to terms, and from scalar variables to columns."""

from funcreg.formula.coding import ScalarCoding
from funcreg.formula.expression import Expression
from funcreg.formula.parser import Formula, parse_formula
from funcreg.formula.terms import Special, Term

__all__ = ["Expression", "Formula", "ScalarCoding", "Special", "Term", "parse_formula"]
