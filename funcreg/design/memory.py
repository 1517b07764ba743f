"""The refusal of a fit that the machine's memory cannot hold, before anything large is allocated."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from funcreg._typing import Array
from funcreg.design.design import Design
from funcreg.exceptions import ModelError

# How many arrays a fit holds at its peak, as measured: of the response's points, of the curves' columns,
# of the coefficients, and of columns by columns. The first is for a family or gaps; other fits need half.
_POINT_COPIES, _COLUMN_COPIES, _COEFFICIENT_COPIES, _SQUARE_COPIES = 22, 5, 20, 12
# The columns that vary in time are held whole, and once more in folds.
_VARYING_COPIES = 3
_MAX_PAPER_COEFFICIENTS = 4000
_UNKNOWN_MEMORY = 16 * 2**30


@cache
def memory_limit() -> int:
    """Return the bytes of the machine's memory, or of the container's if that is less."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=_UNKNOWN_MEMORY)


def check_paper_size(columns: int, functions: int) -> None:
    """Refuse more coefficients than the paper's penalty can take, as it needs them all in one system."""
    if columns * functions > _MAX_PAPER_COEFFICIENTS:
        raise ModelError(
            f"The model is too large: {columns:,} columns times {functions} response functions make "
            f"{columns * functions:,} coefficients in one system, and the limit is "
            f"{_MAX_PAPER_COEFFICIENTS:,}. Lower k (the response basis), k in f() or hist(), or the order."
        )


def check_size(design: Design, values: Array, is_pooled: bool) -> None:
    """Refuse a model for (n, m) response values, naming the remedy for its largest part."""
    count, points = values.shape
    varying = sum(block.width for block in design.fixed if block.varies_in_time)
    width, size = sum(block.width for block in design.fixed), design.response.basis.size
    if design.paper:
        check_paper_size(width, size)
    held = 0 if is_pooled else count
    floats = {
        "Fit a random sample of the curves, or average neighbouring times": _POINT_COPIES * held * points,
        "Lower k or lag in hist(), or fit a sample of the curves": _VARYING_COPIES * held * points * varying,
        "Lower k in f(), max_products or the order": _COLUMN_COPIES * held * (width - varying)
        + _SQUARE_COPIES * min(count, width) * width,
        "Lower k, the size of the response basis": (_COEFFICIENT_COPIES * width + 4 * points) * size,
    }
    if (needed := 8 * sum(floats.values())) > memory_limit():
        raise ModelError(
            f"The model is too large: {count:,} curves of {points:,} points and {width:,} columns may need "
            f"{needed / 1e9:.1f} GB, and this machine has {memory_limit() / 1e9:.1f} GB. "
            f"{max(floats, key=floats.__getitem__)}."
        )
