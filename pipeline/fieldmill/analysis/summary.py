"""`statistics`: the estimators over any xarray data, as a labelled Dataset."""

import functools
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from pydantic import ValidationError

from fieldmill.analysis import axes, samples, sources, stated_mean, streaming
from fieldmill.analysis.samples import Dim, Samples
from fieldmill.analysis.streaming import Execution
from fieldmill.config import loading
from fieldmill.config.schema import explain
from fieldmill.config.statistics_spec import DEFAULT, LAGGED, OF_RECORDS, SPECTRA, StatisticsSpec
from fieldmill.errors import Caution, ConfigError
from fieldmill.estimation import outputs, partial
from fieldmill.estimation.request import LONE_POINT, STATIONS, Request
from fieldmill.files import Hints, hints
from fieldmill_engine.numerics.arrays import Array

if TYPE_CHECKING:
    from distributed import Client

_CENTRED = (*SPECTRA, "covariance", "cross_covariance", "station_covariance", "angular_spectrum")
_OF_FIELDS = {*SPECTRA, *LAGGED, *STATIONS, *OF_RECORDS, "angular_spectrum"}


def statistics(
    data: Any,
    *,
    variables: Sequence[str] | None = None,
    dim: Dim = None,
    mean: float | None = None,
    client: "Client | None" = None,
    **options: Any,
) -> xr.Dataset:
    """Estimate statistics in one pass over the data, which need not fit in memory.

    With no options, an ensemble gives what `run` writes to a store's `stats` group.

    Args:
        data: A Dataset or DataArray, or the path or URL of a Zarr store, a NetCDF file, an ESRI
            ASCII grid or a table with columns x, y, z or time. A realization may be one number.
        variables: Those to use. By default, every numeric one that has all the dimensions.
        dim: The dimension that counts realizations, or False if the data is one field. By default
            it is told from the names.
        mean: What spectra and covariances are taken about. By default the model's mean for a
            fieldmill ensemble, and otherwise the mean of all of a variable's values.
        client: A Dask client. By default Dask's current scheduler, which is threads unless set.
        **options: The keys of the config's `[statistics]` table: `compute`, `thresholds`,
            `quantiles`, `quantile_bins`, `bins`, `range`, `window`, `detrend`, `max_lag`,
            `directions` and `segment`; and `columns`, `missing`, `decimal` and `dayfirst`, as in
            `fit`. Any other is refused.
    """
    reading = Hints.of({key: options.pop(key, None) for key in hints.KEYS})
    variables = [variables] if isinstance(variables, str) else variables
    with sources.opened(data, variables, options.pop("columns", None), reading) as opened:
        found = samples.of(opened, dim)
        return summarize(found, request_for(found, options, mean), mean is None, Execution(client))


def summarize(
    found: Samples, request: Request, doubt_means: bool, execution: Execution
) -> xr.Dataset:
    stated = [name for name, each in request.variables.items() if each.mean is not None]
    if not doubt_means or not stated or not request.wants(*_CENTRED):
        return _labelled(found, request, estimate(found, request, execution))
    results, moved = stated_mean.estimate_and_check(found, request, stated, execution)
    if moved:
        floating = {name: replace(request.variables[name], mean=None) for name in moved}
        request = replace(request, variables={**request.variables, **floating})
        results = estimate(found, request, replace(execution, advance=None))
    return _labelled(found, request, results)


def request_for(found: Samples, options: Mapping[str, Any], mean: float | None = None) -> Request:
    table, variables = _table(found, options), found.variables()
    if mean is not None:
        if not isinstance(mean, int | float | np.floating) or not math.isfinite(mean):
            raise ConfigError(f"mean = {mean!r}: must be a finite number.")
        variables = {name: replace(each, mean=float(mean)) for name, each in variables.items()}
    estimators = table.estimators(_default(found))
    if not estimators:
        raise ConfigError("compute = []: there is nothing to do. Name an estimator.")
    if LONE_POINT in found.domain.sizes and (spatial := estimators & _OF_FIELDS):
        raise ConfigError(
            f"cannot compute {', '.join(sorted(spatial))}: each realization is one number. Leave "
            "it out of `compute`, or pass dim=False (--dim none) if the data is one record."
        )
    if found.dim is None and "quantiles" in estimators:
        warnings.warn(
            "quantiles are taken over realizations, and the data is one field, so they are its own "
            "values. Name the dimension to take them over as `dim` (--dim).",
            Caution,
            stacklevel=3,
        )
    request = Request(
        found.domain,
        variables,
        estimators,
        table,
        found.complex,
        paired="errors" in estimators and found.paired(),
        gaps=True,
        count=found.count,
        itemsize=4
        if all(each.dtype.str[1:] in ("f4", "c8") for each in found.data.values())
        else 8,
    )
    request.check()
    outputs.check_names(request)
    return request


