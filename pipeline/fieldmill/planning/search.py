"""Finding the cheapest recipe that meets a spec's method, or saying why there is none."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from fieldmill.config.spec import DEFAULT_TOLERANCE, Spec
from fieldmill.errors import ConfigError
from fieldmill.realizing import value_checks, values
from fieldmill.realizing.fields import Group
from fieldmill.slabs import certifying
from fieldmill.wording import times
from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.covariance.translation import Translation
from fieldmill_engine.errors import ModelError
from fieldmill_engine.methods import moving_modes, random_waves
from fieldmill_engine.methods.lattice import padding
from fieldmill_engine.methods.lattice.padding import Certified
from fieldmill_engine.methods.lattice.weights import Method, Recipe

_TIGHTENINGS = 4


def evaluate(spec: Spec, names: Group, system: Multivariate, recipe: Recipe) -> Certified:
    """The certificate of any recipe."""
    if translated := values.translation(spec, names, system):
        return _delivered(names, translated, Certified(recipe, math.nan))
    return _gaussian(spec, system, recipe)


def _gaussian(spec: Spec, system: Multivariate, recipe: Recipe) -> Certified:
    target = system.targets[0]
    if recipe.waves:
        return Certified(
            recipe, random_waves.covariance_error(target, np.ptp(target.domain.bounds, axis=1))
        )
    if recipe.form == "evolving":
        return Certified(recipe, moving_modes.covariance_error(target, recipe))
    if recipe.form == "stations":
        from fieldmill_engine.methods import stations

        return Certified(recipe, stations.covariance_error(target, recipe.lattice[0]))
    return certifying.certify(spec, system, recipe)


def cheapest(spec: Spec, names: Group, system: Multivariate) -> Certified:
    tolerance = spec.method.tolerance or DEFAULT_TOLERANCE
    insist = spec.method.tolerance is not None
    tried, attempts = [], _attempts(spec, names, system, tolerance, insist)
    if translated := values.translation(spec, names, system):
        value_checks.require_reachable(names, translated, tolerance)
        attempts = _translated(spec, names, translated, tolerance, insist)
    for found in attempts:
        if found.error <= tolerance or not (insist or found.obstacle == "memory"):
            return found
        tried.append(found)
    best = min(tried, key=lambda found: found.error)
    if not math.isfinite(best.error):
        raise ModelError("the covariance is not finite at every lag. Check the model")
    where = "from waves" if best.recipe.waves else f"on a lattice of {times(best.recipe.lattice)}"
    obstacle = _obstacle(spec, system, best)
    if translated and best.obstacle != "memory":
        obstacle = _marginal_obstacle(spec, system, tolerance) or obstacle
    raise ConfigError(
        f"method.tolerance = {tolerance:g} is out of reach for {label(names)}: the best "
        f"covariance_error is {best.error:.3g}, {where}. {obstacle} raise "
        f"method.tolerance to {round_up(best.error)}."
    )


def closer(
    spec: Spec, names: Group, system: Multivariate, found: Certified, aim: float
) -> Certified:
    """A lattice whose Gaussian field comes within `aim`, or as near as is reasonable."""
    translated = values.translation(spec, names, system)
    gaussian = translated.gaussian if translated else system
    better = _on_lattice(spec, gaussian, found.recipe.weights, aim, False)
    return _delivered(names, translated, better) if translated else better


def _translated(
    spec: Spec, names: Group, translated: Translation, tolerance: float, insist: bool
) -> Iterator[Certified]:
    """Lattices for the Gaussian field, to tighter tolerances while the laws magnify its error."""
    aim = tolerance
    for _ in range(_TIGHTENINGS):
        gaussian = _on_lattice(spec, translated.gaussian, "embedding", aim, insist)
        found = _delivered(names, translated, gaussian)
        if found.obstacle == "memory":  # The machine may make a plan fail, but never choose.
            found = replace(found, error=max(found.error, math.nextafter(tolerance, 1)))
        yield found
        if not 0 < gaussian.error <= aim:
            return
        aim = gaussian.error * tolerance / found.error / 2


def _delivered(names: Group, translated: Translation, found: Certified) -> Certified:
    value_checks.require_room_to_certify(names, translated, found.recipe.lattice)
    factor = translated.factorize(found.recipe)
    return replace(found, error=translated.covariance_error(found.recipe.lattice, factor))


def _marginal_obstacle(spec: Spec, system: Multivariate, tolerance: float) -> str | None:
    """The marginal is to blame if Gaussian values can have the covariance."""
    if _on_lattice(spec, system, "embedding", tolerance, False).error > tolerance:
        return None
    return (
        "The marginal cannot reach this correlation: the Gaussian field underneath would need "
        "negative power at some wavenumbers. Choose a rougher model, a `nugget` or a less skewed "
        "law, state the Gaussian field with `transform`, or"
    )


def _attempts(
    spec: Spec, names: Group, system: Multivariate, tolerance: float, insist: bool
) -> Iterator[Certified]:
    """Certified recipes, the preferred first."""
    method, grid, target = spec.method.weights, system.domain, system.targets[0]
    alone = len(system.targets) == 1
    no_waves = (
        "waves make one field at a time. Remove the ties between fields" if not alone
        else "waves do not wrap around. Set grid.periodic = false" if any(grid.periodic)
        else None
    )  # fmt: skip
    by_waves = Recipe(
        "waves", tuple(spec.grid.shape.values()), waves=spec.method.waves or random_waves.COUNT
    )
    if method == "waves" or not grid.regular:
        if no_waves:
            raise ModelError(no_waves)
        yield _gaussian(spec, system, by_waves)
        return

    if (
        method == "auto"
        and alone
        and target.spectral
        and "time" in grid.axes
        and not spec.method.lattice
        and not spec.fields[names[0]].observations  # Kriging convolves on a whole lattice.
    ):
        from fieldmill_engine.methods import stations  # Other plans do without Numba.

        if stations.applies(target):
            lattice = (stations.least_frequencies(target, tolerance), *grid.shape[1:])
            yield _gaussian(spec, system, Recipe("sampled", lattice, form="stations"))
            return

    singular = any(model.singular for each in system.targets for model, _ in each.terms)
    evolves = alone and moving_modes.applies(target) and (not target.spectral or grid.periodic[-1])
    fall_back = method == "auto" and singular and not no_waves and not spec.method.lattice
    if evolves and method in ("auto", "sampled" if target.spectral else "embedding"):
        if not (fall_back and _too_wide(system)):
            yield _evolving(spec, system, tolerance, insist)
    elif not fall_back:
        methods: list[Method] = ["embedding"] if method == "auto" else [method]
        spectral_box = all(grid.periodic) and any(t.spectral for t in system.targets)
        if method == "auto" and system.constrained:
            methods = ["sampled"]  # An embedding would add divergence.
        elif method == "auto" and (spectral_box or system.sharp):
            methods.insert(0, "sampled")  # Exact on a periodic box, and quick to settle at an edge.
        for each in methods:
            try:
                yield _on_lattice(spec, system, each, tolerance, insist)
            except ModelError:
                if each == methods[-1]:
                    raise
    if fall_back:
        yield _gaussian(spec, system, by_waves)


def _on_lattice(
    spec: Spec, system: Multivariate, method: Method, tolerance: float, insist: bool
) -> Certified:
    count, grid, certify = len(system.targets), system.grid, partial(certifying.certify, spec)
    if spec.method.lattice:
        lattice = tuple(spec.method.lattice[axis] for axis in grid.axes)
        certifying.require_memory(spec, [(count, lattice)])
        return padding.best_seam(system, method, lattice, tolerance, certify)
    start = padding.least_lattice(system, tolerance)
    certifying.require_memory(spec, [(count, start)])
    room = certifying.most_points(spec, count, start)
    return padding.search(
        system, method, tolerance, start, insist=insist, room=room, certify=certify
    )


def _evolving(spec: Spec, system: Multivariate, tolerance: float, insist: bool) -> Certified:
    rest = moving_modes.at_rest(system.targets[0])
    certifying.require_memory(spec, [(1, (2, *rest.grid.shape))])
    recipe = Recipe("sampled", rest.grid.shape)
    if not rest.spectral:
        recipe = _on_lattice(spec, Multivariate((rest,)), "embedding", tolerance, insist).recipe
    return _gaussian(spec, system, replace(recipe, lattice=(1, *recipe.lattice), form="evolving"))


def _too_wide(system: Multivariate) -> bool:
    """Whether drawn waves are cheaper than a lattice: for a ring, or a long and fast drift."""
    rest = moving_modes.at_rest(system.targets[0])
    frame = system.grid.size // system.grid.shape[0]
    return any(model.singular for model, _ in rest.terms) or rest.grid.size > max(64 * frame, 2**16)


def _obstacle(spec: Spec, system: Multivariate, found: Certified) -> str:
    """What stands in the way, and the fixes that come before raising the tolerance."""
    grid = system.domain
    if advice := system.advice:
        return advice
    if found.recipe.waves:
        return "That is how well the waves follow the spectrum, if the model is valid. Check it, or"
    if found.obstacle == "rounding":
        return "That is the rounding of float64, so"
    if found.obstacle == "memory":
        return "A larger lattice does not fit in memory. Shorten `length`, reduce grid.shape, or"
    if found.obstacle == "size":
        return "More padding would dwarf the grid. Shorten `length`, or"
    if spec.method.weights in ("sampled", "integrated"):
        return (
            "These weights lose the variance beyond the Nyquist wavenumber, and wrap around a "
            'periodic axis. Set method.weights = "auto", or'
        )
    if spec.method.lattice and not all(grid.periodic):
        return "Enlarge or remove method.lattice, or"
    if found.recipe.form == "evolving":
        return (
            "A rough pattern is exact only if it moves whole cells in each step, and dies out half "
            "way round a periodic axis. Change `velocity` or `length`, or"
        )
    if any(grid.periodic):
        return (
            "The correlation has not died out half way round a periodic axis, which cannot be "
            "padded. Shorten `length`, set grid.periodic = false, or"
        )
    if any(entry.uncertainty for entry in system.entries.values()):
        return "The spectrum is too sharply peaked to integrate more closely. Smooth it, or"
    return f"The model is no valid covariance on {grid.ndim} axes. Change `model`, or"


def label(names: Group) -> str:
    return ", ".join(f"fields.{name}" for name in names)


def round_up(value: float) -> str:
    step = 10 ** (math.floor(math.log10(value)) - 1)
    return f"{(math.floor(value / step) + 1) * step:.2g}"
