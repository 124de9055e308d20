"""Finding the cheapest recipe that meets a tolerance, or saying why there is none."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.covariance.translation import Translation
from fieldmill_engine.errors import ModelError, Refusal
from fieldmill_engine.features import Feature
from fieldmill_engine.methods import registry
from fieldmill_engine.methods.base import Budget, Certified, Linear, Method, Problem, Recipe
from fieldmill_engine.methods.certificate import INCREMENT_ALLOWANCE
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Shape, half_shape

_TIGHTENINGS = 4
_LEAST_AIM = 1e-12
_TIGHTEST_FALLBACK = 1e-9
_HOPELESS = 30  # Times the tolerance.
_MARGINAL = ("the certificate of the marginal", "state the Gaussian field with `transform`")


@dataclass(frozen=True)
class Search:
    """Under `laws`, it is for the Gaussian fields underneath, and certifies what is delivered."""

    problem: Problem
    needs: frozenset[Feature] = frozenset()
    laws: Translation | None = None
    images: bool | None = None
    """Whether the problem's system has been summed over periodic images, which recipes record."""
    settle: Callable[["Search", Certified], Certified] | None = None
    """Where a step may need a tighter recipe, the one that it would end with."""

    def certify(self, recipe: Recipe) -> Certified:
        if self.laws:
            return self._delivered(Certified(recipe, math.nan, math.nan))
        return registry.method_of(recipe).certify(self.problem, recipe)

    def cheapest(self, thorough: bool = False) -> Certified:
        """The first recipe that meets both certificates, or else the best.

        Each method in turn looks at the covariance alone, and is pressed further if the increments
        then fail. Unless the search is `thorough`, it leaves what would be dear to a fallback.
        """
        tried: list[Certified] = []
        for method in self._methods:
            if tried and method.is_fallback(self.problem) and (thorough or not self.is_brief):
                break
            try:
                for found in self._attempts(method, self.is_brief and not thorough):
                    if self.is_final(found):
                        return found
                    tried.append(found)
            except ModelError:
                if method is self._methods[-1] and not (tried and method.is_fallback(self.problem)):
                    raise
        return min(tried, key=self.shortfall)

    def is_final(self, found: Certified) -> bool:
        """The machine's memory may make a plan fail, but never makes it choose."""
        options = self.problem.options
        return found.excess(options.aim) <= 1 or not options.tolerance or found.obstacle == "memory"

    def shortfall(self, found: Certified) -> tuple[float, float]:
        """To rank recipes: first by their covariance, unless that is within the tolerance."""
        tolerance = self.problem.options.aim
        return max(found.error, tolerance), found.excess(tolerance)

    @property
    def is_brief(self) -> bool:
        """Whether there is something to fall back on, where a lattice grows too large."""
        first, *others = self._methods
        later = any(each.special or each.is_fallback(self.problem) for each in others)
        return (first.special or later) and self.problem.options.aim >= _TIGHTEST_FALLBACK

    @cached_property
    def _methods(self) -> list[Method]:
        return registry.candidates(self.problem, self.needs)

    def _attempts(self, method: Method, brief: bool) -> Iterator[Certified]:
        system, tolerance = self.problem.system, self.problem.options.aim
        brief = brief and self.problem.options.weights == "auto"
        may_tabulate = not (brief and system.tabulated) or method.is_fallback(self.problem)
        may_tabulate |= method.varying  # It has no rival.
        if not (may_tabulate or self._suits(method)):
            return
        budget = _first_budget(system) if brief else _whole_budget(system)
        budget.judged_later = bool(self.laws or self.settle)
        yield (found := self._first(method, budget))
        if self.settle and found.error <= tolerance and not method.is_fallback(self.problem):
            with suppress(Refusal):
                yield self.settle(
                    replace(self, problem=replace(self.problem, budget=budget)), found
                )
        # A special method has further means, which are used where no other would do better.
        left = found.obstacle == "size" or method is self._methods[-1]
        if found.error > tolerance and not (method.special and left):
            return
        problem = replace(self._unscaled, budget=_second_budget(system, brief))
        for _ in range(_TIGHTENINGS):
            excess = found.excess(tolerance)
            aim = max(min(found.error, tolerance) / excess / 4, _LEAST_AIM)
            if (sharper := method.sharpened(problem, found, aim)) is found:
                return
            yield (found := self._delivered(sharper))
            if found.obstacle or not found.excess(tolerance) < 0.8 * excess:
                return

    def _suits(self, method: Method) -> bool:
        """Whether a lattice serves the fields apart, before their tie is tabulated on one."""
        apart, tolerance = Multivariate(self.problem.system.targets), self.problem.options.aim
        problem = replace(
            self._unscaled, system=apart, budget=replace(_first_budget(apart), trimming=0)
        )
        found = method.search(problem, tolerance, True)
        return found.error <= tolerance and found.excess(tolerance) <= _HOPELESS

    def _first(self, method: Method, budget: Budget) -> Certified:
        """Its first recipe whose covariance is within the tolerance, or else its nearest.

        The laws magnify the error of the Gaussian fields, so these may need a tighter one.
        """
        problem, tried = replace(self._unscaled, budget=budget), []
        aim, insist = (tolerance := problem.options.aim), problem.options.tolerance is not None
        for _ in range(_TIGHTENINGS):
            gaussian = method.search(problem, aim, insist)
            tried.append(found := self._delivered(gaussian))
            if found.obstacle == "memory":
                return replace(found, error=max(found.error, math.nextafter(tolerance, 1)))
            if found.error <= tolerance or not (insist and self.laws and 0 < gaussian.error <= aim):
                break
            aim = gaussian.error * tolerance / found.error / 2
        return min(tried, key=lambda found: found.error)

    def require(self, found: Certified, label: str) -> None:
        """Refuse a recipe that misses the tolerance. `label` names the fields.

        If all was left to the search and only the increments miss, it is the best that there is.
        """
        options, tolerance = self.problem.options, self.problem.options.aim
        if found.excess(tolerance) <= 1 or not (options.tolerance or found.obstacle == "memory"):
            return
        if not math.isfinite(found.error):
            raise ModelError("the covariance is not finite at every lag. Check the model")
        which, enough = f"covariance_error is {found.error:.3g}", found.error
        if options.weights != "auto" or options.lattice:
            enough = found.excess(tolerance) * tolerance
        if enough <= tolerance:
            return
        if found.error <= tolerance:
            over = f"over {INCREMENT_ALLOWANCE} times that"
            which = f"increment_error is {found.increment_error:.3g}, {over}"
        sizes = " × ".join(map(str, found.recipe.lattice))
        where = "from waves" if found.recipe.waves else f"on a lattice of {sizes}"
        if not (self.problem.system.domain.regular or found.recipe.waves):
            where = f"by the {found.recipe.weights} method"
        raise Refusal(
            f"method.tolerance = {tolerance:g} is out of reach for {label}: the best {which}, "
            f"{where}. {self._obstacle(found)} raise method.tolerance to "
            f"{round_up(enough)}."
        )

    def tightened(self, found: Certified, aim: float) -> Certified:
        """The same method's recipe whose Gaussian field comes within `aim`, or reasonably near."""
        return self._delivered(registry.method_of(found.recipe).search(self._unscaled, aim, False))

    def in_slabs(self, lattice: Shape) -> bool:
        return bool(self.problem.workspace.executor(len(self.problem.system.targets), lattice))

    def require_room(self, lattice: Shape) -> None:
        """The certificate of a marginal holds a whole lattice, unless it works in slabs."""
        if not self.problem.system.domain.regular or self.in_slabs(lattice):
            return
        each = 32 + 8 * len(self.problem.system.targets) ** 2
        with memory_budget.opened():  # Workers do not need it.
            memory_budget.reserve(_MARGINAL, each * 2 * math.prod(half_shape(lattice)))

    @property
    def _unscaled(self) -> Problem:
        return replace(self.problem, standardized=(), solve=lambda inner: Search(inner).cheapest())

    def _delivered(self, found: Certified) -> Certified:
        found = replace(found, recipe=replace(found.recipe, images=self.images))
        if not (laws := self.laws) or math.isinf(found.error):
            return found
        method = registry.method_of(found.recipe)
        assert isinstance(method, Linear)
        self.require_room(found.recipe.lattice)
        error, increments = method.delivered(self.problem, found.recipe, laws)
        return replace(found, error=error, increment_error=increments)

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
                "padded, and no sum over its images helps. Shorten `length`, set grid.periodic = "
                "false, or"
            )
        if any(entry.uncertainty for entry in system.entries.values()):
            return "The spectrum is too sharply peaked to integrate more closely. Smooth it, or"
        return f"The model is no valid covariance on {len(periodic)} axes. Change `model`, or"


