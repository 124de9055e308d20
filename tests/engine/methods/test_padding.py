import math
from dataclasses import replace

import numpy as np
import pytest

import reference
from fieldmill_engine.methods.base import Recipe, Workspace
from fieldmill_engine.methods.registry import by_weights
from support import certify, make_grid, make_problem, make_system

FAST = [2 * 2**a * 3**b * 5**c * 7**d for a, b, c, d in np.ndindex(12, 8, 6, 5)]


def search(system, tolerance=1e-3, method="embedding", insist=True, room=2**30):
    workspace = Workspace()
    workspace.most_points = lambda *_: room
    problem = replace(make_problem(system), workspace=workspace)
    return by_weights()[method].search(problem, tolerance, insist)


def test_each_axis_is_padded_as_far_as_its_correlation_reaches():
    found = search(
        make_system(
            "exponential", make_grid((100, 100, 50), periodic=(False, False, True)), (1, 6, 2)
        )
    )
    reach = -math.log(1e-3)
    assert found.recipe.lattice == (
        min(fast for fast in FAST if fast >= 99 + reach),
        min(fast for fast in FAST if fast >= 99 + 6 * reach),
        50,
    )


@pytest.mark.parametrize("name", reference.CORRELATIONS)
@pytest.mark.parametrize(("length", "angle"), [((4, 6), 0), ((40, 40), 0), ((1.5, 60), 30)])
def test_the_lattice_meets_the_tolerance_and_no_shorter_axis_does(name, length, angle):
    system = make_system(name, make_grid((40, 40)), length, angle=angle)
    found = search(system, insist=False)
    assert found.obstacle is None
    assert certify(system, found.recipe).error == found.error <= 1e-3
    for axis, size in enumerate(found.recipe.lattice):
        shorter = list(found.recipe.lattice)
        shorter[axis] = max(fast for fast in FAST if fast < size)
        if shorter[axis] >= 40:
            trial = Recipe("embedding", tuple(shorter), found.recipe.seam)
            assert certify(system, trial).error > 1e-3


@pytest.mark.parametrize("name", ["exponential", "gaussian", "spherical"])
@pytest.mark.parametrize("shape", [(2, 32), (32, 2), (2, 2), (1, 20)])
def test_a_turned_model_on_an_axis_of_very_few_points(name, shape):
    assert search(make_system(name, make_grid(shape), (1.5, 10), angle=10)).error <= 1e-3


def test_a_long_axis_can_need_far_more_than_doubling():
    rows, columns = search(make_system("gaussian", make_grid((40, 40)), (2, 120))).recipe.lattice
    assert rows < 60
    assert columns > 4 * 40


@pytest.mark.parametrize(
    ("periodic", "options", "obstacle"),
    [
        (True, {}, "model"),
        ((True, False), {}, "model"),
        (False, {"tolerance": 1e-30}, "rounding"),
        (False, {"room": 100 * 100}, "memory"),
    ],
)
def test_the_search_says_what_stopped_it(periodic, options, obstacle):
    found = search(make_system("gaussian", make_grid((32, 32), periodic=periodic), 40), **options)
    assert found.obstacle == obstacle
    assert found.error > options.get("tolerance", 1e-3)


def test_a_method_that_cannot_meet_the_tolerance_is_padded_only_while_that_helps():
    system = make_system("exponential", make_grid((200,)), 3)
    found = search(system, method="sampled", insist=False)
    beyond_nyquist = 1 - 2 / math.pi * math.atan(3 * math.pi)
    assert found.error == pytest.approx(beyond_nyquist, abs=1e-3)
    assert 200 < found.recipe.lattice[0] < 250
