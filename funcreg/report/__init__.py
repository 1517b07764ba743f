"""HTML reports. Users reach them through the ``report`` methods of results and comparisons."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from funcreg._files import replacing
from funcreg._linalg import one_thread
from funcreg.report.images import house_style
from funcreg.report.page import check_options, render
from funcreg.report.side_by_side import comparison_report
from funcreg.report.single import named_bands, single_report
from funcreg.results.comparison import Comparison
from funcreg.results.results import Results

Path = str | os.PathLike


def write_report(
    results: Results, path: Path, title: str | None, templates: Path | None, contrasts: Any, importance: bool
) -> None:
    """Write the report on one fit."""
    describe = partial(single_report, contrasts=named_bands(contrasts), importance=importance)
    _write("report.html", describe, results, path, title, templates)


def write_comparison(comparison: Comparison, path: Path, title: str | None, templates: Path | None) -> None:
    """Write the report on several fits."""
    _write("comparison.html", comparison_report, comparison, path, title, templates)


def _write(
    template: str, describe: Callable, subject: Any, path: Path, title: str | None, templates: Path | None
) -> None:
    folder = check_options(title, templates)
    # The file is opened first, so that a bad path fails before the work is done.
    with replacing(path) as file, house_style(), one_thread():
        file.write(render(template, describe(subject, title), folder))
