"""What a method is asked, and what it answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.circulant import Seam
from fieldmill_engine.covariance.folding import Function
from fieldmill_engine.covariance.graded import Grading
from fieldmill_engine.covariance.target import Multivariate, Pair, Target
from fieldmill_engine.covariance.translation import Translation
from fieldmill_engine.covariance.two_scale.split import Split
from fieldmill_engine.domains.base import Domain
from fieldmill_engine.features import Feature
from fieldmill_engine.methods import certificate
from fieldmill_engine.numerics.arrays import Array, Box, Shape, lattice_size, signed_modes
from fieldmill_engine.numerics.memory_budget import Footprint
from fieldmill_engine.numerics.out_of_core import Executor

DEFAULT_TOLERANCE = 1e-3

Obstacle = Literal["memory", "size", "rounding", "model"]
Covariances = Iterator[tuple[Pair, Function]]
"""For each pair of fields j ≥ k in turn, their covariance on the outer product of any lags."""
Slabs = Callable[
    [int, Shape], AbstractContextManager[tuple[list[Box], Callable[[Box], list[Array]]]]
]
"""From a draw, and the rows that stay together: its blocks of rows, and what makes their fields."""


@dataclass(frozen=True)
class Factoring:
    along: tuple[str, ...]
    """The axes that are transformed."""
    digits: int
    """Entries of a factor below 10^−digits of their row are left out."""
    probes: int = field(default=0, compare=False)
    """The places that are certified with all others, unless all are."""
    entries: int = field(default=0, compare=False)
    """The real numbers that are kept."""


@dataclass(frozen=True)
class Neighbourhood:
    frame: tuple[tuple[float, ...], ...]
    """From a difference of Cartesian coordinates to steps of the lattice underneath."""
    nodes: Shape
    reach: float
    """Each point is conditioned on the nodes within so many steps of its cell's centre."""
    neighbours: int
    """And on so many points."""

    @property
    def width(self) -> int:
        return 2 * int(self.reach + 0.5)

    @property
    def box(self) -> Array:
        """Those nodes, a row for each axis, counted from the corner of a cube that holds them."""
        cube = np.indices((self.width,) * len(self.nodes)).reshape(len(self.nodes), -1)
        return cube[:, np.linalg.norm(cube - (self.width - 1) / 2, axis=0) <= self.reach]


@dataclass(frozen=True)
class Terms:
    degrees: Shape
    """Of the polynomials in each of the numbers that vary independently."""
    rank: int


@dataclass(frozen=True)
class Recipe:
    """How a covariance becomes realizations. Stores record it, so its meaning never changes.

    The `form`, or else the `weights`, name the method. Without a lattice, `lattice` is the shape
    of the values.
    """

    weights: str
    lattice: Shape
    seam: Seam | None = None
    form: str | None = None
    waves: int | None = None
    split: Split | None = None
    grading: Grading | None = None
    subdivisions: Shape | None = None
    """The points of the lattice in one step of the grid, where they are not one."""
    images: bool | None = None
    """Whether the model is summed over the images of the periodic axes."""
    factoring: Factoring | None = None
    neighbourhood: Neighbourhood | None = None
    terms: Terms | None = None
    inner: tuple["Recipe", ...] | None = None
    """Of the fields that this one is built from."""


@dataclass(frozen=True)
class Certified:
    """A recipe with its errors and, if they are above the tolerance, what stood in the way."""

    recipe: Recipe
    error: float
    increment_error: float
    obstacle: Obstacle | None = None

    def excess(self, tolerance: float) -> float:
        """The larger error, as a multiple of what it may be."""
        errors = self.error, self.increment_error / certificate.INCREMENT_ALLOWANCE
        return float(np.max(errors)) / tolerance


@dataclass
class Budget:
    """What a search may spend, in points of lattices. It is the same on every machine."""

    largest: float = math.inf
    work: float = math.inf
    """On the trials that fail. What symmetry saves is not counted."""
    trimming: float = 2**25
    """On shortening a lattice that works."""
    judged_later: bool = False
    """If so, that is done even where its increments fail, for they are not those that count."""


@dataclass(frozen=True)
class Options:
    """The config's `[method]`, and the dtype. Only a `tolerance` that is given is enforced."""

    dtype: np.dtype[Any]
    weights: str = "auto"
    tolerance: float | None = None
    lattice: Mapping[str, int] | None = None
    waves: int | None = None
    fixed: bool = False
    library: str = "scipy"

    @property
    def aim(self) -> float:
        return self.tolerance or DEFAULT_TOLERANCE


class Workspace:
    """The memory that a search has, for `count` fields on a lattice. This one has no limit."""

    @property
    def cores(self) -> int:
        return 1

    def require(self, count: int, lattice: Shape) -> None:
        """Refuse a lattice on which no certificate can be computed."""

    def most_points(self, count: int, start: Shape) -> float:
        """The largest lattice that a search from `start` can afford."""
        return math.inf

    def trying(self, lattice: Shape) -> None:
        """The search has come to this lattice."""

    def executor(self, count: int, lattice: Shape) -> Executor | None:
        """If the certificate must be computed in slabs."""
        return None


