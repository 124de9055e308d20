"""What a step is: values in, values out, with what it needs and what it keeps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fieldmill_engine.covariance.laws import Law
from fieldmill_engine.covariance.models.base import Parametrized
from fieldmill_engine.domains.base import Domain, Window
from fieldmill_engine.errors import Refusal
from fieldmill_engine.features import EVERYTHING, Feature
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import Footprint
from fieldmill_engine.steps.trend import Trend

Refuse = Callable[[Any, str], Refusal]
"""From the row of an observation and a cause."""


@dataclass(eq=False)
class Field:
    """What the steps of one field know of it."""

    name: str
    domain: Domain
    dtype: np.dtype[Any]
    find_variance: Callable[[], float]
    mean: float = 0.0
    trend: Trend | None = None
    variance_varies: bool = False
    """Whether it may, from place to place or from one realization to the next."""

    @cached_property
    def variance(self) -> float:
        """That of its model, which may be slow to build."""
        return self.find_variance()

    @property
    def means(self) -> Array:
        """Bounds on the mean with its trend."""
        return self.mean + (self.trend.extremes() if self.trend else np.zeros(2))

    @property
    def stated_mean(self) -> str:
        """The start of a refusal, which names the mean that is furthest from zero."""
        key = "trend takes the mean to" if self.trend else "mean ="
        return f"fields.{self.name}.{key} {max(self.means, key=abs):g}"

    @property
    def single(self) -> bool:
        return bool(np.finfo(self.dtype).bits == 32)

    @property
    def more_digits(self) -> str:
        wider = np.result_type(self.dtype, float)
        return f'Set output.dtype = "{wider}"' if self.single else "Add the mean afterwards"


class Batch(NamedTuple):
    """Which values a block holds: for each realization, the number and sign of its noise."""

    draws: Sequence[int] = ()
    signs: Sequence[int] = ()
    window: Window = ()
    blocks: Sequence[Array] = ()
    """Those of all the fields that are made together."""


@dataclass(kw_only=True, eq=False)
class Step(Parametrized, ABC):
    """Threads may share it. Blocks end in the dimensions of a window of the domain."""

    field: Field

    key: ClassVar[str]
    """The field's key in the config that asks for it."""
    name: ClassVar[str] = ""
    needs: ClassVar[Mapping[Feature, str]] = {}
    """Of the sampler and the steps before it. Each has a further way out, or none."""
    keeps: ClassVar[frozenset[Feature]] = EVERYTHING
    losses: ClassVar[Mapping[Feature, str]] = {}
    """The refusal of a later step that needs what this one does not keep."""
    promises: ClassVar[Mapping[Feature, str]] = {}
    """What every later step must keep, with the refusal of one that does not."""
    pointwise: ClassVar[bool] = True
    """Whether it is the same function of each value in every realization."""
    relative: ClassVar[bool] = False
    """Whether it turns absolute errors into relative ones."""

    def renumber(self, batch: Batch) -> Batch:
        return batch

    @abstractmethod
    def apply(self, block: Array, batch: Batch) -> None:
        """In place."""

    def invert(self, values: Array, window: Window) -> Array:
        """Of a pointwise step that has no `obstacle`. The result is always finite."""
        raise NotImplementedError

    @property
    def obstacle(self) -> str | None:
        """Why its values do not tell the Gaussian field, if they do not."""
        lossy = f"the {self.name} transform gives one value for several Gaussian ones"
        return None if Feature.ONE_TO_ONE in self.keeps else lossy

    def invert_data(
        self, values: Array, errors: Array, where: Mapping[str, Array], refuse: Refuse
    ) -> tuple[Array, Array]:
        """Observations and their error variances, as they are before a pointwise step."""
        return self.invert(values, ()), errors

    @property
    def law(self) -> Law | None:
        """If it gives the values a law, under which the Gaussian field must be solved for."""
        return None

    @property
    def span(self) -> tuple[float, float]:
        """Between which its values lie. Only positive ones can have relative errors."""
        return self.law.bounds if self.law else (0 if self.relative else -math.inf, math.inf)

    def check(self) -> None:
        """Refuse values that the dtype would spoil."""

    def footprint(self, made: Footprint) -> Footprint:
        """With that of all that comes before it."""
        return made

    @property
    def libraries(self) -> Mapping[str, int]:
        """The bytes of each that it loads."""
        return {}

    def describe(self) -> list[tuple[str, str]]:
        """Rows of a printed plan."""
        return []
