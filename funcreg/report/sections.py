"""A report's section on one term, within the room that the file has left."""

from dataclasses import dataclass, field
from typing import Any

from markupsafe import Markup

from funcreg.plotting.bands import finding_view
from funcreg.plotting.catalogue import effect_views, find_effect
from funcreg.plotting.diagnostics import variance_view
from funcreg.plotting.lines import interval_view
from funcreg.plotting.modes import modes_view, moved_variables
from funcreg.plotting.sensitivity import sensitive_variables, sensitivities, sensitivity_view
from funcreg.plotting.view import View
from funcreg.report.exports import coefficient_table, slider
from funcreg.report.images import Plate, engrave
from funcreg.report.notation import write_equation
from funcreg.report.wording import coefficient_finding, reading, sensitivity_finding
from funcreg.results.labels import p_text
from funcreg.results.moves import is_kernel
from funcreg.results.results import Results
from funcreg.results.statistics import inactive_terms

ALPHA = 0.05
# The file may have 5 MB. The rest is for the text and the tables.
_ROOM = 4_500_000
_TABLE_ROWS, _MOST_TABLE_ROWS = 12_000, 4000
_FULL = "Some of this is left out to keep the file under 5 MB. Use plot and conf_int to see it."


@dataclass
class Room:
    """The bytes that figures and tables may still take."""

    left: int = _ROOM

    def take(self, size: int) -> bool:
        """Use some bytes, if there are enough. After the first refusal nothing more is drawn."""
        self.left -= size
        return self.left >= 0

    def plate(self, view: View) -> Plate | None:
        """Draw a view, if it fits."""
        if self.left < 0:
            return None
        plate = engrave(view)
        return plate if self.take(sum(len(image.source) for image in plate.images)) else None


@dataclass
class TermSection:
    """All that the page shows of a term."""

    name: str
    symbol: Markup
    test: str
    reading: str
    is_random: bool = False
    remarks: list[str] = field(default_factory=list)
    plates: list[Plate] = field(default_factory=list)
    finding: Plate | None = None
    coefficient: str = ""
    sensitivity: Plate | None = None
    modes: Plate | None = None
    slider: dict[str, Any] | None = None
    download: dict[str, Any] | None = None


def term_sections(results: Results, room: Room, terms_in_all: int, brief: bool = False) -> list[TermSection]:
    """Return a section for each term. A `brief` one has only the term's usual figure and its table."""
    fit, tests, symbols = results._fit, results.term_tests(), write_equation(results._fit).symbols
    sections, extras, moved, inactive = [], [], set(), inactive_terms(results)
    findings = {} if brief else {finding.term: finding for finding in results._findings}
    for name, (edf, p) in tests[["edf", "pvalue"]].iterrows():
        section = TermSection(name, symbols[name], f"{edf:.1f} effective df, {p_text(p)}", reading(fit, name))
        section.is_random = fit.design.block(name).is_grouping
        section.remarks += [results._rough_notes[name]] if name in results._rough_notes else []
        sections.append(section)
        effect = find_effect(results, name, ALPHA)
        if effect is None:
            section.remarks += ["Its coefficient function has too many arguments to draw."] * (
                not is_kernel(fit.design, name)
            )
        elif effect.is_zero:
            section.remarks.append(
                "It was set to zero, as it did not clearly improve the held-out predictions."
            )
            continue
        elif not effect.dimensions:
            section.remarks.append(interval_view(effect).caption)
        elif room.left >= 0 and (plate := room.plate(next(iter(effect_views(effect).values()))())):
            section.plates.append(plate)
            section.coefficient = coefficient_finding(effect)
        else:
            section.remarks.append(_FULL)
            continue
        variables = moved_variables(fit, name)
        if name in inactive or variables in moved:
            variables = ()
        moved.add(variables)
        extras.append((section, effect, variables))
    # Every term gets its first figure before any gets more.
    for section in sections:
        if section.name in findings and room.left >= 0 and (view := finding_view(findings[section.name])):
            section.finding = room.plate(view)
    random = [section for section in sections if section.is_random]
    if random and fit.training is not None and not brief and room.left >= 0:
        random[0].finding = room.plate(variance_view(results))
    shown: set[str] = set()
    for section, effect, variables in extras:
        if effect and room.left >= 0:
            table = coefficient_table(effect, min(_TABLE_ROWS // terms_in_all + 100, _MOST_TABLE_ROWS))
            # A table of very many groups must not crowd out the figures.
            if len(table["source"]) < _ROOM // 4 and room.take(len(table["source"])):
                section.download = table
        views = effect_views(effect) if effect and room.left >= 0 else {}
        if effect and "slices" in views and room.take(6 * effect.values.size):
            section.slider = slider(effect)
        if "surface" in views and not brief and (plate := room.plate(views["surface"]())):
            section.plates.append(plate)
        names = () if brief or section.name in inactive else sensitive_variables(fit, section.name)
        if (names := tuple(name for name in names if name not in shown)) and room.left >= 0:
            shown.update(names)
            bands = sensitivities(results, section.name, names, ALPHA)
            section.sensitivity, section.coefficient = (
                room.plate(sensitivity_view(bands)),
                sensitivity_finding(fit, bands),
            )
        if variables and room.left >= 0:
            section.modes = room.plate(modes_view(fit, variables))
        if room.left < 0 or (effect and not section.download):
            section.remarks.append(_FULL)
    return sections
