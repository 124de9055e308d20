"""Plurigaussian facies on 256² with 100 observed classes, beside gstlearn's `simpgs`."""

import argparse
import time
from collections.abc import Callable

import gstlearn as gl
import numpy as np

import fieldmill

SHARES = {"sand": 0.3, "silt": 0.5, "shale": 0.2}
LENGTHS = (1 / 16, 1 / 32)  # Of the side.


def config(side: int, size: int, data: dict | None = None) -> dict:
    rock = {"model": "plurigaussian", "of": ["g1", "g2"], "rule": ["sand", ["silt", "shale"]]}
    rock |= {"proportions": SHARES} | ({"observations": {"file": data}} if data else {})
    fields = {
        f"g{k}": {"model": "exponential", "length": side * n} for k, n in enumerate(LENGTHS, 1)
    }
    return {
        "grid": {"shape": {"x": side, "y": side}},
        "fields": fields | {"rock": rock},
        "ensemble": {"size": size, "seed": bool(data) + 0},
    }


def ours(side: int, size: int, data: dict) -> np.ndarray:
    return fieldmill.plan(config(side, size, data)).realize(range(size))["rock"]


def theirs(side: int, size: int, data: dict, seed: int = 1) -> np.ndarray:
    """With its defaults: 100 turning bands, and 100 sweeps of its Gibbs sampler."""
    wells, grid = gl.Db(), gl.DbGrid.create([side, side])
    wells["x"], wells["y"], wells["facies"] = data["x"] * 1.0, data["y"] * 1.0, data["value"] + 1.0
    wells.setLocators(["x", "y"], gl.ELoc.X)
    wells.setLocator("facies", gl.ELoc.Z)
    rule = gl.Rule.createFromNames(["S", "F1", "T", "F2", "F3"])
    shares = gl.RuleProp.createFromRule(rule, list(SHARES.values()))
    models = [
        gl.Model.createFromParam(gl.ECov.EXPONENTIAL, range=side * n, flagRange=False)
        for n in LENGTHS
    ]
    if gl.simpgs(wells, grid, shares, *models, gl.NeighUnique(), nbsimu=size, seed=seed):
        raise SystemExit("simpgs failed")
    return grid["Facies*"].T.reshape(size, side, side) - 1


def theirs_singly(side: int, size: int, data: dict) -> np.ndarray:
    """Slower. But in 1.11.1, a call for several realizations misses some of the data."""
    return np.concatenate([theirs(side, 1, data, 1 + 7919 * k) for k in range(size)])


def timed(make: Callable[..., np.ndarray], *arguments: object) -> tuple[float, np.ndarray]:
    started = time.perf_counter()
    made = make(*arguments)
    return time.perf_counter() - started, made


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--observations", type=int, default=100)
    parser.add_argument("--size", type=int, default=40)
    options = parser.parse_args()
    side, size = options.side, options.size

    truth = fieldmill.plan(config(side, 1)).realize(0)["rock"]
    y, x = np.divmod(np.random.default_rng(0).choice(side**2, options.observations, False), side)
    data = {"x": x, "y": y, "value": truth[y, x].astype(float)}
    print(f"{size} realizations of {side}² with {len(x)} data, set-up included, libraries loaded")
    seconds = {}
    for name, make in ("fieldmill", ours), ("gstlearn", theirs), ("singly", theirs_singly):
        make(16, 2, {"x": np.array([1, 9]), "y": np.array([2, 7]), "value": np.array([0.0, 1.0])})
        seconds[name], made = timed(make, side, size, data)
        shares = np.array([(made == k).mean(axis=0) for k in range(len(SHARES))])
        score = np.square(shares - (truth == np.arange(len(SHARES))[:, None, None])).sum(0).mean()
        print(
            f"{name:10} {1e3 * seconds[name] / size:8.1f} ms a realization; data honoured "
            f"{(made[:, y, x] == data['value']).mean():.1%}; Brier score {score:.3f}; shares "
            + ", ".join(f"{each:.3f}" for each in shares.mean(axis=(1, 2)))
        )
    ratio = min(seconds["gstlearn"], seconds["singly"]) / seconds["fieldmill"]
    print(f"fieldmill is {ratio:.1f} times as fast as the faster way to call gstlearn")


if __name__ == "__main__":
    main()
