"""The Spec: a checked config, with every default filled in and every axis spelled out."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    InstanceOf,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from fieldmill.config import points
from fieldmill.config.cluster_spec import ClusterSpec
from fieldmill.config.content import Dumped, Stored
from fieldmill.config.field_spec import (
    COUPLED,
    CoherenceSpec,
    CrossSpectrumSpec,
    FieldSpec,
    Structure,
)
from fieldmill.config.output_spec import OutputSpec
from fieldmill.config.points import PointList
from fieldmill.config.schema import (
    Count,
    Flag,
    Integer,
    Number,
    Problem,
    Table,
    explain,
    grid_axes,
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


class GridSpec(Table):
    shape: dict[str, Count]
    spacing: Annotated[dict[str, Annotated[Number, Field(gt=1e-50, le=1e50)]], per_axis(1)] = {}
    origin: Annotated[dict[str, Number], per_axis(0)] = {}
    periodic: Annotated[dict[str, Flag], per_axis(False)] = {}
    units: dict[str, str] = {}
    points: InstanceOf[PointList] | None = None

    @field_validator("shape")
    @classmethod
    def _array_order(cls, shape: dict[str, int], info: ValidationInfo) -> dict[str, int]:
        return {dim: shape[dim] for dim in grid_axes(info, "dims")}

    @field_validator("units", mode="before")
    @classmethod
    def _units_by_axis(cls, units: Any, info: ValidationInfo) -> Any:
        axes = grid_axes(info)
        if isinstance(units, Mapping):
            refuse_unknown(units, axes, "axis")
            return units
        if isinstance(units, str) and "since" in units and "time" in axes:
            return {"time": units}
        # One unit cannot measure both space and time.
        return dict.fromkeys([axis for axis in axes if axis != "time"] or axes, units)

    @model_validator(mode="after")
    def _dates_decode(self) -> Self:
        for axis, units in self.units.items():
            if "since" in units and self.points:
                raise Problem(("units", axis), "points have no dates. Leave out the word 'since'")
            if "since" in units:
                last = self.origin[axis] + self.spacing[axis] * (self.shape[axis] - 1)
                if not _decodes_as_dates([self.origin[axis], last], units):
                    fix = 'xarray cannot read this axis as dates. Write "days since 2000-01-01"'
                    raise Problem(("units", axis), fix + " or the like, within years 1678 to 2261")
        return self

    @model_validator(mode="after")
    def _known_to_fields(self, info: ValidationInfo) -> Self:
        """Their inputs are checked against the grid as they are read."""
        if info.context is not None:
            info.context["grid"] = self
        return self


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
    def _method_fits(self) -> Self:
        method, grid = self.method, self.grid
        named = registry.by_weights().get(method.weights)
        if grid.points and named and not named.on_points:
            raise Problem(("method", "weights"), 'scattered points need "waves". Remove this key')
        if method.lattice and (grid.points or (named and named.on_points)):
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
    if isinstance(value, GridSpec) and value.points:
        kept = ("points", "units", "shape") if brief else ("points", "units")
        return {key: items[key] for key in kept}
    return items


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
    grid = config.get("grid", {})
    context: dict[str, Any] = {"folder": folder, "stored": stored}
    if isinstance(grid, Mapping) and "points" in grid:
        found = _points(grid, context)
        checked = {
            **config,
            "grid": {**grid, "points": found, "shape": {POINT: len(found.values.T)}},
        }
        axes = found.axes
    else:
        checked, axes = config, _axes(grid)
    space = [axis for axis in axes if axis != "time"]
    dims = axes if checked is config else (POINT,)
    context |= {"axes": axes, "spatial_axes": space, "dims": dims}
    try:
        return _identify_matrix(Spec.model_validate(checked, context=context))
    except ValidationError as error:
        raise ConfigError(explain(error, config)) from None


def _points(grid: Mapping[str, Any], context: Mapping[str, Any]) -> PointList:
    for key in grid.keys() & {"shape", "spacing", "origin", "periodic"}:
        raise ConfigError(f"grid.{key}: scattered points have none. Remove it, or grid.points.")
    try:
        return points.read(grid["points"], {**context, "units": grid.get("units")})
    except ValueError as error:
        key = ".".join(("grid.points", *getattr(error, "path", ())))
        shown = f" = {grid['points']!r}" if isinstance(grid["points"], str) else ""
        raise ConfigError(f"{key}{shown}: {error}.") from None


def _identify_matrix(spec: Spec) -> Spec:
    """Take the digest of a cross-spectral function, from its values across the grid's band."""
    coupling, axes = spec.cross_spectrum, tuple(spec.grid.spacing)
    if coupling is None:
        return spec
    if spec.grid.points:
        raise ConfigError("cross_spectrum: needs a regular grid. Give grid.shape, not grid.points.")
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


def _axes(grid: object) -> tuple[str, ...]:
    """The grid's axes, in array order. Every other table is read against them."""
    shape = grid.get("shape") if isinstance(grid, Mapping) else None
    if not isinstance(shape, Mapping) or not shape:
        found = ": missing." if shape is None else f" = {shape!r}:"
        if shape is None and isinstance(grid, Mapping) and set(grid) - set(GridSpec.model_fields):
            found += f" The grid has the keys {', '.join(map(str, grid))}."
        raise ConfigError(
            f"grid.shape{found} Give each axis its size by name, as in "
            "shape = { x = 512, y = 256 }."
        )
    for axis in shape:
        if axis not in AXES:
            raise ConfigError(f"grid.shape.{axis}: unknown axis. {nearest(axis, AXES, 'axes')}.")
    return tuple(axis for axis in AXES if axis in shape)


def _decodes_as_dates(values: list[float], units: str) -> bool:
    import xarray as xr  # Slow to import, and seldom needed here.

    with warnings.catch_warnings(action="error"):
        try:
            xr.decode_cf(xr.Dataset({"t": ("t", values, {"units": units})})).load()
        except (ValueError, OverflowError, ImportError, Warning):
            return False
    return True
