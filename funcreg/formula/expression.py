"""A pointwise transform of variables: the response, or the argument of a special factor."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funcreg._typing import Array
from funcreg.exceptions import DataError
from funcreg.formula import syntax
from funcreg.formula.allowed import check
from funcreg.formula.pointwise import as_numbers, compute, lookup


@dataclass(frozen=True)
class Expression:
    """A variable, or a pointwise function of variables such as ``log(x + 1)``.

    Parameters
    ----------
    text : str
        The expression. It is checked against the allow-list and kept in canonical form.
    """

    text: str

    def __post_init__(self) -> None:
        check(self._tree, scalar=False)
        object.__setattr__(self, "text", ast.unparse(self._tree))

    @cached_property
    def _tree(self) -> ast.expr:
        return syntax.read(self.text)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The names of the data that it uses."""
        return syntax.variables(self._tree)

    @property
    def label(self) -> str:
        """The text without backticks."""
        return syntax.unquote(self.text)

    @property
    def is_variable(self) -> bool:
        """Whether it is a bare name."""
        return isinstance(self._tree, ast.Name)

    def evaluate(self, values: Mapping[str, Array]) -> Array:
        """Apply the expression to every point.

        Parameters
        ----------
        values : mapping of str to ndarray
            The variables, with the same number of axes and shapes that broadcast.

        Returns
        -------
        ndarray
            The input itself for a bare name. Otherwise floats, with NaN wherever an input is NaN.
        """
        if self.is_variable:
            return lookup(self.variables[0], values)
        arrays = {
            name: as_numbers(np.asarray(lookup(name, values)), ast.Name(name)) for name in self.variables
        }
        shapes = {name: array.shape for name, array in arrays.items()}
        ranks = set(map(len, shapes.values()))
        if len(ranks) > 1 or any(len(set(sizes) - {1}) > 1 for sizes in zip(*shapes.values(), strict=True)):
            raise DataError(
                f"{self.label} combines variables of different shapes, {shapes}. Put them on one grid."
            )
        result = compute(self._tree, arrays).astype(float, copy=False)
        for array in arrays.values():
            # A comparison or a zeroth power would otherwise fill a gap.
            if (gaps := np.isnan(array)).any():
                result = np.where(gaps, np.nan, result)
        return result
