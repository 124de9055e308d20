"""Walker Lake: 470 samples condition 260 × 300 cells whose true values are known. Beside gstlearn.

The folder holds `walker.dat` and `walker-exhaustive.csv.gz`: see docs/gallery/walker-lake.md.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import fieldmill

SILL, NUGGET, RANGES, ANGLE = 97_300, 25_700, (86.4, 31.5), -54.7  # From `fieldmill fit`.


def ours(folder: Path, size: int) -> np.ndarray:
    data = {"file": folder / "walker.dat", "value": "V", "kriging": "ordinary"}
    field = {"model": "spherical", "variance": SILL, "nugget": NUGGET, "angle": ANGLE}
    field |= {"length": dict(zip("xy", RANGES, strict=True)), "observations": data}
    spec = {"grid": {"shape": {"x": 260, "y": 300}, "origin": 1}, "fields": {"v": field}}
    return fieldmill.plan(spec | {"ensemble": {"size": size}}).realize(range(size))["v"]


def gstlearn(folder: Path, size: int) -> np.ndarray:
    import gstlearn as gl

    data, grid = gl.Db(), gl.DbGrid.create([260, 300], x0=[1, 1])
    data["x"], data["y"], data["v"] = np.loadtxt(folder / "walker.dat", skiprows=8)[:, 1:4].T
    data.setLocators(["x", "y"], gl.ELoc.X)
    data.setLocator("v", gl.ELoc.Z)
    model = gl.Model.createFromParam(
        gl.ECov.SPHERICAL, sill=SILL - NUGGET, ranges=RANGES, angles=[ANGLE, 0]
    )
    model.addCovFromParam(gl.ECov.NUGGET, sill=NUGGET)
    model.setDriftIRF(0)
    assert not gl.simtub(data, grid, model, gl.NeighUnique(), nbsimu=size)
    return np.asarray(grid["Simu*"]).T.reshape(size, 300, 260)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", type=int, default=100)
    options = parser.parse_args()
    x, y, _, v = np.loadtxt(
        options.folder / "walker-exhaustive.csv.gz", delimiter=",", skiprows=1
    ).T
    truth = np.empty((300, 260))
    truth[y.astype(int) - 1, x.astype(int) - 1] = v
    print(
        f"{options.size} realizations. The true values have a deviation of {truth.std():.1f} ppm.\n"
    )
    print("| Program | RMS error of the mean, ppm | Its bias | Truth within the 90% interval |")
    print("|---" * 4 + "|")
    for name, make in {"fieldmill": ours, "gstlearn": gstlearn}.items():
        if find_spec(name):
            made = make(options.folder, options.size)
            errors = made.mean(axis=0) - truth
            low, high = np.quantile(made, [0.05, 0.95], axis=0, method="weibull")
            held = (
                (low - 0.1 <= truth) & (truth <= high + 0.1)
            ).mean()  # Samples have one decimal.
            rms = np.sqrt((errors**2).mean())
            print(f"| {name} | {rms:.1f} | {errors.mean():.1f} | {held:.1%} |", flush=True)


if __name__ == "__main__":
    main()
