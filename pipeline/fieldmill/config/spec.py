"""The Spec: a checked config, with every default filled in and every axis spelled out."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    PlainValidator,
    ValidationError,
    field_validator,
    model_validator,
)

from fieldmill.config import facies_spec, grid_spec, varying
from fieldmill.config.cluster_spec import ClusterSpec
from fieldmill.config.content import Dumped, Stored
from fieldmill.config.draws import Draw
from fieldmill.config.field_spec import (
    COUPLED,
    CoherenceSpec,
    Component,
    CrossSpectrumSpec,
    FieldSpec,
    Structure,
)
from fieldmill.config.grid_spec import GridSpec
from fieldmill.config.output_spec import OutputSpec
from fieldmill.config.schema import (
    Count,
    Flag,
    Integer,
    Number,
    Problem,
    Table,
    explain,
    per_axis,
    refuse_unknown,
)
from fieldmill.config.statistics_spec import StatisticsSpec
from fieldmill.errors import ConfigError
from fieldmill.text import folded
from fieldmill.wording import nearest
from fieldmill_engine.covariance import cross_spectra
from fieldmill_engine.domains.base import AXES, WAVENUMBER_NAMES
from fieldmill_engine.domains.points import POINT
from fieldmill_engine.errors import ModelError
from fieldmill_engine.methods import registry
from fieldmill_engine.methods.base import DEFAULT_TOLERANCE

_RESERVED = {*AXES, *WAVENUMBER_NAMES.values(), POINT, "realization"}
_RESERVED |= {"stats", "inputs", "zarr.json"}


class EnsembleSpec(Table):
    size: Count
    seed: Annotated[Integer, Field(ge=0)] = 0
    antithetic: Annotated[Flag | None, AfterValidator(lambda given: given or None)] = None


def _unless_default(library: str | None) -> str | None:
    return None if library == "scipy" else library


def _known_weights(name: object) -> object:
    if name not in (names := ["auto", *sorted(registry.by_weights())]):
        raise ValueError(f"must be {', '.join(map(repr, names[:-1]))} or {names[-1]!r}")
    return name


class MethodSpec(Table):
    weights: Annotated[str, PlainValidator(_known_weights)] = "auto"
    amplitudes: Literal["gaussian", "fixed"] = "gaussian"
    tolerance: Annotated[Number, Field(gt=0)] | None = None
    lattice: Annotated[dict[str, Count], per_axis()] | None = None
    waves: Annotated[Integer, Field(ge=1, le=2**22)] | None = None
    fft: Annotated[Literal["scipy", "fftw"] | None, AfterValidator(_unless_default)] = None

    @model_validator(mode="before")
    @classmethod
    def _auto_has_a_tolerance(cls, data: Any) -> Any:
        auto = isinstance(data, Mapping) and data.get("weights", "auto") == "auto"
        if auto and data.get("tolerance") is None:
            return {**data, "tolerance": DEFAULT_TOLERANCE}
        return data


class Spec(Table):
    """A checked config, as `fieldmill.load` returns it. Its attributes follow the config's keys."""

    grid: GridSpec
    fields: Annotated[dict[str, FieldSpec], Field(min_length=1)]
    coherence: list[CoherenceSpec] | None = None
    coregionalization: list[Structure] | None = None
    cross_spectrum: CrossSpectrumSpec | None = None
    ensemble: EnsembleSpec
    method: MethodSpec = Field(default_factory=dict)  # type: ignore[assignment]
    output: OutputSpec = Field(default_factory=dict)  # type: ignore[assignment]
    statistics: StatisticsSpec | None = None
    cluster: ClusterSpec | None = None

    @field_validator("fields")
    @classmethod
    def _usable_names(cls, fields: dict[str, FieldSpec]) -> dict[str, FieldSpec]:
        """They become folders."""
        seen: dict[str, str] = {}
        for name in fields:
            if folded(name) in _RESERVED:
                raise Problem(name, "the store uses this name itself. Rename the field")
            if seen.setdefault(folded(name), name) != name:
                raise Problem(name, f"too like the name {seen[folded(name)]!r}. Rename the field")
            if (
                not 0 < len(name.encode(errors="replace")) <= 200
                or not name.isprintable()
                or name.startswith((".", "__"))
                or name != name.strip()
                or set(name) & set("/\\")
            ):
                fix = "a name has 1 to 200 printable characters and no slash, and does not start"
                raise Problem(name, fix + " with '.', '__' or a space. Rename the field")
        return fields

    @model_validator(mode="after")
    def _names_are_free(self) -> Self:
        for name in self.fields:
            if folded(name) in self.grid.further_names:
                raise Problem(("fields", name), "a coordinate has this name. Rename the field")
        return self

    @model_validator(mode="after")
    def _varying_fits(self) -> Self:
        found = varying.each_in(self)
        taken = [*map(folded, (*self.fields, *(each.name for each in found)))]
        cut_from = {
            name for field in self.fields.values() for name in field.parameters.get("of", ())
        }
        for name, own in self.fields.items():
            if own.envelope and (name in cut_from or getattr(own.observations, "kriging", None)):
                fix = "does not go with classes or an unknown mean. Remove it"
                raise Problem(("fields", name, "envelope"), fix)
        for each in found:
            key, field = (*each.table, *each.key.split(".")), self.fields.get(str(each.table[1]))
            if isinstance(draw := each.source, Draw):
                if taken.count(folded(each.name)) > 1:
                    raise Problem(key, f"is stored as {each.name}, which is taken. Rename a field")
                if draw.law == "values" and len(draw.numbers) < self.ensemble.size:
                    fix = f"has {len(draw.numbers):,} values, and ensemble.size is larger. Add some"
                    raise Problem(key, fix)
            elif each.key == "variance" and field and getattr(field.observations, "kriging", None):
                raise Problem(key, 'would scale an unknown mean too. Set kriging = "simple"')
            if each.key == "variance" and each.table[1] in cut_from:
                raise Problem(key, "classes are cut from one variance. Let the proportions vary")
        return self

    @model_validator(mode="after")
    def _method_fits(self) -> Self:
        method, grid = self.method, self.grid
        named = registry.by_weights().get(method.weights)
        if named and not (named.on_grids if grid.is_regular else named.on_points):
            able = registry.by_weights().values()
            names = [m.name for m in able if (m.on_grids if grid.is_regular else m.on_points)]
            kind = "a regular grid takes" if grid.is_regular else "off a regular grid there are"
            raise Problem(("method", "weights"), f"{kind} {', '.join(names)}. Remove this key")
        if method.lattice and not grid.is_regular:
            raise Problem(("method", "lattice"), "belongs to a regular grid. Remove this key")
        if method.lattice and named and named.on_points:
            raise Problem(("method", "lattice"), "waves have no lattice. Remove this key")
        if method.waves and method.weights not in ("auto", "waves"):
            raise Problem(("method", "waves"), 'belongs to weights = "waves". Remove this key')
        for axis, size in (method.lattice or {}).items():
            n = grid.shape[axis]
            if size < n or (grid.periodic[axis] and size > n):
                must = "equal to" if grid.periodic[axis] else "at least"
                raise Problem(("method", "lattice", axis), f"must be {must} the grid's {n}")
        return self

    @model_validator(mode="after")
    def _couplings_fit(self) -> Self:
        facies_spec.check_fields(self.fields, [n for _, tie in self.ties() for n in tie.between])
        kinds: dict[str, str] = {}
        pairs = set()
        for place, coupling in self.ties():
            key, kind = (*place, "between"), place[0]
            for name in coupling.between:
                if name not in self.fields:
                    raise Problem(key, f"no field {name!r}. {nearest(name, self.fields, 'fields')}")
                if (self.fields[name].model == COUPLED) == (kind == "coherence"):
                    fix = "a model of its own" if kind == "coherence" else f'model = "{COUPLED}"'
                    raise Problem(key, f"give fields.{name} {fix}")
                if kinds.setdefault(name, str(kind)) != kind:
                    raise Problem(key, f"{name} is already in {kinds[name]}. Keep it in one")
                if kind == "cross_spectrum" and self.fields[name].nugget:
                    if getattr(coupling, "iec", None):
                        raise Problem(("fields", name, "nugget"), "IEC wind has none. Remove it")
                    flow = "white noise has divergence, and this flow may have none. Remove it"
                    fix = (
                        "add it to the matrix instead" if getattr(coupling, "function", 0) else flow
                    )
                    raise Problem(("fields", name, "nugget"), fix)
            members = frozenset(coupling.between)
            if len(members) < len(coupling.between) or (kind == "coherence" and members in pairs):
                raise Problem(key, "names a field or a pair twice. Remove one")
            pairs.add(members)
        for name, field in self.fields.items():
            if field.model == COUPLED and name not in kinds:
                fix = "name this field in a [[coregionalization]] or the [cross_spectrum]"
                raise Problem(("fields", name, "model"), fix)
        return self

    def ties(
        self,
    ) -> Iterator[tuple[tuple[str | int, ...], CoherenceSpec | Structure | CrossSpectrumSpec]]:
        """Each table that joins fields, with its place in the config."""
        yield from ((("coherence", n), coupling) for n, coupling in enumerate(self.coherence or ()))
        structures = enumerate(self.coregionalization or ())
        yield from ((("coregionalization", n), coupling) for n, coupling in structures)
        if self.cross_spectrum:
            yield ("cross_spectrum",), self.cross_spectrum

    def to_dict(self) -> dict[str, Any]:
        """The resolved config, which `load` turns into an equal Spec."""
        return dict(dump(self, brief=False))


