"""What `run` computes over an ensemble: its estimators, and the arrays that hold their results."""

from dataclasses import replace

import numpy as np

from fieldmill.analysis import outputs, partial
from fieldmill.analysis.partial import Partial, merge
from fieldmill.analysis.request import Domain, Request, Variable
from fieldmill.errors import ConfigError
from fieldmill.specs.spec import POINT, Spec
from fieldmill.specs.statistics_spec import DEFAULT, StatisticsSpec
from fieldmill.stores import labels
from fieldmill.stores.labels import Coordinates, Label

__all__ = ["Partial", "merge"]


def check(spec: Spec) -> None:
    """Refuse statistics that the grid, the dtype or the fields' names do not allow."""
    outputs.check_names(_request(spec))


def stores_fields(spec: Spec) -> bool:
    return _options(spec).store_fields is not False


def is_default(spec: Spec) -> bool:
    """Whether the statistics are the moments and the plain spectrum, no more and no less."""
    options = _options(spec)
    return _estimators(spec) == set(_default(spec)) and not (options.window or options.detrend)


def empty(spec: Spec) -> Partial:
    return partial.empty(_request(spec))


def arrays(spec: Spec) -> dict[str, Label]:
    """The arrays of the `stats` group. Each dimension has its size from `coordinates`."""
    located = labels.located(spec)
    return {
        name: replace(label, attrs=label.attrs | located) if POINT in label.dims else label
        for name, label in outputs.arrays(_request(spec)).items()
    }


def coordinates(spec: Spec) -> Coordinates:
    return labels.grid_coordinates(spec) | outputs.coordinates(_request(spec))


def partial_bytes(spec: Spec) -> int:
    """The size of one Partial."""
    return partial.state_bytes(_request(spec))


def scratch_bytes(spec: Spec, batch: int) -> int:
    """The working memory for `batch` realizations at a time, beyond the copies for one FFT."""
    request = _request(spec)
    queue = partial.queue_bytes(request, np.dtype(spec.output.dtype).itemsize)
    plain = is_default(spec) or not _estimators(spec)
    return queue + (0 if plain else partial.scratch_bytes(request, batch))


def _request(spec: Spec) -> Request:
    made = Request(
        _domain(spec),
        {name: Variable(f.units, labels.known_mean(spec, name)) for name, f in spec.fields.items()},
        _estimators(spec),
        _options(spec),
        complex=np.dtype(spec.output.dtype).kind == "c",
        paired=bool(spec.ensemble.antithetic),
    )
    try:
        made.check()
    except ConfigError as error:
        raise ConfigError(f"statistics.compute: {error}") from None
    return made


def _domain(spec: Spec) -> Domain:
    grid = spec.grid
    positions = {
        a: values for a, (_, values) in labels.grid_coordinates(spec).items() if a != POINT
    }
    return Domain(
        grid.shape,
        positions,
        {axis: labels.step_units(spec, axis) for axis in positions},
        steps={} if grid.points else grid.spacing,
        time="time" if "time" in positions else None,
        irregular="the points are scattered" if grid.points else None,
    )


def _options(spec: Spec) -> StatisticsSpec:
    return spec.statistics or StatisticsSpec()


def _default(spec: Spec) -> tuple[str, ...]:
    return ("moments",) if spec.grid.points else DEFAULT


def _estimators(spec: Spec) -> frozenset[str]:
    return _options(spec).estimators(_default(spec))
