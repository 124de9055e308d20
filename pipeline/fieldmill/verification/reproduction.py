"""Checks that repeat the plan's work: its certificate, some realizations, and its observations."""

import math

import numpy as np

from fieldmill.building.covariances import Group
from fieldmill.errors import ConfigError
from fieldmill.planning import certificate
from fieldmill.planning.layout import split
from fieldmill.store.state import NOISE_VERSION, State
from fieldmill.verification import classes
from fieldmill.verification.checks import Check, Skipped, judged
from fieldmill.verification.integrity import Survey, moment_maps
from fieldmill.verification.recount import Recount
from fieldmill.verification.subject import Subject
from fieldmill.wording import counted, listed
from fieldmill_engine.methods.base import Recipe
from fieldmill_engine.numerics.arrays import Array, whole
from fieldmill_engine.steps.observed_classes import ObservedClasses

NAME = "reproduction"

_SAMPLE = 4
_SAMPLE_VALUES = 2**26
_WHOLE_ENSEMBLE_VALUES = 2**28
_LARGEST_LATTICE = 2**25
_ROUNDING = 1e-4  # Of σ. Other machines and FFT libraries agree to rounding, not to the bit.
_PIECE = 2**20


def require_maker(state: State, subject: Subject) -> None:
    """Raises `Skipped` unless the tasks can make the store's realizations."""
    subject.require_models()
    if state.attrs["noise_version"] != NOISE_VERSION:
        raise Skipped(f"this fieldmill lacks noise version {state.attrs['noise_version']}")
    if subject.obstacle:
        raise Skipped(subject.obstacle)


def of_certificate(subject: Subject, names: Group, recipe: Recipe) -> Check:
    """The tests allow for the error that the store claims, so that claim is computed again."""
    subject.require_models()
    if subject.schedule.scratch_bytes or len(names) * math.prod(recipe.lattice) > _LARGEST_LATTICE:
        raise Skipped("so large a lattice would cost as much as planning it again")
    try:
        computed, *_ = certificate.certify(subject.job.spec, names, recipe)
    except ConfigError as refusal:
        raise Skipped(f"it cannot be computed here: {refusal}") from None
    faults = []
    for name, found in computed.items():
        for key, least in (
            ("variance", 0.0),
            ("covariance_error", 1e-4),
            ("increment_error", 1e-3),
        ):
            new, old = getattr(found, key), getattr(subject.job.fields[name], key)
            if old is not None and not math.isclose(
                new, old, rel_tol=max(least, 1e-4), abs_tol=least
            ):
                faults.append(f"{key} of {name} is {new:.6g}, and recorded as {old:.6g}")
    agree = f"covariance_error is {computed[names[0]].covariance_error:.2e}, as recorded"
    return judged("certificate", " and ".join(names), listed(faults), agree)


def of_sample(state: State, subject: Subject, name: str, survey: Survey) -> Check:
    require_maker(state, subject)
    numbers, cut, identical = _sampled(state, survey, name), state.layout, True
    tiles = subject.schedule.tiles
    for number in numbers:
        again, count = subject.schedule.remake(name, range(number, number + 1), tiles), 0
        for tile, made in zip(tiles, again, strict=True):
            stored = state.stored(name)[slice(number, number + 1), *tile]
            if not np.array_equal(made, stored):
                identical = False
                count += differing(subject, name, made, stored)
        if count:
            fault = f"realization {number} differs at {count:,} of {cut.points:,} points"
            return Check(NAME, name, "failed", fault)
    how = "the same to the bit" if identical else "the same to rounding"
    which = f"realization{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
    return Check(NAME, name, "passed", f"{which} made again: {how}")


