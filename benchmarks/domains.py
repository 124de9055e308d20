"""Meshes beside GSTools, the sphere beside ducc0, and stations beside a Cholesky factor.

Each case has a process of its own, so that its peak memory is its own. Name some to run only those.
"""

import math
import os
import resource
import subprocess
import sys
import time

import numpy as np

import fieldmill
from realize import medians

MATERN = {"model": "matern", "nu": 1.5}


def prepared(grid, field, **tables):
    """The plan, and the seconds of it and of a worker's set-up, and the peak memory in GiB."""
    started = time.perf_counter()
    plan = fieldmill.plan({"grid": grid, "fields": {"f": field}, "ensemble": {"size": 1}} | tables)
    planned = time.perf_counter()
    plan.realize(0)
    ready, peak = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return plan, f"{planned - started:.1f} | {ready - planned:.1f} | {peak:.2f}"


def mesh(ndim, count):
    """Cells of any size, whose centres lie at random, in a domain that is ten lengths wide."""
    import gstools

    places = np.random.default_rng(0).uniform(0, 100, (ndim, count))
    field = MATERN | {"length": 10, "marginal": "lognormal", "mean": 1}
    plan, costs = prepared({"points": dict(zip("xyz", places, strict=False))}, field)
    gstools.config.NUM_THREADS = 1
    peer = gstools.SRF(gstools.Matern(dim=ndim, nu=1.5, len_scale=10 / math.sqrt(2)))
    (ours,), started = medians([plan.realize], 9), time.perf_counter()
    np.exp(peer(places, seed=1))
    return plan, costs, ours, time.perf_counter() - started


def sphere(rows, from_table):
    """ducc0 draws the coefficients and transforms them, in single precision too."""
    import ducc0

    ell = np.arange(rows)
    power = (1 + (ell / 11) ** 2) ** -2.5
    table = {"model": "table", "convention": "angular-power", "file": {"l": ell, "c": power}}
    field = table if from_table else MATERN | {"length": 1000}
    plan, costs = prepared({"shape": {"lat": rows, "lon": 2 * rows}}, field)
    sizes = np.sqrt(np.concatenate([power[m:] for m in ell]) / 2).astype(np.float32)

    def peer(i):
        draws = np.random.default_rng(i).standard_normal(2 * len(sizes), np.float32)
        alm = (draws.view(np.complex64) * sizes)[None]
        shape = {"geometry": "F1", "ntheta": rows, "nphi": 2 * rows}
        return ducc0.sht.synthesis_2d(alm=alm, lmax=rows - 1, spin=0, nthreads=1, **shape)

    return plan, costs, *medians([plan.realize, peer], 21)


def stations(count, steps, step=0.01):
    places = np.random.default_rng(0).uniform(0, 2000, (2, count))
    grid = {"points": dict(zip("xy", places, strict=True)), "shape": {"time": steps}}
    field = {"model": "kanai_tajimi", "omega_g": 15, "zeta_g": 0.6, "velocity": {"x": 1000}}
    field |= {"coherency": "luco_wong", "coherency_decay": 2.5e-4}
    plan, costs = prepared(grid | {"spacing": step}, field)
    apart = np.hypot(*(places[:, :, None] - places[:, None]))

    def peer(i):
        random, omega = np.random.default_rng(i), 2 * np.pi * np.fft.rfftfreq(steps, step)
        r = omega / 15
        sizes = np.sqrt((1 + (1.2 * r) ** 2) / ((1 - r * r) ** 2 + (1.2 * r) ** 2))
        modes = np.empty((len(omega), count), complex)
        for row, (w, size) in enumerate(zip(omega, sizes, strict=True)):
            # Cut off, since subnormal numbers would slow the peer.
            loss = np.minimum((2.5e-4 * w * apart) ** 2, 30)
            lower = np.linalg.cholesky(np.exp(-loss) + 1e-9 * np.eye(count))
            draws = (lower @ random.standard_normal((count, 2))).view(complex)[:, 0]
            modes[row] = size * draws * np.exp(-1j * w * places[0] / 1000)
        return np.fft.irfft(modes, steps, axis=0)

    return plan, costs, *medians([plan.realize, peer], 2)


CASES = {
    "100,000 cells in 2D": ("GSTools", mesh, 2, 10**5),
    "A million cells in 2D": ("GSTools", mesh, 2, 10**6),
    "100,000 cells in 3D": ("GSTools", mesh, 3, 10**5),
    "A million cells in 3D": ("GSTools", mesh, 3, 10**6),
    "1° sphere, Matérn": ("ducc0", sphere, 180, False),
    "1° sphere, C_ℓ to 179": ("ducc0", sphere, 180, True),
    "0.25° sphere, Matérn": ("ducc0", sphere, 720, False),
    "0.25° sphere, C_ℓ to 719": ("ducc0", sphere, 720, True),
    "200 stations × 16,384 steps": ("NumPy", stations, 200, 16_384),
}

if __name__ == "__main__" and sys.argv[1:2] == ["--one"]:
    peer_name, case, *arguments = CASES[sys.argv[2]]
    found, fixed, one, other = case(*arguments)
    errors = f"{found.covariance_error:.0e}, {found.increment_error:.0e}"
    times = f"{1e3 * one:.3g} | {peer_name} {1e3 * other:,.5g} | {other / one:.3g}"
    print(f"| {sys.argv[2]} | {errors} | {fixed} | {times} |", flush=True)
elif __name__ == "__main__":
    print("\n| Work | Errors | Plan, s | Set-up, s | Peak, GiB | Each, ms | Peer, ms | Ratio |")
    print("|---" * 8 + "|", flush=True)
    single = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    for name in (name for name in CASES if any(word in name for word in sys.argv[1:] or [""])):
        command = [sys.executable, __file__, "--one", name]
        subprocess.run(command, env=single, stderr=subprocess.DEVNULL, check=True)
