"""The building blocks of the config's tables, and the wording of what they refuse."""

import reprlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    model_validator,
)
from pydantic_core import ErrorDetails

from fieldmill.wording import nearest
from fieldmill_engine.domains.base import AXES
from fieldmill_engine.domains.sphere import AXIS_OF

AXIS_NAMES = [*AXES, *AXIS_OF]

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Flag = Annotated[bool, Field(strict=True)]


def _whole(value: object) -> object:
    """Take 1e6 for a million, as long as the float holds it exactly."""
    exact = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    return int(value) if exact else value  # type: ignore[call-overload]


Integer = Annotated[int, Field(strict=True), BeforeValidator(_whole)]
Count = Annotated[int, Field(strict=True, ge=1, le=2**62), BeforeValidator(_whole)]


class Problem(ValueError):
    """Raised by a table's validator about one of its keys."""

    def __init__(self, key: str | tuple[str | int, ...], message: str) -> None:
        super().__init__(message)
        self.path = (key,) if isinstance(key, str) else key


class Unavailable(Exception):
    """A store's config names code, a file, or an input that the store does not hold."""


def refuse_unknown(data: Mapping[Any, Any], known: Iterable[str], what: str = "key") -> None:
    known = list(known)
    for key in data:
        if key not in known:
            plural = "keys here" if what == "key" else "axes here"
            raise Problem(str(key), f"unknown {what}. {nearest(key, known, plural)}")


class Table(BaseModel):
    """A table of the config. It cannot be changed, and unknown keys are errors."""

    model_config = ConfigDict(frozen=True, validate_default=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and cls.model_config.get("extra") != "allow":
            refuse_unknown(data, cls.model_fields)
        return data


def per_axis(default: object = ..., among: str = "axes") -> WrapValidator:
    """Accept one value for all axes, or a table by axis. Without a `default` it must name all."""

    def validate(value: Any, inner: Callable[[Any], Any], info: ValidationInfo) -> Any:
        axes = grid_axes(info, among)
        if isinstance(value, list):
            example = ", ".join(f"{axis} = …" for axis in reversed(axes))
            raise ValueError(f"give the values by name, as in {{ {example} }}, or one for all axes")
        if not isinstance(value, Mapping):
            return inner(dict.fromkeys(axes, value))
        refuse_unknown(value, axes, "axis")
        for axis in axes:
            if default is ... and axis not in value:
                raise Problem(axis, "missing. Give every axis of the grid, or one number for all")
        return inner({axis: value.get(axis, default) for axis in axes})

    return _ByAxis(validate)


class _ByAxis(WrapValidator):
    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        table = handler(schema)
        axes = {"propertyNames": {"enum": AXIS_NAMES}}
        return {"anyOf": [table["additionalProperties"], table | axes]}


def grid_axes(info: ValidationInfo, among: str = "axes") -> tuple[str, ...]:
    """All the grid's axes, the `spatial_axes`, or the `length_axes` of the model being read."""
    if not info.context:
        raise TypeError("a Spec is made by fieldmill.load")
    return tuple(info.context.get(among, info.context["axes"]))


def config_folder(info: ValidationInfo) -> Path:
    return folder_of(info.context or {})


def folder_of(context: Mapping[str, Any]) -> Path:
    """Every file and module that a config names is sought through this."""
    if context["folder"] is None:
        raise Unavailable
    return Path(context["folder"])


def explain(error: ValidationError, config: object) -> str:
    """One line for each thing wrong with `config`: the key, its value and the fix."""
    lines = (_explain(details, config) for details in error.errors())
    return "\n".join(dict.fromkeys(lines))


_SHORT = reprlib.Repr()
_SHORT.maxstring = 200  # Room for a path.

_FIXES = {
    "missing": "missing. Add this key",
    "float_type": "must be a number, without quotes",
    "finite_number": "must be a finite number",
    "int_type": "must be a whole number, without quotes",
    "bool_type": "must be true or false",
    "string_type": "must be text, in quotes",
    "dict_type": "must be a table of keys and values",
    "model_type": "must be a table of keys and values",
    "list_type": "must be a list",
    "greater_than": "must be greater than {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than_equal": "must be at most {le:g}",
    "literal_error": "must be {expected}",
    "too_short": "is empty or too short. Give at least {min_length}",
    "too_long": "is too long. Give at most {max_length}",
}


def _explain(details: ErrorDetails, config: object) -> str:
    context = details.get("ctx", {})
    cause = context.get("error")
    path = (*details["loc"], *getattr(cause, "path", ()))
    if cause is not None:
        fix = str(cause)
    else:
        fix = _FIXES[details["type"]].format(**context) if details["type"] in _FIXES else ""
        fix = fix or details["msg"]

    key, value = "", config
    for step in path:
        if isinstance(value, list) and isinstance(step, int):
            key, value = f"{key}[{step}]", value[step]
        elif isinstance(value, Mapping):
            key, value = f"{key}.{step}", value.get(step, {})
        else:  # One value stood for every axis: name it as it was written.
            break
    # A reader's message begins with the file's name, and arrays would fill the screen.
    unshown = isinstance(value, Mapping) or hasattr(value, "shape")
    named = isinstance(value, str) and fix.startswith((f"{value}:", f"{value},"))
    shown = "" if unshown or named else f" = {_SHORT.repr(value)}"
    return f"{key[1:] or 'the config'}{shown}: {fix.removesuffix('.')}."
