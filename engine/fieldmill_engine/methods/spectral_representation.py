"""The spectral representation method: the weights are the spectrum, sampled at the modes.

Shinozuka and Jan, J. Sound Vib. 25 (1972); Shinozuka and Deodatis, Appl. Mech. Rev. 44 (1991).
"""

from typing import ClassVar

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.target import Entry
from fieldmill_engine.features import Feature
from fieldmill_engine.methods.base import Problem, Recipe
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.method import LatticeMethod
from fieldmill_engine.methods.lattice.slabs.weights import Passes
from fieldmill_engine.numerics.arrays import Array

NO_SPECTRUM = (
    "the Gaussian field is solved for by its covariance, so it has no spectrum to sample or "
    'integrate. Set method.weights = "auto"'
)


def _columns(entry: Entry, own: bool, recipe: Recipe, _: None, columns: slice) -> Array:
    return weights.sampled(entry, recipe.lattice, columns)


class SampledSpectrum(LatticeMethod):
    name = "sampled"
    lacks: ClassVar = {Feature.BY_COVARIANCE: NO_SPECTRUM}
    passes = Passes(None, _columns)

    def applies(self, problem: Problem) -> bool:
        """It is exact on a periodic box, settles quickly at an edge, and adds no divergence."""
        system = problem.system
        if problem.options.weights != "auto":
            return super().applies(problem)
        boxed = all(system.domain.periodic) and any(each.spectral for each in system.targets)
        return system.constrained or boxed or system.sharp

    def weights(self, recipe: Recipe, entry: Entry, own: bool) -> Array:
        shape = folding.held_shape(entry.grid, recipe.lattice, entry.mirrored)
        return weights.sampled(entry, recipe.lattice, slice(0, shape[-1]))

    def advice(self, problem: Problem) -> str:
        return (
            "These weights lose the variance beyond the Nyquist wavenumber, and wrap around a "
            'periodic axis. Set method.weights = "auto", or'
        ) * (problem.options.weights == self.name)
