"""IEC wind from its config: the standard's numbers, the scaling, and what is refused."""

import tracemalloc

import numpy as np
import pytest

import fieldmill
import wind
from fieldmill.building import simulations
from fieldmill.catalog import entries
from fieldmill.verification import statistical, subject
from fieldmill_engine.methods.rotor.embedding import Embedding
from support import ROOT, job_of

SIGMA = 0.14 * (0.75 * 12 + 5.6)


def double(given):
    return given | {"output": {"dtype": "float64"}}


@pytest.mark.parametrize(("shape", "dy"), [((12, 3, 4), 7.0), ((9, 4, 1), 7.0), ((8, 2, 3), 0.2)])
def test_the_operator_has_the_covariance_of_the_standard(shape, dy):
    given = wind.config(shape, 20, 0.5, v_coherence={"decrement": 5, "length": 80})
    given["grid"]["spacing"]["y"] = dy
    plan = fieldmill.plan(double(given) | {"method": {"tolerance": 1e-8}})
    parts = {
        "u": (SIGMA, 340.2, wind.coherence),
        "v": (0.8 * SIGMA, 113.4, lambda f, r: wind.coherence(f, r, 5, 80)),
        "w": (0.5 * SIGMA, 27.72, None),
    }
    rows = {}
    for name, keys in parts.items():
        operator = plan.operator(name)
        rows[name] = operator.T @ np.eye(operator.shape[0])
        expected = wind.covariance(given["grid"], *keys)
        np.testing.assert_allclose(operator @ rows[name], expected, atol=1e-8 * expected.max())
    assert not (rows["u"].T @ rows["v"]).any()


@pytest.mark.parametrize(("shape", "step"), [((60, 15, 15), 10), ((60, 21, 4), 0.05)])
def test_every_frequency_has_its_coherence_however_small_the_rotor(shape, step):
    spec = fieldmill.load(wind.config(shape, step, 1))
    model = simulations.simulation(spec, ("u", "v", "w")).system.models[0]
    made = Embedding(model, 3).coherence()[..., 1:]
    r = step * np.hypot(*np.indices(shape[1:]))[..., None]
    assert made.shape[-1] == 30
    assert np.abs(made - wind.coherence(np.arange(1, 31) / 60, r)).max() < 2e-4


def test_components_follow_between_and_not_their_names():
    given = wind.config(scale="hub")
    given["cross_spectrum"]["between"] = ["w", "u", "v"]
    made = fieldmill.plan(given).realize(0)
    assert [made[n][:, 2, 2].mean() for n in "wuv"] == pytest.approx([12, 0, 0], abs=1e-5)
    assert [made[n][:, 2, 2].std() / SIGMA for n in "wuv"] == pytest.approx([1, 0.8, 0.5], 1e-5)


@pytest.mark.parametrize(
    ("keys", "profile"),
    [
        ({}, lambda z: (z / 90) ** 0.2),
        ({"shear": 0}, np.ones_like),
        ({"roughness": 0.05, "scale": "each"}, lambda z: np.log(z / 0.05) / np.log(1800)),
    ],
)
def test_each_record_has_the_mean_of_the_profile(keys, profile):
    made = fieldmill.plan(double(wind.config(**keys))).realize(1)
    expected = 12 * profile(np.arange(50.0, 131, 20))[:, None]
    assert np.abs(made["u"].mean(axis=0) - expected).max() < 1e-12
    assert np.abs(made["v"].mean(axis=0)).max() < 1e-12


@pytest.mark.parametrize(
    ("keys", "sigma"),
    [
        ({"turbulence_class": "A+"}, 2.628),
        ({"turbulence_class": "A"}, 2.336),
        ({"turbulence_class": "C"}, 1.752),
        ({"turbulence_class": None, "intensity": 0.1}, 1.2),
        ({"turbulence_model": "extreme", "turbine_class": "I"}, 3.12256),
        ({"turbulence_model": "extreme", "turbine_class": "III"}, 3.07216),
    ],
)
def test_scaling_gives_the_hub_the_deviation_of_its_class(keys, sigma):
    plain, hub, each = (
        fieldmill.plan(double(wind.config((16, 3, 3), **keys, scale=scale))).realize(0)["w"]
        for scale in (None, "hub", "each")
    )
    np.testing.assert_allclose(hub, plain * 0.5 * sigma / plain[:, 1, 1].std())
    np.testing.assert_allclose(each, plain * 0.5 * sigma / plain.std(axis=0))


def test_a_low_hub_has_shorter_lengths():
    given = wind.config((16, 1, 1), hub_height=30)
    expected = wind.covariance(given["grid"], SIGMA, 8.1 * 21)[0, 0]
    assert fieldmill.plan(given).fields["u"].variance == pytest.approx(expected)