@dataclass(frozen=True)
class Problem:
    """Gaussian fields of zero mean that are to be made."""

    system: Multivariate
    options: Options
    workspace: Workspace = Workspace()  # noqa: RUF009
    standardized: tuple[int, ...] = ()
    """The fields whose variance must be exactly 1, because a marginal takes them for scores."""
    budget: Budget = field(default_factory=Budget)
    solve: Callable[["Problem"], Certified] | None = None
    """The whole search, for a method that builds on other fields."""
    memo: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)
    """What a method has computed already. Copies of the problem share it."""

    @property
    def target(self) -> Target:
        """For a method that makes one field at a time."""
        return self.system.targets[0]


class Outline(NamedTuple):
    """What memory depends on. It can be had without building a model."""

    domain: Domain
    dtype: np.dtype[Any]
    fields: int
    standardized: bool = False
    mirrored: bool = False
    by_blocks: bool = False
    """Whether the weights are real, and come a block of modes at a time."""


class Sampler(Protocol):
    """Threads may share it."""

    def realize(self, start: int, stop: int) -> list[Array]:
        """For each field, realizations `start` to `stop` − 1 stacked in a new contiguous array."""


class LinearMap(Protocol):
    """A, from standard normal numbers to Gaussian fields, in float64. AAᵀ is what was certified."""

    @property
    def inputs(self) -> int: ...

    def forward(self, noise: Array) -> Array:
        """From `inputs` numbers to an array of the fields, one after another."""

    def transpose(self, values: Array) -> Array: ...


class Method(ABC):
    """A way to make Gaussian fields. It has no state, and `METHODS` lists one of each."""

    name: ClassVar[str]
    """What its recipes have as their `weights`, by which a config asks for it; or as `form`."""
    is_form: ClassVar[bool] = False
    special: ClassVar[bool] = False
    """If so, it applies only where the general methods do badly, and they are then not tried."""
    on_grids: ClassVar[bool] = True
    on_points: ClassVar[bool] = False
    """Whether it can do without a regular grid."""
    varying: ClassVar[bool] = False
    """Whether it is for statistics that vary over the domain, and for no others."""
    rounding: ClassVar[float] = 2.0
    """The variance of the rounding in a value, over that of the field and the dtype's ε²."""
    tabulates: ClassVar[bool] = False
    """Whether its sampler needs all the tables of the covariance that its certificate does."""
    lacks: ClassVar[Mapping[Feature, str]] = {
        Feature.LATTICE: 'needs a lattice, which {name} lack. Set method.weights = "auto"',
        Feature.SLABS: "embedding or sampled weights, or two-scale ones",
    }
    """What its fields do not have, with the refusal of a step or schedule that needs it."""

    def applies(self, problem: Problem) -> bool:
        return problem.options.weights == self.name

    def is_fallback(self, problem: Problem) -> bool:
        """If so, it is tried only after the others, which then get a small budget."""
        return False

    def restated(self, problem: Problem, recipe: Recipe) -> Multivariate:
        """The problem's system, where the method has its own way to compute a part of it."""
        return problem.system

    def sharpened(self, problem: Problem, found: Certified, aim: float) -> Certified:
        """A recipe with better increments: by default, the one for a tighter tolerance."""
        return self.search(problem, aim, True)

    @abstractmethod
    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        """Its cheapest recipe within the tolerance, or its best. To `insist` is to try harder."""

    @abstractmethod
    def certify(self, problem: Problem, recipe: Recipe) -> Certified: ...

    @abstractmethod
    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint: ...

    @abstractmethod
    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler: ...

    def in_slabs(
        self, problem: Problem, recipe: Recipe, streams: Sequence[Array], executor: Executor
    ) -> AbstractContextManager[Slabs]:
        """The same sampler out of core, unless the method lacks `SLABS`."""
        raise NotImplementedError

    def describe(self, recipe: Recipe, lattice: str) -> str:
        return f"{recipe.weights} on a lattice of {lattice}" + f" ({recipe.form})" * self.is_form

    def facts(self, target: Target, recipe: Recipe) -> dict[str, float]:
        """Further members of a field's certificate."""
        return {}

    def advice(self, problem: Problem) -> str:
        """Why a tolerance is out of reach, if the method knows best: a cause, fixes and "or"."""
        return ""


class Linear(Method):
    """Its fields are a fixed linear map of noise, so their covariance is known exactly."""

    def covariances(self, problem: Problem, recipe: Recipe) -> Covariances:
        """On a regular grid, for a method whose covariance depends on the lag alone."""
        raise NotImplementedError

    def certify(self, problem: Problem, recipe: Recipe) -> Certified:
        problem.workspace.trying(recipe.lattice)
        system, made = self.restated(problem, recipe), self.covariances(problem, recipe)
        return Certified(recipe, *certificate.errors(system, made))

    def delivered(self, problem: Problem, recipe: Recipe, laws: Translation) -> certificate.Errors:
        """The errors of the values that have these laws."""
        return certificate.errors(laws.delivered, self.covariances(problem, recipe), laws)

    def linear_map(self, problem: Problem, recipe: Recipe) -> LinearMap:
        raise NotImplementedError

    def convolution(self, problem: Problem, recipe: Recipe) -> tuple[Shape, Array]:
        """A lattice, and weights on it, that have one real field's covariance at the grid's lags.

        No field is made from them, and some may be negative.
        """
        grid, ((_, covariance),) = problem.system.grid, self.covariances(problem, recipe)
        sizes = zip(grid.shape, grid.periodic, strict=True)
        lattice = tuple(n if wraps else lattice_size(2 * n - 1) for n, wraps in sizes)
        values = covariance([signed_modes(m) for m in lattice])
        return lattice, fft.rfftn(values, norm="forward").real.copy()
