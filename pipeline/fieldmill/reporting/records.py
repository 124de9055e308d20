"""Figures of records whose statistics change with time."""

import math
from typing import Any

import numpy as np

from fieldmill.estimation import labels
from fieldmill.reporting.canvas import ESTIMATE, TARGET, Plot, colour_bar, label, log_ticks, panels
from fieldmill.verification import records
from fieldmill.verification.subject import Subject
from fieldmill_engine.covariance.models.matched import Matched
from fieldmill_engine.estimators.records import EvolutionarySpectrum, centres
from fieldmill_engine.numerics import oscillators

_FEWEST_INSTANTS = 64


def evolves(subject: Subject, name: str) -> bool:
    spec = subject.job.spec
    field, real = spec.fields[name], spec.output.dtype.startswith("float")
    timed = "time" in spec.grid.spacing and spec.grid.shape["time"] >= _FEWEST_INSTANTS
    return real and timed and bool(field.envelope or field.varying or field.model == Matched.name)


def spectra(subject: Subject, name: str, array: Any) -> tuple[Plot, int]:
    """The evolutionary spectrum, and any target's response spectrum. Also the records in them."""
    spec, rows = subject.job.spec, records.first_records(subject, array)
    step, target = spec.grid.spacing["time"], records.target_of(subject, name)
    segment, seconds = int(np.clip(rows.shape[1] // 12, 16, 256)), labels.step_units(spec, "time")
    estimator = EvolutionarySpectrum(segment, step)
    estimator.update(rows)
    (power,) = estimator.result().values()
    steps, omega = (
        centres(rows.shape[1], segment),
        np.arange(power.shape[1]) * math.tau / (segment * step),
    )
    shown = max(np.flatnonzero(power.max(axis=0) >= 0.02 * power.max())[-1] + 2, 4)
    figure, (axes, *others) = panels(1 + bool(target), height=3.6)
    drawn = axes.pcolormesh(
        steps * step, omega[:shown], power.T[:shown], cmap="magma_r", rasterized=True
    )
    colour_bar(axes, drawn, "spectral density", 0.03)
    axes.set(
        xlabel=label("time from the start", seconds),
        ylabel=label("omega", labels.wavenumber_units(seconds)),
    )
    if (model := records.evolutionary_model(subject, name, steps, omega[:shown])) is not None:
        levels = model.max() * np.array([0.05, 0.2, 0.6])
        axes.contour(steps * step, omega[:shown], model.T, levels, colors=ESTIMATE, linewidths=0.9)
        axes.set_title("contours: model", fontsize="medium")
    if target:
        periods, (axes,) = target.trial_periods, others
        found = oscillators.response_spectrum(rows, step, periods, target.damping)
        axes.fill_between(
            periods,
            *np.quantile(found, [0.16, 0.84], 1),
            color=ESTIMATE,
            alpha=0.2,
            lw=0,
            label="middle 68%",
        )
        axes.loglog(periods, found.mean(axis=1), ".", color=ESTIMATE, label="mean")
        axes.plot(periods, target.target(periods), color=TARGET, linewidth=0.9, label="target")
        axes.set(xlabel=label("period", seconds), ylabel=label("response", spec.fields[name].units))
        log_ticks(axes.xaxis)
        log_ticks(axes.yaxis)
        axes.legend(frameon=False)
    return figure, len(rows)
