"""The angular power spectrum of maps of the whole sphere."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, special

from fieldmill_engine.estimators.base import Additive, Centre, DataError, widened
from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import Array


def is_global(lat: Array, lon: Array) -> bool:
    if min(len(lat), len(lon)) < 2 or not (np.diff(lat) > 0).all():
        return False
    evenly = np.allclose(np.diff(_once_round(lon)), 360 / len(_once_round(lon)), rtol=1e-3, atol=0)
    gaps = np.diff(np.r_[-180 - lat[0], lat, 180 - lat[-1]])  # The first and last cross a pole.
    return evenly and bool(gaps[[0, -1]].max() <= 2.01 * gaps[1:-1].max())


def highest_degree(lat: Array, lon: Array) -> int:
    """That of harmonics which neither the latitudes nor the longitudes confuse."""
    return min(int((np.abs(lat) < 90).sum()) - 1, (len(_once_round(lon)) - 1) // 2)


def _once_round(lon: Array) -> Array:
    return lon[:-1] if abs(lon[-1] - lon[0] - 360) < 1e-4 else lon


@dataclass
class AngularSpectrum(Additive):
    """C_ℓ = Σ|a_ℓm|²/(2ℓ + 1), as the mean over realizations, instants and levels.

    The latitudes have the weights that integrate as many polynomials exactly as they can: Fejér's,
    Clenshaw and Curtis's, or Gauss's. Like any sampling, they alias power beyond the last degree.
    """

    lat: Array
    lon: Array
    centre: Centre

    def update(self, batch: Array) -> None:
        from fieldmill_engine.numerics.harmonics import power_by_degree  # It needs Numba.

        if not np.isfinite(batch).all():
            raise DataError(
                "has gaps or infinite values, and an angular spectrum needs all. Fill them"
            )
        count, top = len(_once_round(self.lon)), highest_degree(self.lat, self.lon)
        maps = widened(batch).reshape(-1, *batch.shape[-2:])[..., :count] - self.centre.value.real
        sines, rings = special.sindg(self.lat), special.cosdg(self.lat)
        orders = fft.rfft(maps, norm="forward")[..., : top + 1] * _weights(sines.tobytes())[:, None]
        orders = np.ascontiguousarray(orders.transpose(2, 1, 0)).view(float)
        self.add("power", power_by_degree(orders, sines, rings))
        self.add("means", orders[0, :, ::2].sum() / math.sqrt(4 * math.pi))
        self.add("maps", len(maps))

    def result(self) -> dict[str, Array]:
        power = self.sums["power"] / self.sums["maps"]
        if self.centre.floating:
            power[0] = max(power[0] - (self.sums["means"] / self.sums["maps"]) ** 2, 0)
        return {"angular_spectrum": power / (2 * np.arange(len(power)) + 1)}


@lru_cache(4)
def _weights(sines: bytes) -> Array:
    """Of each latitude's mean, in the integral over the sphere."""
    nodes = np.frombuffer(sines)
    with threads.one_blas_thread():
        basis = np.polynomial.legendre.legvander(nodes, len(nodes) - 1).T
        return np.linalg.solve(basis, 4 * math.pi * np.eye(len(nodes))[0])
