"""One recipe for several models, whose own recipes are known."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fieldmill_engine.domains.base import Domain
from fieldmill_engine.methods.base import Recipe
from fieldmill_engine.numerics.arrays import lattice_size

_GROWTH = (1.15, 1.35, 1.7)


def are_alike(recipes: Sequence[Recipe]) -> bool:
    """Whether they differ in their lattices and seams alone."""
    return len({replace(each, lattice=(), seam=None) for each in recipes}) == 1


def shared(recipes: Sequence[Recipe], domain: Domain, may_grow: bool = True) -> Iterator[Recipe]:
    """Ever dearer ones that may serve all."""
    largest = tuple(map(max, zip(*(each.lattice for each in recipes), strict=True)))
    if not are_alike(recipes):
        yield from dict.fromkeys(recipes)
        return
    first = max(recipes, key=lambda each: each.factoring.entries if each.factoring else 0)
    seams = ("blend", "sum") if first.seam else (None,)
    yield from (replace(first, lattice=largest, seam=seam) for seam in seams)  # type: ignore[arg-type]
    for growth in _GROWTH if may_grow and domain.regular and not all(domain.periodic) else ():
        sizes = zip(largest, domain.shape, strict=True)
        lattice = tuple(lattice_size(int(m * growth)) if m > n else m for m, n in sizes)
        yield from (replace(first, lattice=lattice, seam=seam) for seam in seams)  # type: ignore[arg-type]
