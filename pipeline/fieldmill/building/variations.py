"""From the numbers of a Spec that vary to their values: over the domain, or by realization."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fieldmill.config import varying
from fieldmill.config.draws import Draw
from fieldmill.config.maps import MapSpec
from fieldmill.config.spec import Spec
from fieldmill.config.timing import History
from fieldmill.config.varying import Varying
from fieldmill_engine.assembly.drawn import Drawn
from fieldmill_engine.assembly.simulation import Simulation
from fieldmill_engine.covariance.arrival import SinceArrival
from fieldmill_engine.covariance.models import MODELS
from fieldmill_engine.covariance.models.envelopes import ENVELOPES, Envelope
from fieldmill_engine.covariance.models.records import Record
from fieldmill_engine.covariance.target import Multivariate, Variation
from fieldmill_engine.domains.base import Domain
from fieldmill_engine.methods.varying.numbers import is_angle
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.amplitude import Amplitude, Enveloped
from fieldmill_engine.steps.base import Field
from fieldmill_engine.steps.trend import Trend

_MOST_CERTIFIED = 256  # Combinations of drawn values.
_MOST_LISTED, _ANGLES, _OTHERS = 64, 13, 9


def draws(spec: Spec, names: Sequence[str] | None = None) -> dict[Varying, Draw]:
    found = varying.each_in(spec, names)
    return {each: each.source for each in found if isinstance(each.source, Draw)}


def maps(spec: Spec, names: Sequence[str] | None = None) -> dict[Varying, MapSpec | History]:
    """Of the models. A field's own variance is left to a step."""
    found = (
        each for each in varying.each_in(spec, names) if each.key != "variance" or each.table[2:]
    )
    return {each: each.source for each in found if not isinstance(each.source, Draw)}


def any_varies(spec: Spec, names: Sequence[str]) -> bool:
    return bool(varying.each_in(spec, names)) or any(spec.fields[name].envelope for name in names)


def are_stationary(spec: Spec, names: Sequence[str]) -> bool:
    """Whether one covariance by lag holds for all their Gaussian fields."""
    return not (draws(spec, names) or maps(spec, names))


def drawn_values(
    spec: Spec, numbers: range, names: Sequence[str] | None = None
) -> dict[str, Array]:
    seed, paired = spec.ensemble.seed, bool(spec.ensemble.antithetic)
    found = draws(spec, names).items()
    return {each.name: draw.drawn(seed, each.name, numbers, paired) for each, draw in found}


def over_draws(
    spec: Spec, names: Sequence[str], build: Callable[[Spec], Simulation]
) -> Drawn | None:
    if not (found := draws(spec, names)):
        return None
    counts = [_values_to_certify(each, draw) for each, draw in found.items()]
    while (
        np.prod([len(d.across(n)) for d, n in zip(found.values(), counts, strict=True)])
        > _MOST_CERTIFIED
        and max(counts) > 2
    ):
        counts[counts.index(max(counts))] -= 1
    return Drawn(
        lambda numbers: build(varying.fixed(spec, dict(zip(found, numbers, strict=True)))),
        lambda numbers: zip(
            *(each.tolist() for each in drawn_values(spec, numbers, names).values()), strict=True
        ),
        [
            draw.across(5 if is_angle(each.label) and len(found) < 4 else 2)
            for each, draw in found.items()
        ],
        [draw.across(count) for draw, count in zip(found.values(), counts, strict=True)],
    )


def _values_to_certify(each: Varying, draw: Draw) -> int:
    if draw.is_listed and len({*draw.numbers}) <= _MOST_LISTED:
        return _MOST_LISTED
    return _ANGLES if is_angle(each.label) else _OTHERS


