"""Linear, quadratic and higher-order regression for curves."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from funcreg._version import __version__
from funcreg.exceptions import DataError, FormulaError, FuncregError, FuncregWarning, ModelError, StorageError

if TYPE_CHECKING:
    from funcreg import datasets
    from funcreg.data import Curves, read_table
    from funcreg.model import Model, fosr
    from funcreg.persistence import load
    from funcreg.results.comparison import compare
    from funcreg.results.results import Results
    from funcreg.simulation import simulate

# These are imported on first use, so that the command line's help does not wait for pandas and scipy.
_HOMES = {
    "Curves": "data",
    "read_table": "data",
    "Model": "model",
    "fosr": "model",
    "compare": "results.comparison",
    "Results": "results.results",
    "load": "persistence",
    "simulate": "simulation",
}

__all__ = [
    "Curves",
    "DataError",
    "FormulaError",
    "FuncregError",
    "FuncregWarning",
    "Model",
    "ModelError",
    "Results",
    "StorageError",
    "__version__",
    "compare",
    "datasets",
    "fosr",
    "load",
    "read_table",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("funcreg.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'funcreg' has no attribute {name!r}")
    return getattr(import_module(f"funcreg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
