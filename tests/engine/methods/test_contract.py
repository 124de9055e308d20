"""What every method in `METHODS` must do. A new one needs only a config in `EXAMPLES`."""

import contextlib
import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import fieldmill
import reference
import released
import wind
from fieldmill.building import simulations
from fieldmill.planning import certificate
from fieldmill_engine.features import Feature
from fieldmill_engine.methods import registry
from fieldmill_engine.methods.base import Linear
from fieldmill_engine.methods.registry import METHODS, method_of
from fieldmill_engine.numerics.noise import Noise
from support import config, job_of

SMALL = {"shape": {"x": 5, "y": 4}}
TURNED = {"model": "exponential", "length": {"x": 2, "y": 1}, "angle": 30}
SMOOTH = {"model": "gaussian", "length": {"x": 3, "y": 2}, "angle": 30}
PAIR = {"fields": dict.fromkeys("fg", TURNED), "coherence": released.COHERENT}
LONG = {"model": "matern", "length": {"x": 90, "y": 60}, "angle": 30}
LONG_PAIR = {
    "fields": {name: {"model": "matern", "length": 90} for name in "fg"},
    "coherence": [{"between": ["f", "g"], "value": 0.6, "shift": {"x": 1.5}}],
}
LINE = {"shape": {"x": 7}}
THIN = {"shape": {"x": 6, "y": 3}, "spacing": {"x": 1, "y": 0.02}}
FROZEN_PAIR = LONG_PAIR | {
    "fields": {name: {"model": "gaussian", "length": 3, "velocity": {"x": 0.5}} for name in "fg"}
}
DRIFT = {"model": "gaussian", "length": 2, "velocity": {"x": 0.7}}
MOVIE = {"shape": {"x": 5, "time": 4}}
SEA_GRID = released.SEA_GRID | {"periodic": {"x": True, "y": True}}

UNEVEN = {"coordinates": {"x": [0, 1, 2.5], "y": [0, 1, 3]}}
UNSHIFTED = {"coherence": [{"between": ["f", "g"], "value": 0.6}]}

EXAMPLES = {
    "embedding": [
        config(TURNED, grid=SMALL),
        config(TURNED, grid=SMALL, dtype="complex128"),
        config(grid=SMALL) | PAIR,
    ],
    "sampled": [
        config(SMOOTH, grid=SMALL, method={"weights": "sampled"}),
        config({"model": "power_law", "exponent": -2}, grid=SMALL | {"periodic": True}),
    ],
    "integrated": [config(SMOOTH, grid=SMALL, method={"weights": "integrated", "lattice": 12})],
    "two-scale": [
        config(LONG, grid=SMALL, method={"weights": "two-scale"}),
        config(
            LONG | {"length": {"x": 4, "y": 6}, "angle": 0},
            grid=SMALL | {"periodic": {"x": True}},
            method={"weights": "two-scale"},
        ),
        config(
            LONG | {"length": 90, "angle": 0},
            grid=LINE,
            method={"weights": "two-scale"},
            dtype="complex128",
        ),
        config(grid=LINE, method={"weights": "two-scale"}) | LONG_PAIR,
    ],
    "layers": [
        config({"model": "matern", "length": 40}, grid=THIN),
        config({"model": "ricker", "length": {"x": 0.3, "y": 0.5}, "angle": 10}, grid=THIN),
    ],
    "graded": [
        config(
            {"model": "gneiting", "length": {"x": 0.3, "time": 300}},
            grid={"shape": {"x": 3, "time": 4}, "periodic": {"x": True}},
        )
    ],
    "sections": [
        config(
            {"model": "gaussian", "length": 40, "decay": 0.2, "velocity": {"x": 1}},
            grid={"shape": {"x": 4, "time": 3}},
        )
    ],
    "waves": [config(TURNED, grid=SMALL, method={"weights": "waves", "waves": 32})],
    "evolving": [
        config(DRIFT, grid=MOVIE),
        config(released.SEA, grid=SEA_GRID),
        config(grid={"shape": {"x": 3, "time": 3}}) | FROZEN_PAIR,
    ],
    "stations": [released.CASES["stations"]],
    "rotor": [wind.config((8, 2, 3), 60, 3), wind.config((5, 1, 2), 4, 1, v_coherence={})],
    "factored": [config(TURNED) | {"grid": {"shape": {"x": 5}, "coordinates": {"y": [0, 1, 3]}}}],
    "sequential": [config(method={"weights": "sequential"}) | {"grid": UNEVEN} | PAIR | UNSHIFTED],
    "evolutionary": [
        config(
            TURNED | {"angle": {"file": xr.DataArray(20.0 + np.arange(5), dims="x")}}, grid=SMALL
        )
    ],
    "autoregressive": [
        config(TURNED | {"decay": 2}) | {"grid": UNEVEN | {"shape": {"time": 3}}},
    ],
}
CASES = [
    pytest.param(method, each, id=f"{method.name}-{number}")
    for method in METHODS
    for number, each in enumerate(EXAMPLES.get(method.name, ()))
]


