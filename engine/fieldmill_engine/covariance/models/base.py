"""What every model provides, and how it declares its parameters."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Protocol

import numpy as np

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.increments import near_lags
from fieldmill_engine.covariance.profiles import Parts, Sections
from fieldmill_engine.domains.base import Domain
from fieldmill_engine.domains.grid import Grid, as_grid
from fieldmill_engine.errors import ModelError, NoDensity
from fieldmill_engine.numerics.arrays import Array

MODELS: dict[str, type["Model"]] = {}


class Data(Protocol):
    """A user's numbers, by name."""

    @property
    def arrays(self) -> Mapping[str, Array]: ...


Kind = Literal["number", "numbers", "lengths", "vector", "function", "data", "reading"]


@dataclass(frozen=True)
class Parameter:
    """A value that a config may set. A default of None makes it optional.

    A `vector` is given by spatial axis and is 0 on those left out; `lengths` name every axis.
    A `reading` parameter selects the `data` from a file, and is used up before the model is made.
    """

    meaning: str
    default: Any = MISSING
    kind: Kind | tuple[str, ...] = "number"
    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    needs_axes: tuple[str, ...] = ()
    sets_variance: bool = False

    @property
    def required(self) -> bool:
        return self.default is MISSING


def parameter(meaning: str, default: Any = MISSING, **rules: Any) -> Any:
    """Declare a model's dataclass field as a config key."""
    return field(default=default, metadata={"parameter": Parameter(meaning, default, **rules)})


def positive(meaning: str, default: Any = MISSING, **rules: Any) -> Any:
    """A parameter with units, kept to a range in which its powers stay finite."""
    return parameter(meaning, default, above=1e-50, at_most=1e50, **rules)


def degrees(meaning: str, **rules: Any) -> Any:
    return parameter(f"degrees; {meaning}", 0.0, at_least=-720, at_most=720, **rules)


