"""The ways in which spectra are normalized, and what turns each into the two-sided angular S(κ)."""

import math
from dataclasses import dataclass

from fieldmill_engine.numerics import bessel

COVARIANCE = "covariance"
ANGULAR = {
    "angular-power": "C_ℓ by ℓ, on a sphere",
    "angular-power-d": "ℓ(ℓ + 1)·C_ℓ/2π by ℓ, on a sphere",
}


@dataclass(frozen=True)
class Convention:
    meaning: str
    unit: float = 1.0
    """κ per unit of the table's wavenumber or frequency."""
    per_cycle: bool = False
    """Whether the density is per cycle, and not per radian, on each axis."""
    one_sided: bool = False
    by_shell: bool = False

    def factor(self, ndim: int) -> float:
        """S over the table's value; for a table `by_shell`, S·|κ|^(d−1)."""
        parts = bessel.sphere_area(ndim) if self.by_shell else 2 if self.one_sided else 1
        return 1 / parts / (2 * math.pi) ** (ndim * self.per_cycle)


CONVENTIONS = {
    "one-sided-hertz": Convention(
        "variance = ∫ G df over f ≥ 0", 2 * math.pi, per_cycle=True, one_sided=True
    ),
    "one-sided-angular": Convention("variance = ∫ G dω over ω ≥ 0", one_sided=True),
    "two-sided-hertz": Convention("variance = ∫ G dᵈf over all f", 2 * math.pi, per_cycle=True),
    "two-sided-angular": Convention("variance = ∫ S dᵈκ over all κ"),
    "cosmology": Convention("variance = ∫ P dᵈκ/(2π)ᵈ", per_cycle=True),
    "shell-angular": Convention("variance = ∫ E d|κ|", by_shell=True),
}