_STOPS = {
    "rounding": "That is the rounding of float64, so",
    "memory": "A larger lattice does not fit in memory. Shorten `length`, reduce grid.shape, or",
    "size": "More padding would dwarf the grid. Shorten `length`, or",
}


def cheapest(readings: Iterable[Search], label: str) -> Certified:
    """By the first reading of the covariance that can be met. `label` names the fields."""
    tried = []
    for search in readings:
        if search.is_final(found := search.cheapest()):
            search.require(found, label)
            return found
        tried.append((search, found))
    search, found = min(tried, key=lambda each: each[0].shortfall(each[1]))
    if search.is_brief:
        found = min(found, search.cheapest(thorough=True), key=search.shortfall)
    search.require(found, label)
    return found


def _first_budget(system: Multivariate) -> Budget:
    """A lattice is kept up to here, however much cheaper a fallback would be."""
    points = system.domain.size
    least = 2**16 if system.singular else 2**19
    return Budget(max(64 * points, least), max(8 * points, 2**23))


def _whole_budget(system: Multivariate) -> Budget:
    return Budget(work=max(2**28, 512 * system.domain.size))


def _second_budget(system: Multivariate, brief: bool) -> Budget:
    points = system.domain.size
    return Budget(max(3 * points, 2**14) if brief else max(64 * points, 2**22), trimming=2**21)


def round_up(value: float) -> str:
    step = 10 ** (math.floor(math.log10(value)) - 1)
    return f"{(math.floor(value / step) + 1) * step:.2g}"
