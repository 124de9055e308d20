"""Classes that are conditioned on observed classes, against rejection sampling."""

import numpy as np
import pytest
import xarray as xr
from scipy import special

import fieldmill
from fieldmill import ConfigError
from fieldmill_engine.steps.observed_classes import ObservedClasses

SIZE = 1500
RAMP = xr.DataArray([0.0, 0.7], {"x": [0, 7]})
WELLS = {"x": [1, 2.5, 6], "value": ["Shale", "sand", "silt"]}
FACIES = {"name": "facies", "proportions": [0.3, 0.5, 0.2], "values": [7, 1, 4]}


def config(wells=WELLS, rho=0, size=SIZE, **keys):
    rock = {
        "model": "plurigaussian",
        "of": ["g1", "g2"],
        "rule": ["sand", ["silt", "shale"]],
        "proportions": {"sand": {"file": RAMP}, "silt": {"file": 0.7 - RAMP}, "shale": 0.3},
        "observations": {"file": wells} | keys,
    }
    field = {"model": "exponential", "length": 3, "mean": 1, "variance": 4}
    return {
        "grid": {"shape": {"x": 8}},
        "fields": {"rock": rock, "g1": field, "g2": field},
        "coherence": [{"between": ["g1", "g2"], "value": rho}] * bool(rho),
        "ensemble": {"size": size},
    }


def single(wells, transform=FACIES, size=SIZE, **keys):
    field = {"model": "exponential", "length": 3, "variance": 4, "transform": transform}
    fields = {"rock": field | {"observations": {"file": wells} | keys}}
    return {"grid": {"shape": {"x": 8}}, "fields": fields, "ensemble": {"size": size}}


def unconditioned(count, rho=0):
    """Two fields' scores at 0, 0.5, … 7."""
    x = np.arange(15) / 2
    factor = np.linalg.cholesky(np.exp(-abs(x[:, None] - x) / 3))
    u, v = np.random.default_rng(0).normal(size=(2, count, 15)) @ factor.T
    return x, u, rho * u + np.sqrt(1 - rho**2) * v


def assert_same_law(found, kept, values):
    assert len(kept) > 1000
    for value in values:
        p, q = (found == value).mean(axis=0), (kept[:, ::2] == value).mean(axis=0)
        pooled = (p * len(found) + q * len(kept)) / (len(found) + len(kept))
        error = np.sqrt(pooled * (1 - pooled) * (1 / len(found) + 1 / len(kept)))
        assert (abs(p - q) <= 4 * error).all()


@pytest.mark.parametrize("rho", [0, -0.6])
def test_the_classes_have_the_law_of_those_that_happen_to_meet_the_data(rho):
    x, u, v = unconditioned(500_000, rho)
    sand = u <= special.ndtri(0.1 * x)
    # The second threshold is read off the sample, so that it owes nothing to the rule's own.
    cut = [np.quantile(v[~sand[:, j], j], 1 - 0.3 / max(1 - x[j] / 10, 0.3)) for j in range(15)]
    classes = np.where(sand, 0, np.where(v < cut, 1, 2))
    kept = classes[(classes[:, [2, 5, 12]] == [2, 0, 1]).all(axis=1)]
    found = fieldmill.plan(config(rho=rho)).realize(range(SIZE))["rock"]
    assert_same_law(found, kept, range(3))


def test_so_have_those_of_the_facies_transform():
    _, u, _ = unconditioned(200_000)
    classes = np.array([7, 1, 4])[np.digitize(u, special.ndtri([0.3, 0.8]))]
    kept = classes[(classes[:, [2, 7, 12]] == [4, 1, 7]).all(axis=1)]
    plan = fieldmill.plan(single({"x": [1, 3.5, 6], "value": [4, 1, 7]}))
    assert_same_law(plan.realize(range(SIZE))["rock"], kept, [7, 1, 4])
    assert "1 7, 1 1, 1 4" in repr(plan)


