"""What `run` computes over an ensemble: its estimators, and the arrays that hold their results."""

from dataclasses import replace

import numpy as np

from fieldmill.building import covariances, simulations
from fieldmill.config import facies_spec
from fieldmill.config.spec import Spec
from fieldmill.config.statistics_spec import DEFAULT, StatisticsSpec
from fieldmill.errors import ConfigError
from fieldmill.estimation import labels, outputs, partial, sizes
from fieldmill.estimation.labels import Coordinates, Label
from fieldmill.estimation.partial import Partial, merge
from fieldmill.estimation.request import ON_A_SPHERE, Request, Sampling, Variable

__all__ = ["Partial", "merge"]

_FAR_FROM_ZERO = 1e3  # In standard deviations.


def check(spec: Spec) -> None:
    """Refuse statistics that the grid, the dtype or the fields' names do not allow."""
    outputs.check_names(_request(spec))


def stores_fields(spec: Spec) -> bool:
    return _options(spec).store_fields is not False


def empty(spec: Spec) -> Partial:
    return partial.empty(_request(spec), {name: _guess(spec, name) for name in spec.fields})


def arrays(spec: Spec) -> dict[str, Label]:
    """The arrays of the `stats` group. Each dimension has its size from `coordinates`."""
    located, last = labels.located(spec), [*spec.grid.shape][-1]
    return {
        name: replace(label, attrs=label.attrs | located) if last in label.dims else label
        for name, label in outputs.arrays(_request(spec)).items()
    }


def coordinates(spec: Spec) -> Coordinates:
    return labels.grid_coordinates(spec) | outputs.coordinates(_request(spec))


def partial_bytes(spec: Spec) -> int:
    """The size of one Partial."""
    return sizes.state_bytes(_request(spec))


def scratch_bytes(spec: Spec, batch: int, task: int | None = None) -> tuple[int, int]:
    """Beside the Partial: for updates of `batch` of a task's realizations, and for the results."""
    request = _request(spec)
    return sizes.update_bytes(request, batch, task), sizes.result_bytes(request)


def _request(spec: Spec) -> Request:
    domain, options = covariances.domain_of(spec), _options(spec)
    names = domain.names
    sampling = Sampling(
        spec.grid.shape,
        {names[axis]: row.ravel() for axis, row in domain.coordinates().items()},
        {name: labels.step_units(spec, name) for name in names.values()},
        steps={names[axis]: step for axis, step in domain.steps.items()},
        time="time" if "time" in domain.axes else None,
        irregular=_irregularity(spec),
        globe=("lat", "lon") if domain.radius else None,
        radius=domain.radius,
        rotation=spec.grid.rotation or 0.0,
    )
    variables = {
        name: Variable(field.units, labels.known_mean(spec, name), facies_spec.classes(field))
        for name, field in spec.fields.items()
    }
    most = max(len(variable.classes) for variable in variables.values())
    classes = ("probability",) * (0 < most <= facies_spec.MOST_CLASSES)
    made = Request(
        sampling,
        variables,
        options.estimators((DEFAULT if domain.regular else ("moments",)) + classes),
        options,
        complex=domain.complex,
        paired=bool(spec.ensemble.antithetic),
        count=spec.ensemble.size,
        itemsize=np.dtype(spec.output.dtype).itemsize,
    )
    try:
        made.check()
    except ConfigError as error:
        raise ConfigError(f"statistics.compute: {error}") from None
    return made


def _irregularity(spec: Spec) -> str | None:
    grid = spec.grid
    uneven = grid.coordinates and f"{' and '.join(grid.coordinates)} is given by coordinates"
    return (
        "the points are scattered"
        if grid.points
        else ON_A_SPHERE
        if grid.radius
        else uneven or None
    )


def _guess(spec: Spec, name: str) -> float:
    """Near a field's mean, where that is so large that products about 0 would lose the variance."""
    chain = simulations.chain(spec, name)
    if chain.transforms:
        return 0.0
    level = float(np.mean(chain.field.means))
    return level if level**2 > _FAR_FROM_ZERO**2 * chain.field.variance else 0.0


def _options(spec: Spec) -> StatisticsSpec:
    return spec.statistics or StatisticsSpec()
