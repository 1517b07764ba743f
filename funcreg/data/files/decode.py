"""From bytes to text."""

import codecs
import re

from funcreg.data.files.sheet import warn
from funcreg.exceptions import DataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN_PAGES = ["cp1252", "cp1250", "mac_roman"]
_OTHER_PAGES = ["cp932", "euc_jp", "cp1251", "gb18030", "cp949", "big5"]


def decode(raw: bytes, where: str, encoding: str | None) -> str:
    """Decode a file by the given encoding, its byte-order mark, or else its content."""
    encoding = encoding or _marked_encoding(raw) or _guess_encoding(raw, where)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        row = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{where}, row {row}: the text is not valid {encoding}. Name its encoding with encoding=."
        ) from None
    except (LookupError, ValueError):
        raise DataError(f"encoding={encoding!r} is unknown. Try 'utf-8', 'cp1252' or 'cp932'.") from None
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"{where}, row {row} holds a zero byte: it is damaged, or is of a format that is not read. "
            "If it is UTF-16 text, give encoding=."
        )
    return text.replace("\ufeff", "").rstrip("\x1a")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = raw[:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) > len(raw[:4096]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in raw or _decodes(raw, "utf-8"):
        return "utf-8"
    # UTF-8 with a stray byte must not be taken for a code page.
    text = raw[: 2**18].decode("utf-8", errors="replace")
    return "utf-8" if len(re.findall("[^\0-\x7f\ufffd]", text)) > 2 * text.count("\ufffd") else None


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _guess_encoding(raw: bytes, where: str) -> str:
    """Pick a code page. They all agree on digits, so a wrong pick can only garble names."""
    from charset_normalizer import from_bytes

    # Judge by the words alone: among thousands of numbers, every code page looks right.
    start = max(0, re.search(rb"[\x80-\xff]|$", raw).start() - 40)  # type: ignore[union-attr]
    cells = dict.fromkeys(re.split(rb'[\r\n\t,;"]', raw[start : start + 2**18])[:-1] or [raw[start:][:200]])
    words = b" ".join(cell for cell in cells if not cell.isascii())
    runs = re.findall(rb"[\x80-\xff]+", words)
    latin = sum(map(len, runs)) <= 1.25 * len(runs)  # accents stand alone between plain letters
    pages = _LATIN_PAGES if latin else _OTHER_PAGES + _LATIN_PAGES
    pages = [page for page in pages if _decodes(raw, page)]
    chaos = {
        page: match.chaos
        for match in from_bytes(words, cp_isolation=pages)
        for page in match.could_be_from_charset
    }
    # Short samples tell little, so a likelier page gives way only to a clearly better one.
    encoding = min(pages, key=lambda page: chaos.get(page, 0.3) + 0.1 * pages.index(page))
    example = words.decode(encoding, errors="ignore")[:30]
    warn(
        f"{where} is not UTF-8 and was read with encoding={encoding!r}. "
        f"If {example!r} looks wrong, give another."
    )
    return encoding
