"""Fields whose spatial modes each turn at one frequency: frozen drift, and the sea.

Such a spectrum lies on a surface in (κ, ω), which a lattice in time would smear. So the lattice is
spatial, and every time step has its own exact phases.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.target import Target
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.weights import Recipe
from fieldmill_engine.numerics.arrays import Array, signed_modes


def applies(target: Target) -> bool:
    motions = {model.motion for model, _ in target.terms}
    return len(motions) == 1 and None not in motions and not target.grid.periodic[0]


def at_rest(target: Target) -> Target:
    """One instant of the field, on a grid wide enough to hold all that will drift into view."""
    grid, model = target.grid, target.terms[0][0]
    shape = list(grid.shape[1:])
    duration = (grid.shape[0] - 1) * grid.spacing[0]
    for axis, dx in enumerate(grid.spacing[1:]):
        if not grid.periodic[axis + 1]:
            speed = model.frequency(list(np.eye(len(shape))[axis, :, None])).item()
            shape[axis] += math.ceil(abs(speed) * duration / dx - 1e-9)
    space = Grid(grid.axes[1:], tuple(shape), grid.spacing[1:], grid.periodic[1:], complex=True)
    return Target(space, tuple((model.at_rest(space), factor) for model, factor in target.terms))


def modes(target: Target, recipe: Recipe) -> tuple[Array, Array]:
    """The weight of each mode of the spatial lattice, and its turn in one time step."""
    rest, lattice = at_rest(target), recipe.lattice[1:]
    steps = rest.grid.wavenumber_steps(lattice)
    wavenumbers = [signed_modes(m) * step for m, step in zip(lattice, steps, strict=True)]
    if recipe.weights == "sampled":
        power = rest.spectrum(wavenumbers) * math.prod(steps)
    else:
        power = weights.mode_variances(rest, replace(recipe, lattice=lattice))
    return power, target.terms[0][0].frequency(wavenumbers) * target.grid.spacing[0]


def covariance_error(target: Target, recipe: Recipe) -> float:
    power, turns = modes(target, recipe)
    lags = [np.arange(1 - count, count) for count in target.grid.lags_spanned[1:]]
    where = np.ix_(*(lag % m for lag, m in zip(lags, power.shape, strict=True)))
    gaps = []
    for step in range(target.grid.shape[0]):
        delivered = fft.ifftn(power * np.exp(1j * turns * step), norm="forward")[where]
        delivered = delivered if target.grid.complex else delivered.real
        gaps.append(np.abs(delivered - target.covariance([np.array([step]), *lags])[0]).max())
    return float(np.max(gaps)) / target.variance
