"""Wind on a rotor of 31 × 31 points, from the command to the .bts, beside TurbSim.

`turbsim` must be on the PATH: conda-forge has it in `openfast`. It runs once, for some minutes.
"""

import argparse
import compileall
import json
import os
import shutil
import statistics
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np

import fieldmill
import fieldmill_engine
from whole_job import FIELDMILL, measure

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import openfast
import wind

SPACING, STEP, ROUNDS = 4.5, 0.05, 3


def compare(count: int = 200) -> None:
    """The power of each component by band, and the coherence of u between neighbours."""
    shape = (1200, 5, 5)
    plan = fieldmill.plan(wind.config(shape, 5, 0.5, size=count))
    ours = np.array([wind.by_band([*map(plan.realize(n).get, "uvw")]) for n in range(count)])
    with tempfile.TemporaryDirectory() as folder:
        files = (openfast.turbsim(Path(folder), shape, 5, 0.5, RandSeed1=n) for n in range(count))
        theirs = np.array([wind.by_band(openfast.read(file)) for file in files])
    a, b = ours.mean(axis=0), theirs.mean(axis=0)
    error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / (count - 1)) / b
    print("From, Hz | power over TurbSim's: u | v | w | coherence of u at 5 m | TurbSim's")
    for k, mode in enumerate(wind.BANDS):
        ratios = (f"{a[0, j, k] / b[0, j, k]:.3f} ± {error[0, j, k]:.3f}" for j in range(3))
        coherences = (f"{each[1, 0, k] / each[0, 0, k]:.3f}" for each in (a, b))
        print(f"{mode / 600:.2g}", *ratios, *coherences, sep=" | ")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=12_000, help="of 0.05 s in the record")
    parser.add_argument("--statistics", action="store_true", help="compare those, and not times")
    given = parser.parse_args()
    if given.statistics:
        compare()
        return
    shape = (given.steps, 31, 31)
    for package in fieldmill, fieldmill_engine:  # As an installation does.
        compileall.compile_dir(package.__path__[0], quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        config, out = Path(folder, "rotor.json"), Path(folder, "fieldmill.bts")
        config.write_text(json.dumps(wind.config(shape, SPACING, STEP, size=1)))
        command = [*FIELDMILL, "export", str(config), "--out", str(out)]
        measure(command)  # Numba compiles the noise once for an installation.
        times, peaks = zip(*(measure(command) for _ in range(ROUNDS)), strict=True)
        ours = statistics.median(times)
        print(f"31 × 31 × {shape[0]:,}, three components, {os.cpu_count()} cores")
        print(f"fieldmill {ours:7.2f} s {max(peaks) / 2**20:5.0f} MiB", flush=True)
        if not shutil.which("turbsim"):
            print("TurbSim is not on the PATH, so it was not run.")
            return
        with chdir(folder):
            theirs, peak = measure(openfast.turbsim_input(Path(), shape, SPACING, STEP))
        print(
            f"TurbSim   {theirs:7.2f} s {peak / 2**20:5.0f} MiB: {theirs / ours:.1f} times as long"
        )
        sizes = (Path(folder, f"{name}.bts").stat().st_size for name in ("fieldmill", "turbsim"))
        print("The files have {:,} and {:,} bytes.".format(*sizes))


if __name__ == "__main__":
    main()