def with_maps(
    spec: Spec, names: Sequence[str], domain: Domain, build: Callable[[Spec], Multivariate]
) -> Multivariate:
    """A map that is the same all over the domain is a number."""
    found = {each: _on(spec, domain, each, source) for each, source in maps(spec, names).items()}
    spec = varying.fixed(
        spec, {each: float(m.flat[0]) for each, m in found.items() if not np.ptp(m)}
    )
    if not (found := {each: values for each, values in found.items() if np.ptp(values)}):
        return build(spec)

    def at(numbers: Sequence[float]) -> Multivariate:
        return build(varying.fixed(spec, dict(zip(found, numbers, strict=True))))

    return replace(
        build(spec), variation=Variation(tuple(e.label for e in found), (*found.values(),), at)
    )


def describe(each: Varying) -> str:
    if isinstance(each.source, Draw):
        return each.source.describe()
    values, kind = (
        varying.values_of(each.source),
        "history" if isinstance(each.source, History) else "map",
    )
    return f"a {kind}, from {values.min():.6g} to {values.max():.6g}"


def envelope_of(spec: Spec, name: str) -> Envelope | None:
    keys = dict(spec.fields[name].envelope or {})
    return ENVELOPES[keys.pop("name")](**keys) if keys else None


def amplitudes(spec: Spec, field: Field) -> list[Amplitude]:
    given, domain, found = spec.fields[field.name], field.domain, list[Amplitude]()
    source, greatest = given.varying.get("variance"), given.variance or 1.0
    if isinstance(source, MapSpec | History):
        variances = (
            Trend(f"fields.{field.name}.variance", domain, {}, source.file.arrays)
            if isinstance(source, MapSpec)
            else _timed(spec, field.name, domain, source)
        )
        found.append(Amplitude(field=field, variances=variances, greatest=greatest))
    if envelope := envelope_of(spec, field.name):
        squared = _timed(spec, field.name, domain, lambda elapsed: envelope(elapsed) ** 2)
        found.append(Enveloped(field=field, variances=squared, shape=envelope.name))
    return found


def _timed(
    spec: Spec, name: str, domain: Domain, function: Callable[[Array], Array]
) -> SinceArrival:
    """With the wave passage of a field's ground motion, if it has any."""
    shared = (each for each in spec.coregionalization or () if name in each.between)
    parts = (spec.fields[name], *(spec.fields[name].components or ()), *shared)
    records = (each for each in parts if issubclass(MODELS.get(each.model, object), Record))
    velocity: dict[str, float] = next(
        filter(None, (each.parameters["velocity"] for each in records)), {}
    )
    return SinceArrival(domain, velocity, function)


def _on(spec: Spec, domain: Domain, each: Varying, source: MapSpec | History) -> Array:
    """An angle is interpolated as a direction, and then named so that its range is narrowest."""
    if isinstance(source, History):
        kind, place, *_ = each.table
        name = (
            str(place)
            if kind == "fields"
            else (spec.coregionalization or [])[int(place)].between[0]
        )
        return _timed(spec, name, domain, source).on_window()

    def resampled(values: Array) -> Array:
        trend = Trend(each.label, domain, {}, {**source.file.arrays, "values": values})
        trend.extremes()
        found = trend.on_window()
        return found.reshape(found.shape or (1,) * len(domain.shape))

    values = source.file.arrays["values"]
    if not is_angle(each.label) or not np.ptp(values):
        found = resampled(values)
        return found if np.ptp(found) > 1e-12 * np.abs(found).max() else found * 0 + found.flat[0]
    # In a plane, an ellipse is the same after half a turn.
    period = 180 if each.key != "direction" and len({*domain.axes} - {"time"}) == 2 else 360
    turns = np.exp(2j * np.pi * values / period)
    angles = np.arctan2(resampled(turns.imag), resampled(turns.real)) * period / (2 * np.pi)
    ordered = np.unique(angles.round(6))
    first = ordered[np.diff(ordered, prepend=ordered[-1] - period).round(3).argmax()] - 1e-6
    return np.asarray(first + (angles - first) % period)
