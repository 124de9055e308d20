import contextlib
from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.models import MODELS
from fieldmill_engine.covariance.target import Multivariate, Target
from fieldmill_engine.estimators import slab_spectrum
from fieldmill_engine.methods.base import Recipe, Workspace
from fieldmill_engine.methods.lattice.slabs import limits
from fieldmill_engine.methods.registry import method_of
from fieldmill_engine.methods.two_scale import TwoScale
from fieldmill_engine.numerics import streams
from fieldmill_engine.numerics.arrays import boxes, whole
from support import make_grid, make_problem, make_target


class Scratch:
    def __init__(self, values):
        self.values = values

    def __getitem__(self, box):
        return self.values[box].copy()

    def __setitem__(self, box, values):
        self.values[box] = values


class Executor:
    """Runs the steps backwards, and `times` times."""

    def __init__(self, modes, times=1):
        self.room, self.times = modes * limits.BYTES_PER_MODE, times

    def scratch(self, cuts, dtype, by):
        return contextlib.nullcontext(Scratch(np.full(cuts.shape, np.nan, dtype)))

    def map(self, step, items):
        return [step(item) for item in items[::-1] * self.times][: -len(items) - 1 : -1]


def power_law(grid, *others):
    terms = [(MODELS["power_law"](domain=grid, exponent=-0.8), 1.0)]
    return Target.scaled(grid, terms + [(other.terms[0][0], 0.5) for other in others])


def cases():
    for shape, lattice in [
        ((6, 7), (9, 12)),
        ((5, 4, 9), (8, 7, 15)),
        ((2, 3, 4, 6), (3, 4, 6, 10)),
    ]:
        for angle in (0, 30):
            target = make_target("gaussian", make_grid(shape), 4, angle=angle)
            if angle:
                target = make_target(
                    "gaussian", make_grid(shape), (2, 5, 3, 4)[: len(shape)], angle=30
                )
            yield target, Recipe("embedding", lattice, "blend")
            yield target, Recipe("embedding", lattice, "sum")
            yield target, Recipe("sampled", lattice)
    yield power_law(make_grid((6, 5, 8))), Recipe("embedding", (10, 9, 16), "blend")
    for lengths, angle in ((300, 200, 400), 0), ((300, 100, 400), 30):
        target = make_target("matern", make_grid((6, 5, 8)), lengths, angle=angle)
        yield target, TwoScale().recipe(Multivariate((target,)), 0)[0]
    box = make_grid((6, 5, 8), periodic=True)
    turned = make_target("exponential", box, (2, 5, 3), angle=30)
    for target in power_law(box), power_law(box, turned):
        yield target, Recipe("sampled", box.shape)
        yield target, Recipe("embedding", box.shape, "blend")


@pytest.mark.parametrize(("target", "recipe"), list(cases()))
@pytest.mark.parametrize("modes", [1, 250, 10**6])
def test_slabs_equal_memory_however_they_are_cut(target, recipe, modes):
    shape, stream = target.grid.shape, streams.stream(4, "f")
    method, problem, workspace = method_of(recipe), make_problem(target), Workspace()
    workspace.executor = lambda *_: Executor(modes)
    cut, held = (
        method.certify(each, recipe) for each in (replace(problem, workspace=workspace), problem)
    )
    assert cut.error == pytest.approx(held.error, abs=1e-13)
    assert cut.increment_error == pytest.approx(held.increment_error, rel=1e-6, abs=1e-8)

    expected = method.sampler(problem, recipe, [stream]).realize(3, 4)[0][0]
    executor, found = Executor(modes, times=2), np.full(shape, np.nan)
    with (
        method.in_slabs(problem, recipe, [stream], executor) as passes,
        passes(3, (2,) * (len(shape) - 1)) as (blocks, values),
    ):
        for rows in blocks:
            (found[rows],) = values(rows)
    # The root of a weight that is zero to rounding is as large as the root of the rounding.
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("lattice", [(8, 12, 16), (6, 14), (10, 2, 6)])
def test_cosine_transforms_of_large_lattices_equal_scipys_in_any_blocks(monkeypatch, lattice):
    values, axes = (
        np.random.default_rng(0).normal(size=folding.corner(lattice)),
        range(len(lattice)),
    )
    expected = fft.dctn(values, 1)
    monkeypatch.setattr(folding, "_LARGE_POINTS", 1)
    monkeypatch.delattr(fft, "dct")
    np.testing.assert_allclose(
        folding.cosine(values.copy(), lattice, axes, True), expected, atol=1e-12
    )
    parts = [
        folding.cosine(each.copy(), lattice, axes[:-1], True) for each in np.split(values, [2], -1)
    ]
    together = folding.cosine(values, lattice, axes[:-1], True)
    np.testing.assert_array_equal(np.concatenate(parts, -1), together)


@pytest.mark.parametrize("length", [0.3, 4])
def test_a_periodic_embedding_is_bounded_among_its_modes_only_where_that_is_exact(length):
    target = make_target("gaussian", make_grid((6, 5, 8), periodic=True), length)
    recipe, problem, workspace = (
        Recipe("embedding", (6, 5, 8), "blend"),
        make_problem(target),
        Workspace(),
    )
    workspace.executor, method = lambda *_: Executor(250), method_of(recipe)
    cut, held = (
        method.certify(p, recipe) for p in (replace(problem, workspace=workspace), problem)
    )
    assert (held.error > 1e-3) == (length > 1)
    assert (cut.error, cut.increment_error) == pytest.approx(
        (held.error, held.increment_error), abs=1e-12
    )


@pytest.mark.parametrize("shape", [(6, 8), (7, 5), (4, 5, 6), (2, 1, 3), (5, 1)])
@pytest.mark.parametrize("modes", [1, 10**6])
def test_spectrum_in_slabs_equals_numpys(shape, modes):
    grid, data = make_grid(shape, 0.5), np.random.default_rng(0).normal(size=(3, *shape))
    axes = range(1, data.ndim)
    expected = np.fft.fftshift((np.abs(np.fft.fftn(data, axes=axes)) ** 2).mean(0))
    expected *= (0.5 / (2 * np.pi)) ** len(shape) / grid.size
    executor, unit, found = (
        Executor(modes, times=2),
        (1,) * (len(shape) - 1),
        np.full(shape, np.nan),
    )
    with slab_spectrum.power(
        grid, lambda i, rows: data[i][rows], 3, float, executor, unit
    ) as spectrum:
        for box in boxes(whole(shape), (4,) * len(shape)):
            found[box] = spectrum(box)
    np.testing.assert_allclose(found, expected, rtol=1e-12)
