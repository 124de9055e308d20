"""The names of columns and dimensions: which one is meant, and which axis it stands for."""

import re
import unicodedata
from collections.abc import Collection, Sequence

from fieldmill.files import units
from fieldmill_engine.domains.base import AXES

_GEOGRAPHIC: dict[str, tuple[str, ...]] = {
    "x": ("lon", "longitude", "long", "lng"),
    "y": ("lat", "latitude"),
}
_PROJECTED: dict[str, tuple[str, ...]] = {
    "x": ("easting", "east", "eastings", "rechtswert", "x"),
    "y": ("northing", "north", "northings", "hochwert", "y"),
}
_INITIALS = {"x": ("e",), "y": ("n",)}
_VERTICAL = ("depth", "height", "altitude")
_TIMES = ("time", "t", "datetime", "timestamp", "date")
_FILLER = (
    r"co?ord(?:inate)?s?|loc(?:ation)?|pos(?:ition)?|utm|point|cent(?:er|re|roid)|proj|grid|gps|"
    r"wgs|decimal|dec|in|utc|gmt|local|sample"
)
_JOINED = re.compile(rf"(?:{_FILLER})?([xyzen]|lon|lat)(?:{_FILLER})?")
_INDEX = re.compile(r"|unnamed 0|level 0|index|idx|id|fid|row( ?(id|no|number))?|no|nr")
_WAVENUMBER = re.compile(
    r"(log10 |log |lg |angular )?(f|k|ω|κ|freq\w*|omega|kappa|wave ?numbers?|lags?|distance)"
    r"( hz| rad s)?"
)


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _without_units(name: str) -> str:
    bracket = re.search(r"[(\[]", name) if name.endswith((")", "]")) else None
    return name[: bracket.start()] if bracket else name


def words_of(name: str) -> list[str]:
    """In lower case, and without units in brackets: "waterLevel_2 (m)" has three."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", _without_units(name[:200]))
    return re.findall(r"[^\W_]+", _folded(parted))


def matches(header: Sequence[str], name: str) -> list[int]:
    """In any letter case; failing that, without units; and failing that, without punctuation."""
    wanted, joined = _folded(name), "".join(words_of(name))
    found = [j for j, each in enumerate(header) if _folded(each) == wanted]
    found = found or [j for j, each in enumerate(header) if _folded(_without_units(each)) == wanted]
    if found or not joined.isalpha() or _without_units(name) != name:
        return found
    return [j for j, each in enumerate(header) if "".join(words_of(each)) == joined]


def _core(name: str, axis: str) -> str:
    """What is left of "Xlocation in meter" or "UTM_Easting" without the words that say nothing."""
    words = words_of(name)
    kept = [
        joined[1] if (joined := _JOINED.fullmatch(word)) else word
        for word in words
        if not (re.fullmatch(rf"({_FILLER})\d*", word) or units.unit_along(axis, word))
    ]
    return "".join(kept)


def axis_named(name: object) -> str | None:
    """The axis that a dimension, a coordinate or a column stands for, by its name alone."""
    name = str(name)
    for axis in "xy":
        if _core(name, axis) in (*_GEOGRAPHIC[axis], *_PROJECTED[axis]):
            return axis
    if _core(name, "z") == "z" or name.lower() in _VERTICAL:
        return "z"
    return "time" if _core(name, "time") in _TIMES else None


def unit_named(name: str, axis: str) -> str | None:
    """The unit that a coordinate's name gives or implies, as "x (km)", "x_ft" and "lon" do."""
    written = [name.removeprefix(_without_units(name)), *words_of(name)[1:][-1:]]
    implied = units.DEGREES if _core(name, axis) in _GEOGRAPHIC.get(axis, ()) else None
    return next(filter(None, (units.unit_along(axis, each) for each in written)), implied)


def is_index(name: str) -> bool:
    """Whether a column of this name only numbers the rows."""
    return bool(_INDEX.fullmatch(" ".join(words_of(name))))


def is_wavenumber(name: str) -> bool:
    """Whether this names what a spectrum or a covariance is a function of."""
    return bool(_WAVENUMBER.fullmatch(" ".join(words_of(name))))


def is_known(name: str) -> bool:
    return bool(axis_named(name)) or is_wavenumber(name)


def locate(
    header: Sequence[str], axes: Collection[str], geographic: bool | None, needed: bool
) -> dict[str, str]:
    """The name of the column for each of these axes that has one. Raises `ValueError`.

    Where there are both longitudes and eastings, `geographic` chooses, and None refuses. A depth
    is as likely to be something measured as a coordinate, so it is z only if z is `needed`.
    """
    flat = [axis for axis in "xy" if axis in axes]
    plain = {axis: axis for axis in AXES if axis in axes and matches(header, axis)}
    found = {axis: plain[axis] for axis in flat if axis in plain}
    if len(found) < len(flat):
        found = _horizontal(header, flat, geographic, found)
    if "z" in axes:
        vertical = ("z", *_VERTICAL, "elevation", "elev") if needed else ("z",)
        spelt_out = needed or "x" not in plain
        found["z"] = plain.get("z") or (_find(header, "z", vertical, 1) if spelt_out else "")
    if "time" in axes:
        try:
            found["time"] = _find(header, "time", _TIMES)
        except ValueError:  # Beside places, a time may only say when each was sampled.
            if needed or not any(found.values()):
                raise
    return {axis: found[axis] for axis in AXES if found.get(axis)}


def _horizontal(
    header: Sequence[str], axes: list[str], geographic: bool | None, plain: dict[str, str]
) -> dict[str, str]:
    """x and y are taken from one system of coordinates, if one has both."""
    systems = [_PROJECTED, _GEOGRAPHIC] if geographic is False else [_GEOGRAPHIC, _PROJECTED]
    whole, parts = [], dict(plain)
    for system in systems:
        found = {axis: name for axis in axes if (name := _find(header, axis, system[axis]))}
        parts = found | parts
        if len(found) == len(axes):
            whole.append(found)
            if geographic is not None:
                break
    if len(whole) > 1:
        first, second = (" and ".join(each.values()) for each in whole)
        raise ValueError(f"has both {first}, and {second}. Name the columns as `x` and `y`")
    if not whole and len(axes) == 2:
        initials = {axis: _find(header, axis, _INITIALS[axis]) for axis in axes}
        whole = [initials] * all(initials.values())
    return whole[0] if whole else parts


def _find(header: Sequence[str], axis: str, aliases: Sequence[str], ranked: int = 9) -> str:
    """The first `ranked` aliases win in their order, if a column has just that name."""
    for alias in aliases[:ranked]:
        if found := matches(header, alias):
            return header[found[0]] if len(found) == 1 else alias
    names = [name for name in header if _core(name, axis) in aliases]
    if len(names) > 1:
        raise ValueError(
            f"has the columns {' and '.join(names[:4])}, and each may be {axis}. Name one as "
            f"`{axis}` (--column {axis}=NAME)"
        )
    return names[0] if names else ""
