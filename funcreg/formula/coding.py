"""The scalar part of every term, coded so that the whole right-hand side has full rank."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import TypeAlias

import formulaic
import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.exceptions import DataError
from funcreg.formula.parser import Formula
from funcreg.formula.scalars import ScalarFactor

MAX_COLUMNS = 2000
# A product of factors, each with whether it is reduced to contrasts. A term has one or more, side by side.
Part: TypeAlias = tuple[tuple[str, bool], ...]


@dataclass(frozen=True, eq=False)
class ScalarCoding:
    """The columns of a formula's scalar factors, frozen at the training data.

    Attributes
    ----------
    factors : dict
        Each scalar factor with its levels and state, by its text.
    parts : dict
        For each term that has scalar factors, the products that make up its columns.
    """

    factors: dict[str, ScalarFactor]
    parts: dict[str, tuple[Part, ...]]

    @classmethod
    def fit(cls, formula: Formula, frame: pd.DataFrame) -> "ScalarCoding":
        """Learn the levels, contrasts and transforms.

        Parameters
        ----------
        formula : Formula
            The whole formula, since a factor's contrasts depend on the other terms.
        frame : DataFrame
            The scalar variables, one row per curve, without missing values.
        """
        texts = dict.fromkeys(text for term in formula.terms for text in term.scalars)
        factors = {text: ScalarFactor.fit(text, frame) for text in texts}
        coding = cls(factors, _full_rank_parts(formula, factors))
        for name, parts in coding.parts.items():
            widths = [prod(factors[text].width - reduced for text, reduced in part) for part in parts]
            if sum(widths) > MAX_COLUMNS:
                raise DataError(
                    f"The term {name} would have {sum(widths)} columns (the limit is {MAX_COLUMNS}). "
                    "Merge categories, use re() for many groups, or convert text to numbers."
                )
            if not sum(widths):
                raise DataError(
                    f"The term {name} has no columns: a factor in it takes only one value in the rows used. "
                    "Remove it from the formula."
                )
        coding.labels  # noqa: B018 (reports an unknown reference level now)
        return coding

    @cached_property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """The names of each term's columns."""
        return {
            name: tuple(
                ":".join(labels) or "1"
                for part in parts
                for labels in product(*(self.factors[text].labels(reduced) for text, reduced in part))
            )
            for name, parts in self.parts.items()
        }

    @cached_property
    def _codings(self) -> tuple[tuple[str, bool], ...]:
        return tuple(dict.fromkeys(item for parts in self.parts.values() for part in parts for item in part))

    @cached_property
    def reference_levels(self) -> dict[str, str]:
        """The reference level of each factor that has treatment contrasts in some term."""
        factors = [self.factors[text] for text, reduced in self._codings if reduced]
        return {factor.label: level for factor in factors if (level := factor.reference) is not None}

    def columns(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Return an array of shape (rows, columns) for each term that has scalar factors."""
        coded = {
            (text, reduced): self.factors[text].columns(frame, reduced) for text, reduced in self._codings
        }

        def multiply(part: Part) -> Array:
            result = np.ones((len(frame), 1))
            for item in part:
                shape = len(frame), result.shape[1] * coded[item].shape[1]
                result = np.einsum("ij,ik->ijk", result, coded[item]).reshape(shape)
            return result

        columns = {name: np.hstack([multiply(part) for part in parts]) for name, parts in self.parts.items()}
        for name, values in columns.items():
            if not np.isfinite(values).all():
                raise DataError(f"The term {name} overflows. Rescale its variables.")
        return columns


def _full_rank_parts(formula: Formula, factors: dict[str, ScalarFactor]) -> dict[str, tuple[Part, ...]]:
    """Ask formulaic which factors each term must reduce to contrasts.

    The answer depends only on which factors are categorical, so two rows of stand-ins are enough. The
    special factors of a term, taken together, stand in as one numeric column.
    """
    if not any(factor.spans_intercept for factor in factors.values()):
        return {t.name: (tuple((text, False) for text in t.scalars),) for t in formula.terms if t.scalars}
    aliases: dict[object, str] = {text: f"v{index}" for index, text in enumerate(factors)}
    products, terms = [], sorted(formula.terms, key=lambda term: len(term.key))
    for term in terms:
        specials = tuple(sorted(special.name for special in term.specials))
        names = [aliases[text] for text in term.scalars]
        if specials:
            names.append(aliases.setdefault(specials, f"v{len(aliases)}"))
        products.append(":".join(names) or "1")
    categorical = {aliases[text] for text, factor in factors.items() if factor.spans_intercept}
    frame = pd.DataFrame(
        {v: pd.Categorical([0, 1]) if v in categorical else [1.0, 1.0] for v in aliases.values()}
    )
    spec = formulaic.Formula(products, _ordering="none").get_model_matrix(frame, output="numpy").model_spec
    parts = {}
    for term, structure in zip(terms, spec.structure, strict=True):
        scopes = [
            {item.factor.expr: item.reduced for item in scope.factors} for scope in structure.scoped_terms
        ]
        if term.scalars:
            parts[term.name] = tuple(
                tuple((text, scope[aliases[text]]) for text in term.scalars if aliases[text] in scope)
                for scope in scopes
            )
    return parts
