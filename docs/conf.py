"""The manual as a site: ``sphinx-build -W docs build/docs``, after ``pip install -e ".[docs]"``."""

import sys
from pathlib import Path

import funcreg

sys.path.insert(0, str(Path(__file__).parent / "site"))

project, release = "funcreg", funcreg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "pages", "gallery"]
exclude_patterns = ["site"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
# Options such as --id must keep their two hyphens.
smartquotes = False

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"funcreg {release}"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False
