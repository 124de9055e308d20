"""`figures`: the report's figures, each with the caption that says what it rests on."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fieldmill import storage
from fieldmill.building import facies
from fieldmill.config import facies_spec, loading
from fieldmill.config.spec import Spec
from fieldmill.errors import StoreError
from fieldmill.estimation import labels
from fieldmill.reporting import classes, estimates, graphs, maps, records
from fieldmill.reporting.canvas import Plot
from fieldmill.reporting.estimates import Estimates
from fieldmill.reporting.views import views
from fieldmill.storage.arrays import StoredArray
from fieldmill.store.state import State
from fieldmill.verification import integrity, subject
from fieldmill.verification.checks import Skipped
from fieldmill.verification.subject import Subject
from fieldmill.wording import counted
from fieldmill_engine.numerics.arrays import Array


@dataclass(frozen=True)
class Exhibit:
    names: tuple[str, ...]
    """One field, or a pair."""
    kind: str
    figure: Plot
    caption: str


@dataclass(frozen=True)
class _Intact:
    """A stored array that refuses to give damaged values."""

    stored: StoredArray

    def __getitem__(self, selection: Any) -> Array:
        with contextlib.suppress(ValueError):
            if np.isfinite(values := self.stored[selection]).all():
                return values
        place = self.stored.store / self.stored.name
        raise StoreError(f"{place} is damaged. Mend it with `verify --repair`.")


def figures(store: storage.Location, *, spec: loading.Source | None = None) -> dict[str, Figure]:
    """The figures of `report`, as Matplotlib's, under keys such as "head/spectrum".

    Raises `StoreError` if the store is missing, incomplete or damaged where it is read.
    """
    found = subject.opened(store)
    made = exhibits(found, None if spec is None else subject.matching(found, spec))
    return {"/".join((*each.names, each.kind)): each.figure for each in made}


def exhibits(found: State, given: Spec | None) -> list[Exhibit]:
    if not found.is_whole():
        raise StoreError(
            f"{found.place} is incomplete, or has lost files. Finish it with `run`, or mend it "
            "with `verify --repair`."
        )
    try:
        return list(_exhibits(found, subject.of(found, given)))
    except Skipped as reason:
        raise StoreError(f"{found.place} cannot be drawn: {reason}.") from None


def _exhibits(found: State, claimed: Subject) -> Iterator[Exhibit]:
    spec = claimed.job.spec
    arrays = {name: _Intact(found.stored(name)) for name in found.stored_fields}
    cut = facies.cut_fields(spec)
    uncut = {name: array for name, array in arrays.items() if name not in cut}
    gathered = estimates.gather(claimed, uncut) if arrays else None
    for name in spec.fields:
        marks = _marks(spec, name)
        if name in arrays:
            sliced = len(views(spec)) > 1
            caption = "Slices through the middle of the grid." if sliced else "Single realizations."
            drawer = classes if facies_spec.classes(spec.fields[name]) else maps
            figure = drawer.realizations(spec, name, arrays[name])
            yield Exhibit((name,), "realizations", figure, caption + marks)
        yield from _probabilities(found, spec, name)
        if name in cut:
            continue
        paths = integrity.moment_paths(found, name)
        stored = [_Intact(found.stored(path)) for path in paths]
        if (stored or name in arrays) and spec.ensemble.size > 1:
            figure, count = maps.moments(spec, name, stored, arrays.get(name))
            caption = f"Mean and variance at each point, over {counted(count, 'realization')}."
            yield Exhibit((name,), "moments", figure, caption + marks)
        yield from _levels(found, spec, name)
        if name in arrays and records.evolves(claimed, name):
            figure, count = records.spectra(claimed, name, arrays[name])
            caption = f"The spectrum in time at the first place, from {counted(count, 'record')}."
            yield Exhibit((name,), "evolution", figure, caption)
        if gathered:
            yield from _compared(claimed, gathered, name)
    for a, b in gathered.covariances if gathered else ():
        if gathered and a != b and gathered.covariances[a, b]:
            units = labels.product_units(*(_units(spec, gathered, name) for name in (a, b)))
            curves, plane = gathered.covariances[a, b], gathered.planes.get((a, b))
            figure = graphs.covariances(spec, curves, plane, units, own=False)
            first, second = (_shown(claimed, gathered, name) for name in (a, b))
            caption = f"The covariance of {first}, at a place plus the lag, with {second}."
            yield Exhibit((a, b), "covariance", figure, f"{caption} {_basis(spec, gathered)}")


def _probabilities(found: State, spec: Spec, name: str) -> Iterator[Exhibit]:
    paths = {c: f"stats/{name}_probability_{c}" for c in facies_spec.classes(spec.fields[name])}
    if stored := {c: _Intact(found.stored(p)) for c, p in paths.items() if p in found.arrays}:
        caption = f"The share of each class, over {counted(spec.ensemble.size, 'realization')}."
        if len(stored) > classes.MOST_MAPS:
            caption += f" These are {classes.MOST_MAPS} of the {len(stored)} in the store."
        figure = classes.probabilities(spec, name, stored)
        yield Exhibit((name,), "probability", figure, caption + _marks(spec, name))


def _levels(found: State, spec: Spec, name: str) -> Iterator[Exhibit]:
    """The maps that `[statistics]` asked for, one for each of its levels."""
    for kind, array, axis, draw, what in (
        ("quantiles", "quantile", "level", maps.quantiles, "Quantiles"),
        ("exceedance", "exceedance", "threshold", maps.exceedance, "The share above a threshold"),
    ):
        if (path := f"stats/{name}_{array}") in found.arrays:
            levels = _Intact(found.stored(f"stats/{axis}"))[:]
            caption = f"{what} at each point, over {counted(spec.ensemble.size, 'realization')}."
            if len(levels) > maps.MOST_LEVELS:
                caption += f" These are {maps.MOST_LEVELS} of the {len(levels)} in the store."
            figure = draw(spec, name, _Intact(found.stored(path)), levels)
            yield Exhibit((name,), kind, figure, caption + _marks(spec, name))


def _marks(spec: Spec, name: str) -> str:
    if not spec.fields[name].observations:
        return ""
    return " Dots mark observations" + (
        ", and rings those off the slice." if views(spec)[0].cut else "."
    )


def _compared(claimed: Subject, gathered: Estimates, name: str) -> Iterator[Exhibit]:
    spec, basis = claimed.job.spec, _basis(claimed.job.spec, gathered)
    part = "Re " if spec.output.dtype.startswith("complex") else ""
    figure = graphs.histogram(*gathered.histograms[name], part + name, spec.fields[name].units)
    yield Exhibit((name,), "histogram", figure, f"The distribution of the values. {basis}")

    units, shown = _units(spec, gathered, name), _shown(claimed, gathered, name)
    squared, curves = labels.product_units(units, units), gathered.covariances.get((name, name), {})
    if any(curve.target is None for curve in curves.values()):
        why = claimed.unknown or "the model describes the field before its transform"
        why = "the statistics vary, and these are their mean" if claimed.varies(name) else why
        basis += f" There is no target: {why}."
    if gathered.spectra[name]:
        caption = (
            f"The two-sided spectrum of {shown} along each axis. An open axis is tapered, and the "
            "model is seen through the same taper and sampling."
        )
        figure = graphs.spectra(spec, gathered.spectra[name], squared)
        yield Exhibit((name,), "spectrum", figure, f"{caption} {basis}")
    if curves:
        figure = graphs.covariances(spec, curves, gathered.planes.get((name, name)), squared, True)
        yield Exhibit((name,), "covariance", figure, f"The covariance of {shown}. {basis}")


def _units(spec: Spec, gathered: Estimates, name: str) -> str | None:
    field = spec.fields[name]
    return None if name in gathered.gaussian and (field.marginal or field.steps) else field.units


def _shown(claimed: Subject, gathered: Estimates, name: str) -> str:
    if name not in gathered.gaussian:
        return name
    freed = " (conditioning undone)" if name in claimed.conditioned else ""
    return f"the Gaussian field under {name}{freed}"


def _basis(spec: Spec, gathered: Estimates) -> str:
    points, total = math.prod(gathered.geometry.shape), math.prod(spec.grid.shape.values())
    where = f", at {points:,} of the {total:,} points" if points < total else ""
    bands = "" if gathered.count > 1 else ", which gives no band"
    return f"From {counted(gathered.count, 'independent realization')}{where}{bands}."