def only(method):
    """On these small grids, padding would otherwise serve before the methods for long scales."""
    if method.varying or not method.on_grids:  # It may build on others.
        return contextlib.nullcontext()
    return mock.patch.object(registry, "candidates", return_value=[method])


def built(method, given):
    """In double precision: the simulation, its recipe, its certified error and its sampler."""
    dtype = given["output"].get("dtype", "float32").replace("float32", "float64")
    with only(method):
        job = job_of(given | {"output": {"dtype": dtype}})
    ((names, recipe),) = job.recipes.items()
    simulation = simulations.simulation(job.spec, names).under(job.recipes[names])
    return simulation, recipe, job.fields[names[0]], simulation.realizer(recipe).sampler


def test_every_method_has_examples_and_a_name_of_its_own():
    assert sorted(EXAMPLES) == sorted(method.name for method in METHODS)


@pytest.mark.parametrize(("method", "given"), CASES)
def test_its_recipe_comes_back_from_a_store_with_the_same_certificate(method, given):
    simulation, recipe, found, _ = built(method, given)
    assert method_of(recipe) is method
    assert method.applies(simulation.problem)
    record = json.loads(json.dumps(certificate.to_json(found)))
    assert certificate.recipe_of(record, found.lattice) == recipe
    assert pickle.loads(pickle.dumps(recipe)) == recipe
    assert method.certify(simulation.problem, recipe).error == pytest.approx(found.covariance_error)


@pytest.mark.parametrize(("method", "given"), CASES)
def test_a_realization_depends_on_its_number_alone(method, given):
    simulation, _, _, sampler = built(method, given)
    together = sampler.realize(3, 9)
    with ThreadPoolExecutor(3) as pool:
        alone = list(pool.map(lambda i: sampler.realize(i, i + 1), range(3, 9)))
    assert len(together) == len(simulation.names)
    for j, block in enumerate(together):
        assert block.shape == (6, *simulation.system.domain.shape)
        assert block.dtype == simulation.options.dtype
        assert block.flags.c_contiguous
        np.testing.assert_array_equal(block, np.concatenate([each[j] for each in alone]))
        assert len({row.tobytes() for row in block}) == 6


@pytest.mark.parametrize(
    "method",
    [each for each in METHODS if Feature.LATTICE not in each.lacks and each.on_grids],
    ids=lambda m: m.name,
)
def test_a_method_with_a_lattice_takes_observations(method):
    given = EXAMPLES[method.name][0]
    data = {
        "file": {axis: [int(axis == "x")] for axis in given["grid"]["shape"]} | {"value": [0.5]}
    }
    with only(method):
        plan = fieldmill.plan(
            given | {"fields": {"f": given["fields"]["f"] | {"observations": data}}}
        )
    assert method.name in (plan.fields["f"].weights, plan.fields["f"].form)
    assert plan.realize(0)["f"][0, 1] == 0.5


