"""Units as they are written in headers and attributes."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from fieldmill_engine.numerics.arrays import Array

DEGREES = "degrees"

_OF_SPACE = {
    DEGREES: r"(decimal[ _])?deg(ree)?s?[ _]?(e|n|east|north)?|°[en]?|dd",
    "m": r"m|met(er|re)s?",
    "km": r"km|kilomet(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "mm": r"mm|millimet(er|re)s?",
    "ft": r"(us[ _-]?)?(survey[ _])?(ft|foot|feet)([ _]?us)?",
    "miles": r"mi|miles?",
}
_OF_TIME = {
    "ms": r"ms|milliseconds?",
    "s": r"s|secs?|seconds?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "days": r"d|days?",
    "years": r"yrs?|years?",
}
_OTHERS = (
    r"[pnuμmcdhkg]?(m|g|l|s|hz|pa|n|j|w|v|a|k|t|d|bar|mol|eq|bq|sv|gal|ohmm?|ω|pc|rad)"
    r"|pp[mbt]v?|%|‰|percent|pct|(wt|vol)%?|frac(tion)?|ratio|°[cf]|deg[cfkt]|celsius|kelvin"
    r"|psia?|psu|ntu|ph|api|db|cc|in|oz|ton(ne)?s?|lbs?|cfs|cps|cpm|knots?|kts?|mph|darcy|hertz"
    r"|m?(a[mo]?sl|a?od|bgl|bgs|ahd|nap)|msl|cycles?|counts?|units?|unitless|dimensionless|per"
    r"|utc|gmt|y{2,4}|hh|ss|float|double|int(eger)?|dbl|numeric|avg|smp"
)
_UNIT = re.compile("|".join([*_OF_SPACE.values(), *_OF_TIME.values(), _OTHERS]))
_BRACKETS = re.compile(r"[(\[].*[)\]]")


def is_unit(cell: str) -> bool:
    """Whether this is made of known units alone, as mg/l, m2/Hz and (Mpc/h)^3 are."""
    parts = re.findall(r"°?[^\W\d_]+|[%‰°]", unicodedata.normalize("NFKC", cell[:60]).casefold())
    return bool(parts) and all(map(_UNIT.fullmatch, parts))


def are_bracketed(cells: Sequence[str]) -> bool:
    return all(_BRACKETS.fullmatch(cell) or cell in ("", "-") for cell in cells)


def can_be(unit: str | None, values: Array) -> bool:
    """Columns named lon and lat sometimes hold projected coordinates."""
    return unit != DEGREES or not (np.abs(values) > 360).any()


def unit_along(axis: str, written: object) -> str | None:
    """One spelling for each unit that this axis can have. None if `written` is no such unit."""
    text = str(written).partition("since")[0].strip(" ()[]").casefold()
    known = _OF_TIME if axis == "time" else _OF_SPACE
    return next((unit for unit, spelt in known.items() if re.fullmatch(spelt, text)), None)
