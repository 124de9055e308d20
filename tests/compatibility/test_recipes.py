"""A recorded recipe keeps its meaning: those for long scales still give the values that they gave.

`python tests/compatibility/test_recipes.py` records the cases that `recipes.json` lacks.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import fieldmill
from fieldmill.planning import planner

FILE = Path(__file__).parents[1] / "data/recipes.json"
PLANE, MOVIE = {"shape": {"x": 24, "y": 20}}, {"shape": {"x": 20, "y": 16, "time": 10}}
THIN = {"shape": {"x": 30, "y": 24, "z": 4}, "spacing": {"x": 1, "y": 1, "z": 0.02}}
TURNED = {"length": {"x": 900, "y": 200}, "angle": 30}
DRIFT = {"model": "matern", "length": 300, "velocity": {"x": 0.7}}
CASES = {
    "two-scale": (PLANE, {"model": "matern", "nu": 0.8} | TURNED),
    "kinked": (PLANE, {"model": "spherical", "length": 500}),
    "lognormal": (PLANE, {"model": "stable", "length": 500, "marginal": "lognormal", "mean": 1}),
    "motion": (PLANE, {"model": "fractional_brownian", "hurst": 0.7}),
    "noise": ({"shape": {"x": 99}}, {"model": "fractional_noise", "hurst": 0.7}),
    "few-images": (PLANE | {"periodic": True}, {"model": "exponential", "length": 12}),
    "many-images": (PLANE | {"periodic": True}, {"model": "exponential", "length": 300}),
    "layers": (THIN, {"model": "exponential", "length": 60}),
    "graded": (MOVIE, {"model": "gneiting", "length": 300}),
    "sections": (MOVIE, DRIFT | {"decay": 50}),
    "frozen": ({"shape": {"x": 20, "time": 6}}, DRIFT),
}


def config_of(name):
    grid, field = CASES[name]
    given = {"grid": grid, "fields": {"f": field}, "ensemble": {"size": 1}}
    return given | {"output": {"dtype": "float64"}}


def values_of(name, records):
    job = planner.schedule_of(fieldmill.load(config_of(name)), records).job
    made = job.realizers["f",].realize(range(3, 4))["f"].ravel()
    return made[:: len(made) // 8][:8]


@pytest.mark.parametrize("name", CASES)
def test_a_recorded_recipe_gives_what_it_gave(name):
    recorded = json.loads(FILE.read_text())[name]
    np.testing.assert_allclose(values_of(name, recorded["fields"]), recorded["values"], 0, 1e-6)


if __name__ == "__main__":
    known = json.loads(FILE.read_text()) if FILE.exists() else {}
    for name in (name for name in CASES if name not in known):
        records = fieldmill.plan(config_of(name)).to_dict()["fields"]
        known[name] = {"fields": records, "values": values_of(name, records).tolist()}
    rows = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in known.items())
    FILE.write_text("{\n" + ",\n".join(rows) + "\n}\n")