def estimate(found: Samples, request: Request, execution: Execution) -> dict[str, Array]:
    start = functools.partial(partial.empty, request)
    return streaming.reduce(found, request, start, _results, execution)


def _results(total: partial.Partial) -> dict[str, Array]:
    return dict(total.results())


def _table(found: Samples, options: Mapping[str, Any]) -> StatisticsSpec:
    given = loading.read_tables({key: value for key, value in options.items() if value is not None})
    for key in given.keys() & {"compute", "thresholds", "quantiles", "directions", "periods"}:
        given[key] = given[key] if isinstance(given[key], list) else [given[key]]
    if "store_fields" in given:
        raise ConfigError("store_fields: belongs to `run`. Remove it.")
    try:
        return StatisticsSpec.model_validate(given, context={"axes": list(found.domain.positions)})
    except ValidationError as error:
        raise ConfigError(explain(error, given)) from None


def _default(found: Samples) -> tuple[str, ...]:
    domain = found.domain
    if LONE_POINT in domain.sizes:
        return ("moments",)
    chosen: tuple[str, ...] = DEFAULT
    if domain.irregular and found.config:  # As `run` does.
        chosen = ("moments",)
    elif axes.holds_places(found.first, list(domain.sizes)[-1]) and domain.irregular:
        chosen = ("moments",)
        if domain.instants > 1 and domain.place_count > 1:
            stations = STATIONS if domain.time in domain.steps else ("station_covariance",)
            chosen = (*chosen, *stations) if found.dim else stations
    # One field has no spread at a point, so it is also summed up over its points.
    return chosen if found.count > 1 or found.dim == "realization" else (*chosen, "pooled")


def _labelled(found: Samples, request: Request, results: Mapping[str, Array]) -> xr.Dataset:
    variables = {
        name: xr.Variable(label.dims, results[name], label.attrs)
        for name, label in outputs.arrays(request).items()
        if name in results
    }
    for name in request.variables:  # Counts at each point are of interest only if there are gaps.
        if f"{name}_count" in variables and (results[f"{name}_count"] == found.count).all():
            del variables[f"{name}_count"]
    coords = {
        name: xr.Variable(label.dims, values, label.attrs)
        for name, (label, values) in outputs.coordinates(request).items()
    }
    dims = list(found.domain.sizes)
    if request.wants(*STATIONS) and axes.holds_places(found.first, dims[-1]):
        names = found.first[dims[-1]].values
        coords |= {dim: xr.Variable(dim, names) for dim in outputs.STATION_DIMS}

    # Back to the data's own order and direction.
    result = xr.Dataset(variables, coords, {"count": found.count})
    result = result.isel(
        dict.fromkeys(found.descending, slice(None, None, -1)), missing_dims="ignore"
    )
    order = [dims.index(str(dim)) for dim in found.first.dims if dim != found.dim]
    families = dims, outputs.mode_dims(request), outputs.lag_dims(request)
    ordered = [family[j] for family in families for j in order]
    result = result.transpose(..., *ordered, missing_dims="ignore")
    kept = found.data.drop_dims([found.dim] if found.dim else []).coords.to_dataset()
    clashing = [name for name in kept.coords if name in result.variables]
    result = result.assign_coords(kept.drop_vars(clashing).compute().drop_encoding().coords)
    result = result.isel({LONE_POINT: 0}, missing_dims="ignore")
    if found.dim not in (None, "realization"):
        result.attrs["dim"] = found.dim
    if options := request.options.model_dump(exclude_none=True):
        result.attrs["options"] = json.dumps(options)
    return result
