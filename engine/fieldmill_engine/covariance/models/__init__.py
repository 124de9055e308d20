"""The models. A subclass of `Model` with a `name` is all it takes to add one."""

from importlib import import_module

from fieldmill_engine.covariance.models.base import MODELS, Model, Parameter

__all__ = ["MODELS", "Model", "Parameter"]

for _module in (
    "fractional",
    "matched",
    "nonradial",
    "power_law",
    "radial",
    "records",
    "rings",
    "sea",
    "tabulated",
    "white",
):
    import_module(f"{__name__}.{_module}")
