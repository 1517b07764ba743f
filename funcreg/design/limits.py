"""The largest model that is attempted."""

from funcreg.data import Dataset
from funcreg.design.design import Design
from funcreg.exceptions import ModelError

MAX_COLUMNS = 3000
# Of one dense system. Cross-validation holds about thirty matrices of that size.
MAX_COEFFICIENTS = 4000
# Held at once for all curves or groups.
MAX_FLOATS = 5 * 10**8


def check_size(design: Design, data: Dataset, dense: bool) -> None:
    """Refuse a model that would exhaust the memory, naming the options to lower."""
    size, fixed = design.response.basis.size, [block for block in design.blocks if not block.is_grouping]
    width, values = sum(block.width for block in fixed), design.response.observed(data)[0]
    lower = "Lower k (the response basis), k in f() or hist(), max_products or the order."
    if dense and width * size > MAX_COEFFICIENTS:
        raise ModelError(
            f"The model is too large: {width:,} columns times {size} response functions make "
            f"{width * size:,} coefficients in one system, and the limit is {MAX_COEFFICIENTS:,}. {lower}"
        )
    complete = all(
        data.curves[name].is_complete for name in design.formula.response.variables if name in data.curves
    )
    floats = values.size * sum(block.width for block in fixed if block.varies_in_time)
    floats += 0 if complete else len(values) * size**2
    floats += 0 if complete and design.is_static else len(values) * width
    # Each group keeps its cross-products with the other columns, and these are copied once when it is solved.
    floats += 2 * design.grouping.width * (width + 2) * size**2 if design.grouping else 0
    if floats > MAX_FLOATS:
        raise ModelError(
            f"The model is too large: it would hold {floats * 8 / 1e9:.1f} GB, and the limit is "
            f"{MAX_FLOATS * 8 / 1e9:.0f} GB. {lower}"
        )
