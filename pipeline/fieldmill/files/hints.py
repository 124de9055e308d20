"""The keys with which a user settles what a file leaves open."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

from fieldmill.errors import ConfigError
from fieldmill.files import cells

KEYS = ("missing", "decimal", "dayfirst")


class BadHint(ConfigError):
    def __init__(self, key: str, fix: str) -> None:
        super().__init__(f"{key}: {fix}.")
        self.key, self.fix = key, fix


@dataclass(frozen=True)
class Hints:
    """None is for a key that is not set."""

    missing: tuple[float | str, ...] | None = None
    """The numbers and words that mark no data. Empty says that there are none."""
    decimal: str | None = None
    dayfirst: bool | None = None
    classes: tuple[str, ...] = ()
    """Words that a column of values may hold, for the numbers 0, 1, 2 and so on."""

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> Self:
        """From any mapping that may hold these keys. Raises `BadHint`."""
        missing, decimal, dayfirst = map(keys.get, KEYS)
        if decimal is not None and not (isinstance(decimal, str) and decimal in (".", ",")):
            raise BadHint("decimal", 'must be "." or ","')
        if not isinstance(dayfirst, bool | None):
            raise BadHint("dayfirst", "must be true or false")
        if missing is not None:
            missing = missing.tolist() if hasattr(missing, "tolist") else missing
            missing = tuple(map(_mark, missing if isinstance(missing, list | tuple) else [missing]))
        return cls(missing, decimal, dayfirst)

    @property
    def numbers(self) -> list[float]:
        return [mark for mark in self.missing or () if isinstance(mark, float)]

    @property
    def words(self) -> set[str]:
        return {mark for mark in self.missing or () if isinstance(mark, str)}


NO_HINTS = Hints()


def _mark(given: object) -> float | str:
    if isinstance(given, str):
        return cells.value_of(given) if cells.is_plain_number(given) else given.strip().casefold()
    if isinstance(given, Real) and not isinstance(given, bool):
        try:
            return "nan" if math.isnan(given) else float(given)
        except OverflowError:
            pass
    raise BadHint("missing", 'must be a number, a word or a list of them, as in [-999, "ND"]')