def of_moments(state: State, subject: Subject, name: str, survey: Survey) -> Check:
    """A store without fields can only be compared with the whole ensemble."""
    if not (maps := moment_maps(state, survey, name)):
        raise Skipped("the store holds no realizations, and no intact mean and variance")
    require_maker(state, subject)
    size, shape = state.layout.size, state.layout.shape[1:]
    if subject.schedule.scratch_bytes or size * math.prod(shape) > _WHOLE_ENSEMBLE_VALUES:
        raise Skipped("the store holds no realizations, and they are too many to make again")
    again = Recount(size, math.sqrt(subject.job.fields[name].variance), maps, whole(shape))
    for rows in split(range(size), max(_PIECE // math.prod(shape), 1)):
        (made,) = subject.schedule.remake(name, rows, [whole(shape)])
        again.update(rows.start, made)
    agree = f"{counted(size, 'realization')} made again have the stored mean and variance"
    return judged(NAME, name, again.fault(), agree)


def of_observations(state: State, subject: Subject, name: str, survey: Survey) -> Check:
    subject.require_models()
    chain = subject.job.chain(name)
    if isinstance(last := chain.steps[-1], ObservedClasses):
        array, numbers = state.stored(name), _sampled(state, survey, name)
        return classes.observed(last, ((n, array[slice(n, n + 1)][0]) for n in numbers))
    if not (step := chain.conditioning):
        raise Skipped("they are of the fields that it is cut from")
    observed, size = step.observations, step.field.domain.size
    data, (lower, upper) = observed.data, observed.delivered
    kept = data.on_nodes & (data.error_variances == 0) & np.isfinite(observed.delivered).any(axis=0)
    if not kept.any():
        raise Skipped("none is both exact and on a grid point; the mean and variance cover them")
    sums, boxes = data[kept].of_nodes(size, 1), data.counts[kept] > 1
    for number in _sampled(state, survey, name):
        stored = state.stored(name)[slice(number, number + 1)][0]
        found, low, high = (
            sums @ stored.ravel(),
            *(x[kept].astype(stored.dtype) for x in (lower, upper)),
        )
        # Nothing takes the rounding off the mean over a box.
        rounding = 10 * _ROUNDING * step.field.variance**0.5 + 8 * np.spacing(
            np.abs(found, dtype=stored.dtype)
        )
        slack = np.where(boxes, rounding, 0)
        if missed := np.count_nonzero(~((low - slack <= found) & (found <= high + slack))):
            fault = f"realization {number} misses {missed:,} of {len(found):,}"
            return Check("observations", name, "failed", fault)
    how = "exactly" + ", and boxes to rounding," * bool(boxes.any())
    detail = f"{kept.sum():,} on grid points, met {how} in each realization sampled"
    return Check("observations", name, "passed", detail)


def _sampled(state: State, survey: Survey, name: str) -> list[int]:
    """Of the intact realizations: the last, the first and some between."""
    intact = np.ones(state.layout.size, bool)
    for block in survey.objects.values():
        if block.array == name:
            intact[block.whole[0]] = False
    if not (numbers := np.flatnonzero(intact)).size:
        raise Skipped("no realization is intact")
    count = min(max(_SAMPLE_VALUES // state.layout.points, 1), _SAMPLE)
    return sorted({int(numbers[int(at)]) for at in np.linspace(len(numbers) - 1, 0, count)})


def differing(subject: Subject, name: str, made: Array, stored: Array) -> int:
    """At how many points they differ by more than rounding can explain."""
    chain, made, stored = subject.job.chain(name), made.ravel(), stored.ravel()
    field, variance = chain.field, chain.field.variance
    count, step = 0, 4 * np.finfo(made.dtype).eps
    for start in range(0, len(made), _PIECE):
        a, b = made[start : start + _PIECE], stored[start : start + _PIECE]
        if any(each.relative for each in chain.steps):
            allowed = np.abs(a) * (_ROUNDING * math.sqrt(variance) + step * (1 + abs(field.mean)))
        else:
            allowed = _ROUNDING * (math.sqrt(variance) + np.abs(a - field.mean)) + step * np.abs(a)
        count += int(np.count_nonzero(np.abs(a - b) > allowed))
    # Rounding can carry a rare value across a jump of its transform.
    return 0 if chain.obstacle and count <= _ROUNDING * len(made) else count
