"""What `fit` returns: a config with its estimate rounded, which `run` accepts."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fieldmill.analysis.geometry import significant
from fieldmill.analysis.measurements import LeaveOneOut
from fieldmill.config import loading
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError
from fieldmill.planning import plans
from fieldmill.text import expand, toml_key, toml_value
from fieldmill_engine.estimators.structure import TURNS
from fieldmill_engine.estimators.variogram_fit import Estimate, Problem

_MOST_PLANNED_POINTS = 2**21
_MOST_PLANNED_ON_A_SPHERE = 2**16
_LEAST_ERRORS = (1e-6, 1e-4)  # Of the variance.


class Fit(dict[str, Any]):
    """A config, as the dict that `load`, `plan` and `run` accept."""

    misfit: float
    """The root mean square of the variogram's relative error, over ten classes of lags."""
    notes: list[str]
    """What to know before relying on the result."""
    leave_one_out: LeaveOneOut | None = None
    """How well each sample is kriged from the others. Only for one value at each of some places."""

    def to_toml(self) -> str:
        lines = [f"# Fitted by fieldmill. The variogram's relative misfit is {self.misfit:.3f}."]
        lines += [f"# {self.leave_one_out}"] if self.leave_one_out else []
        lines += [f"# {note}" for note in self.notes]
        for key, value in self.items():
            tables = value.items() if key == "fields" else [(None, value)]
            for name, table in tables:
                lines += ["", f"[{key}]" if name is None else f"[{key}.{toml_key(name)}]"]
                lines += [f"{toml_key(each)} = {toml_value(item)}" for each, item in table.items()]
        return "\n".join(lines) + "\n"


def field_of(estimate: Estimate, problem: Problem) -> dict[str, Any]:
    """A field's model and its parameters. Those that were held keep all their digits."""
    exact = {value for held in (problem.fixed, *problem.held) for value in _numbers(held)}

    def rounded(key: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {axis: rounded(axis, value[axis]) for axis in sorted(value)}
        if isinstance(value, str) or value in exact:
            return value
        return round(value, 3) + 0.0 if key in TURNS else significant(value, 6)

    def table(keys: Mapping[str, Any]) -> dict[str, Any]:
        first = [k for k in ("model", "variance", "nugget", "length", *TURNS) if k in keys]
        return {key: rounded(key, keys[key]) for key in dict.fromkeys([*first, *keys])}

    whole = {"variance": estimate.variance, "nugget": estimate.nugget}
    if len(estimate.components) > 1:
        parts = [table(each) for each in estimate.components]
        return {"model": "sum", "nugget": rounded("nugget", estimate.nugget), "components": parts}
    field = table(estimate.components[0] | whole)
    return field | {"nugget": min(field["nugget"], field["variance"])}


def _numbers(held: Mapping[str, Any]) -> list[Any]:
    return [n for v in held.values() for n in (v.values() if isinstance(v, Mapping) else [v])]


def field_name(name: str, grid: Mapping[str, Any]) -> str:
    """The variable's own name, unless a store cannot hold it."""
    try:
        loading.load({"grid": grid, "fields": {name: {"model": "white"}}, "ensemble": {"size": 1}})
    except ConfigError:
        return "field"
    return name


def make_runnable(result: Fit, variance: float) -> None:
    """Change what `run` would refuse: values beyond float32, and a tolerance out of reach."""
    (field,) = result["fields"].values()
    deviation = math.sqrt(variance)
    if abs(field["mean"]) > 1e3 * deviation or not 1e-12 < deviation < 1e12:
        result["output"] = {"dtype": "float64"}
    spec = loading.load(result)
    if not _is_soon_planned(spec):
        return
    try:
        plans.plan(spec)
    except ConfigError:
        result["method"] = {"weights": "embedding"}  # A named method is held to no tolerance.
        try:
            cause = f"covariance_error is {plans.plan(result).covariance_error:.2g}."
        except ConfigError as error:  # The estimate still stands.
            cause = " ".join(str(error).split())
        result.notes.append(f"The default tolerance is out of reach: {cause}")


def observe(result: Fit, observations: dict[str, Any], repeated: bool, variance: float) -> None:
    """Condition the field, with an error of measurement where it cannot do without one."""
    (field,) = result["fields"].values()
    field["observations"] = observations
    if repeated and field["nugget"] and field["nugget"] < variance:
        observations["error_variance"], field["nugget"] = field["nugget"], 0.0
        if "variance" in field:
            field["variance"] = significant(field["variance"] - observations["error_variance"], 6)
        result.notes.append("Some places have two values, so the nugget became their error.")
    if not _is_soon_planned(loading.load(result)):
        return
    if not (cause := _refusal(result)):
        return
    for share in () if "error_variance" in observations else _LEAST_ERRORS:
        observations["error_variance"] = significant(share * variance, 1)
        if not _refusal(result):
            result.notes.append("The model cannot meet the data exactly, so it was given an error.")
            return
        del observations["error_variance"]
    result.notes.append(f"As it stands, the conditioned config is refused: {cause}")


def _is_soon_planned(spec: Spec) -> bool:
    points = math.prod(spec.grid.shape.values())
    if spec.grid.radius:
        return len(spec.grid.shape) == 2 and points <= _MOST_PLANNED_ON_A_SPHERE
    return points <= _MOST_PLANNED_POINTS


def _refusal(result: Fit) -> str | None:
    try:
        plans.plan(result)
    except ConfigError as error:
        return " ".join(str(error).split())
    return None


def rebase(result: Fit, folder: Path | None) -> None:
    """Name the file of the observations as a config in that folder, or else anywhere, must."""
    for field in result["fields"].values():
        if isinstance(file := field.get("observations", {}).get("file"), str):
            path = expand(file).resolve()
            if folder and not expand(file).is_absolute() and path.drive == folder.resolve().drive:
                path = Path(os.path.relpath(path, folder.resolve()))
            field["observations"]["file"] = path.as_posix()
