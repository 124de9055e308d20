"""The lattice under a sequential simulation: where it lies, and the covariance that it has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fieldmill_engine.covariance.models import Model
from fieldmill_engine.covariance.profiles import Parts, Profile
from fieldmill_engine.covariance.target import Multivariate, Pair, Target
from fieldmill_engine.domains.base import AXES
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.methods.base import Neighbourhood
from fieldmill_engine.methods.irregular.sites import Sites
from fieldmill_engine.numerics.arrays import Array, combine, outer

_MARGIN = 0.5 + math.pi / 100  # In steps. No point of a regular mesh then lies between two boxes.
_JUST_OFF_ZERO = 1e-100


@dataclass(frozen=True, eq=False)
class Space:
    """The sites in Cartesian coordinates, and the fields' covariance there without its nugget."""

    system: Multivariate
    sites: Sites

    @cached_property
    def _embedded(self) -> Array:
        places = self.system.domain.embedded(self.sites.places)
        return np.asarray(places - places.min(axis=1, keepdims=True))

    @cached_property
    def spanned(self) -> Array:
        """The axes along which the sites differ."""
        return np.flatnonzero(self._embedded.any(axis=1))

    @property
    def places(self) -> Array:
        return self._embedded[self.spanned]

    @cached_property
    def nugget(self) -> Array:
        """Its matrix. A field that is nothing else is left as it is."""
        zero, fields = [np.zeros(1)] * self.system.domain.ndim, range(len(self.system.targets))
        at, beside = (
            np.array([[self.system.covariance_at(j, k, lag)[0] for k in fields] for j in fields])
            for lag in (zero, [*zero[1:], zero[0] + _JUST_OFF_ZERO])
        )
        return (at - beside) * (beside.diagonal() > 1e-6 * at.diagonal()).all()

    def covariance(self, j: int, k: int, offsets: Sequence[Array]) -> Array:
        every = [np.zeros(())] * len(self._embedded)
        for axis, offset in zip(self.spanned, offsets, strict=True):
            every[axis] = offset
        lags = self.system.domain.lags_across(every)
        if self.nugget.any():
            lags[-1] = lags[-1] + _JUST_OFF_ZERO
        return self.system.covariance_at(j, k, lags)

    def in_space(self, profile: Profile) -> Array:
        """A profile's metric, for offsets."""
        domain = self.system.domain
        metric = profile.metric / domain.spacing
        if domain.radius:
            metric = np.diag([*metric.diagonal(), metric[-1, -1]])
        return metric[:, self.spanned]

    @cached_property
    def metric(self) -> Array:
        """From an offset to one in which the shortest model is isotropic."""
        profiles = [p for t in self.system.targets if t.parts for p, _ in t.parts.terms]
        if profiles:
            roots = [_triangular(self.in_space(each)) for each in profiles]
            return max(roots, key=lambda each: each.diagonal().prod())
        lengths = np.ptp(self.places, axis=1)[:, None] * np.geomspace(1e-6, 1e3, 91)
        ways = np.eye(len(lengths))
        rays = [
            self.covariance(0, 0, list(w[:, None] * h)) for w, h in zip(ways, lengths, strict=True)
        ]
        last = [np.argmax(np.r_[ray[:-1] < 0.5 * ray[0], True]) for ray in rays]
        return np.diag(1 / lengths[np.arange(len(last)), last])

    def neighbourhood(self, nodes: float, reach: float, neighbours: int) -> Neighbourhood:
        """With about so many nodes. The lattice follows the sites' own axes, if that saves any."""
        metric, sample = self.metric, self.places[:, :: len(self.sites) // 4096 + 1]
        ways = np.linalg.eigh(np.atleast_2d(np.cov(metric @ sample)))[1].T
        ways *= np.sign(ways @ np.sqrt(np.arange(2, len(ways) + 2)))[:, None]
        options, width = [], Neighbourhood((), (), reach, neighbours).width
        for frame, bonus in (metric, 1.2), (ways @ metric, 1.0):
            extents = np.ptp(frame @ self.places, axis=1)
            scales = np.geomspace(1, 2 * nodes, 1000) / extents.max()
            sizes = np.ceil(extents * scales[:, None] + 1e-6) + width + 1
            best = max(np.searchsorted(sizes.prod(axis=1), nodes) - 1, 0)
            options.append((scales[best] * bonus, frame * scales[best], sizes[best]))
        _, frame, sizes = max(options, key=lambda option: option[0])
        shape = tuple(sizes.astype(int).tolist())
        return Neighbourhood(tuple(map(tuple, frame.tolist())), shape, reach, neighbours)

    def on_lattice(self, rule: Neighbourhood) -> Array:
        """The sites in steps from the first node."""
        steps = np.array(combine(np.array(rule.frame), list(self.places)))
        return np.asarray(steps - steps.min(axis=1, keepdims=True) + (rule.width - 1) / 2 + _MARGIN)

    def backbone(self, rule: Neighbourhood) -> Multivariate:
        ndim = len(rule.nodes)
        grid = Grid(AXES[-ndim:], rule.nodes, (1.0,) * ndim, (False,) * ndim)
        steps = np.linalg.inv(rule.frame)
        entries = {
            pair: Target(
                grid, ((_OnLattice(domain=grid, space=self, pair=pair, steps=steps), 1.0),)
            )
            for pair in self.system.entries
        }
        own = tuple(entries.pop((j, j)) for j in range(len(self.system.targets)))
        return Multivariate(own, tuple(entries.items()))


@dataclass(frozen=True, kw_only=True, eq=False)
class _OnLattice(Model, listed=False):
    name = "backbone"

    space: Space
    pair: Pair
    steps: Array
    """From a lag on the lattice to an offset."""

    def covariance(self, lags: Sequence[Array]) -> Array:
        return self.covariance_at(outer(lags))

    def covariance_at(self, lags: Sequence[Array]) -> Array:
        return self.space.covariance(*self.pair, combine(self.steps, lags))

    @cached_property
    def parts(self) -> Parts | None:
        own = self.space.system.entries[self.pair].parts
        if not (own and own.terms):
            return None
        terms = []
        for profile, factor in own.terms:
            metric = self.space.in_space(profile) @ self.steps
            if profile.radial:
                metric = _triangular(metric)
            if metric.shape == profile.metric.shape:
                terms.append((replace(profile, metric=metric), factor))
            elif profile.radial:  # In another number of dimensions it has another spectrum.
                along = lambda h, profile=profile: profile.correlation([h])  # noqa: E731
                terms.append((Profile.isotropic(metric, along, None, profile.kinked), factor))
            else:
                return None
        return Parts(tuple(terms), 0.0 if self.space.nugget.any() else own.nugget)

    @cached_property
    def mirrored(self) -> bool:
        def upright(profile: Profile) -> bool:
            return profile.radial and not np.triu(profile.metric, 1).any()

        return bool(self.parts and all(upright(profile) for profile, _ in self.parts.terms))


def _triangular(metric: Array) -> Array:
    """A square metric that gives the same lengths, and has zeros wherever it can."""
    root = np.linalg.qr(metric).R
    root *= np.sign(root.diagonal())[:, None]
    return np.asarray(root * (np.abs(root) > 1e-12 * np.linalg.norm(root, axis=0)))
