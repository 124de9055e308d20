"""Configs of IEC wind, and its covariance by a slow sum."""

import numpy as np

BANDS = [1, 4, 16, 64, 256]
"""The first mode of each."""


def config(shape=(64, 5, 5), step=20.0, dt=0.5, size=2, **iec):
    """`shape` is (time, z, y), about a hub at 90 m."""
    nt, nz, ny = shape
    keys = {"speed": 12.0, "hub_height": 90.0, "turbulence_class": "B"} | iec
    return {
        "grid": {
            "shape": {"time": nt, "z": nz, "y": ny},
            "spacing": {"time": dt, "z": step, "y": step},
            "origin": {"z": 90 - step * (nz - 1) / 2, "y": -step * (ny - 1) / 2},
            "periodic": {"time": True},
        },
        "fields": {name: {"model": "coupled"} for name in "uvw"},
        "cross_spectrum": {
            "between": ["u", "v", "w"],
            "iec": {key: value for key, value in keys.items() if value is not None},
        },
        "ensemble": {"size": size},
        "output": {},
    }


def kaimal(f, sigma, length, speed=12.0):
    return 4 * sigma**2 * length / speed / (1 + 6 * f * length / speed) ** (5 / 3)


def coherence(f, r, decrement=12.0, length=340.2, speed=12.0):
    return np.exp(-decrement * np.sqrt((f * r / speed) ** 2 + (0.12 * r / length) ** 2))


def covariance(grid, sigma, length, coherent=coherence):
    """The matrix of all the values of one component."""
    shape, (dt, dz, dy) = tuple(grid["shape"].values()), grid["spacing"].values()
    t, z, y = (each.ravel() - each.ravel()[:, None] for each in np.indices(shape))
    r, total, duration = np.hypot(z * dz, y * dy), 0, shape[0] * dt
    for k in range(1, shape[0] // 2 + 1):
        f, share = k / duration, 0.5 if 2 * k == shape[0] else 1
        wave = np.cos(2 * np.pi * f * t * dt) * (coherent(f, r) if coherent else r == 0)
        total += share * kaimal(f, sigma, length) / duration * wave
    return total


def by_band(record):
    """For each component and band: the power, and the cross-power along y, z and the diagonal."""
    modes = np.fft.rfft(record, axis=1, norm="forward")
    pairs = [
        (modes, modes),
        (modes[..., 1:], modes[..., :-1]),
        (modes[..., 2:, :], modes[..., :-2, :]),
        (modes[..., 3:, 3:], modes[..., :-3, :-3]),
    ]
    cross = np.array([(a * b.conj()).real.mean(axis=(2, 3)) for a, b in pairs])
    return np.add.reduceat(cross[..., :-1], BANDS, axis=-1)
