"""From a Spec to the engine's targets: which fields are made together, and with what covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fieldmill.building import variations, wind
from fieldmill.config import functions
from fieldmill.config.facies_spec import PLURIGAUSSIAN
from fieldmill.config.field_spec import COUPLED, CoherenceSpec, Component, CrossSpectrumSpec
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError
from fieldmill_engine.covariance import cross_spectra, divergence_free
from fieldmill_engine.covariance.models import MODELS, Model
from fieldmill_engine.covariance.models.matched import Matched
from fieldmill_engine.covariance.target import Multivariate, Target
from fieldmill_engine.domains.base import Domain, Turn, in_turned_frame
from fieldmill_engine.domains.grid import Grid, as_grid
from fieldmill_engine.domains.irregular import Irregular, even_step
from fieldmill_engine.domains.points import Points
from fieldmill_engine.domains.sphere import AXIS_OF
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array

Group = tuple[str, ...]


def groups(spec: Spec) -> list[Group]:
    """Cross-correlated fields. Each group is sorted, so the config's order plays no part."""
    found = {name: {name} for name, field in spec.fields.items() if field.model != PLURIGAUSSIAN}
    for _, coupling in spec.ties():
        joined = set().union(*(found[name] for name in coupling.between))
        found |= dict.fromkeys(joined, joined)
    return list(dict.fromkeys(tuple(sorted(members)) for members in found.values()))


def group_of(spec: Spec, name: str) -> Group:
    for group in groups(spec):
        if name in group:
            return group
    raise ConfigError(f"fields.{name}: holds classes. Ask for a field that they are cut from.")


def is_intrinsic(spec: Spec, name: str) -> bool:
    """Whether only its increments are stationary. No model is built."""
    field, shared = spec.fields[name], spec.coregionalization or ()
    parts = [field, *(field.components or ()), *(each for each in shared if name in each.between)]
    return any(MODELS[part.model].intrinsic for part in parts if part.model in MODELS)


def domain_of(spec: Spec) -> Domain:
    grid, turn = spec.grid, None
    if grid.rotation:
        turn = Turn(grid.rotation, grid.origin["x"], grid.origin["y"])
    keys: Any = {"complex": spec.output.dtype.startswith("complex"), "turn": turn}
    if grid.is_regular:
        by_axis = (tuple(each.values()) for each in (grid.shape, grid.spacing, grid.periodic))
        return Grid(tuple(grid.shape), *by_axis, origin=tuple(grid.origin.values()), **keys)  # type: ignore[arg-type,misc]
    rows = {AXIS_OF.get(name, name): grid.row(name) for name in grid.origin}
    steps = {AXIS_OF.get(name, name): step for name, step in grid.spacing.items()}
    steps = {axis: step for axis, row in rows.items() if (step := even_step(row))} | steps
    if not grid.points:
        return Irregular.of(rows, steps, grid.periodic, radius=grid.radius, **keys)
    plain = not (rows or grid.radius or grid.points.mesh)
    rows |= zip(grid.points.axes, grid.points.values, strict=True)
    return Points.of(rows, steps, grid.periodic, radius=grid.radius, plain=plain, **keys)


def system_of(spec: Spec, names: Group) -> Multivariate:
    """Raises the engine's `ModelError`, or `ConfigError`, for what no fields can have."""
    domain = domain_of(spec)
    return variations.with_maps(spec, names, domain, partial(_stationary, names, domain))


def _stationary(names: Group, domain: Domain, spec: Spec) -> Multivariate:
    if len({is_intrinsic(spec, name) for name in names}) > 1:
        raise ModelError("fractional_brownian can be tied only to its like. Untie these fields")
    if spec.cross_spectrum and names[0] in spec.cross_spectrum.between:
        order = [spec.cross_spectrum.between.index(name) for name in names]
        if spec.cross_spectrum.iec:
            return wind.system(spec, domain, order)
        if not spec.cross_spectrum.function:
            return _flow(spec.cross_spectrum, domain, order, spec.method.weights)
        matrix = partial(_reordered, spec.cross_spectrum.function, domain, order)
        return cross_spectra.from_matrix(names, as_grid(domain), matrix)
    if spec.fields[names[0]].model == COUPLED:
        return _coregionalized(spec, domain, names)

    targets = [_target(spec, domain, name) for name in names]
    pairs = {}
    for coupling in spec.coherence or ():
        if coupling.between[0] in names:
            j, k = map(names.index, coupling.between)
            sign = 1 if j > k else -1  # Entries lie below the diagonal, and S_gf = conj S_fg.
            shift = tuple(sign * value for value in _in_frame(coupling, domain).values())
            pairs[max(j, k), min(j, k)] = cross_spectra.Coherence(
                coupling.value, shift, tuple(coupling.decay.values())
            )
    return (
        cross_spectra.from_coherence(names, targets, pairs)
        if pairs
        else Multivariate(tuple(targets))
    )


