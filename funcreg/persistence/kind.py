"""How one type of object is taken apart for saving, and built again."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Kind:
    """A type that a saved model may hold.

    Attributes
    ----------
    tag : str
        Its name in the file, which never changes.
    type : type
    fields : tuple of str
        The names of its parts in the file.
    split : callable
        Returns an object's parts, in that order.
    build : callable
        Takes the parts in that order, which may be anything, and returns the object or raises.
    """

    tag: str
    type: Any
    fields: tuple[str, ...]
    split: Callable[[Any], tuple]
    build: Callable[..., Any]


def attributes(tag: str, cls: type, *names: str, build: Callable[..., Any] | None = None) -> Kind:
    """Return the kind that is saved as some attributes, and by default built from them by keyword."""

    def by_keyword(*parts: Any) -> Any:
        return cls(**dict(zip(names, parts, strict=True)))

    return Kind(tag, cls, names, lambda value: tuple(getattr(value, n) for n in names), build or by_keyword)


def record(tag: str, cls: type, build: Callable[..., Any] | None = None) -> Kind:
    """Return the kind of a dataclass. Only its fields are saved, never what it has cached."""
    return attributes(tag, cls, *(field.name for field in dataclasses.fields(cls) if field.init), build=build)


def text(tag: str, cls: type, write: Callable[[Any], str], read: Callable[[str], Any]) -> Kind:
    """Return the kind that is saved as one piece of text."""

    def build(content: Any) -> Any:
        if not isinstance(content, str):
            raise TypeError(f"a {tag} is not text")
        return read(content)

    return Kind(tag, cls, ("text",), lambda value: (write(value),), build)
