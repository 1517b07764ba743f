"""The files that a command reads and writes."""

import argparse
import os
import re
from collections.abc import Collection, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from funcreg._files import resolved
from funcreg.data.files.formats import SUFFIXES
from funcreg.data.files.options import Options, as_texts
from funcreg.data.files.reader import read_source
from funcreg.exceptions import DataError, StorageError


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the options that the user gave."""
    return {name: getattr(args, name) for name in names if name in args}


def sources(arguments: list[str]) -> list[str] | dict[str, str]:
    """Return the paths, by variable if they are written as NAME=FILE."""
    pairs = [text.split("=", 1) for text in arguments if "=" in text[1:] and not os.path.exists(text)]
    if not pairs:
        return arguments
    if len(dict(pairs)) != len(arguments):
        raise DataError("Write NAME=FILE for every file, each with its own name, or for none.")
    return dict(pairs)


def read_data(args: argparse.Namespace, wanted: Collection[str], **defaults: Any) -> Any:
    """Read the data files with the reader's options."""
    options = defaults | given(args, *(field.name for field in fields(Options)))
    options |= {name: as_texts(options.get(name)) for name in ("na", "text")}
    return read_source(sources(args.data), Options(**options), wanted)


def check_outputs(args: argparse.Namespace, outputs: Iterable[str]) -> None:
    """Refuse, before any long work, to write over an input or where writing is bound to fail."""
    taken = dict.fromkeys(_inputs(args), "an input of this command")
    for output in outputs:
        target = resolved(output)
        for other, role in taken.items():
            if target == other or (
                os.path.exists(target) and os.path.exists(other) and target.samefile(other)
            ):
                raise StorageError(f"Will not write {output}: it is {role}. Give another name.")
        if os.path.exists(target) and not os.path.isfile(target):
            raise StorageError(f"Cannot write {output!r}: it is a folder or a device. Give a file name.")
        if not os.path.isdir(target.parent) or not os.access(target.parent, os.W_OK):
            raise StorageError(f"Cannot write {output}: its folder is missing or not writable. Give another.")
        taken[target] = "also another output of this command"
    if "templates" in args and not os.path.isdir(resolved(args.templates)):
        raise StorageError(f"--templates {args.templates} is not a folder. Give the one with your templates.")


def _inputs(args: argparse.Namespace) -> list[Path]:
    data = sources(getattr(args, "data", []))
    named = [*(data.values() if isinstance(data, dict) else data), *getattr(args, "models", [])]
    paths = [resolved(path) for path in (*named, *given(args, "model").values())]
    # A contrast may read a curve from a file.
    values = [
        v
        for text in getattr(args, "contrast", ())
        for v in re.findall(r"=\s*(.*?)\s*(?=,[^,=]+=|\svs\s|$)", text)
    ]
    paths += [resolved(value) for value in values if os.path.isfile(value)]
    paths += [file for path in paths for file in path.glob("*") if file.name.lower().endswith(SUFFIXES)]
    return paths + (list(resolved(args.templates).glob("*")) if "templates" in args else [])
