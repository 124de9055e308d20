"""`fit`: from measured data to a config."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldmill.analysis import (
    empirical_variogram,
    fitted_config,
    geometry,
    measurements,
    samples,
    sources,
    tabular,
    trends,
)
from fieldmill.analysis.fitted_config import Fit as Fit
from fieldmill.analysis.geometry import Geometry, significant
from fieldmill.analysis.samples import Dim, Samples
from fieldmill.analysis.streaming import Execution
from fieldmill.config import loading
from fieldmill.errors import ConfigError
from fieldmill.estimation.request import LONE_POINT
from fieldmill.files import Hints
from fieldmill.wording import nearest
from fieldmill_engine.covariance.models import MODELS
from fieldmill_engine.estimators import variogram_fit
from fieldmill_engine.estimators.structure import TURNS
from fieldmill_engine.estimators.variogram_fit import MOST_STRUCTURES, Estimate, Problem

if TYPE_CHECKING:
    from distributed import Client

_SIZE = 100
_POOR_MISFIT = 0.15
_OF_THE_WHOLE = ("variance", "nugget", "mean")
_FLAT_MODELS = ("ricker", "gneiting")  # They are not functions of one distance.


def fit(
    data: Any,
    model: str | Sequence[str] = "matern",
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
    trend: bool = False,
    condition: bool = False,
    sphere: bool | None = None,
    radius: float | None = None,
) -> Fit:
    """Estimate a model's variance, lengths, angles, nugget and shape, and return a config.

    Args:
        data: Gridded fields, scattered samples or station records: whatever `statistics` takes, a
            table's path, a DataFrame, or a dict of columns.
        model: The model's name, or two or three names for nested structures.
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
        trend: Fit a mean that is linear in the coordinates.
        condition: Give the config the data as its observations.
        sphere: Whether x and y are longitude and latitude. By default, if they are named so.
        radius: Of that sphere, and so the unit of the lengths. By default 6371.
    """
    models, fixed = _models(model), fixed or {}
    reading = {"missing": missing, "decimal": decimal, "dayfirst": dayfirst}
    variables = [] if variable is None else [str(variable)]
    with sources.opened(data, variables, columns, Hints.of(reading)) as opened:
        found, gaps = _measured(_one_field(samples.of(opened, dim), dim, log))
        axes = empirical_variogram.config_axes(found)
        titles, flat = opened.encoding.get("titles", {}), _flat_only(models, axes, fixed)
        space, placed = geometry.of(found, axes, titles, sphere, radius, flat)
        whole, held = _checked(fixed, models, space, trend)
        single = measurements.of(found, space, condition)
        level, slopes = trends.least_squares(found, space, client) if trend else (0.0, {})
        rest = trends.removed(found, level, slopes) if trend else found
        cloud = empirical_variogram.cloud_of(rest, space, Execution(client))
        if not cloud.variance > 1e-26 * (level + cloud.mean) ** 2:
            cause = "follow their trend exactly" if trend else "are all the same, or missing"
            raise ConfigError(f"the values {cause}. Check the variable.")
        posed = Problem(models, space.extents, cloud, whole, held, isotropic)
        problem, notes = _pose(found, space, posed)
        estimate = problem.solve()
        read = [
            n for n in sources.notes_on(opened) if n != tabular.PLANE_DEGREES or not space.curved
        ]
        notes = [*read, *notes, *placed, *gaps, *_doubts(found, problem, estimate, trend)]

    field = space.worded(fitted_config.field_of(estimate, problem))
    field["mean"] = whole.get("mean", _to_a_millionth(level + cloud.mean, 1, cloud.variance))
    if trend:
        field["trend"] = {
            space.name_of(axis): _to_a_millionth(slope, space.farthest(axis), cloud.variance)
            for axis, slope in reversed(slopes.items())
        }
    if units := found.first.attrs.get("units"):
        field["units"] = str(units)
    name = fitted_config.field_name(str(found.first.name), space.grid)
    result = Fit(grid=space.grid, fields={name: field}, ensemble={"size": _SIZE})
    result.misfit, result.notes = estimate.misfit, notes
    fitted_config.make_runnable(result, estimate.variance)
    kriging = "universal" if trend and not space.curved else "ordinary"
    kriging = "simple" if "mean" in whole else kriging
    if single and found.domain.irregular:
        result.leave_one_out = single.leave_one_out(estimate, field["mean"], slopes, kriging)
    if single and condition:
        keys = {key: value for key, value in reading.items() if value is not None}
        table = single.as_observations(data, opened.encoding.get("columns"), keys, log)
        table |= {} if kriging == "simple" else {"kriging": kriging}
        fitted_config.observe(result, table, single.repeated, estimate.variance)
    return result


def _models(given: str | Sequence[str]) -> tuple[str, ...]:
    known = variogram_fit.fittable()
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    for name in names:
        if name not in known:
            raise ConfigError(
                f"model = {name!r}: cannot be fitted. {nearest(name, known, 'models')}."
            )
    if not 1 <= len(names) <= MOST_STRUCTURES:
        raise ConfigError(f"model: has {len(names)} names. Give 1 to {MOST_STRUCTURES}.")
    return tuple(map(str, names))


def _flat_only(
    models: Sequence[str], axes: Mapping[str, str], fixed: Mapping[str, Any]
) -> geometry.Flat:
    """What keeps this fit off the sphere."""
    if "time" in axes.values():
        return geometry.Flat("time has no length there. Name it as `dim` (--dim time)")
    for name in {*models} & {*_FLAT_MODELS}:
        return geometry.Flat(f"the {name} model needs a plane. Choose another")
    for key in fixed.keys() & {*TURNS}:
        return geometry.Flat(f"a model has no `{key}` there. Remove it from `fixed`")
    # Calls from before there was a sphere hold their lengths in degrees.
    if any(str(key).startswith("length") for key in fixed):
        return geometry.Flat("`fixed` may mean degrees. Pass sphere=True (--sphere)", strict=False)
    return geometry.Flat()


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


def _checked(
    fixed: Mapping[str, Any], models: Sequence[str], space: Geometry, trend: bool
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """What is held of the whole field, and of each structure. A structure's number is its table."""
    own = [
        [key for key in MODELS[m].parameters() if key not in ("velocity", "decay")] for m in models
    ]
    numbers = [str(k + 1) for k in range(len(models)) if len(models) > 1]
    known = list(dict.fromkeys([*_OF_THE_WHOLE, *(key for each in own for key in each), *numbers]))
    for key in fixed.keys() - set(known):
        raise ConfigError(f"fixed: {key!r} is unknown. {nearest(key, known, 'parameters')}.")
    if trend and "mean" in fixed:
        raise ConfigError("fixed: `mean` is a part of the trend. Leave out one of them.")
    given = loading.read_tables(fixed)
    whole, held = {key: given[key] for key in _OF_THE_WHOLE if key in given}, []
    for number, (model, keys) in enumerate(zip(models, own, strict=True), start=1):
        alone = given.get(str(number), {})
        if not isinstance(alone, dict) or alone.keys() - set(keys):
            raise ConfigError(f"fixed: {number} must be a table of some of {', '.join(keys)}.")
        shared = {key: given[key] for key in keys if key in given}
        held.append(_judged(model, shared | alone, whole, tuple(space.extents)))
    return whole, held