def _in_frame(coupling: CoherenceSpec, domain: Domain) -> Mapping[str, float]:
    """Its shift, along the domain's own axes."""
    if not domain.turn:
        return coupling.shift
    if coupling.decay["x"] != coupling.decay["y"]:
        raise ModelError(
            "on a turned grid, a coherence has one `decay` for x and y. Make them equal"
        )
    return in_turned_frame(coupling.shift, domain.turn.degrees) or {}


def models_of(spec: Spec, name: str) -> list[Model]:
    """The models in a field's own table, unscaled: no variance is computed."""
    field, domain = spec.fields[name], domain_of(spec)
    parts = [] if field.model == COUPLED else field.components or [field]
    return [*(_model(domain, part) for part in parts), *(m for m, _ in _nugget(spec, domain, name))]


def shared_models(spec: Spec, name: str) -> list[Model]:
    """As `models_of`, from the tables that tie the field to others."""
    parts: list[Component] = [each for each in spec.coregionalization or () if name in each.between]
    if (tie := spec.cross_spectrum) and tie.divergence_free and name in tie.between:
        parts.append(tie.divergence_free)
    return [_model(domain_of(spec), part) for part in parts]


def _model(domain: Domain, part: Component) -> Model:
    parameters: dict[str, Any] = {
        key: functions.as_radial(value) if isinstance(value, functions.Function) else value
        for key, value in part.parameters.items()
    }
    model = MODELS[part.model].of(domain, **parameters)
    return model.turned(domain.turn.degrees) if domain.turn else model


def _nugget(spec: Spec, domain: Domain, name: str) -> list[tuple[Model, float | None]]:
    nugget = spec.fields[name].nugget
    return [(MODELS["white"](domain=domain), nugget)] if nugget else []


def _target(spec: Spec, domain: Domain, name: str) -> Target:
    field = spec.fields[name]
    if field.components:
        terms = [(_model(domain, part), part.variance) for part in field.components]
    else:
        terms = [(_model(domain, field), field.variance and field.variance - field.nugget)]
    envelope = variations.envelope_of(spec, name)
    terms = [(replace(m, envelope=envelope) if isinstance(m, Matched) else m, v) for m, v in terms]
    return Target.scaled(domain, terms + _nugget(spec, domain, name))


def _coregionalized(spec: Spec, domain: Domain, names: Group) -> Multivariate:
    n = len(names)
    terms: dict[tuple[int, int], list[tuple[Model, float | None]]] = {}
    for number, structure in enumerate(spec.coregionalization or ()):
        if structure.between[0] not in names:
            continue
        matrix = np.array(structure.matrix)
        size = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-150))
        if np.linalg.eigvalsh(matrix / size / size[:, None])[0] < -1e-9:
            cause = cross_spectra.indefinite(matrix / size / size[:, None], structure.between)
            raise ConfigError(
                f"coregionalization[{number}].matrix: at every κ, the matrix {cause}."
            )
        model, places = _model(domain, structure), list(map(names.index, structure.between))
        for (a, b), value in np.ndenumerate(matrix):
            if value and places[a] >= places[b]:
                terms.setdefault((places[a], places[b]), []).append((model, float(value)))

    own = [terms.pop((j, j), []) + _nugget(spec, domain, names[j]) for j in range(n)]
    for name, each in zip(names, own, strict=True):
        if not each:
            raise ConfigError(f"fields.{name}: every `matrix` gives it zero variance. Remove it.")
    crosses = tuple((pair, Target.scaled(domain, each)) for pair, each in terms.items())
    return Multivariate(tuple(Target.scaled(domain, each) for each in own), crosses)


def _flow(
    coupling: CrossSpectrumSpec, domain: Domain, order: list[int], weights: str
) -> Multivariate:
    grid = as_grid(domain)
    if scalar := coupling.divergence_free:
        flow = divergence_free.Flow(
            divergence_free.Projected(grid=grid, scalar=_model(domain, scalar))
        )
        mean = sum(flow.variances) / len(order)
        return flow.system(order, (scalar.variance or mean) / mean)
    assert coupling.mann
    if not all(grid.periodic):
        raise ConfigError(
            "grid.periodic: Mann turbulence is made in a periodic box, since its correlation falls "
            "too slowly for padding. Set this to true, and use a part of a larger box."
        )
    from fieldmill_engine.covariance.mann import Mann  # They need Numba.
    from fieldmill_engine.covariance.mann_entries import MannByEntries

    mann, kind = coupling.mann, Mann if weights in ("auto", "sampled") else MannByEntries
    flow = divergence_free.Flow(
        kind(grid=grid, length=mann.length, gamma=mann.gamma, averaged=mann.averaged)
    )
    return flow.system(order, mann.alpha_epsilon or (mann.variance or 1) / flow.variances[0])


def _reordered(
    function: functions.Function, domain: Domain, order: list[int], wavenumbers: Sequence[Array]
) -> Array:
    values = cross_spectra.evaluate_matrix(function, domain.axes, len(order), wavenumbers)
    return values[..., order, :][..., order]
