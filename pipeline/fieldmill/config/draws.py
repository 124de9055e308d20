"""A number that is drawn for each realization. Draw i depends on the seed, its name and i alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import special

from fieldmill.config.schema import Problem, refuse_unknown
from fieldmill_engine.numerics import streams
from fieldmill_engine.numerics.arrays import Array

LAWS = {
    "uniform": "[least, greatest]",
    "loguniform": "[least, greatest], above 0",
    "normal": "[mean, standard deviation], the latter above 0",
    "choice": "a list of numbers",
    "values": "a list with a number for each realization",
}

_BITS = 40  # Those that are kept of a draw, so that every machine's arithmetic agrees.


@dataclass(frozen=True)
class Draw:
    law: str
    numbers: tuple[float, ...] = field(hash=False)
    cut: float = 4.0
    """The standard deviations at which a normal law ends."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        law = next(key for key in given if key in LAWS)
        refuse_unknown(given, [law])
        row = np.asarray(given[law], object).tolist()
        fits = isinstance(row, list) and bool(row)
        fits = fits and all(type(each) in (int, float) and math.isfinite(each) for each in row)
        if fits and law not in ("choice", "values"):
            low = {"uniform": -math.inf, "loguniform": 0}.get(law)
            fits = len(row) == 2 and (row[1] > 0 if low is None else low < row[0] <= row[1])
        if not fits:
            raise Problem(law, f"must be {LAWS[law]}")
        return cls(law, tuple(map(float, row)))

    def dump(self, brief: bool) -> Any:
        return {self.law: list(self.numbers)}

    def ever_narrower(self) -> list[Self]:
        return [replace(self, cut=cut) for cut in ((4.0, 3.0) if self.law == "normal" else (4.0,))]

    @property
    def is_listed(self) -> bool:
        return self.law in ("choice", "values")

    @property
    def ends(self) -> tuple[float, float]:
        if self.law == "normal":
            mean, deviation = self.numbers
            return mean - self.cut * deviation, mean + self.cut * deviation
        return min(self.numbers), max(self.numbers)

    @property
    def usual(self) -> float:
        if self.is_listed:
            return sorted(self.numbers)[len(self.numbers) // 2]
        return float(self._quantiles(np.array(0.5)))

    def across(self, count: int) -> list[float]:
        """About so many of its values, from end to end: all, if it lists no more."""
        low, high = self.ends
        if self.is_listed and len(listed := sorted({*self.numbers})) <= count:
            return listed
        spread = np.geomspace if low > 0 and self.law != "normal" else np.linspace
        return sorted({*spread(low, high, count).tolist()})

    def drawn(self, seed: int, name: str, numbers: range, paired: bool) -> Array:
        """An antithetic pair shares one, unless they are given for each realization."""
        if self.law == "values":
            if numbers.stop > len(self.numbers):
                raise IndexError(f"{name} has values for {len(self.numbers):,} realizations")
            return np.array(self.numbers[numbers.start : numbers.stop])
        first, count = (
            numbers.start >> paired,
            ((numbers.stop - 1) >> paired) - (numbers.start >> paired) + 1,
        )
        words = streams.further(streams.stream(seed, name), 0).astype("<u4")
        bits = np.random.Philox(counter=first // 4, key=words.view("<u8"))  # Its stream is frozen.
        shares = ((bits.random_raw(first % 4 + count)[first % 4 :] >> np.uint64(12)) + 0.5) / 2**52
        return self._quantiles(shares)[
            (np.arange(len(numbers)) + (paired and numbers.start % 2)) >> paired
        ]

    def describe(self) -> str:
        low, high = self.ends
        kind = {"choice": "chosen", "values": "given"}.get(self.law, self.law)
        return f"{kind} for each realization, from {low:.6g} to {high:.6g}"

    def _quantiles(self, shares: Array) -> Array:
        if self.law == "choice":
            return np.array(self.numbers)[(shares * len(self.numbers)).astype(int)]
        (a, b), tail = self.numbers, special.ndtr(-self.cut)
        if self.law == "normal":
            values = a + b * special.ndtri(tail + shares * (1 - 2 * tail))
        else:
            values = a * (b / a) ** shares if self.law == "loguniform" else a + (b - a) * shares
        fractions, exponents = np.frexp(values)
        return np.clip(np.ldexp(np.rint(np.ldexp(fractions, _BITS)), exponents - _BITS), *self.ends)
