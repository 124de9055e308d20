"""The files that `out` names: one, or one for each realization, field, instant or layer."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from fieldmill.errors import ConfigError
from fieldmill.exporting.ensemble import Ensemble
from fieldmill.text import expand

PARTS = ("realization", "field", "time", "layer")

_PLACEHOLDER = re.compile(r"\{(field|(?:realization|time|layer)(?::0?\d?\d?d?)?)\}")


def counts(ensemble: Ensemble) -> dict[str, int]:
    sizes = ensemble.sizes
    found = len(ensemble.numbers), len(ensemble.fields), sizes.get("time", 1), sizes.get("z", 1)
    return dict(zip(PARTS, found, strict=True))


@dataclass(frozen=True)
class Template:
    text: str

    @classmethod
    def of(cls, out: object) -> Self:
        text = os.fspath(out) if isinstance(out, str | os.PathLike) else None
        if not isinstance(text, str) or not text or "\0" in text:
            raise ConfigError(f"out = {out!r}: must be the name of a file, such as fields.nc.")
        if "://" in text:  # The URL is not repeated, since it may hold a password.
            raise ConfigError(
                "out is a URL, and `export` writes files. Give a path, then upload it."
            )
        if odd := re.search(r"\{[^/\\]*?\}|[{}]", _PLACEHOLDER.sub("", text)):
            known = ", ".join(f"{{{part}}}" for part in PARTS)
            raise ConfigError(
                f"out = {text}: {odd[0]} is not understood. Use {known}, or a width as in "
                "{realization:04d}."
            )
        return cls(text)

    @property
    def parts(self) -> set[str]:
        return {each.partition(":")[0] for each in _PLACEHOLDER.findall(self.text)}

    def paths(self, ensemble: Ensemble) -> list[Path]:
        """In the order of `contents`."""
        numbers = ensemble.numbers if "realization" in self.parts else [0]
        places = list(self._places(ensemble))
        names = (self.text.format(realization=n, **place) for n in numbers for place in places)
        return [expand(name).absolute() for name in names]

    def reads_once(self, ensemble: Ensemble) -> bool:
        """Whether no file has two realizations, so that each is read once for all its files."""
        return "realization" in self.parts or len(ensemble.numbers) == 1

    def contents(self, ensemble: Ensemble) -> Iterator[Ensemble]:
        """What goes into each file."""
        ensemble = replace(ensemble, selected=frozenset(self.parts & {"realization"}))
        for each in ensemble.each() if self.reads_once(ensemble) else [ensemble]:
            for place in self._places(ensemble):
                part = each.only(str(place["field"])) if "field" in place else each
                if "time" in place:
                    part = part.at("time", int(place["time"]))
                if "layer" in place:
                    part = part.at("z", counts(ensemble)["layer"] - int(place["layer"]))
                yield part

    def _places(self, ensemble: Ensemble) -> Iterator[Mapping[str, str | int]]:
        """Layers count from 1 at the top, as in MODFLOW and Eclipse."""
        number = counts(ensemble)
        choices: dict[str, list[str | int]] = {
            "field": [*ensemble.fields],
            "time": [*range(number["time"])],
            "layer": [*range(1, number["layer"] + 1)],
        }
        used = {part: each for part, each in choices.items() if part in self.parts}
        return (dict(zip(used, each, strict=True)) for each in itertools.product(*used.values()))
