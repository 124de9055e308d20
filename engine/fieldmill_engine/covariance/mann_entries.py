"""Mann's tensor an entry at a time, for weights that are not sampled.

Their realizations hang on the rounding of these very steps, as `Multivariate.hangs_on_rounding`
explains, so the arithmetic must stay as it is.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fieldmill_engine.covariance.mann import AVERAGED, Mann, cell, lifetime
from fieldmill_engine.covariance.target import Pair
from fieldmill_engine.numerics.arrays import Array, outer


@dataclass(frozen=True, kw_only=True)
class MannByEntries(Mann):
    def near_axes(self, component: int) -> None:
        return None

    def on_modes(self, pairs: Sequence[Pair], factor: float) -> None:
        return None

    def entry_at(self, pair: Pair, k1: Array, k2: Array, k3: Array) -> Array:
        """The tensor at wavenumbers that broadcast together."""
        k1, k2, k3 = (k * self.length for k in (k1, k2, k3))
        level = k1 * k1 + k2 * k2
        squares = np.where(level + k3 * k3 > 0, level + k3 * k3, 1.0)
        beta = self.gamma * lifetime(squares)
        k30 = k3 + beta * k1
        before = level + k30 * k30

        # The shear turns vertical velocity into ζ₁ times as much along x, and ζ₂ along y.
        with np.errstate(divide="ignore", invalid="ignore"):
            c1 = beta * k1 * k1 * (level - k3 * k30) / (squares * level)
            turn = np.arctan2(beta * k1 * np.sqrt(level), level + k3 * k30)
            c2 = k2 * before / level**1.5 * turn
            rows = {
                0: lambda: (1, 0, np.where(k1 == 0, -beta, c1 - k2 / k1 * c2)),
                1: lambda: (0, 1, np.where(k1 == 0, 0, k2 / k1 * c1 + c2)),
                2: lambda: (0, 0, before / squares),
            }
            # Each row of the distortion, crossed with the wave vector that it began with.
            crossed = {}
            for n in set(pair):
                a, b, c = rows[n]()
                crossed[n] = (b * k30 - c * k2, c * k1 - a * k30, a * k2 - b * k1)
        product = sum(p * q for p, q in zip(crossed[pair[0]], crossed[pair[1]], strict=True))
        return product * (1 + before) ** (-17 / 6) * (self.length ** (11 / 3) / (4 * math.pi))

    def entry(self, pair: Pair, wavenumbers: Sequence[Array]) -> Array:
        values = self.entry_at(pair, *outer(wavenumbers)[::-1])
        if not self.averaged:
            return values
        # Near the k₁ axis the tensor has a ridge as narrow as k₁ is small. One sample for each
        # cell would give the longest waves many times their power.
        kz, ky, kx = wavenumbers
        steps = self.grid.wavenumber_steps(self.grid.shape)[:2]
        near = (AVERAGED + 0.5) * max(steps)
        along = np.flatnonzero(np.abs(kx) < near)
        across = [
            [(n, cell(k[n], step)) for n in np.flatnonzero(np.abs(k) < near)]
            for k, step in zip((kz, ky), steps, strict=True)
        ]
        for (m, (k3, w3)), (n, (k2, w2)) in itertools.product(*across):
            for part in np.array_split(along, 1 + len(along) * len(k2) * len(k3) // 2**17):
                values[m, n, part] = (
                    self.entry_at(pair, kx[part, None, None], k2[:, None], k3) @ w3 @ w2
                )
        values[np.ix_(kz == 0, ky == 0, kx == 0)] = 0  # The box's mean is the field's `mean`.
        return values
