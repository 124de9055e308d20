"""Certified, reproducible ensembles of random fields.

The names in `__all__` are the public interface; the submodules are internal.
"""

import sys
from contextlib import nullcontext
from importlib import import_module
from typing import TYPE_CHECKING

from fieldmill.errors import ConfigError, FieldmillError, RunError, StoreError

if TYPE_CHECKING:
    from fieldmill.analysis.description import describe
    from fieldmill.analysis.fitting import fit
    from fieldmill.analysis.summary import statistics
    from fieldmill.analysis.theory import (
        check_covariance,
        covariance_from_spectrum,
        series_terms,
        spectrum_from_covariance,
    )
    from fieldmill.catalog.rebuilding import rebuild
    from fieldmill.config.loading import load
    from fieldmill.config.spec import Spec
    from fieldmill.execution.applying.runner import apply
    from fieldmill.execution.runner import run
    from fieldmill.exporting.writing import export
    from fieldmill.planning.plans import Plan, plan
    from fieldmill.reporting.page import report
    from fieldmill.reporting.plots import figures
    from fieldmill.store.datasets import generate, open
    from fieldmill.verification.checks import Verdict
    from fieldmill.verification.verdict import verify

__version__ = "0.1.0"

__all__ = [
    "ConfigError",
    "FieldmillError",
    "Plan",
    "RunError",
    "Spec",
    "StoreError",
    "Verdict",
    "apply",
    "check_covariance",
    "covariance_from_spectrum",
    "describe",
    "export",
    "figures",
    "fit",
    "generate",
    "load",
    "open",
    "plan",
    "rebuild",
    "report",
    "run",
    "series_terms",
    "spectrum_from_covariance",
    "statistics",
    "verify",
]

# Imported on first use: Numba, Dask and xarray take seconds that `fieldmill --help` should not.
_MODULES = {
    "Plan": "planning.plans",
    "Spec": "config.spec",
    "Verdict": "verification.checks",
    "check_covariance": "analysis.theory",
    "covariance_from_spectrum": "analysis.theory",
    "series_terms": "analysis.theory",
    "spectrum_from_covariance": "analysis.theory",
    "describe": "analysis.description",
    "export": "exporting.writing",
    "generate": "store.datasets",
    "load": "config.loading",
    "open": "store.datasets",
    "plan": "planning.plans",
    "apply": "execution.applying.runner",
    "run": "execution.runner",
    "statistics": "analysis.summary",
    "fit": "analysis.fitting",
    "verify": "verification.verdict",
    "report": "reporting.page",
    "figures": "reporting.plots",
    "rebuild": "catalog.rebuilding",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'fieldmill' has no attribute {name!r}")
    path = f"fieldmill.{_MODULES[name]}"
    from fieldmill_engine.numerics import collector

    with nullcontext() if path in sys.modules else collector.paused():
        return getattr(import_module(path), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
