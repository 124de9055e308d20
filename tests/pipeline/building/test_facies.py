"""Plurigaussian fields and their classes, from the config to the store and its checks."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import special

import fieldmill
from fieldmill import ConfigError
from fieldmill.planning import memory, slab_limits
from fieldmill_engine.covariance import truncation

SHARES = {"sand": 0.3, "silt": 0.5, "shale": 0.2}
RAMP = xr.DataArray([0.0, 0.8], {"x": [0, 15]})
MAPS = {"sand": {"file": RAMP}, "silt": {"file": 0.8 - RAMP}, "shale": 0.2}
TIED = {"coherence": [{"between": ["g1", "g2"], "value": 0.7}]}


class Own:
    """A model that no store can name."""

    def covariance(self, r):
        return np.exp(-r)


def config(size=4, g1=None, tables=None, **rock):
    return {
        "grid": {"shape": {"x": 16, "y": 12}},
        "fields": {
            "rock": {
                "model": "plurigaussian",
                "of": ["g1", "g2"],
                "rule": ["sand", ["silt", "shale"]],
                "proportions": SHARES,
            }
            | rock,
            "g1": {"model": "exponential", "length": 2, "mean": 3, "variance": 4} | (g1 or {}),
            "g2": {"model": "exponential", "length": 1.5},
        },
        "ensemble": {"size": size},
    } | (tables or {})


def made(spec):
    return fieldmill.generate(spec).compute(scheduler="synchronous")


def test_the_rule_cuts_the_first_field_and_then_the_second():
    found = made(config())
    sand, silt = found.g1 <= 3 + 2 * special.ndtri(0.3), found.g2 <= special.ndtri(0.5 / 0.7)
    np.testing.assert_array_equal(found.rock, np.where(sand, 0, np.where(silt, 1, 2)))
    assert (found.rock.flag_values, found.rock.flag_meanings) == ([0, 1, 2], "sand silt shale")
    plan = fieldmill.plan(config())
    np.testing.assert_array_equal(plan.realize(3)["rock"], found.rock[3])
    assert "silt, 50.0%" in repr(plan)
    assert fieldmill.load(plan.spec.to_dict()) == plan.spec


@pytest.mark.parametrize("tables", [{}, TIED], ids=["independent", "tied"])
def test_each_place_has_its_proportions(tables):
    rock = made(config(2000, tables=tables, proportions=MAPS)).rock
    sand = 0.8 * rock.x / 15
    for number, share in enumerate([sand, 0.8 - sand, 0.2]):
        error = np.sqrt(np.maximum(share * (1 - share), 0) / 2000)
        assert (abs((rock == number).mean("realization") - share) <= 4.5 * error + 1e-12).all()


def test_one_field_gives_ordered_classes_at_scattered_points():
    spec = config(of=["g2"], rule=list(SHARES)) | {"grid": {"points": {"x": [0, 1, 3, 7, 9]}}}
    found = made(spec)
    np.testing.assert_array_equal(found.rock, np.digitize(found.g2, special.ndtri([0.3, 0.8])))


def test_a_store_has_flags_and_probabilities_and_is_verified(run, tmp_path):
    spec, store = config(40, proportions=MAPS), tmp_path / "rock.zarr"
    rock = run(spec, store).rock.load()
    xr.testing.assert_identical(rock, made(spec).rock)
    stats, again = (
        fieldmill.open(store, group="stats"),
        fieldmill.statistics(store, compute="probability"),
    )
    for number, name in enumerate(SHARES):
        expected = (rock == number).mean("realization")
        for found in stats, again:
            np.testing.assert_allclose(found[f"rock_probability_{name}"], expected)
    (store / "rock/c/0/0/0").unlink()
    verdict = fieldmill.verify(store, repair=True)
    passed = {
        each.name for each in verdict.checks if (each.subject, each.status) == ("rock", "passed")
    }
    assert verdict
    assert passed >= {"reproduction", "distribution"}

    pytest.importorskip("h5netcdf")
    for source in store, spec:
        fieldmill.export(source, tmp_path / f"{source is spec}.nc")
        with xr.open_dataset(tmp_path / f"{source is spec}.nc") as file:
            np.testing.assert_array_equal(file.rock, rock)
            assert file.rock.flag_values.dtype == file.rock.dtype
            assert file.rock.flag_meanings == "sand silt shale"


def test_a_store_without_its_models_is_still_checked_and_drawn(run, tmp_path):
    spec = config(20)
    spec["fields"]["g2"] = {"model": Own(), "length": 2}
    run(spec, tmp_path / "s")
    verdict = fieldmill.verify(tmp_path / "s")
    assert verdict
    assert {c.status for c in verdict.checks if c.name == "distribution"} == {"skipped"}
    pytest.importorskip("matplotlib")
    assert "rock/probability" in fieldmill.figures(tmp_path / "s")


def test_verify_finds_wrong_thresholds(run, tmp_path, monkeypatch):
    right = truncation.partition
    monkeypatch.setattr(truncation, "partition", lambda r, _, rho: right(r, [0.4, 0.4, 0.2], rho))
    run(config(200) | {"ensemble": {"size": 200, "seed": 77}}, tmp_path / "s")
    failures = fieldmill.verify(tmp_path / "s").failures
    assert [(each.name, each.subject) for each in failures] == [("distribution", "rock")]


@pytest.mark.parametrize("room", [None, 45_000], ids=["whole", "slabs"])
def test_the_facies_transform_has_flags_and_probabilities_too(run, tmp_path, monkeypatch, room):
    monkeypatch.setattr(slab_limits, "_BEFORE_PAUSING", 1)
    monkeypatch.setattr("fieldmill.planning.schedules.slabs._FEWEST_SAVED", 2)
    transform = {"name": "facies", "proportions": [0.4, 0.6], "values": [0.1, 7]}
    spec = {
        "grid": {"shape": {"x": 30, "y": 40}, "periodic": True},
        "fields": {"f": {"model": "exponential", "length": 2, "transform": transform}},
        "output": {"chunks": {"realization": 1, "y": 14}},
        "cluster": {"memory": memory.PROCESS_BYTES + room} if room else {},
    }
    for size in (2, 3):
        f = run(spec | {"ensemble": {"size": size}}, tmp_path / "s").f
    assert bool(fieldmill.plan(spec | {"ensemble": {"size": 3}}).scratch_bytes) == bool(room)
    assert f.flag_meanings == "class_0.1 class_7"
    found = fieldmill.open(tmp_path / "s", group="stats")["f_probability_class_0.1"]
    np.testing.assert_allclose(found, (f < 1).mean("realization"))


def test_the_order_of_the_proportions_is_no_part_of_the_definition():
    first, second = (made(config(proportions=p)) for p in (SHARES, dict(sorted(SHARES.items()))))
    assert json.loads(first.config) == json.loads(second.config)
    xr.testing.assert_identical(first.rock, second.rock)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (config(of=["g1", "g3"]), "of.*no field 'g3'"),
        (config(of=["g1", "rock"]), "rock holds classes"),
        (config(of=["g1"]), "cut along a second field"),
        (config(rule=["sand", ["silt", "Sand"]]), "has sand twice"),
        (config(rule=["sand", ["silt", "hard shale"]]), r"rule\[1\]\[1\].*starts with a letter"),
        (config(rule=["sand", []]), r"rule\[1\].*must be a list"),
        (config(proportions=SHARES | {"clay": 0}), "proportions.clay.*the rule has no such class"),
        (config(proportions={"sand": 0.5, "silt": 0.5}), "proportions.shale: missing"),
        (config(proportions=SHARES | {"sand": 0.4}), "add up to 1.1"),
        (config(proportions=SHARES | {"sand": "a"}), "proportions.sand.*from 0 to 1"),
        (config(proportions=MAPS | {"silt": 0.5}), "add up to 1.5 at x = 15"),
        (config(proportions=MAPS | {"sand": {"file": RAMP - 0.01}}), "sand.file: goes down"),
        (config(proportions=MAPS | {"sand": {"file": RAMP.assign_coords(x=[0, 4])}}), "covers x"),
        (config(proportions={"sand": 1, "silt": 0, "shale": 0}), "one class everything"),
        (config(length=3), "length.*unknown key"),
        (config(g1={"transform": "exp"}), "`transform` of g1"),
        (config(tables={"output": {"dtype": "complex64"}}), "real values"),
        (config(tables={"method": {"amplitudes": "fixed"}}), "fixed amplitudes"),
        (
            config(tables={"coherence": [{"between": ["g1", "rock"], "value": 0.5}]}),
            "cannot be tied",
        ),
        (
            config(
                g1={"length": 1.5}, tables={"coherence": [{"between": ["g1", "g2"], "value": 1}]}
            ),
            "one field",
        ),
    ],
)
def test_what_makes_no_classes_is_refused(spec, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(spec)
