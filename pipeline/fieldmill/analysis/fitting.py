"""`fit`: from measured data to a config."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldmill.analysis import empirical_variogram, samples, sources, tabular
from fieldmill.analysis.samples import Dim, Samples
from fieldmill.analysis.streaming import Execution
from fieldmill.config import loading
from fieldmill.errors import ConfigError
from fieldmill.estimation.request import LONE_POINT
from fieldmill.files import Hints
from fieldmill.planning import plans
from fieldmill.text import toml_key, toml_value
from fieldmill.wording import nearest
from fieldmill_engine.covariance.models import MODELS
from fieldmill_engine.estimators import variogram_fit
from fieldmill_engine.estimators.differences import Cloud
from fieldmill_engine.estimators.variogram_fit import TURNS, Estimate, Problem

if TYPE_CHECKING:
    from distributed import Client

_SIZE = 100
_POINTS_ALONG = {1: 1024, 2: 128, 3: 48, 4: 24}  # The longest side of a grid around samples.
_MOST_PLANNED_POINTS = 2**21
_POOR_MISFIT = 0.15


class Fit(dict[str, Any]):
    """A config, as the dict that `load`, `plan` and `run` accept."""

    misfit: float
    """The root mean square of the variogram's relative error, over ten classes of lags."""
    notes: list[str]
    """What to know before relying on the result."""

    def to_toml(self) -> str:
        lines = [f"# Fitted by fieldmill. The variogram's relative misfit is {self.misfit:.3f}."]
        lines += [f"# {note}" for note in self.notes]
        for key, value in self.items():
            tables = value.items() if key == "fields" else [(None, value)]
            for name, table in tables:
                lines += ["", f"[{key}]" if name is None else f"[{key}.{toml_key(name)}]"]
                lines += [f"{toml_key(each)} = {toml_value(item)}" for each, item in table.items()]
        return "\n".join(lines) + "\n"


