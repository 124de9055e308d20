"""Ground motion whose mean response spectrum is a given one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.models.base import parameter
from fieldmill_engine.covariance.models.envelopes import Envelope
from fieldmill_engine.covariance.models.records import Record
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics import oscillators
from fieldmill_engine.numerics.arrays import Array

ALLOWED = 0.1
"""The share by which the ensemble's mean may miss the target."""

_PER_DECADE, _ROUNDS, _RECORDS = 20, 8, 160
_REFUSED = 0.07  # On the trial records, whose own mean is unsure by about 0.02.


@dataclass(frozen=True, kw_only=True)
class Matched(Record):
    """Its spectrum is corrected by the square of the target over the mean response of trial
    records, again and again (Gasparini and Vanmarcke, 1976). No realization is adjusted, so all
    are Gaussian.
    """

    name = "response_spectrum"
    formula = "S for which the mean response spectrum, under the field's envelope, is the target"

    periods: Sequence[float] = parameter("ascending", kind="numbers", above=0, at_most=1e50)
    accelerations: Sequence[float] = parameter(
        "pseudo-spectral, at each of them",
        kind="numbers",
        above=0,
        at_most=1e50,
        sets_variance=True,
    )
    damping: float = parameter("of the oscillators", 0.05, at_least=0.005, at_most=0.3)
    envelope: Envelope | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (
            len(self.periods) != len(self.accelerations)
            or not (np.diff(self.periods) > 0).all()
            or len(self.periods) < 2
        ):
            raise ModelError("`periods` must ascend, and have one of the `accelerations` each")
        step, count = self.domain.spacing[0], self.domain.shape[0]
        if self.periods[0] < 2 * step or self.periods[-1] > count * step / 2:
            raise ModelError(
                f"these records hold periods from {2 * step:g} to {count * step / 2:g}. Keep "
                "`periods` within that, or change the steps in time"
            )

    def target(self, periods: Array) -> Array:
        """Straight between its points on logarithmic axes."""
        return np.asarray(
            np.exp(np.interp(np.log(periods), np.log(self.periods), np.log(self.accelerations)))
        )

    @property
    def trial_periods(self) -> Array:
        count = math.ceil(_PER_DECADE * math.log10(self.periods[-1] / self.periods[0])) + 1
        return np.geomspace(self.periods[0], self.periods[-1], count)

    def point_spectrum(self, omega: Array) -> Array:
        return _through(self.trial_periods, self._levels, omega)

    @cached_property
    def _levels(self) -> Array:
        periods, timing = self.trial_periods, (self.domain.shape[0], self.domain.spacing[0])
        return _fitted((*periods,), (*self.target(periods),), self.damping, self.envelope, *timing)


def _through(periods: Array, levels: Array, omega: Array) -> Array:
    """From its logarithms at these periods. Beyond them it falls as the sixth power."""
    knots, at = np.log(2 * math.pi / periods[::-1]), np.log(np.maximum(omega, 1e-30 / periods[-1]))
    beyond = np.maximum(np.maximum(knots[0] - at, at - knots[-1]) - 0.1, 0)
    return np.asarray(np.exp(np.interp(at, knots, levels[::-1]) - 6 * beyond))


@lru_cache(16)
def _fitted(
    given: tuple[float, ...],
    wanted: tuple[float, ...],
    damping: float,
    envelope: Envelope | None,
    count: int,
    step: float,
) -> Array:
    periods, target, size = np.array(given), np.array(wanted), fft.next_fast_len(2 * count, True)
    noise = fft.rfft(np.random.RandomState(0).standard_normal((_RECORDS, size)))  # A frozen stream.
    omega, shape = (
        2 * math.pi * fft.rfftfreq(size, step),
        envelope(step * np.arange(count)) if envelope else 1,
    )
    levels = np.log(target**2 * periods * damping / 60)  # With a peak factor of 2.5.
    for done in range(_ROUNDS + 1):
        amplitudes = np.sqrt(2 * math.pi / step * _through(periods, levels, omega))
        records = fft.irfft(noise * amplitudes, size)[:, :count] * shape
        ratios = target / oscillators.response_spectrum(records, step, periods, damping).mean(
            axis=1
        )
        if done < _ROUNDS:  # Smoothed, so that the trial records' own scatter is not followed.
            levels += 2 * np.convolve(np.pad(np.log(ratios), 1, "edge"), [0.2, 0.6, 0.2], "valid")
    if abs(1 / ratios[worst := np.abs(np.log(ratios)).argmax()] - 1) > _REFUSED:
        raise ModelError(
            f"no spectrum gives this response: at a period of {periods[worst]:.3g} the nearest is "
            f"{1 / ratios[worst]:.0%} of it. An oscillator answers to other periods too. "
            "Smooth the target there, or shorten the range of `periods`"
        )
    return np.asarray(levels)
