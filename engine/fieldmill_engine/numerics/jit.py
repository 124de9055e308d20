"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any

from fieldmill_engine.numerics import collector

with collector.paused():
    import numba
    from numba.core.registry import cpu_target

    cpu_target.target_context.refresh()  # The first call of any kernel would do it.

# NumPy's error model drops the checks for division by zero, which would stop vectorization.
# Fused multiply-add is the only liberty taken with floating point.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any], *signature: Any) -> Any:
    """Compile on first call, release the GIL, and keep the machine code on disk.

    With a signature it is compiled at once, and for no other.
    """
    try:
        return numba.njit(*signature, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder is writable, as in a read-only container.
        return numba.njit(*signature, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A piece of a kernel's loop body."""
    return numba.njit(inline="always", **_OPTIONS)(function)