def fit(
    data: Any,
    model: str = "matern",
    *,
    variable: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    dim: Dim = None,
    log: bool = False,
    isotropic: bool = False,
    fixed: Mapping[str, Any] | None = None,
    client: "Client | None" = None,
    missing: Any = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> Fit:
    """Estimate a model's variance, lengths, angles, nugget and shape, and return a config.

    Args:
        data: Gridded fields, scattered samples or station records: whatever `statistics` takes, a
            table's path, a DataFrame, or a dict of columns.
        model: The model's name.
        variable: The variable or column to fit, if there are several.
        columns: For a table, the column of each axis, unless they are named x, y, z and time.
        dim: The dimension that counts realizations, as in `statistics`.
        log: Fit the natural logarithm of the values.
        isotropic: Fit one length for all the spatial axes.
        fixed: Parameters to hold at these values, such as `{"nugget": 0, "nu": 1.5}`.
        client: A Dask client, for the pass over the data.
        missing: The numbers or words that mark no data. An empty list says that there are none.
        decimal: "." or ",", for a table in which 1,234 could be either of two numbers.
        dayfirst: For a table in which 01/02/2024 could be either of two dates.
    """
    known = variogram_fit.fittable()
    if model not in known:
        raise ConfigError(
            f"model = {model!r}: cannot be fitted. {nearest(model, known, 'models')}."
        )
    hints = Hints.of({"missing": missing, "decimal": decimal, "dayfirst": dayfirst})
    variables = [] if variable is None else [str(variable)]
    with sources.opened(data, variables, columns, hints) as opened:
        found, gaps = _measured(_one_field(samples.of(opened, dim), dim, log))
        axes = empirical_variogram.config_axes(found)
        grid = _grid(found, axes)
        held = _checked(fixed or {}, model, grid)
        cloud = empirical_variogram.cloud_of(found, list(axes), Execution(client))
        extents = {axis: float(np.ptp(found.domain.positions[name])) for name, axis in axes.items()}
        problem, notes = _pose(
            found, axes, Problem(model, (*extents,), extents, cloud, held, isotropic)
        )
        estimate = problem.solve()
        notes = [*sources.notes_on(opened), *notes, *gaps]

    field = {"model": model} | _rounded(estimate.parameters, held)
    field["mean"] = held.get("mean", _round(cloud.mean, _digits(cloud)))
    if units := found.first.attrs.get("units"):
        field["units"] = str(units)
    name = _field_name(str(found.first.name), grid)
    result = Fit(grid=grid, fields={name: field}, ensemble={"size": _SIZE})
    result.misfit, result.notes = estimate.misfit, notes + _doubts(found, problem, estimate)
    _make_runnable(result)
    return result


def _one_field(found: Samples, dim: Dim, log: bool) -> Samples:
    if len(found.data) > 1:
        names = ", ".join(map(str, found.data))
        raise ConfigError(f"has the variables {names}. Choose one with `variable` (--variable).")
    if LONE_POINT in found.domain.sizes:
        raise ConfigError("has one number for each realization. For one record, pass dim=False.")
    if found.complex:
        raise ConfigError("holds complex values. Fit their real or their imaginary part.")
    array, domain = found.first, found.domain
    if log:
        array = array if array.chunks else array.chunk({found.dim: "auto"} if found.dim else {})
        array = array.copy(data=array.data.map_blocks(_logarithm, meta=np.empty(0)))
        array = array.rename(f"ln_{array.name}")
        array.attrs = {}
    if dim is None and found.dim is None and domain.irregular and domain.instants > 1:
        # So that long records are read piece by piece.
        return samples.of(array.to_dataset(), domain.time)
    return samples.of(array.to_dataset(), found.dim or False) if log else found


def _measured(found: Samples) -> tuple[Samples, list[str]]:
    """Without the points that have no value, so that they change nothing; and a note on them."""
    array = found.first
    if found.count > 1 or not found.domain.irregular or not (gaps := int(array.isnull().sum())):
        return found, []
    if array.ndim == 1 and gaps < array.size and array.dims[0] not in found.domain.positions:
        found = samples.of(found.data.dropna(array.dims[0]), False)
    return found, [f"{gaps:,} of {array.size:,} values are missing and were not used."]


def _logarithm(values: np.ndarray) -> np.ndarray:
    if (values <= 0).any():
        raise ConfigError(f"holds {np.nanmin(values):g}, which has no logarithm. Leave out `log`.")
    return np.asarray(np.log(values.astype(float)))


def _checked(fixed: Mapping[str, Any], model: str, grid: Mapping[str, Any]) -> dict[str, Any]:
    """The held parameters, judged by the config's own rules."""
    declared = [key for key in MODELS[model].parameters() if key not in ("velocity", "decay")]
    known = ["variance", "nugget", "mean", *declared]
    for key in fixed.keys() - set(known):
        raise ConfigError(f"fixed: {key!r} is unknown. {nearest(key, known, 'parameters')}.")
    given = loading.read_tables(fixed)
    field = {"model": model, "variance": 1e120} | given
    if isinstance(given.get("length"), dict):
        field["length"] = dict.fromkeys(grid["shape"], 1) | given["length"]
    elif "length" in given:
        given["length"] = dict.fromkeys(grid["shape"], given["length"])
    try:
        loading.load({"grid": grid, "fields": {"f": field}, "ensemble": {"size": 1}})
    except ConfigError as error:
        raise ConfigError(str(error).replace("fields.f.", "fixed.")) from None
    if model == "gneiting" and not {"time"} < set(grid["shape"]):
        raise ConfigError("the gneiting model needs a grid in time and space. Choose another.")
    return given


def _pose(found: Samples, axes: Mapping[str, str], problem: Problem) -> tuple[Problem, list[str]]:
    """Leave out of the problem what the data cannot tell, or refuse it."""
    cloud, notes = problem.cloud, []
    if not cloud.variance > 1e-26 * cloud.mean**2:
        raise ConfigError("the values are all the same, or missing. Check the variable.")
    space = [row for row, axis in enumerate(problem.axes) if axis != "time"]
    spans = np.array([[problem.extents[problem.axes[row]]] for row in space])
    if space and np.linalg.matrix_rank(cloud.lags[space] / spans, rtol=1e-6) < len(space):
        problem = replace(problem, isotropic=True)
        notes.append("The points lie on a line or a plane, so one length was fitted for all axes.")
    units = {found.domain.units[name] for name, axis in axes.items() if axis != "time"} - {None}
    if len({str(each).partition("_")[0] for each in units}) > 1:  # degrees_east is degrees_north.
        if problem.isotropic:
            raise ConfigError(f"one length cannot be in {' and '.join(map(str, units))}. Convert.")
        flat = {found.domain.units[name] for name, axis in axes.items() if axis in ("x", "y")}
        turns = TURNS[len(flat) == 1 :]
        needs = MODELS[problem.name].parameters()
        still = {key: 0.0 for key in turns if set(needs[key].needs_axes) <= set(problem.axes)}
        problem = replace(problem, fixed=still | dict(problem.fixed))
        notes.append("Axes in different units were not turned into each other.")
    if any(str(each).startswith("degree") for each in units):
        notes.append(tabular.PLANE_DEGREES)
    if len(cloud.weights) < max((1 if cloud.independent else 4) * problem.unknowns, 1):
        raise ConfigError(
            f"{len(cloud.weights)} lags are too few to fit {problem.unknowns} parameters. Give "
            "more points, or hold some parameters with `isotropic` or `fixed`."
        )
    return problem, notes


def _doubts(found: Samples, problem: Problem, estimate: Estimate) -> list[str]:
    notes, fitted = [], estimate.parameters
    if not estimate.correlated:
        notes.append("The values are nearly uncorrelated, so the lengths mean little.")
    elif estimate.limited:
        notes.append(
            f"The data does not fix {', '.join(estimate.limited)}: at a limit of the search."
        )
    if fitted["variance"] > 2 * problem.cloud.variance:
        notes.append(
            f"The data's own variance is only {problem.cloud.variance:.4g}. The variogram does not "
            "level off, so the sill is extrapolated. Is there a trend?"
        )
    samples_only = found.count == 1 and found.domain.irregular
    if estimate.misfit > _POOR_MISFIT * (2 if samples_only else 1):  # Their variogram is noisy.
        notes.append("The model follows the variogram poorly. Try another.")
    return notes


def _grid(found: Samples, axes: Mapping[str, str]) -> dict[str, Any]:
    """The data's own grid, or one that covers its points."""
    domain, grid = found.domain, dict[str, Any]()
    spans = {name: float(np.ptp(domain.positions[name])) for name in axes}
    count = _POINTS_ALONG[len(axes)] - 1
    for name, axis in reversed([*axes.items()]):
        step = domain.steps.get(name)
        size = domain.sizes.get(name)
        if step is None:
            alike = [spans[n] for n in axes if n == name or {axis, axes[n]} == {"x", "y"}]
            step = _round(max(alike) / count, 3)
            size = math.floor(spans[name] / step + 1e-6) + 2
        values = {
            "shape": size,
            "spacing": _round(step, 12),
            "origin": float(domain.positions[name].min()),
            "units": domain.units[name],
        }
        for key, value in values.items():
            if value is not None:
                grid.setdefault(key, {})[axis] = value
    return grid


def _field_name(name: str, grid: Mapping[str, Any]) -> str:
    """The variable's own name, unless a store cannot hold it."""
    try:
        loading.load({"grid": grid, "fields": {name: {"model": "white"}}, "ensemble": {"size": 1}})
    except ConfigError:
        return "field"
    return name


def _make_runnable(result: Fit) -> None:
    """Change what `run` would refuse: values beyond float32, and a tolerance out of reach."""
    (field,) = result["fields"].values()
    deviation = math.sqrt(field["variance"])
    if abs(field["mean"]) > 1e3 * deviation or not 1e-12 < deviation < 1e12:
        result["output"] = {"dtype": "float64"}
    spec = loading.load(result)
    if math.prod(spec.grid.shape.values()) > _MOST_PLANNED_POINTS:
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


def _rounded(found: Mapping[str, Any], held: Mapping[str, Any]) -> dict[str, Any]:
    kept: dict[str, Any] = {}
    first = ["variance", "nugget", "length", *TURNS]
    for key in [*(key for key in first if key in found), *(k for k in found if k not in first)]:
        value = found[key]
        if key == "length":
            kept[key] = {a: held.get(key, {}).get(a, _round(value[a], 6)) for a in sorted(value)}
        else:
            kept[key] = held.get(key, round(value, 3) + 0.0 if key in TURNS else _round(value, 6))
    kept["nugget"] = min(kept["nugget"], kept["variance"])
    return kept


def _digits(cloud: Cloud) -> int:
    """Enough to give the mean to a millionth of the standard deviation."""
    return min(6 + int(math.log10(1 + abs(cloud.mean) / math.sqrt(cloud.variance)) + 1), 17)


def _round(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
