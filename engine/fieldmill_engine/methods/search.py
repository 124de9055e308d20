"""Finding the cheapest recipe that meets a tolerance, or saying why there is none."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fieldmill_engine.covariance.translation import Translation
from fieldmill_engine.errors import ModelError, Refusal
from fieldmill_engine.features import Feature
from fieldmill_engine.methods import certificate, registry
from fieldmill_engine.methods.base import (
    Certified,
    Linear,
    Method,
    Problem,
    Recipe,
)
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import (
    Shape,
    half_shape,
)

_TIGHTENINGS = 4
_MARGINAL = ("the certificate of the marginal", "state the Gaussian field with `transform`")


@dataclass(frozen=True)
class Search:
    """Under `laws`, it is for the Gaussian fields underneath, and certifies what is delivered."""

    problem: Problem
    needs: frozenset[Feature] = frozenset()
    laws: Translation | None = None

    def certify(self, recipe: Recipe) -> Certified:
        if self.laws:
            return self._delivered(Certified(recipe, math.nan))
        return registry.method_of(recipe).certify(self.problem, recipe)

    def cheapest(self, label: str) -> Certified:
        """`label` names the fields in a refusal."""
        tolerance, insist = self.problem.options.aim, self.problem.options.tolerance is not None
        tried = []
        for found in self._attempts(tolerance, insist):
            if found.error <= tolerance or not (insist or found.obstacle == "memory"):
                return found
            tried.append(found)
        best = min(tried, key=lambda found: found.error)
        if not math.isfinite(best.error):
            raise ModelError("the covariance is not finite at every lag. Check the model")
        sizes = " × ".join(map(str, best.recipe.lattice))
        where = "from waves" if best.recipe.waves else f"on a lattice of {sizes}"
        raise Refusal(
            f"method.tolerance = {tolerance:g} is out of reach for {label}: the best "
            f"covariance_error is {best.error:.3g}, {where}. {self._obstacle(best)} raise "
            f"method.tolerance to {round_up(best.error)}."
        )

    def tightened(self, found: Certified, aim: float) -> Certified:
        """The same method's recipe whose Gaussian field comes within `aim`, or reasonably near."""
        return self._delivered(registry.method_of(found.recipe).search(self._unscaled, aim, False))

    def require_room(self, lattice: Shape) -> None:
        """The certificate of a marginal holds a whole lattice, and so cannot work in slabs."""
        each = 32 + 8 * len(self.problem.system.targets) ** 2
        with memory_budget.opened():  # Workers do not need it.
            memory_budget.reserve(_MARGINAL, each * 2 * math.prod(half_shape(lattice)))

    @property
    def _unscaled(self) -> Problem:
        return replace(self.problem, standardized=())

    def _attempts(self, tolerance: float, insist: bool) -> Iterator[Certified]:
        methods = registry.candidates(self.problem, self.needs)
        for method in methods:
            try:
                yield from self._attempts_of(method, tolerance, insist)
            except ModelError:
                if method is methods[-1]:
                    raise

    def _attempts_of(self, method: Method, tolerance: float, insist: bool) -> Iterator[Certified]:
        """To ever tighter tolerances, while the laws magnify the error of the Gaussian fields."""
        aim = tolerance
        for _ in range(_TIGHTENINGS):
            gaussian = method.search(self._unscaled, aim, insist)
            found = self._delivered(gaussian)
            if found.obstacle == "memory":  # The machine may make a plan fail, but never choose.
                found = replace(found, error=max(found.error, math.nextafter(tolerance, 1)))
            yield found
            if not (self.laws and 0 < gaussian.error <= aim):
                return
            aim = gaussian.error * tolerance / found.error / 2

    def _delivered(self, found: Certified) -> Certified:
        if not (laws := self.laws):
            return found
        method = registry.method_of(found.recipe)
        assert isinstance(method, Linear)
        self.require_room(found.recipe.lattice)
        made = method.covariances(self.problem, found.recipe)
        return replace(found, error=certificate.covariance_error(laws.delivered, made, laws))

    def _obstacle(self, found: Certified) -> str:
        """What stands in the way, and the fixes that come before raising the tolerance."""
        method, options = registry.method_of(found.recipe), self.problem.options
        system = self.laws.delivered if self.laws else self.problem.system
        plain, periodic = replace(self._unscaled, system=system), system.domain.periodic
        to_blame = self.laws and found.obstacle != "memory"
        if to_blame and method.search(plain, options.aim, False).error <= options.aim:
            return (
                "The marginal cannot reach this correlation: the Gaussian field underneath would "
                "need negative power at some wavenumbers. Choose a rougher model, a `nugget` or a "
                "less skewed law, state the Gaussian field with `transform`, or"
            )
        if advice := system.advice or _STOPS.get(found.obstacle or "") or method.advice(plain):
            return advice
        if options.lattice and not all(periodic):
            return "Enlarge or remove method.lattice, or"
        if any(periodic):
            return (
                "The correlation has not died out half way round a periodic axis, which cannot be "
                "padded. Shorten `length`, set grid.periodic = false, or"
            )
        if any(entry.uncertainty for entry in system.entries.values()):
            return "The spectrum is too sharply peaked to integrate more closely. Smooth it, or"
        return f"The model is no valid covariance on {len(periodic)} axes. Change `model`, or"


_STOPS = {
    "rounding": "That is the rounding of float64, so",
    "memory": "A larger lattice does not fit in memory. Shorten `length`, reduce grid.shape, or",
    "size": "More padding would dwarf the grid. Shorten `length`, or",
}


def round_up(value: float) -> str:
    step = 10 ** (math.floor(math.log10(value)) - 1)
    return f"{(math.floor(value / step) + 1) * step:.2g}"