def dump(value: Any, brief: bool) -> Any:
    if isinstance(value, Dumped):
        return value.dump(brief)
    if isinstance(value, list):
        return [dump(item, brief) for item in value]
    if not isinstance(value, Table | dict):
        return value
    items = {key: dump(item, brief) for key, item in dict(value).items() if item is not None}
    if isinstance(value, Component) and (sources := items.pop(varying.VARYING, None)):
        return varying.with_numbers(items, sources)
    return value.dumped(items, brief) if isinstance(value, GridSpec) else items


def parse(config: Mapping[str, Any], folder: Path | None, stored: Stored | None = None) -> Spec:
    """Check plain data, and resolve it into a Spec. Files and modules are sought in `folder`."""
    # An empty list of couplings is the same definition as none.
    config = {key: value for key, value in config.items() if not isinstance(value, list) or value}
    if "datasets" in config:
        raise ConfigError("datasets: this is a catalog, not a config. Use `fieldmill rebuild`.")
    try:
        refuse_unknown(config, Spec.model_fields)
    except Problem as problem:
        raise ConfigError(f"{problem.path[0]}: {problem}.") from None
    context: dict[str, Any] = {"folder": folder, "stored": stored}
    grid, axes = grid_spec.resolved(config.get("grid", {}), context)
    checked, context = {**config, "grid": grid}, context | axes
    if axes["radius"]:
        checked = _on_a_sphere(checked)
    try:
        return _identify_matrix(Spec.model_validate(checked, context=context))
    except ValidationError as error:
        raise ConfigError(explain(error, config)) from None


