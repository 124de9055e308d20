"""What a format states about itself."""

import math
from collections.abc import Callable, Set
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from fieldmill.errors import ConfigError
from fieldmill.exporting.ensemble import Ensemble


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    write: Callable[[Ensemble, Path], None]
    """Writes one file, without holding all the realizations. It fails with an `OSError`."""
    holds: Set[str] = frozenset()
    """Of realization, field, time and layer, those of which one file can have several."""
    check: Callable[[Ensemble], None] = lambda _: None
    """Raises a `ConfigError`, whose text follows the format's name, before anything is written."""
    complex: bool = False
    """If not, it is given the real and the imaginary part as two fields."""
    most_bands: float = math.inf
    """Of the product of what it `holds`."""
    libraries: tuple[str, ...] = ()
    extra: str = ""
    """Of fieldmill, which installs the `libraries`."""

    def require_library(self) -> None:
        for library in self.libraries:
            if not find_spec(library):
                fix = f"pip install 'fieldmill[{self.extra}]'"
                raise ConfigError(f"writing {self.name} needs {library}: {fix}.")
