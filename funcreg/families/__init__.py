"""The distribution of the response: a thin layer on the families and links of statsmodels."""

from funcreg.families.family import GAUSSIAN, Family, find_family
from funcreg.families.registry import FAMILIES

__all__ = ["FAMILIES", "GAUSSIAN", "Family", "find_family"]
