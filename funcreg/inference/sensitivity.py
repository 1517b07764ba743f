"""The derivative of the mean response by one predictor, through all terms of any order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from funcreg._typing import Array
from funcreg.data import Dataset
from funcreg.design.block import Block
from funcreg.design.design import Design
from funcreg.exceptions import DataError, ModelError
from funcreg.fitting.fit import Fit
from funcreg.formula import Expression
from funcreg.inference.contrasts import Setting, anyone, check_variable, levels_of, variables_of, with_setting
from funcreg.terms import Factor
from funcreg.terms.kernel import KernelFactor
from funcreg.terms.pointwise import Polylines
from funcreg.terms.variables import Argument

# An average takes as many training subjects as fit so many derivatives of columns, within these bounds.
_FLOATS, _FEWEST, _MOST = 3 * 10**7, 200, 5000
_MOST_VALUES = 5 * 10**7


class Piece(NamedTuple):
    """The derivatives of w columns at S points: (n, w) `weights` times (1 or n, S, w) `slopes`."""

    columns: slice
    weights: Array
    slopes: Array

    def total(self, shares: Array) -> Array:
        """Return the (S, w) sum over the subjects."""
        if len(self.slopes) == 1:
            return shares @ self.weights * self.slopes[0]
        return np.einsum("nw,nsw->sw", shares[:, None] * self.weights, self.slopes)

    def each(self, coefficients: Array) -> Array:
        """Return each subject's derivative of the linear predictor, as (n, S)."""
        weights = self.weights * coefficients[self.columns]
        return (
            weights @ self.slopes[0].T
            if len(self.slopes) == 1
            else (self.slopes @ weights[..., None])[..., 0]
        )