def test_fixed_amplitudes_give_independent_points_exactly_their_spectrum():
    made = fieldmill.plan(double(wind.config()) | {"method": {"amplitudes": "fixed"}}).realize(0)
    power = 2 * np.abs(np.fft.rfft(made["w"][:, 1, 3], norm="forward")[1:-1]) ** 2
    np.testing.assert_allclose(power, wind.kaimal(np.arange(1, 32) / 32, SIGMA / 2, 27.72) / 32)


def test_the_catalog_has_six_records_at_each_speed():
    found = [each.spec(None) for each in entries.read(ROOT / "configs/catalog/wind-speeds.toml")]
    cases = {(s.cross_spectrum.iec.turbulence_model, s.cross_spectrum.iec.speed) for s in found}
    assert cases == {(kind, speed) for kind in ("normal", "extreme") for speed in range(4, 25, 2)}
    assert {each.ensemble.size for each in found} == {6}


def test_the_projection_covers_the_memory_of_a_realization():
    job = job_of(wind.config((1000, 15, 15), 5, 0.25))
    (realizer,) = simulations.realizers(job.spec, job.recipes).values()
    realizer.realize(range(1))
    tracemalloc.start()
    (realizer,) = simulations.realizers(job.spec, job.recipes).values()
    values = sum(each.nbytes for each in realizer.realize(range(1)).values())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    made = job.footprint
    assert peak < made.kept + max(made.preparing, made.working + values) < 4 * peak


@pytest.mark.parametrize("scale", [None, "hub", "each"])
def test_verify_passes_a_store_and_fails_wind_that_is_too_strong(tmp_path, client, scale):
    store = tmp_path / "wind.zarr"
    given = wind.config((48, 3, 3), size=200, scale=scale) | {"output": {"store": str(store)}}
    given["ensemble"]["antithetic"] = scale == "each"
    fieldmill.run(given, client=client, progress=False)
    found = {(c.name, c.subject): c.status for c in fieldmill.verify(store).checks}
    assert "failed" not in found.values()
    assert {found[kind, "u"] for kind in ("mean", "variance", "covariance", "spectrum")} == {
        "passed"
    }
    held = fieldmill.open(store)
    arrays = {name: held[name].values * (1.05 if name == "v" else 1) for name in "uvw"}
    checks = statistical.of_realizations(subject.of(subject.opened(store), None), arrays)
    found = {c.subject: c.status for c in checks if c.name == "variance"}
    assert found == {"u": "passed", "v": "failed", "w": "passed"}


def test_a_store_that_needs_a_users_code_is_still_held_to_its_profile(tmp_path, client):
    given = wind.config((16, 3, 3), size=40, scale="hub")
    given["fields"]["heat"] = {"model": "custom", "covariance_function": lambda h: np.exp(-h)}
    fieldmill.run(given, tmp_path / "wind.zarr", client=client, progress=False)
    found = {(c.name, c.subject): c.status for c in fieldmill.verify(tmp_path / "wind.zarr").checks}
    assert found["mean", "u"] == found["variance", "u"] == "passed"


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("cross_spectrum.iec.intensity", 14, "write 0.14"),
        ("cross_spectrum.iec.intensity", 0.1, "either this or an `intensity`"),
        ("cross_spectrum.iec.turbulence_model", "extreme", "turbine_class"),
        ("cross_spectrum.iec.roughness", 60, "no wind at a height of 50"),
        ("cross_spectrum.iec.hub_height", 95, "no point of the grid is at the hub"),
        ("cross_spectrum.between", ["u", "v"], "components along x, y, z"),
        ("grid.origin.z", 0, "height above the ground"),
        ("grid.shape.y", 4, "odd size"),
        ("grid.shape.time", 1, "one instant"),
        ("grid.spacing.y", 1e-5, "more alike"),
        ("grid.periodic", True, "time alone"),
        ("grid.units", {"z": "km"}, "metres and seconds"),
        ("fields.u.mean", 12, "cross_spectrum.iec gives it"),
        ("fields.v.marginal", "laplace", "does not go with"),
        ("fields.v.envelope", {"name": "saragoni_hart", "peak": 3}, "does not go with"),
        ("fields.v.nugget", 1, "IEC wind has none"),
        ("method.weights", "sampled", "its own method"),
        ("output.dtype", "complex64", "wind is real"),
    ],
)
def test_what_cannot_be_iec_wind_is_refused(key, value, words):
    table = given = wind.config(scale="hub")
    *path, last = key.split(".")
    for name in path:
        table = table.setdefault(name, {})
    table[last] = value
    with pytest.raises(fieldmill.ConfigError, match=words):
        fieldmill.plan(given)
