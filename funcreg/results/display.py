"""The results' conveniences for figures and reports, which import matplotlib only when called."""

from funcreg.results.statistics import Statistics


class Display(Statistics):
    """The part of `Results` that draws."""