@dataclass(frozen=True, eq=False)
class SensitivityMap:
    """The matrices ``E(t)`` for which the derivative, or with a link its error, is ``E(t) theta psi(t)``.

    It stands in for a `CoefficientMap` wherever bands are made. Random terms do not count.

    Attributes
    ----------
    fit : Fit
    variable : str
    data : Dataset
        The subjects to average over.
    through_link : bool
        Whether the derivative is that of the mean of a family, and not of its linear predictor.
    arguments, points : tuple
        The axis s and its points. Empty for a scalar, and for a curve that acts at the same time only.
    times : ndarray
    """

    fit: Fit
    variable: str
    data: Dataset
    through_link: bool
    arguments: tuple[Argument, ...]
    points: tuple[Array, ...]
    times: Array

    @classmethod
    def of(
        cls, fit: Fit, variable: str, at: Setting | Dataset, s: object, t: object, through_link: bool
    ) -> "SensitivityMap":
        """Read the user's choice of variable, subjects and grids."""
        design = fit.design
        if levels_of(design, check_variable(design, variable)) is not None:
            raise ModelError(
                f"{variable} is categorical, so the response has no derivative by it. "
                f"Use contrast or pairwise({variable!r})."
            )
        argument, times = curve_argument(design, variable), design.response.points(t)
        if argument is None and s is not None:
            reason = "acts at the response's own time only" if variable in design.axes else "is a scalar"
            raise ModelError(f"{variable} {reason}, so there is no s to choose.")
        points = () if argument is None else (argument.grid if s is None else argument.points(s),)
        if (count := len(points[0]) if points else 1) * len(times) > _MOST_VALUES:
            raise ModelError(
                f"The sensitivity would have {count * len(times):,} values. Give a coarser s or t."
            )
        data = at if isinstance(at, Dataset) else _subjects(fit, variable, at, count, through_link)
        return cls(fit, variable, data, through_link, (argument,) if argument else (), points, times)

    @property
    def design(self) -> Design:
        """The model's terms."""
        return self.fit.design

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the derivative, with t last."""
        return (*map(len, self.points), len(self.times))

    @property
    def support(self) -> Array:
        """Where the derivative exists: everywhere, since it is zero where the predictor cannot act."""
        return np.ones(self.shape, dtype=bool)

    @cached_property
    def columns(self) -> Array:
        """The rows of theta that the derivative depends on."""
        blocks = self.design.fixed if self.through_link else self._blocks
        return np.concatenate([np.arange(self.design.width)[block.columns] for block in blocks])

    def matrices(self) -> Iterator[tuple[slice, Array]]:
        """Yield positions in `times`, and the (points, columns) matrix that holds for them."""
        for step, matrix, _ in self._linearized():
            yield step, matrix

    def evaluate(self) -> Array:
        """Return the derivative."""
        return np.hstack([values for *_, values in self._linearized()]).reshape(self.shape)

    def _linearized(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield positions in `times`, their matrix, and the derivative there."""
        varies = self.through_link or any(block.varies_in_time for block in self._blocks)
        fixed, count = sum(block.width for block in self.design.fixed), len(self.data)
        for step in [slice(j, j + 1) for j in range(len(self.times))] if varies else [slice(None)]:
            time = self.design.response.wrap(self.times[step][:1])
            pieces = self._static_pieces + self._pieces(time, varying=True)
            coefficients, shares = self._coefficients[:fixed, step], np.full(count, 1 / count)
            if self.through_link:
                columns, inverse = self._columns(time), self.fit.family.link
                link = columns @ coefficients[:, 0] + self._offsets[:, step][:, 0]
                shares, bends = shares * inverse.inverse_deriv(link), shares * inverse.inverse_deriv2(link)
            matrix = np.zeros((len(self.points[0]) if self.points else 1, fixed))
            for piece in pieces:
                matrix[:, piece.columns] += piece.total(shares)
            values = matrix @ coefficients
            if self.through_link:
                each = np.sum([piece.each(coefficients[:, 0]) for piece in pieces], axis=0)
                matrix += (each.T * bends) @ columns
            yield step, matrix[:, self.columns], values

    @cached_property
    def _blocks(self) -> list[Block]:
        return _blocks_of(self.design, self.variable)

    @cached_property
    def _coefficients(self) -> Array:
        return self.fit.estimate.theta @ self.design.response.basis(self.times).T

    @cached_property
    def _offsets(self) -> Array:
        offset = self.fit.recipe.outcome.offset(self.data, self.times)
        return np.broadcast_to(0.0 if offset is None else offset, (len(self.data), len(self.times)))

    @cached_property
    def _static_pieces(self) -> list[Piece]:
        return self._pieces(self.times[:1], varying=False)

    @cached_property
    def _inputs(self) -> "_Inputs":
        return _Inputs(self.design, self.data)

    def _columns(self, time: Array) -> Array:
        return np.hstack([self._inputs.columns(block, time) for block in self.design.fixed])

    def _pieces(self, time: Array, varying: bool) -> list[Piece]:
        """Differentiate the columns of the terms that do, or do not, depend on the time."""
        blocks = [block for block in self._blocks if block.varies_in_time == varying]
        if self.variable in self.design.axes:
            return [piece for block in blocks for piece in self._by_curve(block, time)]
        return [self._by_scalar(block, time) for block in blocks]

    def _by_curve(self, block: Block, time: Array) -> Iterator[Piece]:
        """Apply the product rule to a term's factors."""
        scalars = block.scalar_values(self._inputs.scalars) / block.scale
        for place, name in enumerate(block.factors):
            if (slopes := self._slopes(self.design.factors[name], time)) is None:
                continue
            others = block.weights[None]
            for other, positions in zip(
                *(_without(each, place) for each in (block.factors, block.monomials.T)), strict=True
            ):
                others = others * block.reduced(other, self._inputs.features(other, time))[:, positions]
            if len(block.factors) > 1:
                slopes = block.reduced(name, slopes)[..., block.monomials[:, place]]
            for j, column in enumerate(scalars.T):
                start = block.start + j * len(block.monomials)
                yield Piece(slice(start, start + len(block.monomials)), column[:, None] * others, slopes)

    def _slopes(self, factor: Factor, time: Array) -> Array | None:
        """Return the (1 or n, S, K) derivatives of a factor's features, if it reads the curve."""
        points = self.points[0] if self.points else time
        if isinstance(factor, KernelFactor):
            parts = [
                self._chained(factor.slopes(self.data, position, points), item.expression, points)
                for position, item in enumerate(factor.inputs)
                if self.variable in item.expression.variables
            ]
            return sum(parts[1:], parts[0]) if parts else None
        if self.variable not in factor.expression.variables:
            return None
        if factor.argument is None:
            spike = _spike(self.arguments[0], points, time[0]) if self.points else np.ones(1)
            return self._chained(spike[None, :, None], factor.expression, time)
        functions = factor.functions(points, time[0]) * factor.support(points, time[0])[:, None]
        return self._chained(functions[None], factor.expression, points)

    def _chained(self, slopes: Array, expression: Expression, points: Array) -> Array:
        """Turn derivatives by a transformed curve, such as log(x), into derivatives by the curve itself."""
        if expression.is_variable:
            return slopes
        curves, scalars = self.data.curves, self.data.scalars
        points = self.arguments[0].wrap(points) if self.arguments else points
        values = {
            name: Polylines.through(curves[name].grid, curves[name].values).at(points)
            if name in curves
            else scalars[name].to_numpy()[:, None]
            for name in expression.variables
        }
        own = values[self.variable].astype(float)
        step = 1e-6 * np.where(own == 0, np.abs(own).mean() or 1.0, np.abs(own))
        try:
            above, below = (expression.evaluate(values | {self.variable: own + h}) for h in (step, -step))
        except DataError:
            raise DataError(
                f"{expression.label} has no derivative at some values of {self.variable}. Choose other "
                "points with s= or subjects with at=, or fit the transformed curve as a variable of its own."
            ) from None
        return slopes * ((above - below) / (2 * step))[..., None]

    def _by_scalar(self, block: Block, time: Array) -> Piece:
        step, *moved = self._shifted
        at, near, far = (each.columns(block, time) for each in (self._inputs, *moved))
        return Piece(
            block.columns, (4 * near - 3 * at - far) / (2 * step[:, None]), np.ones((1, 1, block.width))
        )

    @cached_property
    def _shifted(self) -> tuple[Array, "_Inputs", "_Inputs"]:
        """A step in a scalar, and the subjects one and two steps on.

        The steps lead towards the middle of the training values, since a spline ends where they do.
        """
        values = self.data.scalars[self.variable].to_numpy(dtype=float)
        step = 1e-6 * np.where(values == 0, 1.0, np.abs(values))
        if self.fit.training is not None:
            known = self.fit.sample.data.scalars[self.variable].to_numpy(dtype=float)
            step = np.clip(100 * step, 1e-8 * known.std(), 1e-4 * known.std())
            step = np.where(values > known.mean(), -step, step)
        near, far = (
            _Inputs(
                self.design, replace(self.data, scalars=self.data.scalars.assign(**{self.variable: moved}))
            )
            for moved in (values + step, values + 2 * step)
        )
        return step, near, far


