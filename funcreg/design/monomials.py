"""The distinct products of features that make up a term."""

import heapq
from collections import Counter
from collections.abc import Sequence
from math import comb, factorial, prod

import numpy as np

from funcreg._typing import Array


def count_monomials(names: Sequence[str], sizes: Sequence[int]) -> int:
    """Count the distinct products that take one feature from each of the named factors."""
    size = dict(zip(names, sizes, strict=True))
    return prod(comb(size[name] + power - 1, power) for name, power in Counter(names).items())


def smoothest_monomials(names: Sequence[str], roughness: Sequence[Array], limit: int) -> Array:
    """Return the feature positions of about the `limit` smoothest products, one row each.

    Equal names must be adjacent. A product's roughness is the sum of its features'. Products that tie with
    the last are kept too, so that the order of the factors cannot matter.
    """
    if len(names) == 1:
        return np.arange(len(roughness[0]))[:, None]
    levels = [values.tolist() for values in roughness]
    start = (0,) * len(names)
    heap, seen = [(sum(values[0] for values in levels), start)], {start}
    found: list[tuple[int, ...]] = []
    last = 0.0
    while heap and (len(found) < limit or (heap[0][0] <= last * (1 + 1e-7) and len(found) < 2 * limit)):
        last, index = heapq.heappop(heap)
        found.append(index)
        for slot, k in enumerate(index):
            repeated = slot > 0 and names[slot] == names[slot - 1]
            step = (*index[:slot], k + 1, *index[slot + 1 :])
            if k + 1 < len(levels[slot]) and not (repeated and k + 1 > index[slot - 1]) and step not in seen:
                seen.add(step)
                heapq.heappush(heap, (last + levels[slot][k + 1] - levels[slot][k], step))
    return np.array(sorted(found), dtype=int).reshape(len(found), len(names))


def monomial_weights(names: Sequence[str], monomials: Array) -> Array:
    """Return the root of the number of tensor entries behind each product, to keep the penalty's value."""
    if len(set(names)) == len(names):
        return np.ones(len(monomials))
    orderings = prod(map(factorial, Counter(names).values()))
    repeats = [
        prod(map(factorial, Counter(zip(names, row, strict=True)).values())) for row in monomials.tolist()
    ]
    return np.sqrt([orderings / count for count in repeats])
