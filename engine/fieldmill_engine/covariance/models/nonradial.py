"""Models with lengths whose correlation is no function of one scaled distance."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fieldmill_engine.covariance.models.anisotropic import Anisotropic
from fieldmill_engine.covariance.models.base import Model, parameter
from fieldmill_engine.covariance.profiles import Profile
from fieldmill_engine.domains.base import in_turned_frame
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Ricker(Anisotropic):
    """Shinozuka and Harada's model of the ground's displacement (their Eqs. 6.3 and 6.4)."""

    name = "ricker"
    formula = "ρ = (1 − 2·hx²)·exp(−h²), with hx the part of h along the model's x axis"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.domain.radius:
            raise ModelError("the ricker model has a direction, and a chord has none. Use another")

    def turned(self, degrees: float) -> Model:
        velocity = in_turned_frame(self.velocity, degrees)
        return replace(self, angle=self.angle - degrees, velocity=velocity)

    def scaled_covariance(self, lag: list[Array]) -> Array:
        return (1 - 2 * lag[-1] ** 2) * np.exp(-sum(part * part for part in lag))

    def scaled_spectrum(self, wavenumber: list[Array]) -> Array:
        gaussian = np.exp(-sum(k * k for k in wavenumber) / 4) / (4 * math.pi) ** (
            len(wavenumber) / 2
        )
        return wavenumber[-1] ** 2 / 2 * gaussian

    @property
    def sections(self) -> None:
        return None

    def _profile(self) -> Profile:
        return Profile(self._metric, self.scaled_covariance, self.scaled_spectrum, radial=False)


@dataclass(frozen=True, kw_only=True)
class Gneiting(Anisotropic):
    """Not separable: the spatial correlation widens as the time lag grows."""

    name = "gneiting"
    formula = (
        "ρ = ψ^−(delta + beta·d/2) · exp(−(h²/ψ^beta)^gamma), with "
        "ψ = 1 + |τ/length.time|^(2·alpha) and h on the d spatial axes"
    )

    alpha: float = parameter("smoothness in time", 1.0, above=0, at_most=1)
    gamma: float = parameter("smoothness in space", 0.5, above=0, at_most=1)
    beta: float = parameter("interaction; 0 is separable", 1.0, at_least=0, at_most=1)
    delta: float = parameter("further decay in time", 0.5, at_least=0, at_most=100)

    def __post_init__(self) -> None:
        if "time" not in self.length or self.domain.ndim < 2:
            raise ModelError("the gneiting model needs time and space. Give it `length.time` too")
        super().__post_init__()

    @property
    def _ranges(self) -> Array:
        ranges = super()._ranges
        last = self.grid.shape[0] * self.grid.spacing[0] / self._lengths[0]
        return np.r_[ranges[0], ranges[1:] * (1 + last ** (2 * self.alpha)) ** (self.beta / 2)]

    def scaled_covariance(self, lag: list[Array]) -> Array:
        tau, *space = lag
        psi = 1 + np.abs(tau) ** (2 * self.alpha)
        spread = sum(part * part for part in space) / psi**self.beta
        return psi ** -(self.delta + self.beta * len(space) / 2) * np.exp(-(spread**self.gamma))