class _Inputs:
    """Some subjects' features and coded scalars. Those that do not depend on the time are computed once."""

    def __init__(self, design: Design, data: Dataset) -> None:
        self.design, self.data, self.scalars = design, data, design.scalar_columns(data)
        self._static: dict[str, Array] = {}

    def features(self, name: str, time: Array) -> Array:
        """Return a factor's (n, K) features at one time, as the columns use them."""
        if name in self._static:
            return self._static[name]
        factor = self.design.factors[name]
        features = factor.features(self.data, time) + (
            0 if self.design.is_centred(name) else factor.centre(time)
        )
        return features[:, 0] if factor.varies_in_time else self._static.setdefault(name, features)

    def columns(self, block: Block, time: Array) -> Array:
        """Return a term's (n, width) columns at one time."""
        features = {name: self.features(name, time) for name in block.factors}
        return block.values(features, self.scalars).reshape(len(self.data), block.width)


def curve_argument(design: Design, variable: str) -> Argument | None:
    """Return the times of a predictor curve, if some term reads it at other times than the response's."""
    for factor in design.factors.values():
        for reader in factor.readers:
            if reader.argument and variable in design.axes and variable in reader.expression.variables:
                return replace(reader.argument, variable=variable)
    return None


def _blocks_of(design: Design, variable: str) -> list[Block]:
    blocks = [block for block in design.fixed if variable in variables_of(design, block.name)]
    if not blocks:
        raise ModelError(
            f"{variable} stands in random terms only, so it does not move the population's mean."
        )
    return blocks


def _subjects(fit: Fit, variable: str, setting: Setting, points: int, through_link: bool) -> Dataset:
    """Return the training subjects at a setting, or one subject if the derivative is the same for all."""
    design, blocks = fit.design, _blocks_of(fit.design, variable)
    read = {
        name
        for block in (design.fixed if through_link else blocks)
        for name in variables_of(design, block.name)
    }
    if not through_link and all(_is_linear_in(design, block, variable) for block in blocks):
        read.remove(variable)
    if not (left_out := sorted(read - set(setting))):
        return with_setting(anyone(fit), setting)
    if fit.training is None:
        raise ModelError(
            f"This sensitivity averages {', '.join(left_out)} over the training subjects, which were not "
            "saved. Give their values with at=, or save the model with data=True."
        )
    data, width = fit.sample.data, sum(block.width for block in blocks)
    rows = design.response.typical_rows(data, int(np.clip(_FLOATS // (points * width), _FEWEST, _MOST)))
    return with_setting(data.take(rows), setting)


def _is_linear_in(design: Design, block: Block, variable: str) -> bool:
    term = design.formula.find(block.name)
    own = [special for special in term.specials if variable in special.variables]
    if variable not in design.axes:
        return not own and term.scalars == (variable,)
    return len(own) == 1 and own[0].kind != KernelFactor.kind and own[0].expression.is_variable


def _spike(argument: Argument, points: Array, time: float) -> Array:
    """Return Dirac's delta at a time, as narrow as the grid allows and with a trapezoid sum of one."""
    grid, steps = argument.grid, np.diff(argument.grid)
    place = np.interp(time, grid, np.arange(len(grid)))
    heights = (
        np.maximum(1 - np.abs(np.arange(len(grid)) - place), 0) / (np.r_[0, steps] + np.r_[steps, 0]) * 2
    )
    return np.interp(points, grid, heights)


def _without(items: tuple | Array, place: int) -> list:
    return [item for j, item in enumerate(items) if j != place]