def _on_a_sphere(config: dict[str, Any]) -> dict[str, Any]:
    renamed, fields = grid_spec.with_axes_for_names, config.get("fields")
    if isinstance(fields, Mapping):
        config = config | {"fields": {name: renamed(each) for name, each in fields.items()}}
    tables = config.keys() & {"coherence", "coregionalization", "statistics"}
    return config | {key: renamed(config[key]) for key in tables}


def _identify_matrix(spec: Spec) -> Spec:
    """Take the digest of a cross-spectral function, from its values across the grid's band."""
    coupling, axes = spec.cross_spectrum, tuple(spec.grid.spacing)
    if coupling is None:
        return spec
    if not spec.grid.is_regular or spec.grid.rotation:
        raise ConfigError(
            "cross_spectrum: is stated on the modes of an upright, regular grid. Give grid.shape "
            "alone, or tie the fields by [[coherence]] or [[coregionalization]]."
        )
    if coupling.function is None:
        return spec
    shares = np.geomspace(1e-4, 0.97, round(2e4 ** (1 / len(axes)) / 2))
    probes = [np.r_[-shares, shares] * np.pi / dx for dx in spec.grid.spacing.values()]
    try:
        values = cross_spectra.evaluate_matrix(
            coupling.function, axes, len(coupling.between), probes
        )
    except ModelError as error:
        raise ConfigError(f"cross_spectrum.function: {error}.") from None
    coupling = coupling.model_copy(update={"function": coupling.function.identified(values)})
    return spec.model_copy(update={"cross_spectrum": coupling})
