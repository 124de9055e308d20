"""Conditioning on public data: Walker Lake against its truth, and a recorded earthquake."""

import numpy as np
import pytest
from scipy import stats

import fieldmill
from support import ROOT, config

DATA = ROOT.parent / "shared/data"

pytestmark = pytest.mark.skipif(not DATA.exists(), reason="../shared/data is absent")


def test_walker_lake_scores_as_gstlearns_kriging_does():
    gl, size = pytest.importorskip("gstlearn"), 400
    data = {"file": DATA / "walker.dat", "value": "V", "kriging": "ordinary"}
    field = {"model": "spherical", "variance": 97_300, "nugget": 25_700, "angle": -54.7}
    field |= {"length": {"x": 86.4, "y": 31.5}, "observations": data}
    plan = fieldmill.plan(config(field, grid={"shape": {"x": 260, "y": 300}, "origin": 1}))
    x, y, _, truth = np.loadtxt(DATA / "walker-exhaustive.csv.gz", delimiter=",", skiprows=1).T
    made = plan.realize(range(size))["f"][:, y.astype(int) - 1, x.astype(int) - 1]

    samples, targets, some = gl.Db(), gl.Db(), slice(None, None, 37)
    samples["x"], samples["y"], samples["v"] = np.loadtxt(data["file"], skiprows=8)[:, 1:4].T
    targets["x"], targets["y"] = x[some].copy(), y[some].copy()
    for each in (samples, targets):
        each.setLocators(["x", "y"], gl.ELoc.X)
    samples.setLocator("v", gl.ELoc.Z)
    model = gl.Model.createFromParam(
        gl.ECov.SPHERICAL, sill=71_600, ranges=[86.4, 31.5], angles=[-54.7, 0]
    )
    model.addCovFromParam(gl.ECov.NUGGET, sill=25_700)
    model.setDriftIRF(0)
    assert gl.kriging(samples, targets, model, gl.NeighUnique()) == 0
    mean, deviation = targets["Kriging.v.estim"], targets["Kriging.v.stdev"]

    # In standard errors, at the worst of 2,109 cells.
    assert (np.abs(made[:, some].mean(axis=0) - mean) < 5 * deviation / size**0.5 + 1e-3).all()
    spread = np.abs(made[:, some].std(axis=0, dtype=float) - deviation)
    assert (spread < 5 * deviation / (2 * size) ** 0.5 + 0.01).all()
    assert np.sqrt(((made.mean(axis=0) - truth) ** 2).mean()) < 0.7 * truth.std()
    low, high = np.quantile(made, [0.05, 0.95], axis=0)
    theirs = (np.abs(truth[some] - mean) <= stats.norm.ppf(0.95) * deviation + 0.1).mean()
    ours = ((low - 0.1 <= truth) & (truth <= high + 0.1)).mean()
    assert ours == pytest.approx(theirs, abs=4 * (theirs * (1 - theirs) / len(mean)) ** 0.5)


def test_a_recorded_accelerogram_is_met_at_its_station_and_arrives_later_at_the_next():
    record = np.array((DATA / "NIS090.AT2").read_text().split("\n", 4)[4].split(), float)
    field = {"model": "kanai_tajimi", "omega_g": 15, "zeta_g": 0.6, "variance": record.var()}
    field |= {"coherency": "luco_wong", "coherency_decay": 2.5e-4, "velocity": {"x": 1000}}
    field["observations"] = {"file": DATA / "NIS090.AT2", "value": "acceleration", "at": {"x": 0}}
    spec = config(
        field, grid={"shape": {"x": 2, "time": 4096}, "spacing": {"x": 100, "time": 0.01}}
    )
    spec["grid"]["periodic"], spec["ensemble"]["antithetic"] = {"time": True}, True
    made = fieldmill.plan(spec).realize(range(2))["f"]
    assert (made[:, :, 0] == record.astype("f4")).all()
    # At each frequency, the mean is the record times the coherency with its delay of 0.1 s.
    omega = 2 * np.pi * np.fft.rfftfreq(4096, 0.01)
    wanted = np.fft.irfft(np.fft.rfft(record) * np.exp(-((0.025 * omega) ** 2) - 0.1j * omega))
    assert np.abs(made[:, :, 1].mean(axis=0) - wanted).max() < 1e-3 * record.std()
    assert made[0, :, 1].std() > 1.01 * wanted.std()
