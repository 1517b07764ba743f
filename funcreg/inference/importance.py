"""How much each term matters, measured on curves that the fit has not seen."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np

from funcreg.fitting.fit import Fit
from funcreg.formula.terms import Term
from funcreg.inference.validation import cross_validate, independent_units


def partial_rsquared(fit: Fit, folds: int, seed: int, n_jobs: int, progress: bool | None) -> dict[str, float]:
    """Return the share of held-out error that each term removes, given the terms that do not contain it."""
    formula, units = fit.recipe.formula, independent_units(fit, None)
    random = {block.name for block in fit.design.blocks if block.is_grouping}

    @cache
    def error(terms: tuple[Term, ...]) -> float:
        recipe = replace(fit.recipe, formula=replace(formula, terms=terms or (Term("Intercept"),)))
        if terms and recipe.lam is not None and recipe.lam.ndim == 2:
            recipe = replace(recipe, lam=recipe.lam[[formula.terms.index(term) for term in terms]])
        elif recipe.lam is not None and recipe.lam.ndim == 2:
            recipe = replace(recipe, lam=None)
        return cross_validate(replace(fit, recipe=recipe), units, folds, seed, n_jobs, progress).error

    shares = {}
    for term in formula.terms:
        # A group that is held out has no curve of its own, so a random term cannot be measured this way.
        if term.key and term.name not in random:
            kept = [
                t
                for t in formula.terms
                if t is term or t.name in random or Counter(term.key) - Counter(t.key)
            ]
            without = error(tuple(other for other in kept if other is not term))
            shares[term.name] = 1 - error(tuple(kept)) / without if without > 0 else np.nan
    return shares
