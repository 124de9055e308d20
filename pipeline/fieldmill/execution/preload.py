"""What the fork server imports, so that each worker starts with it. See `launch.head_start`."""

from importlib import import_module

from fieldmill.execution import launch

_MODULES = (
    "distributed",
    "fieldmill_engine.numerics.jit",  # Numba takes half a second to set itself up.
    "fieldmill.planning.schedules.whole",
    "fieldmill.execution.reduction",
    "fieldmill.estimation.selection",
    "fieldmill.store.opening",
)

with launch.importing():
    for _name in _MODULES:
        import_module(_name)
