"""Other tools' names for models and their keys, each with its conversion.

None is accepted as an alias: most mean different things in different tools, and a guess would give
a plausible field with the wrong length. Each advice ends in the keys to write, between backticks.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from fieldmill.text import toml_value

Field = Mapping[str, Any]

_KERNEL = 'the kernel exp(−r²/2ℓ²) has a `length` of √2·ℓ here. Write `model = "gaussian"`'
_MODELS = {
    **dict.fromkeys(("rbf", "squaredexponential", "se", "sqexp", "expquad"), _KERNEL),
    **{short: f'write `model = "{name}"`' for short, name in (
        ("exp", "exponential"), ("gau", "gaussian"), ("sph", "spherical"), ("mat", "matern"),
        ("matérn", "matern"), ("rational", "rational_quadratic"), ("nugget", "white"),
        ("poweredexponential", "stable"), ("generalexponential", "stable"),
        ("fbm", "fractional_brownian"), ("fgn", "fractional_noise"),
    )},
    **{f"matern{n}2": f'write `model = "matern"` and `nu = {n / 2}`' for n in (1, 3, 5, 7)},
    "kolmogorov": 'with r₀ as the `length`, write `model = "fractional_brownian"`, '
    f"`hurst = {5 / 6:.10g}` and `scale = 6.88`",
    "lognormal": "a model gives the correlation, and a `marginal` the law. Write, for instance, "
    '`model = "exponential"` and `marginal = "lognormal"`',
}  # fmt: skip

_OF_LOGS = "a transform is applied to the Gaussian field. If that is {}, write `transform = {}`"
_TRANSFORMS = {
    **dict.fromkeys(("log", "ln", "lognormal"), _OF_LOGS.format("ln of the values", '"exp"')),
    **dict.fromkeys(("log10", "pow10"), _OF_LOGS.format("log10 of the values", '"exp10"')),
}


def model_advice(name: object) -> str | None:
    return _MODELS.get(_squeezed(name))


def transform_advice(name: object) -> str | None:
    return _TRANSFORMS.get(_squeezed(name))


def is_known(key: str) -> bool:
    """Whether it is one of those keys, or another tool's word for `model`."""
    return _squeezed(key) in (*_KEYS, "kernel", "variogram", "covariance", "covmodel")


def key_advice(key: str, field: Field, known: list[str], axes: tuple[str, ...]) -> str | None:
    """For a `key` that is not among those `known` to the field's model."""
    target, advise = _KEYS.get(_squeezed(key), ("", None))
    if advise is None or target not in known:
        return None
    try:
        return advise(field[key], field, axes[::-1])
    except (TypeError, ValueError, ArithmeticError, LookupError):
        return f"here that is `{target}`, whose convention `fieldmill models` gives"


def _squeezed(name: object) -> str:
    return "".join(filter(str.isalnum, str(name).lower()))


def _write(key: str, value: Any) -> str:
    def rounded(number: Any) -> float:
        return float(f"{number:.7g}")

    table = isinstance(value, Mapping)
    shown = {axis: rounded(each) for axis, each in value.items()} if table else rounded(value)
    return f"`{key} = {toml_value(shown)}`"


def _length(given: Any, factor: float, axes: tuple[str, ...]) -> str:
    if isinstance(given, list):
        given = dict(zip(axes, given, strict=True))
    if isinstance(given, Mapping):
        return _write("length", {axis: each * factor for axis, each in given.items()})
    return _write("length", given * factor)


def _practical_range(field: Field) -> float:
    """In lengths: where the correlation has fallen to e⁻³, or for Matérn's to 0.05."""
    match field["model"]:
        case "matern":
            from scipy import optimize, special

            nu = field.get("nu", 1.5)
            level = math.log(0.05) + special.gammaln(nu) + (nu - 1) * math.log(2)

            def above(s: float) -> float:
                return float(nu * math.log(s) + math.log(special.kve(nu, s)) - s - level)

            return float(optimize.brentq(above, nu / 10, 100) / math.sqrt(2 * nu))
        case "rational_quadratic":
            alpha = field.get("alpha", 1)
            return math.sqrt(alpha * math.expm1(3 / alpha))
    power = {"exponential": 1, "gaussian": 2, "stable": field.get("alpha", 1.5)}[field["model"]]
    return float(3 ** (1 / power))


def _range(given: Any, field: Field, axes: tuple[str, ...]) -> str:
    if field["model"] in ("spherical", "cubic"):
        return f"the lag at which this model ends is its `length`. Write {_length(given, 1, axes)}"
    practical = _length(given, 1 / _practical_range(field), axes)
    return (
        f"for a practical range, where the correlation is down to 5%, write {practical}. If it is "
        "the scale in the model's formula, rename it to `length`"
    )


def _scale_of(tool: str, **factors: float) -> Callable[..., str]:
    def advise(given: Any, field: Field, axes: tuple[str, ...]) -> str:
        return f"for {tool}, write {_length(given, factors.get(field['model'], 1), axes)}"

    return advise


def _anis(given: Any, field: Field, axes: tuple[str, ...]) -> str:
    ratios = [1, *(given if isinstance(given, list) else [given])]
    lengths = _length(ratios, field["length"], axes)
    return f"each axis has its own `length` here. For GSTools' ratios, write {lengths}"


def _partial_sill(given: Any, field: Field, _: object) -> str:
    total = _write("variance", given + field.get("nugget", 0))
    return f"`variance` is the total here, with any nugget. Write {total}"


def _angles(given: Any, *_: object) -> str:
    return f"for GSTools' radians, write {_write('angle', math.degrees(given))}"


def _azimuth(given: Any, *_: object) -> str:
    return f"for degrees clockwise from north, write {_write('angle', 90 - given)}"


def _renamed(key: str, meaning: str, power: int = 1) -> tuple[str, Callable[..., str]]:
    return key, lambda given, *_: f"{meaning}. Write {_write(key, given**power)}"


_ROOT_2 = math.sqrt(2)
_KEYS: dict[str, tuple[str, Callable[..., str]]] = {
    **dict.fromkeys(("range", "practicalrange", "effectiverange"), ("length", _range)),
    "lenscale": (
        "length",
        _scale_of("GSTools' len_scale", gaussian=2 / math.sqrt(math.pi), matern=_ROOT_2),
    ),
    "lengthscale": (
        "length",
        _scale_of("scikit-learn's length_scale", gaussian=_ROOT_2, rational_quadratic=_ROOT_2),
    ),
    **dict.fromkeys(
        ("corrlength", "correlationlength"),
        ("length", _scale_of("the scale in the model's formula")),
    ),
    "anis": ("length", _anis),
    "angles": ("angle", _angles),
    "azimuth": ("angle", _azimuth),
    "sill": _renamed("variance", "the total sill, with any nugget, is the `variance`"),
    **dict.fromkeys(("var", "psill", "partialsill"), ("variance", _partial_sill)),
    **dict.fromkeys(
        ("std", "sd", "stdev", "stddev", "sigma", "standarddeviation", "rms"),
        _renamed("variance", "give the square of the standard deviation", 2),
    ),
    **dict.fromkeys(("smoothness", "kappa"), _renamed("nu", "Matérn's smoothness is `nu`")),
    "sigma8": _renamed("sigma_8", "it has an underscore"),
}