def _judged(
    model: str, held: dict[str, Any], whole: Mapping[str, Any], axes: tuple[str, ...]
) -> dict[str, Any]:
    """By the config's own rules. It is returned with any length given by axis."""
    field = {"model": model, "variance": 1e120} | dict(whole) | held
    if isinstance(held.get("length"), dict):
        field["length"] = dict.fromkeys(axes, 1) | held["length"]
    elif "length" in held:
        held["length"] = dict.fromkeys(axes, held["length"])
    grid = {"shape": dict.fromkeys(axes, 2)}
    try:
        loading.load({"grid": grid, "fields": {"f": field}, "ensemble": {"size": 1}})
    except ConfigError as error:
        raise ConfigError(str(error).replace("fields.f.", "fixed.")) from None
    if model == "gneiting" and not {"time"} < set(axes):
        raise ConfigError("the gneiting model needs a grid in time and space. Choose another.")
    return held


def _pose(found: Samples, within: Geometry, problem: Problem) -> tuple[Problem, list[str]]:
    """Leave out of the problem what the data cannot tell, or refuse it."""
    cloud, axes, notes = problem.cloud, within.axes, []
    space = [row for row, axis in enumerate(problem.axes) if axis != "time"]
    spans = np.array([[problem.extents[problem.axes[row]]] for row in space])
    if space and np.linalg.matrix_rank(cloud.lags[space] / spans, rtol=1e-6) < len(space):
        problem = replace(problem, isotropic=True)
        notes.append("The points lie on a line or a plane, so one length was fitted for all axes.")
    units = {found.domain.units[name] for name, axis in axes.items() if axis != "time"} - {None}
    if within.curved:
        problem = _unturned(problem, TURNS)
    elif len({str(each).partition("_")[0] for each in units}) > 1:  # degrees_east is degrees_north.
        if problem.isotropic:
            raise ConfigError(f"one length cannot be in {' and '.join(map(str, units))}. Convert.")
        flat = {found.domain.units[name] for name, axis in axes.items() if axis in ("x", "y")}
        problem = _unturned(problem, TURNS[len(flat) == 1 :])
        notes.append("Axes in different units were not turned into each other.")
    if not within.curved and any(str(each).startswith("degree") for each in units):
        notes.append(tabular.PLANE_DEGREES)
    if len(cloud.weights) < max((1 if cloud.independent else 4) * problem.unknowns, 1):
        raise ConfigError(
            f"{len(cloud.weights)} lags are too few to fit {problem.unknowns} parameters. Give "
            "more points, or hold some parameters with `isotropic` or `fixed`."
        )
    return problem, notes


