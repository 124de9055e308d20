"""Projections of the memory that a worker needs. Arithmetic only."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fieldmill.analysis import ensemble
from fieldmill.realizing import fields, realization
from fieldmill.realizing.fields import Group
from fieldmill.specs.field_spec import COUPLED
from fieldmill.specs.spec import Spec
from fieldmill_engine.grid import Shape, half_shape
from fieldmill_engine.weights import PEAK_BYTES_PER_POINT, Recipe

if TYPE_CHECKING:
    from fieldmill.planning.layout import Layout

PROCESS_BYTES = 400 * 2**20
"""An interpreter with the libraries and Numba's compiler loaded, and what its allocator keeps."""
_PLAIN_BYTES_PER_POINT = 13  # Half a lattice of complex sums, and of their real parts.
_ROW_BYTES = 32  # The counters of a row of modes and of its partner.


def worker_bytes(spec: Spec, recipes: Mapping[Group, Recipe], layout: "Layout") -> int:
    """The peak of one single-threaded worker."""
    kept, factoring = _synthesis(working_lattices(recipes), spec.output.dtype)
    if all(_is_plain(spec, *each) for each in recipes.items()):
        # A worker computes no certificate, and has no use for its buffers before the weights.
        largest = max(math.prod(recipe.lattice) for recipe in recipes.values())
        factoring = (_PLAIN_BYTES_PER_POINT - layout.itemsize) * largest
    kept += sum(realization.extra_bytes(spec, *each) for each in recipes.items())
    # A partial result waits at each level of the tree; two more are being made, saved or received.
    partial = ensemble.partial_bytes(spec)
    waiting = partial * ((layout.tasks - 1).bit_length() + 1)
    plain = not layout.shards and layout.compression == "none"
    # The values being made, those on their way to the store, and an encoder's copies of them.
    copies = 2 * len(spec.fields) + (0 if plain else 3)
    batch = layout.batch * layout.points * layout.itemsize
    filling = copies * layout.in_flight_bytes + 3 * batch * bool(partial)
    estimating = max(ensemble.scratch_bytes(spec, layout.batch), partial * 3 // 2)
    return PROCESS_BYTES + kept + waiting + max(factoring, filling + estimating)


def _is_plain(spec: Spec, names: Group, recipe: Recipe) -> bool:
    """Whether its weights come straight from a formula, in blocks of rows."""
    if len(names) > 1 or recipe.form or len(recipe.lattice) < 2 or spec.fields[names[0]].marginal:
        return False
    if spec.fields[names[0]].model == COUPLED or np.dtype(spec.output.dtype).kind == "c":
        return False
    tabulated = any(model.tabulated for model in fields.models_of(spec, names[0]))
    return recipe.weights == "sampled" or (recipe.weights == "embedding" and not tabulated)


def working_lattices(recipes: Mapping[Group, Recipe]) -> list[tuple[int, Shape]]:
    """For each group, its number of fields and the real lattice that takes as much memory."""
    lattices = []
    for names, recipe in recipes.items():
        lattice = recipe.lattice
        if recipe.form == "evolving":  # Complex modes, their turns and their running values.
            lattice = (4, *lattice[1:])
        elif recipe.form == "stations":  # A real matrix at each frequency.
            lattice = (lattice[0] * (math.prod(lattice[1:]) + 32) ** 2 // 8,)
        elif recipe.waves:  # FINUFFT's complex fine grid, the waves, and its own tables.
            fine = 2 ** min(len(lattice), 3) * math.prod(lattice) // 2
            lattice = (fine + 2 * math.prod(lattice) + 8 * recipe.waves + 2**22,)
        lattices.append((len(names), lattice))
    return lattices


def synthesis_bytes(lattices: Sequence[tuple[int, Shape]], dtype: str) -> int:
    """The peak of a process that certifies groups of so many fields, and makes one realization."""
    return sum(_synthesis(lattices, dtype))


def _synthesis(lattices: Sequence[tuple[int, Shape]], dtype: str) -> tuple[int, int]:
    """What stays, and the further peak while one group's weights are computed."""
    kind, kept, peak = np.dtype(dtype), 0, 0
    for count, lattice in lattices:
        points, pairs = 2 * math.prod(half_shape(lattice)), count * (count + 1) // 2
        amplitudes = pairs if count > 1 or kind.kind == "c" else 0.5
        kept += int((count + amplitudes) * kind.itemsize * points)
        kept += _ROW_BYTES * math.prod(lattice[:-1])
        factoring = PEAK_BYTES_PER_POINT + (8 * pairs + 24 if count > 1 else 0)
        peak = max(peak, factoring * points * (2 if kind.kind == "c" else 1))
    return kept, peak