class Parametrized:
    """A dataclass whose fields are the config's keys, where `parameter` declares them."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        return {f.name: f.metadata["parameter"] for f in fields(cls) if f.metadata}


@dataclass(frozen=True, kw_only=True)
class Model(Parametrized, ABC):
    """A stationary covariance and its spectrum, on one domain.

    Both are evaluated on the outer product of one vector per axis, in array order.
    """

    domain: Domain

    name: ClassVar[str]
    formula: ClassVar[str]
    intrinsic: ClassVar[bool] = False
    """If so, only its increments are stationary, and `covariance` is true up to a constant."""
    long_memory: ClassVar[bool] = False
    """If so, small errors at far lags add up in sums, so no two lags may share a lattice point."""

    def __init_subclass__(cls, listed: bool = True) -> None:
        if listed and "name" in vars(cls):
            MODELS[cls.name] = cls

    @classmethod
    def of(cls, domain: Domain, **parameters: Any) -> "Model":
        """The model for a config's keys. Where the data decides its class, this chooses it."""
        return cls(domain=domain, **parameters)

    @property
    def grid(self) -> Grid:
        """For what only a regular grid has. On another domain, this refuses the model."""
        return as_grid(self.domain)

    @abstractmethod
    def covariance(self, lags: Sequence[Array]) -> Array:
        """R at lags counted in grid steps. They are whole numbers if the model is `spectral`."""

    def covariance_at(self, lags: Sequence[Array]) -> Array:
        """R at lags in fractions of grid steps: one array per axis, which broadcast together."""
        raise ModelError(f"the {self.name} model has no covariance between grid points")

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        """The two-sided density S at angular wavenumbers."""
        raise NoDensity(
            f"this {self.name} model has no spectral density to sample or integrate. "
            'Set method.weights = "auto"'
        )

    @cached_property
    def variance(self) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            if self.boxed:
                return float(self.near_axes[0, 0])
            return float(self.covariance([np.zeros(1, int)] * self.domain.ndim).real.item())

    @cached_property
    def near_axes(self) -> Array:
        """Re R at 0, 1 and 2 steps along each axis. A sum over the modes needs no table."""
        if self.boxed:
            symmetry = folding.Symmetry(not self.domain.complex, self.mirrored)
            return folding.near_axes(self.spectrum, self.grid, symmetry)
        near = self.covariance(near_lags(self.grid)).real
        rays = (
            np.moveaxis(near, axis, 0).reshape(n, -1)[:, 0] for axis, n in enumerate(near.shape)
        )
        return np.array([np.resize(ray, 3) for ray in rays])

    @property
    def spectral(self) -> bool:
        """Whether the model is defined by its spectrum, up to the grid's Nyquist wavenumber."""
        return False

    @property
    def boxed(self) -> bool:
        """Whether its covariance is by definition its spectrum summed over the grid's modes."""
        return self.spectral and all(self.domain.periodic) and not self.singular

    @property
    def tabulated(self) -> bool:
        """Whether `covariance` may need a table as large as the grid."""
        return self.spectral

    @property
    def mirrored(self) -> bool:
        """Whether reversing any one axis leaves the model as it is."""
        return True

    @property
    def falls(self) -> bool:
        """Whether it is known to be mirrored, and never to rise as a lag grows on any one axis."""
        return False

    @property
    def uncertainty(self) -> float:
        """How far `covariance` may be off, where it is found numerically."""
        return 0.0

    def variance_beyond_nyquist(self) -> float:
        """The variance that the model has and `covariance` leaves out."""
        return 0.0

    def table_facts(self) -> dict[str, float]:
        """For a model made from data: `table_variance`, and the `resolved_variance` of the grid."""
        return {}

    @property
    def sharp(self) -> bool:
        """Whether the spectrum's edges make an embedding need more padding than sampling does."""
        return False

    @property
    def advice(self) -> str:
        """Why a tolerance may be out of reach, if the model knows best: a cause, fixes and "or"."""
        return ""

    def periodized(self) -> "Model":
        """Summed over the images of the periodic axes. Raises `ModelError` if that diverges."""
        return self

    def turned(self, degrees: float) -> "Model":
        """The same model, in a frame that is turned by so much from +x toward +y."""
        raise ModelError(
            f"this {self.name} model is stated along the grid's own axes, so it cannot be turned "
            "with them. Remove grid.rotation"
        )

    @property
    def stated(self) -> list["Model"]:
        """The models of the config from which this one follows."""
        return [self]

    @property
    def surface(self) -> bool:
        """Whether it is a covariance on its sphere alone, and not in the space around."""
        return False

    @property
    def lifetime(self) -> float | None:
        """T, if it is a pattern at rest times exp(−|τ|/T). It is 0 if each instant is new."""
        return None

    def at_one_time(self, space: Domain) -> "Model":
        """That pattern, for a model with a `lifetime`."""
        return replace(self, domain=space)

    @property
    def parts(self) -> Parts | None:
        """The model as the two-scale method takes it, if it can."""
        return None

    @property
    def sections(self) -> Sections | None:
        return None

    # Models whose spectrum lies on a curve or surface, which no lattice of modes follows.

    @property
    def singular(self) -> bool:
        return False

    @property
    def motion(self) -> object:
        """Not None if each spatial mode has one frequency. Equal motions have equal frequencies."""
        return None

    def frequency(self, wavenumbers: Sequence[Array]) -> Array:
        """ω of each spatial mode, for a model with a `motion`."""
        raise NotImplementedError

    def at_rest(self, space: Grid) -> "Model":
        """The model of one instant, as a complex field whose modes then turn at their frequency."""
        raise NotImplementedError

    # Synthesis from randomly drawn waves.

    def draw_waves(self, uniform: Array) -> tuple[Array, Array]:
        """From rows of six uniform numbers: a wave vector, and the variance that it stands for."""
        raise NotImplementedError

    def waves_error(self, extent: Array) -> float:
        """The largest gap between R and the covariance of `draw_waves`, at lags up to `extent`."""
        raise ModelError(
            f'this {self.name} model cannot be drawn as waves. Set method.weights = "auto"'
        )

    def waves_increment_error(self, extent: Array) -> float:
        """The largest relative error that `draw_waves` leaves in the increments."""
        return 0.0
