"""Everything that turns data into regressors, frozen at the training data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from funcreg._linalg import chunks
from funcreg._typing import Array
from funcreg._work import in_threads
from funcreg.data import Axis, Dataset, Layout, as_dataset
from funcreg.design.block import Block
from funcreg.design.regressors import RandomColumns, Regressors
from funcreg.design.response import Response
from funcreg.formula import Formula, ScalarCoding
from funcreg.terms import Factor

_CHUNK_FLOATS = 2**19


@dataclass(frozen=True, eq=False)
class Design:
    """The terms of a model, ready for any data.

    Attributes
    ----------
    formula : Formula
    response : Response
    factors : dict of Factor
    coding : ScalarCoding
    blocks : tuple of Block
        In the order of their columns, which does not depend on the order of the terms.
    centrable : tuple of str
        The factors that can be centred without changing the model, as every term's margins are in it.
    paper : bool
        Whether the columns are the paper's: neither centred nor scaled.
    axes, grids : dict
        Of the predictors that are curves.
    scalars : tuple of str
        The predictors that are scalars.
    """

    formula: Formula
    response: Response
    factors: dict[str, Factor]
    coding: ScalarCoding
    blocks: tuple[Block, ...]
    centrable: tuple[str, ...]
    paper: bool
    axes: dict[str, Axis]
    grids: dict[str, Array]
    scalars: tuple[str, ...]

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(block.width for block in self.blocks)

    @property
    def fixed(self) -> tuple[Block, ...]:
        """The terms that describe the population. Their columns come first."""
        return tuple(block for block in self.blocks if not block.is_grouping)

    @property
    def random(self) -> tuple[Block, ...]:
        """The terms with curves for each group."""
        return tuple(block for block in self.blocks if block.is_grouping)

    @property
    def grouping(self) -> Block | None:
        """The random term with the fewest groups, if there is one."""
        return min(self.random, key=lambda block: (len(block.monomials), block.width), default=None)

    @property
    def is_static(self) -> bool:
        """Whether every curve's columns are a short vector that does not depend on time."""
        return not any(block.varies_in_time or block.is_grouping for block in self.blocks)

    def block(self, term: str) -> Block:
        """Return the columns of a term, however its name is written."""
        name = self.formula.find(term).name
        return next(block for block in self.blocks if block.name == name)

    def read(
        self, data: Any, layout: Layout, scalars: Sequence[str] = (), along: Sequence[str] = ()
    ) -> Dataset:
        """Take the predictors from new data, with other `scalars` and curves `along` the response."""
        time = self.response.time
        return as_dataset(
            data,
            curves=list(self.axes),
            scalars=[*self.scalars, *(name for name in scalars if name not in (*self.scalars, *self.axes))],
            either=[name for name in along if name not in (*self.scalars, *self.axes)],
            layout=layout,
            axes=(dict.fromkeys(along, time.axis) if time else {}) | self.axes,
            grids=(dict.fromkeys(along, time.grid) if time else {}) | self.grids,
        )

    def notes(self, data: Dataset) -> list[str]:
        """Return what the user should know about the predictors in these data."""
        return list(dict.fromkeys(note for factor in self.factors.values() for note in factor.notes(data)))

    def is_centred(self, factor: str) -> bool:
        """Tell whether the columns are built from the factor's centred features."""
        return factor in self.centrable and not self.paper

    def regressors(self, data: Dataset, times: Array) -> Regressors:
        """Return the regressors of some subjects, for the response at (m,) or (n, m) times."""
        parts = self.chunks(data, times)
        if len(parts) < 2:
            return self._regressors(data, times)
        static, varying, random = np.empty(0), None, []
        found = in_threads(partial(self.regressors_of, data, times), parts)
        for rows, part in zip(parts, found, strict=True):
            if not rows.start:
                static = np.empty((len(data), part.static.shape[1]))
                varying = None if part.varying is None else np.empty((len(data), *part.varying.shape[1:]))
            static[rows] = part.static
            if varying is not None:
                varying[rows] = part.varying
            random.append(part.random)
        joined = (
            RandomColumns(np.hstack([x.codes for x in own]), np.vstack([x.columns for x in own]), own[0].size)
            for own in zip(*random, strict=True)
        )
        return Regressors(static, varying, tuple(joined))

    def chunks(self, data: Dataset, times: Array) -> list[slice]:
        """Cut the subjects into chunks whose curves and columns are small enough to copy."""
        points = sum(variable.values.shape[1] for variable in data.curves.values())
        columns = sum(block.width * (times.shape[-1] if block.varies_in_time else 1) for block in self.fixed)
        return list(chunks(len(data), min(points, _CHUNK_FLOATS // 32) + columns, _CHUNK_FLOATS))

    def regressors_of(self, data: Dataset, times: Array, rows: slice) -> Regressors:
        """Return the regressors of one chunk."""
        own = data if rows.stop - rows.start == len(data) else data.take(rows)
        return self._regressors(own, times if times.ndim == 1 else times[rows])

    def _regressors(self, data: Dataset, times: Array) -> Regressors:
        # The padding of own times is given a real time; whatever is computed there is ignored later.
        times = np.where(np.isnan(times), self.response.basis.domain[0], times)
        times = self.response.wrap(times)
        features = {name: factor.features(data, times) for name, factor in self.factors.items()}
        return self.assemble(features, self.scalar_columns(data), times)

    def scalar_columns(self, data: Dataset) -> dict[str, Array]:
        """Return each term's coded scalar columns, or a column of ones if it has none."""
        ones, coded = np.ones((len(data), 1)), self.coding.columns(data.scalars)
        return {term.name: coded.get(term.name, ones) for term in self.formula.terms}

    def assemble(self, features: dict[str, Array], scalars: dict[str, Array], times: Array) -> Regressors:
        """Return the regressors for given centred features and coded scalars."""
        features = {
            name: values if self.is_centred(name) or self.factors[name].is_grouping
            else values + self.factors[name].centre(times)
            for name, values in features.items()
        }  # fmt: skip
        static = [block.values(features, scalars) for block in self.fixed if not block.varies_in_time]
        varying = [block.values(features, scalars) for block in self.fixed if block.varies_in_time]
        random = tuple(
            RandomColumns(features[b.factors[0]], b.scalar_values(scalars), len(b.monomials))
            for b in self.random
        )
        return Regressors(
            np.concatenate(static, axis=1) if static else np.empty((len(next(iter(scalars.values()))), 0)),
            np.concatenate(varying, axis=2) if varying else None,
            random,
        )
