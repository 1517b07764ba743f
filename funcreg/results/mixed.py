"""The groups' curves and the variance of each level, labelled by group and time."""

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.design.block import Block
from funcreg.design.design import Design
from funcreg.exceptions import ModelError
from funcreg.fitting.levels import term_columns
from funcreg.inference.analysis import Analysis
from funcreg.inference.mixed import level_roots


def _random_blocks(design: Design) -> tuple[Block, ...]:
    if not design.random:
        raise ModelError(f"{design.formula.text!r} has no random term. Add one, such as re(subject).")
    return design.random


def _time_labels(design: Design, times: Array) -> pd.Index:
    time = design.response.time
    return time.labels(times) if time else pd.Index([design.response.expression.label])


def random_effects(analysis: Analysis, term: str | None, t: object) -> pd.DataFrame:
    """Return each group's curve for one random term."""
    design = analysis.fit.design
    blocks = _random_blocks(design)
    block = blocks[0] if term is None else design.block(term)
    if not block.is_grouping:
        raise ModelError(f"{block.name} is not random. Choose from {', '.join(b.name for b in blocks)}.")
    grouping, argument = design.formula.find(block.name).grouping, design.factors[block.factors[0]].argument
    assert grouping is not None and argument is not None
    index, times = argument.labels(argument.grid), design.response.points(t)
    if len(grouping.variables) > 1:
        index = pd.MultiIndex.from_tuples(list(index), names=grouping.variables)
    values = analysis.fit.estimate.theta[block.columns] @ design.response.basis(times).T
    labels = design.coding.labels.get(block.name, ("",))
    parts = [pd.DataFrame(part, index, _time_labels(design, times)) for part in np.split(values, len(labels))]
    return parts[0] if len(parts) == 1 else pd.concat(parts, keys=labels, names=["column"])


def variance_components(analysis: Analysis, t: object) -> pd.DataFrame:
    """Return the variance over time of each random term's curves, and of the residual."""
    design = analysis.fit.design
    columns: dict[str, Array] = {}
    blocks, roots, times = _random_blocks(design), level_roots(analysis.fit), design.response.points(t)
    for block, (level, own) in zip(blocks, term_columns(blocks), strict=True):
        labels = design.coding.labels.get(block.name, ())
        names = [f"{block.factors[0]}:{label}" for label in labels] if len(labels) > 1 else [block.name]
        variances = np.sum((design.response.basis(times) @ roots[level][own]) ** 2, axis=2)
        columns.update(zip(names, variances, strict=True))
    nodes, variances = analysis.residual_variance
    columns["residual"] = np.interp(design.response.wrap(times), nodes, variances)
    return pd.DataFrame(columns, _time_labels(design, times)).rename_axis(columns="level")
