"""From the fitted coefficients to a term's coefficient function."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from math import factorial, prod

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.design.design import Design
from funcreg.design.margins import contains
from funcreg.exceptions import ModelError
from funcreg.terms.kernel import KernelFactor
from funcreg.terms.variables import Argument

MAX_VALUES = 5 * 10**7
# By default each axis of a term keeps as many of the data's own points as fit this many values.
_DEFAULT_VALUES = 2 * 10**6
_MAX_ORDER = 6


@dataclass(frozen=True, eq=False)
class CoefficientMap:
    """The linear map ``E(t)`` for which a coefficient function is ``E(t) theta[columns] psi(t)``.

    Attributes
    ----------
    design : Design
    block : Block
        The term.
    centered : bool
        Whether the function belongs to the expansion around the mean predictor curves.
    arguments : tuple of Argument
        The axes before t: the scalar columns if there are several, then one for each factor that has one.
    points : tuple of ndarray
        The points along each of them.
    times : ndarray
    """

    design: Design
    block: Block
    centered: bool
    arguments: tuple[Argument, ...]
    points: tuple[Array, ...]
    times: Array

    @classmethod
    def of(cls, design: Design, term: str, s: object, t: object, centered: bool) -> "CoefficientMap":
        """Read the user's choice of term and grids."""
        block = design.block(term)
        if any(design.factors[name].takes_several for name in block.factors):
            raise ModelError(
                f"{block.name} has no coefficient function, as its effect differs from subject to subject. "
                "Use sensitivity or contrast to read it."
            )
        if len(block.factors) > _MAX_ORDER:
            raise ModelError(
                f"Coefficient functions go up to order {_MAX_ORDER}. Use predict for {block.name}."
            )
        found = (design.factors[special.name].argument for special in design.formula.find(term).specials)
        arguments, times = [argument for argument in found if argument], design.response.points(t)
        if s is None:
            most = max(int((_DEFAULT_VALUES / len(times)) ** (1 / max(len(arguments), 1))), 3)
            points = [
                a.grid if len(a.grid) <= most or a.levels is not None else np.linspace(*a.domain, most)
                for a in arguments
            ]
        else:
            points = [
                a.points(labels)
                for a, labels in zip(arguments, _per_argument(s, arguments, block), strict=True)
            ]
        if len(labels := design.coding.labels.get(block.name, ())) > 1:
            arguments.insert(0, Argument.of_levels("column", pd.Index(labels)))
            points.insert(0, arguments[0].grid)
        if (count := prod(map(len, points)) * len(times)) > MAX_VALUES:
            raise ModelError(
                f"{block.name} would have {count:,} values (limit {MAX_VALUES:,}). Give a coarser s or t."
            )
        return cls(design, block, centered, tuple(arguments), tuple(points), times)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the function, with t last."""
        return (*map(len, self.points), len(self.times))

    @cached_property
    def columns(self) -> Array:
        """The rows of theta that the function depends on."""
        return np.concatenate([np.arange(self.design.width)[block.columns] for block in self._sources])

    def matrices(self) -> Iterator[tuple[slice, Array]]:
        """Yield positions in `times`, and the (points, columns) matrix that holds for them."""
        varies = any(
            self.design.factors[name].varies_in_time for block in self._sources for name in block.factors
        )
        steps = [slice(j, j + 1) for j in range(len(self.times))] if varies else [slice(None)]
        times = self.design.response.wrap(self.times)
        for step in steps:
            yield step, np.hstack([self._part(block, times[step][:1]) for block in self._sources])

    @cached_property
    def support(self) -> Array:
        """Where the function exists, as booleans of its shape: a historical term has no future."""
        support = np.ones(self.shape, dtype=bool)
        slots = [(name, points) for name, points in self._slots if self.design.factors[name].argument]
        for axis, (name, points) in enumerate(slots, start=len(self.points) - len(slots)):
            if (factor := self.design.factors[name]).varies_in_time:
                times = self.design.response.wrap(self.times)
                inside = np.stack([factor.support(points, time) for time in times], axis=-1)
                support &= np.expand_dims(inside, [k for k in range(len(self.points)) if k != axis])
        return support

    def evaluate(self, theta: Array) -> Array:
        """Return the function for coefficients in the response basis."""
        at_times = theta[self.columns] @ self.design.response.basis(self.times).T
        values = np.hstack([matrix @ at_times[:, step] for step, matrix in self.matrices()])
        return values.reshape(self.shape) * self.support

    @cached_property
    def _slots(self) -> list[tuple[str, Array]]:
        """The term's factors as written, each with its points."""
        names = [special.name for special in self.design.formula.find(self.block.name).specials]
        count = sum(self.design.factors[name].argument is not None for name in names)
        points = iter(self.points[len(self.points) - count :])
        return [(name, next(points) if self.design.factors[name].argument else np.zeros(1)) for name in names]

    def _shift_sign(self, name: str) -> int:
        """Return how many means must be added to the requested features to get the fitted ones."""
        return int(self.centered and name in self.design.centrable) - int(self.design.is_centred(name))

    @cached_property
    def _sources(self) -> list[Block]:
        """The terms that contribute: a product of shifted features spills into the terms that it contains."""

        def contributes(block: Block) -> bool:
            if self.block.is_intercept and block.means.any():
                return True
            if block.is_grouping or self.block.name not in block.mixing | block.spills:
                return block is self.block
            extra = Counter(block.factors) - Counter(self.block.factors)
            return contains(block.factors, self.block.factors) and all(map(self._shift_sign, extra))

        return [block for block in self.design.blocks if contributes(block) or block.name in self._slopes]

    @cached_property
    def _slopes(self) -> dict[str, Array]:
        """What each nl() adds to the coefficient of f(x), which is the average slope of both."""
        found = {
            block.name: kernel.average_slope(self.block.name, self.points[0])
            for block in self.design.fixed
            if len(self.points) == 1
            and isinstance(kernel := self.design.factors.get(block.name), KernelFactor)
        }
        return {name: slope for name, slope in found.items() if slope is not None}

    def _part(self, block: Block, time: Array) -> Array:
        if block.name in self._slopes:
            return self._slopes[block.name] / block.scale
        factors = self.design.factors
        shifts = {
            name: block.reduced(name, self._shift_sign(name) * factors[name].centre(time).ravel())
            for name in block.factors
        }
        functions = [block.reduced(name, factors[name].functions(at, time[0])) for name, at in self._slots]
        products = np.zeros((prod(map(len, functions)), len(block.monomials)))
        for places in permutations(range(len(block.factors)), len(functions)):
            if all(
                block.factors[place] == name for place, (name, _) in zip(places, self._slots, strict=True)
            ):
                piece = block.weights[None]
                for place, name in enumerate(block.factors):
                    piece = piece if place in places else piece * shifts[name][block.monomials[:, place]]
                for place, values in zip(places, functions, strict=True):
                    piece = (piece[:, None] * values[:, block.monomials[:, place]]).reshape(
                        -1, piece.shape[1]
                    )
                products += piece
        products /= prod(map(factorial, Counter(self.block.factors).values()))
        mixing = (block.mixing | block.spills).get(self.block.name)
        part = np.zeros((1, block.width)) if mixing is None else np.kron(mixing, products)
        return (part - block.means if self.block.is_intercept else part) / block.scale


def _per_argument(s: object, arguments: Sequence[Argument], block: Block) -> Sequence[object]:
    """Read `s` as one grid for all arguments, or as one for each."""
    if not arguments:
        raise ModelError(f"{block.name} is a function of t alone, so there is no s to choose.")
    if isinstance(s, list | tuple) and any(pd.api.types.is_list_like(item) for item in s):
        if len(s) != len(arguments):
            raise ModelError(f"{block.name} has {len(arguments)} arguments, but s holds {len(s)} grids.")
        return s
    return [s] * len(arguments)
