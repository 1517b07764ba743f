"""Text in figures, where the user's names are never read as mathematics and never lack a font."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes

from funcreg.exceptions import warn

# What XML cannot hold, and line breaks.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_LACKING: ContextVar[set[str] | None] = ContextVar("lacking", default=None)


@contextmanager
def installed_fonts() -> Iterator[None]:
    """Draw names with any installed font that has their characters, and warn once if there is none."""
    lacking: set[str] = set()
    token = _LACKING.set(lacking)
    try:
        yield
    finally:
        _LACKING.reset(token)
    if lacking:
        warn(
            [
                f"No installed font has {''.join(sorted(lacking)[:10])!r}, so the figure shows code points. "
                "Install one, such as Noto Sans CJK, or use report(), whose text is drawn by the browser."
            ]
        )


def shorten(name: object, most: int = 48) -> str:
    """Return a name on one line of limited length."""
    text = _UNPRINTABLE.sub(" ", str(name))
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


def literal(names: Sequence[object], most: int = 48) -> tuple[list[str], dict[str, Any]]:
    """Return names as matplotlib should get them, and the text properties that keep them as they are."""
    texts = [shorten(name, most) for name in names]
    style: dict[str, Any] = {"parse_math": False, "usetex": False}
    if (lacking := _LACKING.get()) is None or all(text.isascii() for text in texts):
        return texts, style
    usual = _characters(font_manager.findfont(font_manager.FontProperties()))
    families = {c: _family_with(c) for c in sorted(set("".join(texts))) if ord(c) not in usual}
    if extra := list(dict.fromkeys(filter(None, families.values()))):
        style["fontfamily"] = [*rcParams["font.family"], *extra]
    escapes = {ord(c): ascii(c)[1:-1] for c, family in families.items() if family is None}
    lacking.update(map(chr, escapes))
    return [text.translate(escapes) for text in texts], style


def write(setter: Any, name: object, most: int = 48, **properties: Any) -> None:
    """Call a method such as ``ax.set_xlabel`` with a name."""
    (text,), style = literal([name], most)
    setter(text, **style, **properties)


def legend(ax: Axes, handles: Sequence[Any], names: Sequence[object], columns: int = 3) -> None:
    """Put a legend along the top, in room made for it above the data."""
    texts, style = literal(names, 24)
    columns = max(min(columns, 56 // (max(map(len, texts)) + 5)), 1)
    # The limits stay free for the next panel on a shared axis, and those that the user fixed stay fixed.
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.dataLim.intervaly)
    top = scale.inverted().transform([high + 0.11 * -(-len(texts) // columns) * (high - low)])[0]
    ax.update_datalim([(0, top)], updatex=False)
    ax.autoscale_view(scalex=False)
    # Labels are filled in afterwards, as matplotlib hides those that start with an underscore.
    box = ax.legend(
        handles, ["-"] * len(texts), loc="upper left", ncols=columns, frameon=False, fontsize="small",
        borderaxespad=0.1, handlelength=1.4, handletextpad=0.5, columnspacing=1.1,
    )  # fmt: skip
    for artist, text in zip(box.get_texts(), texts, strict=True):
        artist.set(text=text, **style)


@cache
def _characters(path: str) -> frozenset[int]:
    return frozenset(font_manager.get_font(path).get_charmap())


@cache
def _family_with(character: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name))
    for font in fonts:
        # "Last Resort" has a placeholder for every character.
        if font.style == "normal" and font.weight == 400 and "Last" not in font.name:
            with suppress(OSError, RuntimeError):
                if font_manager.get_font(font.fname).get_char_index(ord(character)):
                    return font.name
    return None
