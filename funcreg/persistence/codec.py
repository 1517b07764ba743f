"""Between a tree of objects, and JSON that refers to arrays by name."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from funcreg._typing import Array
from funcreg.exceptions import StorageError
from funcreg.persistence.archive import ARRAY_KINDS
from funcreg.persistence.kind import Kind
from funcreg.persistence.labels import LABEL_KINDS
from funcreg.persistence.records import record_kinds
from funcreg.persistence.tables import TABLE_KINDS

TAG = "@"
_CONTAINERS = [
    Kind("list", list, ("items",), lambda items: (tuple(items),), list),
    Kind("dict", dict, ("items",), lambda mapping: (tuple(mapping.items()),), dict),
]


def all_kinds() -> list[Kind]:
    """Return every kind of object that has a tag, except arrays."""
    return [*_CONTAINERS, *LABEL_KINDS, *TABLE_KINDS, *record_kinds()]


def encode(root: Any) -> tuple[Any, dict[str, Array]]:
    """Return the JSON tree of an object, and the arrays that it names."""
    kinds = {kind.type: kind for kind in all_kinds()}
    arrays: dict[str, Array] = {}

    def visit(value: Any) -> Any:
        value = _native(value)
        if value is None or isinstance(value, str | int) or (type(value) is float and math.isfinite(value)):
            return value
        if isinstance(value, tuple):
            return [visit(item) for item in value]
        if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_KINDS:
            name = f"arrays/{len(arrays)}.npy"
            # The order in memory is kept, since the last digits of a matrix product depend on it.
            arrays[name] = value if value.flags.forc else value.copy(order="K")
            return {TAG: "array", "file": name}
        kind = kinds.get(type(value)) or (kinds[pd.Index] if isinstance(value, pd.Index) else None)
        if kind is None:
            raise StorageError(
                f"The model holds a {type(value).__name__} ({value!r:.40}), which cannot be saved. "
                "Label subjects and categories with text, numbers or dates, and fit again."
            )
        return {TAG: kind.tag, **dict(zip(kind.fields, map(visit, kind.split(value)), strict=True))}

    return visit(root), arrays


def decode(tree: Any, read_array: Callable[[str], Array]) -> Any:
    """Build the object that a JSON tree describes, from known kinds only."""
    kinds, used = {kind.tag: kind for kind in all_kinds()}, set()

    def visit(node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(visit, node))
        if not isinstance(node, dict):
            return node
        if node[TAG] == "array":
            # Otherwise a small file could fill the memory with copies.
            if node["file"] in used:
                raise ValueError("it uses an array twice")
            used.add(node["file"])
            return read_array(node["file"])
        if (kind := kinds.get(node[TAG])) is None:
            raise ValueError(f"it holds a {node[TAG]!r}, which this version of funcreg does not know")
        if differing := node.keys() ^ {TAG, *kind.fields}:
            raise ValueError(f"its {kind.tag} differs from this version's in {min(differing)!r}")
        return kind.build(*(visit(node[name]) for name in kind.fields))

    return visit(tree)


def _native(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    return value.item() if isinstance(value, np.generic) else value
