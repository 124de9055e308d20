"""A model's numbers that vary: as maps or histories over the domain, or drawn for each realization.

A table that has any keeps a usual number in the place of each, and lists them under `VARYING`.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError, ValidationInfo

from fieldmill.config import maps
from fieldmill.config.draws import LAWS, Draw
from fieldmill.config.maps import MapSpec
from fieldmill.config.schema import Problem, explain
from fieldmill.config.timing import History
from fieldmill_engine.covariance.models import Parameter
from fieldmill_engine.numerics.arrays import Array

VARYING = "varying"

Source = MapSpec | Draw | History
Sources = Mapping[str, Source]
"""By key, such as "angle" or "length.x"."""


class Varying(NamedTuple):
    name: str
    """Of its coordinate, if it is drawn."""
    table: tuple[str | int, ...]
    key: str
    source: Source

    @property
    def label(self) -> str:
        path = "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in self.table)
        return f"{path[1:]}.{self.key}"


def separated(
    data: Mapping[str, Any], declared: Mapping[str, Parameter], info: ValidationInfo
) -> tuple[dict[str, Any], dict[str, Source]]:
    """The table with a usual number for each that varies, and those."""
    kinds = {"variance": "number"} | {key: each.kind for key, each in declared.items()}
    found: dict[str, Source] = {}
    for key in (key for key in data if kinds.get(key) in ("number", "lengths", "vector")):
        if _is_source(data[key]) and kinds[key] != "vector":
            found[key] = _source(data[key], key, info)
        elif isinstance(data[key], Mapping) and kinds[key] != "number":
            by_axis = ((f"{key}.{axis}", each) for axis, each in data[key].items())
            found |= {k: _source(each, k, info) for k, each in by_axis if _is_source(each)}
    return with_numbers(data, {key: _usual(key, each) for key, each in found.items()}), found


def with_numbers(data: Mapping[str, Any], numbers: Mapping[str, Any]) -> dict[str, Any]:
    found = dict(data)
    for key, value in numbers.items():
        key, _, axis = key.partition(".")
        found[key] = {**found[key], axis: value} if axis else value
    return found


def within_limits(sources: Sources, check: Callable[[Mapping[str, float]], object]) -> Sources:
    """Refuse one that reaches a value which `check` refuses. A normal law is cut off sooner."""
    found = dict(sources)
    for key, source in sources.items():
        options = source.ever_narrower() if isinstance(source, Draw) else [source]
        for found[key] in options:
            if not (fault := next(_faults(key, found[key], check), None)):
                break
        else:
            raise Problem(tuple(key.split(".")), fault or "")
    return found


def _faults(
    key: str, source: Source, check: Callable[[Mapping[str, float]], object]
) -> Iterator[str]:
    if isinstance(source, Draw):
        ends = [(value, "in some draws") for value in source.ends]
    elif isinstance(source, History):
        ends = [
            (value, f"at time {t:g}") for t, value in zip(source.times, source.values, strict=True)
        ]
    else:
        arrays = source.file.arrays
        flats = arrays["values"].argmin(), arrays["values"].argmax()
        ends = [(float(arrays["values"].flat[n]), f"at {maps.place(arrays, n)}") for n in flats]
    for value, where in ends:
        try:
            check({key: value})
        except ValidationError as error:
            yield f"is {value:.6g} {where}, and {explain(error, {}).split(': ', 1)[1]}"


def _is_source(given: object) -> bool:
    return hasattr(given, "dims") or (
        isinstance(given, Mapping) and bool(given.keys() & {"file", "history", *LAWS})
    )


def _source(given: Any, key: str, info: ValidationInfo) -> Source:
    given, path = {"file": given} if hasattr(given, "dims") else given, tuple(key.split("."))
    try:
        if "history" in given:
            return History.of(given, info)
        return (
            MapSpec.model_validate(given, context=info.context)
            if "file" in given
            else Draw.of(given)
        )
    except ValidationError as error:
        cause = error.errors()[0].get("ctx", {}).get("error", error)
        raise Problem((*path, *getattr(cause, "path", ())), str(cause)) from None
    except Problem as problem:
        raise Problem((*path, *problem.path), str(problem)) from None


def _usual(key: str, source: Source) -> float:
    """Of a map of the variance, its greatest value. Otherwise one from the middle."""
    if isinstance(source, Draw):
        return source.usual
    values = np.sort(values_of(source), axis=None)
    return float(values[-1] if key == "variance" else values[len(values) // 2])


def values_of(source: MapSpec | History) -> Array:
    return np.array(source.values) if isinstance(source, History) else source.file.arrays["values"]


def each_in(spec: Any, names: Any = None) -> list[Varying]:
    """In a Spec, or in those of its tables that describe some of its fields."""
    tables: list[tuple[str, tuple[str | int, ...], Any]] = []
    for name in (name for name in spec.fields if names is None or name in names):
        tables.append((name, ("fields", name), spec.fields[name]))
        parts = enumerate(spec.fields[name].components or ())
        tables += [(f"{name}_{n}", ("fields", name, "components", n), part) for n, part in parts]
    for n, part in enumerate(spec.coregionalization or ()):
        if names is None or part.between[0] in names:
            tables.append((f"coregionalization_{n}", ("coregionalization", n), part))
    return [
        Varying(f"{prefix}_{key.replace('.', '_')}", path, key, source)
        for prefix, path, table in tables
        for key, source in sorted(table.varying.items())
    ]


def fixed(spec: Any, numbers: Mapping[Varying, float]) -> Any:
    """The Spec in which these have become numbers."""
    for each, value in numbers.items():
        spec = _replaced(spec, each.table, lambda table: table.fixing(each.key, value))  # noqa: B023
    return spec


def _replaced(holder: Any, path: tuple[str | int, ...], change: Callable[[Any], Any]) -> Any:
    if not path:
        return change(holder)
    step, rest = path[0], path[1:]
    if not isinstance(holder, dict | list):
        return holder.model_copy(update={step: _replaced(getattr(holder, str(step)), rest, change)})
    copy: Any = holder.copy()
    copy[step] = _replaced(copy[step], rest, change)
    return copy
