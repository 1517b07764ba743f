"""The options that settle what a file leaves open, and the limits on its size."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from funcreg.data.files.sheet import warn
from funcreg.exceptions import DataError

MAX_CELLS = 20_000_000
BYTES_PER_CELL = 25


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`, checked."""

    id: str | None = None
    time: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    sheet: str | None = None
    header_row: int | None = None
    na: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    duplicates: str = "error"
    max_cells: int = MAX_CELLS
    header_rows: int | None = None
    transpose: bool | None = None
    # If given, this collects the notes that belong to a fit, which are otherwise warnings.
    notes: list[str] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        choices: dict[str, tuple[Any, ...]] = {
            "decimal": (None, ".", ","),
            "dayfirst": (None, True, False),
            "transpose": (None, True, False),
            "duplicates": ("error", "mean", "first", "last"),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise DataError(f"{name}={getattr(self, name)!r} is not one of {allowed}.")
        for name in ("id", "time", "encoding", "sep", "sheet"):
            if not isinstance(getattr(self, name), str | None):
                raise DataError(f"{name}={getattr(self, name)!r} must be text.")
        if self.sep in ("tab", r"\t"):
            object.__setattr__(self, "sep", "\t")
        if self.sep is not None and (len(self.sep) != 1 or self.sep in '"\r\n'):
            raise DataError(f"sep={self.sep!r} must be one character, such as ',' or ';', or 'tab'.")
        if self.id is not None and self.id == self.time:
            raise DataError(f"id= and time= must name different columns, not both {self.id!r}.")
        for name, value in (("header_row", self.header_row or 0), ("max_cells", self.max_cells)):
            if not isinstance(value, Integral) or value < 0:
                raise DataError(f"{name}={value!r} must be a whole number, and not negative.")
        if self.header_rows is not None and not (
            isinstance(self.header_rows, Integral) and self.header_rows > 0
        ):
            raise DataError(
                f"header_rows={self.header_rows!r} must be 1 or more. For none, give header_row=0."
            )

    def note(self, notes: Iterable[str]) -> None:
        """Keep notes for the fit, or else issue them."""
        for note in notes:
            (warn if self.notes is None else self.notes.append)(note)

    @property
    def max_bytes(self) -> int:
        """The most bytes that a file may hold once unpacked. Small files always pass."""
        return max(BYTES_PER_CELL * self.max_cells, 2**20)

    def check_size(self, where: str, *, cells: int = 0, size: int = 0) -> None:
        """Refuse a file that holds too many cells, or too many bytes."""
        if cells > self.max_cells or size > self.max_bytes:
            limit = (
                f"{self.max_cells:,} cells"
                if cells > self.max_cells
                else f"{self.max_bytes:,} bytes unpacked"
            )
            raise DataError(
                f"{where} exceeds the limit of {limit}. If memory allows, raise max_cells={self.max_cells}."
            )


def as_texts(values: Any) -> tuple[str, ...]:
    """Return an option that may be one value or several as a tuple of text."""
    if values is None:
        return ()
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return tuple(map(str, values if several else [values]))