def linear_map(simulation, recipe, monkeypatch):
    """A, with which the fields are A times standard normal numbers, and the misfit of that.

    The numbers come from the slow reference generator, on each lattice that the sampler draws on.
    """
    drawn, original = set(), (Noise.__init__, Noise.draw)
    further = [(name, number) for name in simulation.names for number in (None, *range(9))]
    names = {reference.stream(simulation.seed, *each): each for each in further}

    def begin(noise, lattice, amplitudes, dtype, *others):
        noise.seen = (tuple(lattice), dtype.kind == "f")
        original[0](noise, lattice, amplitudes, dtype, *others)

    def draw(noise, words, *others):
        drawn.add((names[words.astype("<u4").tobytes()], *noise.seen))
        original[1](noise, words, *others)

    def normals(number):
        for (name, further), lattice, paired in sorted(drawn, key=str):
            z = reference.draws(simulation.seed, name, number, lattice, False, paired, further)
            yield np.fft.ifftn(z, norm="ortho").real if paired else 2**0.5 * z.view(float)

    monkeypatch.setattr(Noise, "__init__", begin)
    monkeypatch.setattr(Noise, "draw", draw)
    sampler = simulation.realizer(recipe).sampler
    sampler.realize(0, 1)
    count = sum(each.size for each in normals(0)) + 20
    inputs = np.array([np.concatenate([*map(np.ravel, normals(i))]) for i in range(count)])
    outputs = np.hstack([each.reshape(count, -1) for each in sampler.realize(0, count)])
    solution = np.linalg.lstsq(inputs, outputs)[0]
    return solution.T, np.abs(inputs @ solution - outputs).max()


@pytest.mark.parametrize(
    ("method", "given"),
    [c for c in CASES if isinstance(m := c.values[0], Linear) and m.on_grids and not m.varying],
)
def test_a_linear_method_has_exactly_the_covariance_that_it_certifies(method, given, monkeypatch):
    simulation, recipe, found, _ = built(method, given)
    system, grid = simulation.system, simulation.system.grid
    matrix, misfit = linear_map(simulation, recipe, monkeypatch)
    assert misfit < 1e-8 * found.variance**0.5
    exact = (matrix @ matrix.conj().T).reshape(2 * (len(system.targets), grid.size))

    places = np.array(list(np.ndindex(*grid.shape)))
    apart = tuple(np.moveaxis(places[:, None] - places + np.array(grid.shape) - 1, -1, 0))
    lags = [np.arange(1 - n, n) for n in grid.shape]
    wrapped = zip(lags, grid.shape, grid.periodic, strict=True)
    shortest = [(h + n // 2) % n - n // 2 if wraps else h for h, n, wraps in wrapped]
    gaps = []
    for (j, k), covariance in method.covariances(simulation.problem, recipe):
        made, scale = exact[j, :, k], system.scale(j, k)
        np.testing.assert_allclose(covariance(lags)[apart], made, rtol=0, atol=1e-8 * scale)
        gaps.append(np.abs(made - system.entries[j, k].covariance(shortest)[apart]).max() / scale)
        if j == k:  # The certificate of the increments, from the sampler itself.
            wanted = system.entries[j, k].covariance(shortest)[apart].real
            ours, theirs = (each[0, 0] - each.real for each in (made.real, wanted))
            apart_enough = theirs > 0.01 * np.median(theirs[0])
            assert (
                np.abs(ours[apart_enough] / theirs[apart_enough] - 1).max()
                <= found.increment_error + 1e-5
            )
    unsure = max(each.uncertainty for each in system.entries.values()) / found.variance
    assert max(gaps) == pytest.approx(found.covariance_error - unsure, abs=1e-8)
