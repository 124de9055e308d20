"""The increments of a store's own recipes, which the first release did not record."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from fieldmill.building import simulations
from fieldmill.building.covariances import Group
from fieldmill.config.spec import Spec
from fieldmill.errors import Caution, ConfigError
from fieldmill.planning.job import recipes_of
from fieldmill_engine.assembly.simulation import increments_cautions
from fieldmill_engine.methods.base import Workspace

_LARGEST_LATTICE = 2**25


def increment_errors(spec: Spec, records: Mapping[str, Any]) -> dict[Group, float | None]:
    """As recorded, or else computed if that is affordable. Those that miss are warned of."""
    found = {}
    for names, recipe in recipes_of(spec, records).items():
        error = records[names[0]].get("increment_error")
        if error is None and len(names) * math.prod(recipe.lattice) <= _LARGEST_LATTICE:
            with simulations.refusals(names):
                search = simulations.simulation(spec, names).search(Workspace())
                error = search.certify(recipe).increment_error
        found[names] = error
        for caution in increments_cautions(names, error or 0, spec.method.tolerance, stored=True):
            warnings.warn(caution, Caution, stacklevel=3)
    return found


def remind(spec: Spec, records: Mapping[str, Any]) -> None:
    """Warn of a store that needs no work, where a tolerance is to be enforced."""
    if spec.method.tolerance:
        with suppress(ConfigError):  # This machine need not be able to plan it.
            increment_errors(spec, records)
