"""How the scalar columns of a term relate to those of the terms that it contains."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from funcreg._linalg import eigenpairs
from funcreg._typing import Array
from funcreg.exceptions import DataError
from funcreg.formula import Formula, Term


def special_names(term: Term) -> tuple[str, ...]:
    """Return the sorted special factors of a term, with repeats."""
    return tuple(sorted(special.name for special in term.specials))


def contains(outer: Sequence[str], inner: Sequence[str]) -> bool:
    """Tell whether every factor of `inner` is in `outer`, as often."""
    return not Counter(inner) - Counter(outer)


def _regress(
    target: Array, terms: Sequence[Term], scalars: Mapping[str, Array]
) -> tuple[dict[str, Array], Array]:
    """Return the least-squares coefficients of columns on those of some terms, and the residuals."""
    if not terms:
        return {}, target
    if len(terms) == 1 and scalars[terms[0].name] is target:
        return {terms[0].name: np.eye(target.shape[1])}, np.zeros((1, target.shape[1]))
    columns = np.hstack([scalars[term.name] for term in terms])
    norms = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    solution = np.linalg.lstsq(columns / norms, target)[0] / norms[:, None]
    cuts = np.cumsum([scalars[term.name].shape[1] for term in terms])[:-1]
    names = [term.name for term in terms]
    return dict(zip(names, np.split(solution, cuts), strict=True)), target - columns @ solution


def _family(formula: Formula, specials: Sequence[str], constant: bool = True) -> list[Term]:
    """Return the terms with these special factors. A constant one can absorb only what is `constant`."""
    terms = (term for term in formula.terms if constant or not term.constant)
    return [term for term in terms if special_names(term) == tuple(specials)]


def standardize(term: Term, formula: Formula, scalars: Mapping[str, Array]) -> dict[str, Array]:
    """Return the mixing that makes a term's scalar columns orthonormal and free of its margins.

    The penalty then depends neither on a scalar's units and origin nor on a factor's reference level.
    """
    if not term.scalars:
        return {term.name: np.ones((1, 1))}
    columns = scalars[term.name]
    family = _family(formula, special_names(term), term.constant)
    margins = [other for other in family if other is not term and contains(term.key, other.key)]
    solution, rest = _regress(columns, margins, scalars)
    norms = np.linalg.norm(rest, axis=0)
    useful = norms > 1e-10 * np.linalg.norm(columns, axis=0)
    if not useful.any():
        raise DataError(f"{term.name} is constant, or repeats the terms that it contains. Remove it.")
    scales = np.divide(1, norms, out=np.zeros_like(norms), where=useful)
    variances, vectors = eigenpairs((rest * scales).T @ (rest * scales))
    kept = variances > 1e-12 * variances[-1]
    whitening = scales[:, None] * vectors[:, kept] * np.sqrt(len(columns) / variances[kept])
    return {term.name: whitening} | {name: -matrix @ whitening for name, matrix in solution.items()}


def spills(
    term: Term, formula: Formula, scalars: Mapping[str, Array], mixing: Mapping[str, Array]
) -> dict[str, Array]:
    """Express a term's scalar columns by those of each group of terms with fewer special factors."""
    names = special_names(term)
    result: dict[str, Array] = {}
    for lower in dict.fromkeys(map(special_names, formula.terms)):
        if lower != names and contains(names, lower):
            for source, matrix in mixing.items():
                solutions = _regress(scalars[source], _family(formula, lower, term.constant), scalars)[0]
                for target, solution in solutions.items():
                    result[target] = result.get(target, 0) + solution @ matrix
    return result


def alias_notes(formula: Formula, scalars: Mapping[str, Array]) -> list[str]:
    """Report terms whose scalar columns the other terms can imitate exactly."""
    aliased: list[str] = []
    for specials in dict.fromkeys(special_names(term) for term in formula.terms if term.scalars):
        family = _family(formula, specials)
        columns = np.linalg.qr(np.hstack([scalars[term.name] for term in family]), mode="r")
        norms = np.linalg.norm(columns, axis=0)
        _, values, vectors = np.linalg.svd(columns / np.where(norms > 0, norms, 1))
        shares = np.sum(vectors[np.count_nonzero(values > 1e-11) :] ** 2, axis=0)
        owners = np.repeat([term.name for term in family], [scalars[term.name].shape[1] for term in family])
        aliased += dict.fromkeys(owners[shares > 1e-8].tolist())
    if not aliased:
        return []
    return [
        f"The columns of {', '.join(aliased)} are collinear, so the data cannot tell their effects apart. "
        "Predictions for similar subjects are sound. Remove a term, or merge levels."
    ]


def centrable_factors(formula: Formula, scalars: Mapping[str, Array]) -> tuple[str, ...]:
    """Return the special factors whose mean can be subtracted without leaving the model."""

    def has_margin(term: Term, factor: str) -> bool:
        lower, columns = list(special_names(term)), scalars[term.name]
        lower.remove(factor)
        rest = _regress(columns, _family(formula, lower, term.constant), scalars)[1]
        return bool(np.linalg.norm(rest) <= 1e-8 * np.linalg.norm(columns))

    return tuple(
        special.name
        for special in formula.specials
        if all(has_margin(term, special.name) for term in formula.terms if special in term.specials)
    )
