"""From `cross_spectrum.iec` to its three components, its mean profile and its scaling."""

import math
from dataclasses import replace

import numpy as np

from fieldmill.config.spec import Spec
from fieldmill.config.wind_spec import IecCoherenceSpec, IecSpec
from fieldmill.errors import ConfigError
from fieldmill_engine.covariance import iec
from fieldmill_engine.covariance.target import Multivariate, Target
from fieldmill_engine.domains.base import Domain
from fieldmill_engine.numerics.arrays import Shape
from fieldmill_engine.steps.base import Field
from fieldmill_engine.steps.chain import Chain
from fieldmill_engine.steps.exact_deviation import ExactDeviation
from fieldmill_engine.steps.trend import Trend

_SHEAR = 0.2
_METRES = ("m", "meter", "meters", "metre", "metres")
_UNITS = {"time": ("s", "sec", "second", "seconds"), "z": _METRES, "y": _METRES}


def system(spec: Spec, domain: Domain, order: list[int]) -> Multivariate:
    """The components, numbered u, v, w from 0, in this order. They are independent."""
    assert spec.cross_spectrum
    given = spec.cross_spectrum.iec
    assert given
    _require_rotor(spec, domain)
    _require_plain(spec, spec.cross_spectrum.between)
    scale = iec.scale_parameter(given.hub_height)
    coherences = given.u_coherence or IecCoherenceSpec(), given.v_coherence, given.w_coherence

    def target(j: int) -> Target:
        model = iec.Component(
            domain=domain,
            speed=given.speed,
            sigma=iec.SIGMAS[j] * _sigma(given),
            integral_length=iec.LENGTHS[j] * scale,
        )
        if own := coherences[j]:
            length = own.length or iec.LENGTHS[0] * scale
            model = replace(model, decrement=own.decrement, coherence_length=length)
        return Target(domain, ((model, 1.0),))

    return Multivariate(tuple(map(target, order)))


def trend(spec: Spec, field: Field) -> Trend | None:
    """The field's own, with the profile if it is the component along the wind."""
    given, j = _component(spec, field.name)
    if not given or j:
        return field.trend
    _require_rotor(spec, field.domain)
    z, hub, rough = field.domain.coordinates()["z"].ravel(), given.hub_height, given.roughness
    if rough and rough >= (lowest := min(z[0], hub)):
        raise ConfigError(
            f"cross_spectrum.iec.roughness = {rough:g}: the logarithmic profile has no wind at a "
            f"height of {lowest:g}. Lower it, or raise grid.origin.z."
        )
    if rough:
        shape = np.log(z / rough) / math.log(hub / rough)
    else:
        shape = (z / hub) ** (_SHEAR if given.shear is None else given.shear)
    slopes = field.trend.slopes if field.trend else {}
    profile = {"values": given.speed * shape, "z": np.empty(0)}
    return Trend("cross_spectrum.iec", field.domain, slopes, profile)


def with_scaling(spec: Spec, chain: Chain) -> Chain:
    given, j = _component(spec, chain.field.name)
    if not (given and given.scale):
        return chain
    hub = _hub(given, chain.field.domain) if given.scale == "hub" else None
    step = ExactDeviation(field=chain.field, sigma=iec.SIGMAS[j] * _sigma(given), hub=hub)
    return replace(chain, steps=[step, *chain.steps])


def _component(spec: Spec, name: str) -> tuple[IecSpec | None, int]:
    tie = spec.cross_spectrum
    return (tie.iec, tie.between.index(name)) if tie and name in tie.between else (None, 0)


def _sigma(given: IecSpec) -> float:
    if given.intensity:
        return given.intensity * given.speed
    assert given.turbulence_class
    if given.turbulence_model == "normal":
        return iec.normal_sigma(given.speed, given.turbulence_class)
    assert given.turbine_class
    return iec.extreme_sigma(given.speed, given.turbulence_class, given.turbine_class)


def _hub(given: IecSpec, domain: Domain) -> Shape:
    gaps, columns = np.abs(domain.coordinates()["z"].ravel() - given.hub_height), domain.shape[2]
    if gaps.min() > 1e-3 * domain.spacing[1] or columns % 2 == 0:
        raise ConfigError(
            "cross_spectrum.iec.scale = 'hub': no point of the grid is at the hub. Give y an odd "
            f"size and put a row at z = {given.hub_height:g}, or set this to 'each'."
        )
    return int(gaps.argmin()), columns // 2


def _require_rotor(spec: Spec, domain: Domain) -> None:
    grid = spec.grid
    if grid.shape["time"] < 2:
        raise ConfigError(
            "grid.shape.time: one instant has no turbulence about its mean. Add more."
        )
    if grid.periodic["y"] or grid.periodic["z"]:
        raise ConfigError(
            "grid.periodic: wind on a rotor loops in time alone. Give { time = true }."
        )
    if (lowest := grid.origin["z"]) <= 0:
        raise ConfigError(
            f"grid.origin.z = {lowest:g}: z is the height above the ground, where there is no "
            "wind. Set this to the height of the lowest row."
        )
    for axis, units in (grid.units or {}).items():
        if units.partition(" since ")[0] not in _UNITS[axis]:
            raise ConfigError(
                f"grid.units.{axis} = {units!r}: IEC 61400-1 is stated in metres and seconds. "
                f"Use {_UNITS[axis][0]!r}."
            )
    if domain.complex:
        raise ConfigError('output.dtype: wind is real. Set this to "float32".')


def _require_plain(spec: Spec, names: list[str]) -> None:
    """Refuse what would leave a record with another mean than the profile's, unasked."""
    along = spec.fields[names[0]]
    if key := "mean" if along.mean else "trend.file" if along.trend and along.trend.file else "":
        raise ConfigError(f"fields.{names[0]}.{key}: cross_spectrum.iec gives it. Remove this key.")
    for name in names:
        changing = "marginal", "observations", "envelope"
        for key in (key for key in changing if getattr(spec.fields[name], key)):
            raise ConfigError(
                f"fields.{name}.{key}: does not go with cross_spectrum.iec, whose records are "
                "Gaussian about their exact mean. Remove it, or use the kaimal model."
            )
    if key := "weights" if spec.method.weights != "auto" else "lattice" * bool(spec.method.lattice):
        raise ConfigError(f"method.{key}: cross_spectrum.iec has its own method. Remove this key.")
