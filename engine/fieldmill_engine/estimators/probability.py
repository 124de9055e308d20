"""How often each class occurs at each point."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fieldmill_engine.estimators.base import Additive, ratio
from fieldmill_engine.numerics.arrays import Array


def counts(batch: Array, value: float) -> Array:
    """A class that is stored as 0.1 is met in the values' own precision."""
    stored = batch.dtype.type(value) if batch.dtype.kind == "f" else value
    return np.asarray((batch == stored).sum(0, np.uint32))


@dataclass
class Probability(Additive):
    """Among the realizations that have a value there."""

    classes: Mapping[str, float]

    def update(self, batch: Array) -> None:
        self.add("", (batch == batch).sum(0, np.int64))
        for name, value in self.classes.items():
            self.add(name, counts(batch, value).astype(np.int64))

    def result(self) -> dict[str, Array]:
        return {f"probability_{n}": ratio(self.sums[n], self.sums[""]) for n in self.classes}
