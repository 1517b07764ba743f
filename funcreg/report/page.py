"""From templates and their variables to a file."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from funcreg.exceptions import ModelError

_PACKAGE = Path(__file__).resolve().parents[1]


@cache
def _environment(folder: Path | None) -> jinja2.Environment:
    # A wheel has the templates inside the package, and a source checkout beside it.
    own = jinja2.FileSystemLoader(
        next(p for p in (_PACKAGE / "templates", _PACKAGE.parent / "templates") if p.is_dir())
    )
    loaders: list[jinja2.BaseLoader] = [jinja2.PrefixLoader({"funcreg": own}), own]
    return jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.FileSystemLoader(folder), *loaders] if folder else loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        # The user's files may come and go between two reports.
        cache_size=0 if folder else 50,
    )


def check_options(title: object, templates: object) -> Path | None:
    """Refuse bad options before any work is done, and return the user's folder."""
    if title is not None and not isinstance(title, str):
        raise ModelError(f"title must be text, not {title!r}.")
    if templates is None:
        return None
    if not isinstance(templates, str | os.PathLike) or not Path(templates).expanduser().is_dir():
        raise ModelError(f"templates must be a folder, but {templates!r} is not one. Check the path.")
    folder = Path(templates).expanduser().resolve()
    names = [name for name in _environment(None).list_templates() if "/" not in name]
    if not any((folder / name).is_file() for name in names):
        raise ModelError(f"{folder} holds no template to use. Name yours as one of {', '.join(names)}.")
    return folder


def render(template: str, variables: dict[str, Any], folder: Path | None) -> bytes:
    """Return a page as UTF-8."""
    try:
        return _environment(folder).get_template(template).render(variables).encode(errors="replace")
    except (jinja2.TemplateError, UnicodeDecodeError, RecursionError) as error:
        if folder is None:
            raise
        place = (
            f" in {error.name}, line {error.lineno}" if isinstance(error, jinja2.TemplateSyntaxError) else ""
        )
        raise ModelError(
            f"The templates in {folder} failed{place}: {type(error).__name__}: {error}. They must be "
            'Jinja2 in UTF-8, and build on a built-in one as in {% extends "funcreg/report.html" %}.'
        ) from error
