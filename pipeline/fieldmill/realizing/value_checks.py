"""What planning refuses of a field's values, each with its reason."""

import math

import numpy as np

from fieldmill import machine
from fieldmill.config.spec import DEFAULT_TOLERANCE, Spec
from fieldmill.errors import ConfigError
from fieldmill.realizing import trends, values
from fieldmill.realizing.fields import Group
from fieldmill.wording import format_bytes
from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.covariance.translation import Translation
from fieldmill_engine.numerics.arrays import Shape

_FLOAT32_RANGE = (1e-25, 1e25)  # Leaves room for the sums and small modes of a transform.
_SIGMAS = 7  # One value in 4e11 lies further out.


def require_supported(spec: Spec, names: Group, system: Multivariate) -> None:
    for name, variance in zip(names, system.variances, strict=True):
        field = spec.fields[name]
        for key in ("marginal", "transform", "observations"):
            if getattr(field, key) and (reason := _unsupported(spec, name, key, system)):
                raise ConfigError(f"fields.{name}.{key}: {reason}, or remove `{key}`.")
        _require_precision(spec, name, variance)


def _unsupported(spec: Spec, name: str, key: str, system: Multivariate) -> str | None:
    method, steps = spec.method, spec.fields[name].steps
    if system.domain.complex:
        return 'needs real values. Set output.dtype = "float32"'
    if method.amplitudes == "fixed" and (key != "transform" or steps.keys() - {"exp"}):
        return 'needs a Gaussian field, which fixed amplitudes do not give. Set them to "gaussian"'
    if key == "transform":
        if "zinn_harvey" in steps and spec.ensemble.antithetic:
            return (
                "zinn_harvey makes a field and its mirror image equal. Remove ensemble.antithetic"
            )
        return None

    if system.constrained and key == "marginal":
        return "would give a divergence-free field divergence. Remove the constraint"
    other = ", or state the Gaussian field with `transform`" if key == "marginal" else ""
    if spec.grid.points:
        return f"needs a lattice, which scattered points lack. Give grid.shape{other}"
    if method.weights == "waves":
        return f'needs a lattice, which waves lack. Set method.weights = "auto"{other}'
    if any(model.singular for target in system.targets for model, _ in target.terms):
        return (
            "needs a lattice in every axis, which cannot follow a ring, the sea or a frozen drift. "
            f"Change `model`, give a drift a `decay`{other}"
        )
    if key == "marginal":
        if method.weights not in ("auto", "embedding"):
            return (
                "the Gaussian field is solved for by its covariance, so it has no spectrum to "
                f'sample or integrate. Set method.weights = "auto"{other}'
            )
        return None
    if len(system.targets) > 1:
        return "tied fields cannot be conditioned, since that takes cokriging. Remove the ties"
    if steps.keys() - {"exp"}:
        return f"{values.of(spec, name).obstacle}, so data do not fix the field. Remove `transform`"
    return None


def require_room_to_certify(names: Group, translated: Translation, lattice: Shape) -> None:
    """A marginal's certificate holds a whole lattice, and so cannot work in slabs."""
    if (need := translated.peak_bytes(lattice)) > (have := machine.available_memory()):
        name = next(name for name, law in zip(names, translated.laws, strict=True) if law)
        raise ConfigError(
            f"fields.{name}.marginal: may need {format_bytes(need)} of memory, and "
            f"{format_bytes(have)} is available. Reduce grid.shape, or state the Gaussian field "
            "with `transform`."
        )


def require_reachable(names: Group, translated: Translation, tolerance: float) -> None:
    """Refuse laws whose variance cannot be delivered, and correlations that they cannot have."""
    require_room_to_certify(names, translated, translated.delivered.grid.shape)
    for j, name in enumerate(names):
        mapping = translated.mapping(j, j)
        if mapping and not mapping.uncertainty <= tolerance:
            raise ConfigError(
                f"fields.{name}.marginal: a share of {mapping.uncertainty:.2g} of its variance "
                "lies in values too rare to deliver, and method.tolerance is "
                f"{tolerance:g}. Give it lighter tails, or raise the tolerance."
            )
    if found := translated.out_of_reach(tolerance):
        (j, k), wanted, limit = found
        key = f"fields.{names[j if translated.laws[j] else k]}.marginal"
        which = "two values of this law" if j == k else f"the laws of {names[k]} and {names[j]}"
        raise ConfigError(
            f"{key}: the model has a correlation of {wanted:.4g}, and {which} cannot have one "
            f"{'below' if wanted < limit else 'above'} {limit:.4g}. Weaken the correlation, or "
            "choose a less skewed law: for a lognormal, a lower variance."
        )


def _require_precision(spec: Spec, name: str, variance: float) -> None:
    """The certificate is for exact arithmetic: refuse values that their dtype would spoil."""
    field, dtype = spec.fields[name], spec.output.dtype
    single = np.finfo(dtype).bits == 32
    wider = "float64" if dtype == "float32" else "complex128"
    fix = f'Set output.dtype = "{wider}"' if single else "Add the mean afterwards"
    mean = max((field.mean + end for end in trends.extremes(spec, name)), key=abs)
    given = f"trend takes the mean to {mean:g}" if field.trend else f"mean = {mean:g}"
    # Rounding to multiples of `step` adds a variance of step²/12.
    step = math.ulp(max(abs(mean), "exp" in field.steps)) * (2**29 if single else 1)
    if step > math.sqrt(12 * DEFAULT_TOLERANCE * variance):
        raise ConfigError(
            f"fields.{name}.{given}: {dtype} has too few digits for a variance of "
            f"{variance:g} beside this mean. {fix}."
        )
    if single and not _FLOAT32_RANGE[0] < math.sqrt(variance) < _FLOAT32_RANGE[1]:
        raise ConfigError(f"fields.{name}.variance = {variance:g}: beyond {dtype}'s range. {fix}.")
    # In float64 it is the statistics' fourth powers that must stay finite.
    if "exp" in field.steps and abs(mean) + _SIGMAS * math.sqrt(variance) > (87 if single else 170):
        raise ConfigError(
            f"fields.{name}.{given}: with a variance of {variance:g}, exp leaves the range of "
            f"{dtype}. Give the mean and variance of the logarithm, or those of the values with "
            'marginal = "lognormal".'
        )
    codes = np.array(facies.values if (facies := field.steps.get("facies")) else [])
    if len(np.unique(codes.astype(dtype))) < len(np.unique(codes)):
        raise ConfigError(f"fields.{name}.transform: {dtype} cannot tell its values apart. {fix}.")
