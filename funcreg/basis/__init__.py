"""Bases of functions, with their Gram and penalty matrices."""

from funcreg.basis.base import Basis
from funcreg.basis.registry import make_basis

__all__ = ["Basis", "make_basis"]