def _unturned(problem: Problem, turns: Sequence[str]) -> Problem:
    needs = MODELS[problem.names[0]].parameters()
    still = {key: 0.0 for key in turns if set(needs[key].needs_axes) <= set(problem.axes)}
    return replace(problem, held=[still | dict(each) for each in problem.held])


def _doubts(found: Samples, problem: Problem, estimate: Estimate, trend: bool) -> list[str]:
    notes = []
    if len(estimate.components) < len(problem.names):
        kept = " and ".join(each["model"] for each in estimate.components)
        notes.append(f"The data has no use for a structure beside {kept}.")
    if not estimate.correlated:
        notes.append("The values are nearly uncorrelated, so the lengths mean little.")
    elif estimate.limited:
        notes.append(
            f"The data does not fix {', '.join(estimate.limited)}: at a limit of the search."
        )
    if estimate.variance > 2 * problem.cloud.variance:
        notes.append(
            f"The data's own variance is only {problem.cloud.variance:.4g}. The variogram does not "
            "level off, so the sill is extrapolated."
            + " Is there a trend? `trend` (--trend) fits one."
            * (not trend)
        )
    samples_only = found.count == 1 and found.domain.irregular
    if estimate.misfit > _POOR_MISFIT * (2 if samples_only else 1):  # Their variogram is noisy.
        notes.append("The model follows the variogram poorly. Try another.")
    return notes


def _to_a_millionth(value: float, factor: float, variance: float) -> float:
    """Rounded so that its product with `factor` is good to a millionth of a standard deviation."""
    digits = 6 + int(math.log10(1 + abs(value * factor) / math.sqrt(variance)) + 1)
    return significant(value, min(digits, 17))