@pytest.mark.parametrize(
    "grid",
    [
        {"shape": {"x": 8, "y": 3}, "rotation": 90},
        {"shape": {"y": 8}, "coordinates": {"x": [-2, -1.5, 0]}},
        {"points": {"x": [0, -2, -1, -1], "y": [1, 6, 3, 4]}},
    ],
    ids=["turned", "uneven", "points"],
)
def test_the_gaussian_fields_themselves_meet_the_data_on_any_domain(grid, monkeypatch):
    monkeypatch.setattr(ObservedClasses, "apply", lambda *_: None)
    spec = config({"x": [0, -2], "y": [1, 6], "value": [2, 1]}, 0.5, 50) | {"grid": grid}
    ramp = RAMP.rename(x="y")
    spec["fields"]["rock"]["proportions"] |= {"sand": {"file": ramp}, "silt": {"file": 0.7 - ramp}}
    rock = fieldmill.generate(spec).rock.compute(scheduler="synchronous")
    x, y = (rock.easting, rock.northing) if "rotation" in grid else (rock.x, rock.y)
    for a, b, value in (0, 1, 2), (-2, 6, 1):
        assert set(rock.where(abs(x - a) + abs(y - b) < 1e-6, drop=True).values.ravel()) == {value}


@pytest.mark.parametrize("kind", ["plurigaussian", "transform"])
def test_a_store_is_verified_and_drawn(run, tmp_path, kind):
    (tmp_path / "wells.csv").write_text("x,y,facies\n1,0,shale\n3,2,\n5,2,0\n6,3.5,Silt\n")
    spec = config(str(tmp_path / "wells.csv"), size=40, value="facies")
    if kind == "transform":
        spec = single({"x": [1, 5], "y": [0, 2], "value": [4, 7]}, size=40)
    rock = run(spec | {"grid": {"shape": {"x": 8, "y": 6}}}, tmp_path / "s").rock
    assert rock.model_mean == "varies"
    verdict = fieldmill.verify(tmp_path / "s")
    assert verdict, verdict
    assert "2 classes on grid points, met" in repr(verdict)

    pytest.importorskip("matplotlib")
    figures = fieldmill.figures(tmp_path / "s")
    drawn = figures["rock/realizations"]
    assert [text.get_text() for text in drawn.legends[0].texts] == rock.flag_meanings.split()
    shown = np.array(rock.flag_values)[drawn.axes[0].images[0].get_array()]
    np.testing.assert_array_equal(shown, rock[0])
    chances = figures["rock/probability"].axes[2].images[0].get_array()
    np.testing.assert_allclose(chances, (rock == rock.flag_values[2]).mean("realization"))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (config({"x": [1, 2], "value": ["sand", "slit"]}), "row 2.*no class 'slit'.*silt"),
        (config({"x": [1, 2], "value": [0, 3]}), "row 2 .*is 3, and the classes are 0, 1, 2"),
        (config({"x": [1, 0], "value": [0, 0]}), "row 2 .*x = 0, is sand, whose proportion is 0"),
        (config({"x": [7], "value": ["silt"]}, 0.5), "row 1 .*is silt, whose proportion is 0"),
        (config({"x": [2, 1, 2], "value": [1, 0, 2]}), "row [13] .*contradicts row [13]"),
        (config({"x": [2, 2 + 1e-7], "value": [1, 0]}), "row [12] .*contradicts row [12]"),
        (config(error_variance=0.1), "observations.error_variance.*these values are classes"),
        (config(kriging="ordinary"), "observations.kriging.*these values are classes"),
        (single({"x": [1], "value": [1]}, log=True), "observations.log.*these values are classes"),
        (single({"x": [1], "value": [0]}), "row 1 .*the classes are 7, 1, 4"),
        (single({"x": [1], "value": [1]}, FACIES | {"values": [1, 0, 1]}), "lists twice"),
        (single({"x": [1], "value": [1]}, ["zinn_harvey", FACIES]), "not one interval"),
    ],
)
def test_classes_that_cannot_be_met_are_refused(spec, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(spec)
