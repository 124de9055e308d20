"""A user's own Python functions in a config: finding, identifying and shipping them.

Only a config that the user passes in is resolved here. Nothing read from a store ever is.
"""

import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import cloudpickle
import numpy as np

from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array

ROLES = {
    "covariance_function": ("covariance", "correlation"),
    "spectrum_function": ("spectrum",),
    "distribution_function": ("distribution",),
}
"""Each key of the custom model, and the methods of a user's class that can fill it."""

_RADII = np.geomspace(1e-9, 1e9, 4001)
_imported: dict[str, tuple[Path, bytes]] = {}
"""The modules that came from beside a config: its folder, and their source at the time."""


@dataclass(frozen=True)
class Function:
    """Known by its name and a digest of its values, so editing it changes the definition."""

    name: str
    digest: str
    call: Callable[..., Any] = field(compare=False, repr=False)
    given: object = field(compare=False, repr=False)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self.call(*arguments, **named)
        except Exception as error:
            raise ModelError(
                f"{self.name} raised {type(error).__name__}: {error}. It must take NumPy arrays"
            ) from error

    def dump(self, brief: bool) -> object:
        return {"name": self.name, "digest": self.digest} if brief else self.given

    def __reduce__(self) -> tuple[Any, ...]:
        """By value where need be, for lambdas and modules that workers cannot import."""
        return _restore, (self.name, self.digest, cloudpickle.dumps((self.call, self.given)))

    def identified(self, values: Array) -> Self:
        # Single precision, so that the last bits of another machine's arithmetic seldom count.
        mantissas, exponents = np.frexp(np.nan_to_num(np.array([values.real, values.imag])))
        data = (mantissas.astype("<f4") + 0).tobytes() + exponents.astype("<i4").tobytes()
        return type(self)(self.name, hashlib.sha256(data).hexdigest(), self.call, self.given)


def _restore(name: str, digest: str, pickled: bytes) -> Function:
    return Function(name, digest, *cloudpickle.loads(pickled))


def find(given: object, folder: Path, methods: tuple[str, ...] = ()) -> Function:
    """A callable, or one of the `methods` of a class or object. Raises `ValueError`."""
    if isinstance(given, Mapping) and "name" in given:  # As a store records it.
        given = given["name"]
    found = instance(given, folder)
    call = next((getattr(found, name) for name in methods if hasattr(found, name)), found)
    if not callable(call):
        raise ValueError('must be a function, or its name as "module:name"')
    named: Any = given if hasattr(given, "__qualname__") else type(given)
    own = getattr(named, "recorded_name", f"{named.__module__}:{named.__qualname__}")
    name = given if isinstance(given, str) else own
    return Function(name, "", call, given)


def find_radial(given: object, folder: Path, role: str) -> Function:
    function = find(given, folder, ROLES[role])
    values = np.asarray(function(_RADII))
    if values.shape != _RADII.shape or values.dtype.kind not in "fiub":
        raise ValueError(f"{function.name} must return one real number for each value of an array")
    if np.isnan(values[1500:2500]).any():
        raise ValueError(f"{function.name} returns NaN. Mend it")
    return function.identified(values.astype(float))


def roles_of(given: object, found: object) -> dict[str, object]:
    """The custom model's keys for a `model` that is a function, a class or "module:name"."""
    roles = [role for role, methods in ROLES.items() if any(hasattr(found, m) for m in methods)]
    return dict.fromkeys(roles or ["covariance_function"], given)


def is_user_model(given: object) -> bool:
    methods = (method for each in ROLES.values() for method in each)
    named = isinstance(given, str) and ":" in given
    return named or callable(given) or any(hasattr(given, method) for method in methods)


def as_radial(function: Function) -> Callable[[Array], Array]:
    """A user's function gets flat arrays, and may be undefined at zero, as sin(h)/h is."""
    return _Flat(function)


@dataclass(frozen=True)
class _Flat:
    function: Function

    def __call__(self, x: Array) -> Array:
        flat = np.ravel(x).astype(float)
        values = np.array(self.function(flat), float)
        undefined = np.isnan(values)
        if undefined.any():
            near_zero = float(self.function(np.array([1e-7]))[0])
            values[undefined & (flat < 1e-7)] = near_zero
            values[undefined & (flat > 1e9)] = 0  # As when a power overflows beside exp(−h).
        return values.reshape(np.shape(x))


def instance(given: object, folder: Path) -> object:
    """What a name stands for, or an object of a class. Raises `ValueError`."""
    try:
        found = _import(given, folder) if isinstance(given, str) else given
        return found() if inspect.isclass(found) else found
    except Exception as error:
        raise ValueError(
            f'cannot be loaded ({type(error).__name__}: {error}). Write "module:name", for a '
            "function, or a class without arguments, that is installed or lies beside the config"
        ) from error


def _import(reference: str, folder: Path) -> object:
    module_name, colon, path = reference.partition(":")
    if not colon:
        raise ValueError("no colon")
    _forget_stale(folder)
    before = set(sys.modules)
    sys.path.append(str(folder))
    try:
        importlib.invalidate_caches()
        found: Any = importlib.import_module(module_name)
    finally:
        sys.path.remove(str(folder))
        for name in sys.modules.keys() - before:
            if _lies_in(folder, name):
                _imported[name] = (folder, _stamp(name))
    first = module_name.partition(".")[0]
    if (folder / f"{first}.py").is_file() and not _lies_in(folder, first):
        raise ValueError(f"another module is named {first}, so rename {folder / first}.py")
    top = Path(getattr(found, "__file__", None) or "/").parents[module_name.count(".") :]
    if folder in top[:2]:  # It lies beside the config, where workers will not look.
        cloudpickle.register_pickle_by_value(found)
    for name in path.split("."):
        found = getattr(found, name)
    return found


def _forget_stale(folder: Path) -> None:
    """Python imports a name once, but the next config may have its own `model.py`, or an edit."""
    if any(seen != (folder, _stamp(name)) for name, seen in _imported.items()):
        for name in _imported:
            sys.modules.pop(name, None)
        _imported.clear()


def _lies_in(folder: Path, name: str) -> bool:
    first = name.partition(".")[0]
    module = sys.modules.get(first)
    places = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
    own = {(folder / first).resolve(), (folder / f"{first}.py").resolve()}
    return any(Path(place).resolve() in own for place in places if place)


def _stamp(name: str) -> bytes:
    file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    return file.read_bytes() if file.is_file() else b""
