"""Ground motion at its first place: its response spectrum and evolutionary spectrum, and theirs."""

import math
from typing import Any

import numpy as np
from scipy import special

from fieldmill.building import covariances, variations
from fieldmill.verification.checks import Check, Skipped, judged
from fieldmill.verification.subject import Subject
from fieldmill_engine.covariance.models import matched
from fieldmill_engine.covariance.models.matched import Matched
from fieldmill_engine.covariance.models.records import Record
from fieldmill_engine.numerics import oscillators
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.amplitude import Amplitude

RESPONSE = "response spectrum"

_MOST_RECORDS, _MOST_VALUES, _FEWEST = 256, 2**20, 8
_RISK = 1e-4


def first_records(subject: Subject, array: Any) -> Array:
    """Of independent realizations, a row each."""
    spec = subject.job.spec
    instants, *places = spec.grid.shape.values()
    step = 2 if spec.ensemble.antithetic else 1
    count = min(spec.ensemble.size, step * min(_MOST_RECORDS, _MOST_VALUES // instants + 1))
    return np.asarray(
        array[(slice(0, count), slice(None), *[slice(0, 1)] * len(places))], float
    ).reshape(count, -1)[::step]


def target_of(subject: Subject, name: str) -> Matched | None:
    """If the values delivered are meant to have its response spectrum."""
    field = subject.job.spec.fields[name]
    changed = field.varying or field.observations or field.transform or field.marginal
    if (
        field.model != Matched.name
        or changed
        or field.trend
        or field.mean
        or field.nugget
        or field.variance
    ):
        return None
    (model,) = covariances.models_of(subject.job.spec, name)
    assert isinstance(model, Matched)
    return model


def of_response(subject: Subject, name: str, array: Any) -> Check:
    model, records = target_of(subject, name), first_records(subject, array)
    if not model or len(records) < _FEWEST:
        raise Skipped(
            f"needs {_FEWEST} independent realizations, and no key that changes the motion"
        )
    periods = model.trial_periods
    found = oscillators.response_spectrum(records, model.domain.spacing[0], periods, model.damping)
    found /= model.target(periods)[:, None]
    gaps, errors = found.mean(axis=1) - 1, found.std(axis=1, ddof=1) / math.sqrt(len(records))
    excess = np.abs(gaps) + special.stdtrit(len(records) - 1, _RISK / len(periods)) * errors
    worst = excess.argmax()
    text = (
        f"the mean is {gaps[worst]:+.1%} off the target at a period of {periods[worst]:.3g} "
        f"(standard error {errors[worst]:.1%})"
    )
    return judged(RESPONSE, name, text * bool(excess[worst] > matched.ALLOWED), f"at worst, {text}")


def evolutionary_model(subject: Subject, name: str, steps: Array, omega: Array) -> Array | None:
    """The two-sided density at these steps in time, if it has a formula."""
    spec, chain = subject.job.spec, subject.job.chain(name)
    names = covariances.group_of(spec, name)
    if (
        subject.unknown
        or chain.law
        or chain.transforms
        or chain.conditioning
        or variations.draws(spec, names)
    ):
        return None
    system, rows = covariances.system_of(spec, names), []
    amplitudes = (step.factors(()) for step in chain.steps if isinstance(step, Amplitude))
    gains = np.broadcast_to(math.prod(amplitudes), system.domain.shape)
    for step in np.minimum(steps.astype(int), len(gains) - 1):
        at, local = (step, *[0] * (gains.ndim - 1)), system
        if varies := system.variation:
            local = varies.at([np.broadcast_to(each, gains.shape)[at] for each in varies.maps])
        (model, factor), *others = local.targets[names.index(name)].terms
        if others or not isinstance(model, Record):
            return None
        rows.append(gains[at] ** 2 * factor * model.point_spectrum(omega))
    return np.array(rows)
