"""Wind files in OpenFAST's InflowWind, and wind beside TurbSim's."""

import shutil

import numpy as np
import pytest

import fieldmill
import openfast
import wind
from openfast import read

pytest.importorskip("weio")
pytestmark = pytest.mark.skipif(
    not (shutil.which("turbsim") and shutil.which("inflowwind_driver")),
    reason="needs turbsim and inflowwind_driver, from conda-forge's openfast",
)


@pytest.mark.parametrize("periodic", [True, False])
def test_inflowwind_finds_each_value_of_a_bts_at_its_place_and_time(tmp_path, periodic):
    given = wind.config((40, 4, 5), 12, 0.5, size=1)
    given["grid"]["spacing"]["z"], given["grid"]["periodic"] = 16, {"time": periodic}
    fieldmill.export(given, tmp_path / "wind.bts")
    made = np.stack([fieldmill.plan(given).realize(0)[name] for name in "uvw"], -1)
    # Downwind by 6 m, the wind is one step older.
    k, j, behind = np.array([(0, 1, 0), (1, 3, 0), (2, 0, 1), (2, 2, -2), (1, 1, 3)]).T
    points = np.c_[6 * behind, 12 * j - 24, 16 * k + 72]
    steps = 50 if periodic else 30
    found = openfast.inflow(tmp_path, points, steps, 0.5, WindType=3)
    ahead = 0 if periodic else 4  # A record that does not loop starts half its width downwind.
    times = (np.arange(steps)[:, None] - behind + ahead) % 40
    np.testing.assert_allclose(found, made[times, k, j], atol=3e-4)


def test_inflowwind_carries_a_mann_box_downwind(tmp_path):
    given = wind.config(size=1) | {
        "grid": {
            "shape": {"x": 16, "y": 6, "z": 5},
            "spacing": {"x": 3, "y": 4, "z": 5},
            "periodic": True,
        },
        "cross_spectrum": {"between": list("uvw"), "mann": {"length": 10, "variance": 1}},
    }
    fieldmill.export(given, tmp_path / "{field}.bin")
    made = np.stack([fieldmill.plan(given).realize(0)[name] for name in "uvw"], -1)
    k, j, i = np.array([(1, 1, 15), (3, 4, 15), (2, 1, 9), (1, 3, 2)]).T
    points = np.c_[3 * (i - 15), 4 * j - 10, 5 * k + 80]
    box = {"nx": 16, "ny": 6, "nz": 5, "dx": 3, "dy": 4, "dz": 5}
    found = openfast.inflow(tmp_path, points, 20, 0.25, WindType=5, **box)
    moved = (i - np.arange(20)[:, None]) % 16
    np.testing.assert_allclose(found, made[k, j, moved] + [12, 0, 0], atol=1e-5)


def test_spectra_and_coherence_are_those_of_turbsim(tmp_path):
    shape, count = (1200, 5, 5), 48
    keys = {"SCMod2": "IEC", "InCDec2": '"6 0.0012"'}
    files = (openfast.turbsim(tmp_path, shape, 5, 0.5, RandSeed1=n, **keys) for n in range(count))
    theirs = np.array([wind.by_band(read(file)) for file in files])

    def scores(**changed):
        iec = {"v_coherence": {"decrement": 6, "length": 100}} | changed
        plan = fieldmill.plan(wind.config(shape, 5, 0.5, size=count, **iec))
        ours = np.array([wind.by_band([*map(plan.realize(n).get, "uvw")]) for n in range(count)])
        error = np.sqrt((ours.var(axis=0, ddof=1) + theirs.var(axis=0, ddof=1)) / count)
        return np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / error

    # Of 60 t-statistics with at least 47 degrees of freedom, one passes 4.5 in 0.3% of runs.
    assert scores().max() < 4.5
    assert scores(u_coherence={"decrement": 10})[1, 0].max() > 4.5
    assert scores(turbulence_class=None, intensity=0.175)[0].max() > 4.5


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"ScaleIEC": 1}, {"scale": "hub"}),
        (
            {"ScaleIEC": 2, "IECturbc": "A", "IEC_WindType": "2ETM", "PLExp": 0.14},
            {"scale": "each", "turbulence_class": "A", "shear": 0.14}
            | {"turbulence_model": "extreme", "turbine_class": "II"},
        ),
        (
            {"ScaleIEC": 1, "IECturbc": 11, "WindProfileType": "LOG", "Z0": 0.1},
            {"scale": "hub", "turbulence_class": None, "intensity": 0.11, "roughness": 0.1},
        ),
    ],
)
def test_profiles_and_scaled_deviations_are_those_of_turbsim(tmp_path, theirs, ours):
    expected = read(openfast.turbsim(tmp_path, (1200, 5, 5), 20, 0.5, **theirs))
    (path,) = fieldmill.export(wind.config((1200, 5, 5), 20, 0.5, 1, **ours), tmp_path / "a.bts")
    found, where = read(path), np.s_[:, 2, 2] if ours["scale"] == "hub" else np.s_[:]
    np.testing.assert_allclose(found.mean(axis=1), expected.mean(axis=1), atol=3e-4)
    np.testing.assert_allclose(found.std(axis=1)[where], expected.std(axis=1)[where], rtol=1e-4)


def test_weio_reads_the_places_times_and_values(tmp_path):
    turbsim_file = pytest.importorskip("weio.turbsim_file")
    given = wind.config((10, 3, 4), 12, 0.25, speed=9, hub_height=85)
    given["grid"]["spacing"]["z"] = 7
    _, path = fieldmill.export(given, tmp_path / "{realization}.bts")
    file, made = turbsim_file.TurbSimFile(str(path)), fieldmill.plan(given).realize(1)
    assert (file["ID"], file["uRef"], file["zRef"]) == (8, 9, 85)
    np.testing.assert_allclose(file["y"], [-18, -6, 6, 18])
    np.testing.assert_allclose(file["z"], [78, 85, 92])
    np.testing.assert_allclose(file["t"], np.arange(10) / 4)
    np.testing.assert_allclose(read(path), [made[name] for name in "uvw"], atol=1e-4)


def test_weio_reads_a_box_from_its_first_plane_on(tmp_path):
    mannbox_file = pytest.importorskip("weio.mannbox_file")
    given = {
        "grid": {"shape": {"x": 8, "y": 4, "z": 3}},
        "fields": {"u": {"model": "white"}},
        "ensemble": {"size": 1},
    }
    (path,) = fieldmill.export(given, tmp_path / "u.bin")
    found = mannbox_file.MannBoxFile(str(path), N=(8, 4, 3))["field"]
    np.testing.assert_array_equal(found, fieldmill.plan(given).realize(0)["u"].T[::-1])
