"""The one list of methods, which planning, memory, making and verifying all ask."""

from collections.abc import Collection

from fieldmill_engine.features import Feature
from fieldmill_engine.methods.base import Method, Problem, Recipe
from fieldmill_engine.methods.circulant_embedding import CirculantEmbedding
from fieldmill_engine.methods.graded_waves import GradedWaves
from fieldmill_engine.methods.irregular.autoregressive import Autoregressive
from fieldmill_engine.methods.irregular.factored import Factored
from fieldmill_engine.methods.irregular.sequential import Sequential
from fieldmill_engine.methods.layers import Layers
from fieldmill_engine.methods.moving_modes import MovingModes
from fieldmill_engine.methods.random_waves import RandomWaves
from fieldmill_engine.methods.rotor.method import Rotor
from fieldmill_engine.methods.sections import GradedInTime
from fieldmill_engine.methods.spectral_representation import SampledSpectrum
from fieldmill_engine.methods.stations import Stations
from fieldmill_engine.methods.two_scale import TwoScale
from fieldmill_engine.methods.varying.evolutionary import Evolutionary
from fieldmill_engine.methods.zondek import IntegratedSpectrum


def method_of(recipe: Recipe) -> Method:
    return {method.name: method for method in METHODS}[recipe.form or recipe.weights]


METHODS: list[Method] = [
    Stations(),
    Rotor(),
    MovingModes(),
    SampledSpectrum(),
    IntegratedSpectrum(),
    CirculantEmbedding(),
    Layers(),
    TwoScale(),
    GradedInTime(),
    GradedWaves(),
    RandomWaves(),
    Autoregressive(method_of),
    Factored(),
    Sequential(method_of),
    Evolutionary(method_of),
]
"""In the order in which they are tried."""


def by_weights() -> dict[str, Method]:
    """Those that `method.weights` can name."""
    return {method.name: method for method in METHODS if not method.is_form}


def candidates(problem: Problem, needs: Collection[Feature]) -> list[Method]:
    able = [method for method in METHODS if method.lacks.keys().isdisjoint(needs)]
    regular = problem.system.domain.regular
    able = [method for method in able if (method.on_grids if regular else method.on_points)]
    able = [method for method in able if method.varying == bool(problem.system.variation)]
    fitting = [method for method in able if method.applies(problem)]
    special = [each for each in fitting if each.special and not each.is_fallback(problem)]
    return special or sorted(fitting, key=lambda method: method.is_fallback(problem))
