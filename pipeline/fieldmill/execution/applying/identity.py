"""Telling whether a function is the one that made a store's results."""

import hashlib
import inspect
from collections.abc import Callable
from functools import partial
from types import CodeType
from typing import Any

import numpy as np


def name_of(function: Callable[..., Any]) -> str:
    """With a `partial`'s arguments, and a lambda's code, since their names alone say nothing."""
    if isinstance(function, partial):
        given = _described([function.args, sorted(function.keywords.items())])
        return f"{name_of(function.func)} with arguments {_digest(given)}"
    named: Any = function if hasattr(function, "__qualname__") else type(function)
    name = f"{named.__module__}:{named.__qualname__}"
    return f"{name} {code_of(function)}" if name.endswith("<lambda>") else name


def code_of(function: Callable[..., Any]) -> str:
    """A digest of its own code and of the plain values that it holds, not of what it calls."""
    if isinstance(function, partial):
        return code_of(function.func)
    owner = getattr(function, "__self__", function)
    function = inspect.unwrap(function if inspect.isroutine(function) else function.__call__)  # type: ignore[operator]
    cells = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    held = [
        getattr(function, name, None) for name in ("__code__", "__defaults__", "__kwdefaults__")
    ]
    fixed = [each for each in (*cells, *getattr(owner, "__dict__", {}).values()) if _is_fixed(each)]
    return _digest(_described([held, fixed]))


def _is_fixed(value: object) -> bool:
    """A list or a dict is more likely a log or a cache than a setting."""
    return not isinstance(value, list | dict | set)


def _described(value: Any) -> str:
    """The same in every process."""
    if isinstance(value, CodeType):
        return _described([value.co_code, value.co_consts, value.co_names])
    if isinstance(value, dict):
        return _described(list(value.items()))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_described, value))}]"
    if isinstance(value, set | frozenset):
        return str(sorted(map(_described, value)))
    if hasattr(value, "__array__") and not isinstance(value, type):
        values = np.asarray(value)
        return "objects" if values.dtype.hasobject else hashlib.sha256(values.tobytes()).hexdigest()
    plain = isinstance(value, int | float | complex | str | bytes | None) or hasattr(
        value, "__fspath__"
    )
    return repr(value) if plain else getattr(value, "__qualname__", type(value).__qualname__)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:12]
