"""Driftscope from Python: studies, fits, plots and the page. Only the names in `__all__` are public."""

import importlib
from typing import TYPE_CHECKING, Any

import engines  # noqa: F401 (it sets XLA's flags, which must happen before the caller starts JAX)

if TYPE_CHECKING:
    from engines.errors import InputError
    from explorer import plots
    from explorer.batches.running import batch
    from explorer.builders.study import Study
    from explorer.comparing import compare
    from explorer.exports.reading import load
    from explorer.exports.summarising import summary
    from explorer.fitting import FitWarning, fit, save
    from explorer.likelihood import log_likelihood
    from explorer.panels.explorer import Explorer
    from explorer.panels.reports.formats import export
    from explorer.samples import examples
    from explorer.suggestions.ranking import suggest

__all__ = [
    "Explorer",
    "FitWarning",
    "InputError",
    "Study",
    "batch",
    "compare",
    "examples",
    "export",
    "fit",
    "load",
    "log_likelihood",
    "plots",
    "save",
    "suggest",
    "summary",
]

# Imported on first use: the command line needs no Panel, and a server must fork before JAX starts.
_HOMES = {
    "Explorer": "explorer.panels.explorer",
    "FitWarning": "explorer.fitting",
    "InputError": "engines.errors",
    "Study": "explorer.builders.study",
    "batch": "explorer.batches.running",
    "compare": "explorer.comparing",
    "examples": "explorer.samples",
    "export": "explorer.panels.reports.formats",
    "fit": "explorer.fitting",
    "load": "explorer.exports.reading",
    "log_likelihood": "explorer.likelihood",
    "save": "explorer.fitting",
    "suggest": "explorer.suggestions.ranking",
    "summary": "explorer.exports.summarising",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("explorer.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'explorer' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
