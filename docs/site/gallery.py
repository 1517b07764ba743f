"""Runs the scripts in vignettes/, and makes a page of each, with what it prints and draws.

The scripts are in the percent format with Markdown cells, which sphinx-gallery does not read.
``-D run_tutorials=0`` makes the pages without running them.
"""

import contextlib
import html
import io
import re
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from pages import DOCS, relink
from sphinx.application import Sphinx

VIGNETTES, FOLDER = DOCS.parent / "vignettes", DOCS / "tutorials"


def _run(code: str, script: Path, namespace: dict[str, Any], figures: list[str]) -> list[str]:
    """Run a cell, add its figures to the list, and return its output as Markdown blocks."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
        exec(compile(code, script, "exec"), namespace)
    text = "".join(f"{each.category.__name__}: {each.message}\n" for each in caught) + printed.getvalue()
    blocks = [f"```{{code-block}} text\n:class: output\n\n{text}```"] if text.strip() else []
    for number in plt.get_fignums():
        figures.append(f"{script.stem}_{len(figures) + 1}.png")
        plt.figure(number).savefig(FOLDER / figures[-1], dpi=110)
        blocks.append(f"![Figure {len(figures)}, drawn by the code above]({figures[-1]})")
    plt.close("all")
    return blocks


def _write_page(script: Path, run: bool) -> str:
    """Write a script's page, and return its card for the gallery."""
    blocks, figures, namespace = [], [], {"__name__": "__main__"}
    for header, cell in re.findall(r"(?ms)^# %%(.*?)\n(.*?)(?=^# %%|\Z)", script.read_text(encoding="utf-8")):
        if "[markdown]" in header:
            prose = re.sub(r"(?m)^# ?", "", cell.strip())
            blocks.append(relink(prose, VIGNETTES, f"tutorials/{script.stem}"))
        else:
            blocks.append(f"```python\n{cell.strip()}\n```")
            blocks += _run(cell, script, namespace, figures) if run else []
    blocks.append(f"{{download}}`Download {script.name} <../../vignettes/{script.name}>`")
    (FOLDER / f"{script.stem}.md").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
    title = html.escape(blocks[0].splitlines()[0].lstrip("# "))
    # A tutorial ends with the figure that answers its question.
    picture = f'<img src="../_images/{figures[-1]}" alt="">' if figures else ""
    return f'<a href="{script.stem}.html">{picture}<span>{title}</span></a>'


def _write_gallery(app: Sphinx) -> None:
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    plt.switch_backend("agg")
    scripts = sorted(VIGNETTES.glob("*.py"))
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        cards = "".join(_write_page(script, app.config.run_tutorials) for script in scripts)
    readme = (VIGNETTES / "README.md").read_text(encoding="utf-8")
    title, text = relink(readme, VIGNETTES, "tutorials/index").split("\n", 1)
    contents = "\n".join(["```{toctree}\n:hidden:\n", *(script.stem for script in scripts), "```\n"])
    page = f'{title}\n\n<div class="gallery">{cards}</div>\n{text}\n{contents}'
    (FOLDER / "index.md").write_text(page, encoding="utf-8")


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.add_config_value("run_tutorials", True, "env")
    app.connect("builder-inited", _write_gallery)
