"""Messages for a person at a terminal: plain lines, with options spelled as on the command line."""

import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from funcreg.exceptions import FuncregWarning

# What the library's messages say, and what that means here.
_PHRASES = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "read_table(..., transpose=True)": "--transpose",
    "transpose=False": "--no-transpose",
    "transpose=True": "--transpose",
    " (see read_table)": "",
    "table.groupby([id, time]).mean() or read_table(..., duplicates='mean')": "--duplicates mean",
    "Save with data=True": "Save without --no-data",
    "save the model with data=True": "save the model without --no-data",
    "folds=None": "--folds 0",
}
# k, basis and period are not here, as they are also options inside a formula.
_OPTIONS = (
    "id|time|align|cut|unwrap|encoding|sep|decimal|sheet|header_rows?|na|text|duplicates|max_cells"
    "|max_bytes|errors|family|penalty|criterion|cov_type|alpha|scale|offset|exposure|trials|groups"
)
# Text in quotes is the user's own, and is matched only to be passed over.
_PYTHON = re.compile(
    r"""(?<!\w)(?:'[^'\n]*'|"[^"\n]*")|"""
    + "|".join(map(re.escape, _PHRASES))
    + rf"""|(?<![^\s(])(?P<option>{_OPTIONS})=(?:'(?P<word>\w+)'|(?=['"\w-])(?P<valued>))?"""
)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def prepare_streams() -> None:
    """Let text that the terminal cannot encode come out as escapes, and output to a closed stream vanish."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, io.StringIO())
        elif isinstance(stream := getattr(sys, name), io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def discard_output() -> None:
    """Keep Python from failing again when it flushes stdout on exit."""
    with suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def printable(text: str) -> str:
    """Escape the characters with which a name in a file could drive the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def complain(level: str, message: str) -> None:
    """Write an error or a warning to stderr."""
    tell(f"funcreg: {level}: {_PYTHON.sub(_as_flag, message)}")


def tell(line: str) -> None:
    """Write a line to stderr."""
    print(printable(line), file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, without the place in the source."""
    shown = set()

    def show(message: Any, *_: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            complain("warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", FuncregWarning)
        setattr(warnings, "showwarning", show)  # noqa: B010 (mypy takes it for a method)
        yield


def _as_flag(match: re.Match[str]) -> str:
    if not match["option"]:
        return _PHRASES.get(match[0], match[0])
    # A word loses its quotes, which Windows' shell would pass on.
    value = f" {match['word']}" if match["word"] else "" if match["valued"] is None else " "
    return "--" + match["option"].replace("_", "-") + value
