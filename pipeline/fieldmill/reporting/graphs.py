"""Figures of estimates beside their targets: histograms, spectra and covariances."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes

from fieldmill.config.spec import Spec
from fieldmill.estimation import labels
from fieldmill.reporting.canvas import (
    ESTIMATE,
    SECOND,
    TARGET,
    Plot,
    colour_bar,
    edges,
    label,
    log_ticks,
    panels,
    plain_ticks,
    proportion,
)
from fieldmill.reporting.curves import CONFIDENCE, Curve
from fieldmill_engine.domains.base import WAVENUMBER_NAMES
from fieldmill_engine.domains.sphere import EARTH
from fieldmill_engine.numerics.arrays import Array

_MOST_DRAWN = 800
_BAND = f"{CONFIDENCE:.0%} band"


def histogram(curve: Curve, discrete: bool, name: str, units: str | None) -> Plot:
    figure, (axes,) = panels(1, height=3.0)
    if discrete:
        places = np.arange(len(curve.x))
        axes.bar(places, curve.estimate, 0.6, color=ESTIMATE, alpha=0.4, label="ensemble")
        if curve.margin is not None:
            axes.errorbar(places, curve.estimate, curve.margin, fmt="none", capsize=5, label=_BAND)
        if curve.target is not None:
            axes.hlines(curve.target, places - 0.4, places + 0.4, TARGET, label="model")
        axes.set_xticks(places, [f"{x:.6g}" for x in curve.x])
        axes.set_ylabel("share of the values")
    else:
        _compare(axes, curve, curve.x, slice(None))
        axes.set_ylabel(label("probability density", units and f"per {units}"))
        axes.set_ylim(bottom=0)
        if curve.logarithmic:
            axes.set(xscale="log", ylabel="probability per decade")
            log_ticks(axes.xaxis)
    axes.set_xlabel(label(name, units))
    axes.legend(frameon=False)
    return figure


def spectra(spec: Spec, curves: Mapping[str, Curve], squared: str | None) -> Plot:
    figure, all_axes = panels(len(curves))
    for axes, (axis, curve) in zip(all_axes, curves.items(), strict=True):
        step = labels.step_units(spec, axis)
        _compare(axes, curve, curve.x, slice(None), logarithmic=True)
        axes.set_xlabel(label(WAVENUMBER_NAMES[axis], labels.wavenumber_units(step)))
        axes.set_ylabel(label("spectral density", squared and step and f"{squared} {step}"))
        if (positive := curve.estimate[curve.estimate > 0]).size:
            axes.set_yscale("log")
            if len(positive) > 2 and positive[-1] < 1e-6 * positive[-2]:  # An empty Nyquist mode.
                positive = positive[:-1]
            top = max(curve.estimate.max(), 0 if curve.target is None else curve.target.max())
            axes.set_ylim(max(positive.min() / 3, top * 1e-16), 3 * top)
            log_ticks(axes.yaxis)
        if curve.x.min() > 0:
            axes.set_xscale("log")
            log_ticks(axes.xaxis)
    all_axes[0].legend(frameon=False)
    return figure


def covariances(
    spec: Spec,
    curves: Mapping[str, Curve],
    plane: tuple[tuple[str, str], Curve] | None,
    units: str | None,
    own: bool,
) -> Plot:
    """A field's `own` covariance is even, so its curves start at lag 0."""
    figure, all_axes = panels(len(curves) + bool(plane))
    scale, grid = label("covariance" if own else "cross-covariance", units), spec.grid
    for axes, (axis, curve) in zip(all_axes, curves.items(), strict=False):
        axes.axhline(0, color="0.8", linewidth=0.8)
        if axis not in grid.shape:
            _compare(axes, curve, curve.x, _near(curve))
            axes.set_xlabel(label(axis, _units_of(spec, axis)))
        else:
            middle, reach = len(curve.x) // 2, _reach(spec, axis, curve, 0)
            step = -(-reach // _MOST_DRAWN)
            shown = slice(
                middle if own else middle - reach // step * step, middle + reach + 1, step
            )
            _compare(axes, curve, curve.x * grid.spacing[axis], shown)
            axes.set_xlabel(label(f"lag in {axis}", labels.step_units(spec, axis)))
        axes.set_ylabel(scale)
    if plane:
        _plane(spec, all_axes[-1], *plane, scale)
    all_axes[0].legend(frameon=False)
    return figure


def _near(curve: Curve) -> slice:
    """Of ascending distances, those up to three times the last at which the model matters."""
    if curve.target is None or not curve.target.any():
        return slice(None)
    size = np.abs(curve.target)
    return slice(max((curve.x <= 3 * curve.x[size >= 0.03 * size.max()].max()).sum(), 6))


def _units_of(spec: Spec, lag: str) -> str | None:
    if lag != "distance":
        return labels.step_units(spec, "time")
    if spec.grid.radius:
        return "km" if spec.grid.radius == EARTH else None
    lengths = {units for axis, units in spec.grid.units.items() if axis != "time"}
    return lengths.pop() if len(lengths) == 1 else None


def _compare(axes: Axes, curve: Curve, x: Array, shown: slice, logarithmic: bool = False) -> None:
    parts: list[tuple[Callable[[Array], Array], str, str]] = [(np.real, ESTIMATE, "ensemble")]
    if curve.estimate.dtype.kind == "c":
        parts = [(np.real, ESTIMATE, "real part"), (np.imag, SECOND, "imaginary part")]
    x, marker = x[shown], "." if len(x[shown]) <= 80 else ""
    for part, colour, name in parts:
        y, first = part(curve.estimate[shown]), part is np.real
        style = "" if marker and curve.target is not None else "-"
        axes.plot(x, y, marker + style, color=colour, linewidth=1.8, label=name)
        if curve.margin is not None:
            margin = part(curve.margin[shown])
            low = np.maximum(y - margin, 1e-6 * y) if logarithmic else y - margin
            band = _BAND if first else None
            axes.fill_between(x, low, y + margin, color=colour, alpha=0.25, lw=0, label=band)
        if curve.target is not None:
            model = "model" if first else None
            axes.plot(x, part(curve.target[shown]), color=TARGET, linewidth=0.9, label=model)
            if curve.certified is not None:
                gap = np.abs(curve.certified - curve.target)
                size = np.abs(curve.target) if logarithmic else np.abs(curve.target).max() / 10
                if (gap > 0.1 * size)[shown].any():
                    made = "certified" if first else None
                    axes.plot(x, part(curve.certified[shown]), "--", c="0.4", lw=1, label=made)


def _plane(spec: Spec, axes: Axes, names: tuple[str, str], curve: Curve, scale: str) -> None:
    """The estimate in colour, under contours of the model. This shows a rotation or a drift."""
    index, lags = [], []
    for number, axis in enumerate(names):
        middle, reach = curve.estimate.shape[number] // 2, _reach(spec, axis, curve, number)
        index.append(slice(middle - reach, middle + reach + 1))
        lags.append(np.arange(-reach, reach + 1) * spec.grid.spacing[axis])
    values = curve.estimate[*index].real
    top = float(np.abs(values).max()) or 1.0
    extent = (*edges(lags[1]), *edges(lags[0]))
    drawn = axes.imshow(
        values, "RdBu_r", vmin=-top, vmax=top, origin="lower", extent=extent, aspect="auto"
    )
    if tallness := proportion(spec.grid, dict(zip(names, lags, strict=True))):
        axes.set_aspect("equal")
    colour_bar(axes, drawn, scale)
    plain_ticks(axes, most=2 if (tallness or 0) > 1.3 else 4)
    if curve.target is not None and curve.target.real.any():
        target = curve.target[*index].real
        levels = np.abs(target).max() * np.array([-0.7, -0.4, -0.1, 0.1, 0.4, 0.7])
        axes.contour(*lags[::-1], target, levels, colors=TARGET, linewidths=0.7)
        axes.set_title("contours: model", fontsize="medium")
    axes.set_ylabel(label(f"lag in {names[0]}", labels.step_units(spec, names[0])))
    axes.set_xlabel(label(f"lag in {names[1]}", labels.step_units(spec, names[1])))


def _reach(spec: Spec, axis: str, curve: Curve, along: int) -> int:
    """Half as far again as the covariance matters, and no further than it is well estimated."""
    known = curve.target is not None and curve.target.any()
    values = np.abs(curve.target if curve.target is not None and known else curve.estimate)
    profile = np.moveaxis(values, along, 0).reshape(values.shape[along], -1).max(axis=1)
    longest = len(profile) // 2
    most = min(longest, spec.grid.shape[axis] // 2 if spec.grid.periodic[axis] else longest)
    most = most if most < 16 else min(most, longest * 3 // 4 if known else longest // 3)
    lags = np.abs(np.arange(len(profile)) - longest)
    matters = lags[(profile >= 0.03 * profile.max()) & (lags <= most)]
    return int(min(max(1.5 * matters.max(initial=0), 8), most))
