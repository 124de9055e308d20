"""Tests of fields whose statistics vary, from place to place or from one realization to the next.

Some values of each realization are whitened by the covariance that they should have. What is left
is independent standard normal numbers, whatever that covariance is.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import linalg

from fieldmill.building import covariances, simulations, variations
from fieldmill.building.covariances import Group
from fieldmill.config import varying
from fieldmill.config.spec import Spec
from fieldmill.verification import sample
from fieldmill.verification.checks import Skipped
from fieldmill.verification.geometry import Scattered
from fieldmill.verification.hypothesis_tests import Found
from fieldmill.verification.significance import Finding, Null
from fieldmill.verification.subject import Subject
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.chain import Chain
from fieldmill_engine.steps.conditioning import priors
from fieldmill_engine.steps.conditioning.data import Data
from fieldmill_engine.steps.conditioning.model import ModelCovariance

VARIES = "its statistics vary"

_VALUES, _MOST_VALUES = 256, 2**19
_MOST_DRAWS, _MOST_WITH_MAPS = 256, 8
# Noise of so many times the certified error is added, so that this error is a small share of all.
_BLUR, _ALLOWED = 30, 0.05


def findings(subject: Subject, names: Group, arrays: Mapping[str, Any]) -> Found:
    kinds = [(kind, names) for kind in ("mean", "variance", "covariance")]
    try:
        white, left = _whitened(subject, names, arrays)
    except Skipped as reason:
        return dict.fromkeys(kinds, f"{VARIES}, and {reason}")
    count, size = white.shape

    def finding(text: str, squares: Array, samples: int, overlap: int = 1) -> Finding:
        rank = max(squares.shape[-1] / overlap, 1)
        null = Null(1.0, (1 + _ALLOWED) * math.sqrt(2 / rank), rank, _ALLOWED)
        return Finding(text.format(squares.mean()), float(null.p_value(squares.mean(), samples)))

    thirds = zip(
        ("best", "less well", "least"), np.array_split(np.argsort(left), min(size, 3)), strict=False
    )
    parts = [
        finding(
            f"values that others tell {how} vary {{:.3g}} times as they should",
            white[:, each] ** 2,
            count,
        )
        for how, each in thirds
    ]
    if size > 1:
        sums = (white[:, 1:] + white[:, :-1]) ** 2 / 2
        parts.append(
            finding("whitened neighbours add up to {:.3g} of what they should", sums, count, 2)
        )
    means = count * white.mean(axis=0) ** 2
    found = (
        [finding("whitened, the means have {:.3g} times the mean square expected", means, 1)],
        [finding("whitened, {:.4f} of that certified", white**2, count)],
        parts,
    )
    return dict(zip(kinds, found, strict=True))


def _whitened(subject: Subject, names: Group, arrays: Mapping[str, Any]) -> tuple[Array, Array]:
    """A row for each realization; and the share of each value that those before it leave open."""
    job, spec = subject.job, subject.job.spec
    subject.require_models()
    _require_gaussian(subject, names)
    geometry = Scattered.of(covariances.domain_of(spec), _VALUES // len(names))
    draws, random, rows = variations.draws(spec, names), np.random.default_rng(0), list[Array]()
    most = (
        math.inf if not draws else _MOST_WITH_MAPS if variations.maps(spec, names) else _MOST_DRAWS
    )
    law = None
    for number, blocks in _realizations(subject, {n: arrays[n] for n in names}, geometry):
        if draws or not law:
            values = variations.drawn_values(spec, range(number, number + 1), names).values()
            law = _law(
                subject,
                varying.fixed(spec, {e: v.item() for e, v in zip(draws, values, strict=True)}),
                names,
                geometry,
            )
        chains, lower, blur = law
        own = [chain.to_gaussian(blocks[chain.field.name], geometry.window) for chain in chains]
        gaussian = np.ravel(own) + blur * random.standard_normal(len(blur))
        rows.append(linalg.solve_triangular(lower, gaussian, lower=True, check_finite=False))
        if len(rows) >= min(most, job.spec.ensemble.size):
            break
    return np.array(rows), lower.diagonal() / np.linalg.norm(lower, axis=1)


def _realizations(
    subject: Subject, arrays: Mapping[str, Any], geometry: Scattered
) -> Iterator[tuple[int, dict[str, Array]]]:
    for numbers, blocks in sample.batches(subject.job, arrays, geometry, _MOST_VALUES):
        for row, number in enumerate(numbers):
            yield number, {name: block[row] for name, block in blocks.items()}


def _require_gaussian(subject: Subject, names: Group) -> None:
    for chain in map(subject.job.chain, names):
        if chain.obstacle:
            raise Skipped(chain.obstacle)
        if chain.conditioning or chain.anchored:
            raise Skipped("it is tied down by observations, or at its first point")
    spec = subject.job.spec
    if subject.job.recipes[names].waves or spec.method.amplitudes == "fixed":
        raise Skipped("its values are only nearly Gaussian")
    if spec.output.dtype.startswith("complex"):
        raise Skipped("its values are complex")


def _law(
    subject: Subject, spec: Spec, names: Group, geometry: Scattered
) -> tuple[list[Chain], Array, Array]:
    """The steps, the Cholesky factor of the blurred Gaussian values, and the blur of each."""
    recipe, found = subject.job.recipes[names], subject.job.fields[names[0]]
    with simulations.refusals(names):
        simulation = simulations.simulation(spec, names).under(recipe)
        problem, nodes = simulation.problem, geometry.nodes
        fields = np.repeat(np.arange(len(names)), len(nodes))
        at = Data.at_nodes(geometry.domain, np.tile(nodes, len(names)), fields)
        matrix = ModelCovariance(problem.system, priors.closer(problem, recipe)).between(at, at)
    error = found.gaussian_error or found.covariance_error
    blur = np.sqrt(max(_BLUR * error, 1e-4) * matrix.diagonal())
    return list(simulation.chains), np.linalg.cholesky(matrix + np.diag(blur**2)), blur
