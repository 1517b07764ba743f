"""Makes a site of pages that are written to be read in the repository too."""

import os
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

DOCS = Path(__file__).parents[1]
# The pages whose text lies outside docs/.
BORROWED = {"index": DOCS.parent / "README.md", "contributing": DOCS.parent / ".github" / "CONTRIBUTING.md"}
# A page that is not listed here goes at the end of the guide.
SECTIONS = {
    "Start": ["tutorials/index", "migrating", "upgrading"],
    "Guide": ["data", "formula", "findings", "inference", "mixed", "families", "nonlinear", "reports"],
    "Tools": ["cli", "sklearn", "saving"],
    "Look up": ["api", "reference", "methods", "limits", "benchmarks", "paper", "glossary", "references"],
    "Develop": ["contributing", "architecture"],
}


def relink(text: str, home: Path, page: str) -> str:
    """Return Markdown that was written in the folder `home`, with its links as the site's `page` needs."""
    moved = {source: DOCS / f"{name}.md" for name, source in BORROWED.items()}
    for source in (DOCS.parent / "vignettes").iterdir():
        moved[source] = DOCS / "tutorials" / ("index.md" if source.stem == "README" else f"{source.stem}.md")

    def rewrite(link: re.Match) -> str:
        if link[1] is None or not (target := (home / link[1]).resolve()).exists():
            return link[0]
        return "](" + Path(os.path.relpath(moved.get(target, target), (DOCS / page).parent)).as_posix()

    return re.sub(r"(?s)```.*?```|`[^`\n]*`|\]\((?!\w+:)([^)#\s]+)", rewrite, text)


def _read(app: Sphinx, page: str, source: list[str]) -> None:
    if page in BORROWED:
        app.env.note_dependency(BORROWED[page])
        source[0] = relink(BORROWED[page].read_text(encoding="utf-8"), BORROWED[page].parent, page)
    elif "/" not in page:
        source[0] = relink(source[0], DOCS, page)
    if page == "index":
        app.env.note_reread()
        source[0] += _contents(app.env.found_docs)


def _contents(pages: set[str]) -> str:
    listed = {"index", *(page for section in SECTIONS.values() for page in section)}
    others = sorted(page for page in pages - listed if not page.startswith("tutorials/"))
    text = ""
    for caption, section in (SECTIONS | {"Guide": SECTIONS["Guide"] + others}).items():
        entries = "\n".join(page for page in section if page in pages)
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"
    return text


def _write_math(writer: Any, node: nodes.Element) -> None:
    """Write MathML, which browsers draw with no script and no network."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("source-read", _read)
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
